"""Accelerated proximal gradient steps, with backtracking.

The momentum is full until a step turns uphill, and then restarts. That takes a tenth fewer steps
than one that rises gradually.

A step is two products with the design, bound by the speed of memory. So they act on changes alone
and in single precision, which is 2.4 times as fast. Each call starts from exact residuals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose
from jaxrank._numerics.elementary import FARTHEST, divide
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Point
from jaxrank.solvers._frame.problem import Problem

EASING = 0.95  # the bound on the curvature falls by this factor until a step is refused
ROUNDING = 1e-6  # of the first step; a call leaves the rest to the next, which starts exactly


class _Place(NamedTuple):
    coef: Array
    residuals: Array


class _State(NamedTuple):
    steps: Array
    here: _Place
    ahead: _Place  # the extrapolated point, from which the next step starts
    score: Array  # where the last step started
    neg_gradient: Array
    bound: Array  # on the curvature
    change: Array  # in the gradient, over the last step


def descend(
    problem: Problem, majorant: Majorant, point: Point, negligible: Array, max_steps: Numeric
) -> tuple[Array, Array, Array]:
    """Step until a step barely changes the gradient. Returns coef, curvature and the count."""
    loss = problem.loss
    column_scale = problem.column_scale
    single: Any = jnp.clip(problem.design / column_scale[None, :], -FARTHEST, FARTHEST)
    single = single.astype("float32")
    if (entries := problem.entries) is not None:
        means = None if entries.means is None else entries.means / column_scale
        single = entries._replace(values=entries.values / column_scale[entries.col], means=means)
    start = _Place(point.coef, problem.residuals(point.coef))
    first = jnp.linalg.norm(majorant.kkt_residual(point.coef, point.neg_gradient) / column_scale)
    unit = first + negligible
    negligible = jnp.maximum(negligible, ROUNDING * first)

    def step(state: _State) -> _State:
        here = state.here
        ahead = state.ahead
        length = 1 / (state.bound * column_scale**2)
        score = loss.score(ahead.residuals, problem.weights)
        gain = (problem.row_weights * (score - state.score) / unit).astype(single.dtype) @ single
        neg_gradient = state.neg_gradient + unit * column_scale * gain
        state = state._replace(steps=state.steps + 1, score=score, neg_gradient=neg_gradient)
        coef = majorant.shrink(ahead.coef + length * neg_gradient, length)
        move = (coef - ahead.coef) * column_scale
        shift = single @ (move * state.bound / unit).astype(single.dtype) * (unit / state.bound)
        new = _Place(coef, ahead.residuals - shift)
        rise = (score - loss.score(new.residuals, problem.weights)) * shift
        curvature = divide(problem.row_weights @ rise, move @ move)

        uphill = move @ ((coef - here.coef) * column_scale) < 0
        ahead = jax.tree.map(lambda new, old: jnp.where(uphill, new, 2 * new - old), new, here)
        bound = jnp.maximum(curvature, jnp.where(curvature > 0, EASING * state.bound, state.bound))
        change = state.bound * jnp.linalg.norm(move)
        taken = state._replace(here=new, ahead=ahead, bound=bound, change=change)
        return choose(curvature <= state.bound, taken, state._replace(bound=2 * state.bound))

    here = point.score, point.neg_gradient, point.curvature
    state = _State(jnp.int32(0), start, start, *here, jnp.inf + first)
    end = lax.while_loop(lambda at: (at.change > negligible) & (at.steps < max_steps), step, state)
    return end.here.coef, end.bound, end.steps
