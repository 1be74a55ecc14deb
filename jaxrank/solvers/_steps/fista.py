"""Accelerated proximal gradient steps with backtracking (FISTA; Beck and Teboulle, 2009).

Each step is `coef = prox(ahead + neg_gradient / bound)`, from the point `ahead = 2 * coef - last`.
That momentum is full until a step turns uphill, and then restarts (O'Donoghue and Candès, 2015),
which takes a tenth fewer steps than a momentum that rises gradually.

A step is two products with the design, bound by the speed of memory. So they act on changes alone
and in single precision, which is 2.4 times as fast. Each call starts from exact residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose
from jaxrank._numerics.elementary import FARTHEST, divide
from jaxrank._numerics.sparse import SparseDesign
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Point
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Descent

EASING = 0.95  # the bound on the curvature falls by this factor until a step is refused
ROUNDING = 1e-6  # single precision shrinks the gradient this far; the next call does the rest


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
    problem: Problem, majorant: Majorant, point: Point, negligible: Array, max_steps: Scalar
) -> Descent:
    """Step until a step changes the gradient by a `negligible` amount."""
    loss = problem.loss
    column_scale = problem.column_scale
    design = _standardised(problem)
    start = _Place(point.coef, problem.residuals(point.coef))
    first = jnp.linalg.norm(majorant.kkt_residual(point.coef, point.neg_gradient) / column_scale)
    unit = first + negligible  # changes are divided by it, to stay in single precision's range
    negligible = jnp.maximum(negligible, ROUNDING * first)

    def step(state: _State) -> _State:
        here = state.here
        ahead = state.ahead
        length = 1 / (state.bound * column_scale**2)
        score = loss.score(ahead.residuals, problem.weights)
        gain = (problem.row_weights * (score - state.score) / unit).astype(design.dtype) @ design
        neg_gradient = state.neg_gradient + unit * column_scale * gain
        state = state._replace(steps=state.steps + 1, score=score, neg_gradient=neg_gradient)
        coef = majorant.shrink(ahead.coef + length * neg_gradient, length)
        move = (coef - ahead.coef) * column_scale
        shift = design @ (move * state.bound / unit).astype(design.dtype) * (unit / state.bound)
        new = _Place(coef, ahead.residuals - shift)
        rise = (score - loss.score(new.residuals, problem.weights)) * shift
        curvature = divide(problem.row_weights @ rise, move @ move)

        uphill = move @ ((coef - here.coef) * column_scale) < 0
        ahead = jax.tree.map(lambda new, old: jnp.where(uphill, new, 2 * new - old), new, here)
        bound = jnp.maximum(curvature, jnp.where(curvature > 0, EASING * state.bound, state.bound))
        change = state.bound * jnp.linalg.norm(move)
        taken = state._replace(here=new, ahead=ahead, bound=bound, change=change)
        return choose(curvature <= state.bound, taken, state._replace(bound=2 * state.bound))

    state = _State(
        steps=jnp.int32(0),
        here=start,
        ahead=start,
        score=point.score,
        neg_gradient=point.neg_gradient,
        bound=point.curvature,
        change=jnp.inf + first,
    )
    end = lax.while_loop(
        lambda state: (state.change > negligible) & (state.steps < max_steps), step, state
    )
    return Descent(end.here.coef, end.bound, end.steps)


def _standardised(problem: Problem) -> Array | SparseDesign:
    """The design with columns of unit scale, in single precision if it is dense."""
    scale = problem.column_scale
    if (entries := problem.entries) is None:
        return jnp.clip(problem.design / scale[None, :], -FARTHEST, FARTHEST).astype("float32")
    means = None if entries.means is None else entries.means / scale
    return entries._replace(values=entries.values / scale[entries.col], means=means)
