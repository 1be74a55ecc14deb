"""Accelerated proximal gradient steps, with backtracking and restarts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import divide
from jaxrank._base.pytree import Numeric, choose
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem

EASING = 0.95  # the bound on the curvature falls by this factor until a step is refused


class _Place(NamedTuple):
    coef: Array
    residuals: Array


class _State(NamedTuple):
    steps: Array
    here: _Place
    ahead: _Place  # the extrapolated point, from which the next step starts
    streak: Array  # steps since the last restart
    bound: Array  # on the curvature
    far: Array


def descend(
    problem: Problem,
    majorant: Majorant,
    coef: Array,
    bound: Array,
    negligible: Array,
    max_steps: Numeric,
) -> tuple[Array, Array, Array]:
    """Step until a step barely changes the gradient. Returns coef, bound, count."""
    loss, column_scale = problem.loss, problem.column_scale

    def step(state: _State) -> _State:
        here, ahead, length = state.here, state.ahead, 1 / (state.bound * column_scale**2)
        score = loss.score(ahead.residuals, problem.weights)
        coef = majorant.shrink(ahead.coef + length * problem.neg_gradient(score), length)
        new = _Place(coef, problem.residuals(coef))
        move = (coef - ahead.coef) * column_scale
        rise = (loss.score(new.residuals, problem.weights) - score) * (
            new.residuals - ahead.residuals
        )
        curvature = divide(problem.mass @ rise, move @ move)

        uphill = move @ ((coef - here.coef) * column_scale) < 0
        streak = jnp.where(uphill, 0, state.streak + 1)
        momentum = streak / (streak + 3)
        ahead = jax.tree.map(lambda new, old: new + momentum * (new - old), new, here)
        bound = jnp.maximum(curvature, jnp.where(curvature > 0, EASING * state.bound, state.bound))
        far = state.bound * jnp.linalg.norm(move) > negligible
        taken = _State(state.steps, new, ahead, streak, bound, far)
        state = choose(curvature <= state.bound, taken, state._replace(bound=2 * state.bound))
        return state._replace(steps=state.steps + 1)

    start = _Place(coef, problem.residuals(coef))
    state = _State(jnp.int32(0), start, start, 0 * bound, bound, jnp.array(True))
    state = lax.while_loop(lambda state: state.far & (state.steps < max_steps), step, state)
    return state.here.coef, state.bound, state.steps
