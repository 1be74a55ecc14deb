"""Proximal quasi-Newton steps (Lee, Sun and Saunders, 2014) with the Hessian `curvature * shape`.

The shape starts as the Gram matrix, and the curvature is one number that is taken from secants.
That Hessian is exact for least squares and close for the other losses, even the piecewise-linear
ones: seen from afar, their many small kinks look like a quadratic.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose
from jaxrank._numerics.elementary import divide, eps
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Point, infeasibility
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Descent
from jaxrank.solvers._steps.quadratic import minimise_quadratic

SETTLED = 1e-6  # a smaller change in the tangent's weights, relative to `score_scale`, is none


class _Sample(NamedTuple):
    coef: Array
    value: Array
    neg_gradient: Array


class _State(NamedTuple):
    steps: Array
    best: _Sample
    curvature: Array
    shape: Array
    proposal: Array  # the best point, or the end of a last step that was too short to test
    far: Array  # whether the last step was long enough to test


class _Tangent(NamedTuple):
    steps: Array
    anchor: Array
    moving: Array


def descend(
    problem: Problem, majorant: Majorant, point: Point, negligible: Array, max_steps: Scalar
) -> Descent:
    """Step until a step changes the gradient by a `negligible` amount."""

    def minimise(hessian: Array, best: _Sample, steps: Array) -> tuple[Array, bool]:
        goal = minimise_quadratic(problem, majorant, hessian, best.coef, best.neg_gradient)
        return goal.coef, True

    def penalty(coef: Array) -> Array:
        return majorant.value(coef) + infeasibility(problem, majorant, coef)

    state = _descend(problem, penalty, minimise, point, negligible, max_steps)
    # Close to a kink the secants grow without limit, and would mislead the next problem.
    curvature = jnp.where(state.far, point.curvature, state.curvature)
    coef = jnp.where(jnp.isfinite(state.proposal), state.proposal, point.coef)
    return Descent(coef, curvature, state.steps)


def lla(problem: Problem, linearisation: Linearisation, point: Point, negligible: Array) -> Array:
    """Take LLA's steps on the quadratic model until its tangent settles.

    The number of steps between two evaluations of the loss doubles, up to 64. The result is
    coefficients that are no worse, and that do not depend on how `point` was reached.
    """
    negligible = jnp.maximum(SETTLED * problem.score_scale, negligible)

    def tangent(coef: Array) -> Majorant:
        return linearisation.majorant_at(linearisation.without_intercept(coef))

    def turns(old: Array, new: Array) -> Array:
        change = (tangent(new).threshold - tangent(old).threshold) / problem.column_scale
        return jnp.linalg.norm(change) > negligible

    def minimise(hessian: Array, best: _Sample, steps: Array) -> tuple[Array, Array]:
        def step(last: _Tangent) -> _Tangent:
            majorant = tangent(last.anchor)
            goal = minimise_quadratic(problem, majorant, hessian, best.coef, best.neg_gradient)
            return _Tangent(last.steps + 1, goal.coef, turns(last.anchor, goal.coef))

        limit = 2 ** jnp.minimum(steps, 6)
        first = _Tangent(jnp.int32(0), best.coef, jnp.array(True))
        coef = lax.while_loop(lambda last: last.moving & (last.steps < limit), step, first).anchor
        return coef, turns(best.coef, coef) | (steps == 0)  # the first step measures the curvature

    def penalty(coef: Array) -> Array:
        return linearisation.penalty.value(linearisation.without_intercept(coef))

    # A loss that is like a norm has a curvature of about its squared slope over its value.
    start = point._replace(curvature=problem.score_scale**2 / (2 * point.size + problem.least_size))
    return _descend(problem, penalty, minimise, start, negligible, 16).best.coef


def _descend(
    problem: Problem,
    penalty: Callable[[Array], Array],
    minimise: Callable[[Array, _Sample, Array], tuple[Array, bool | Array]],
    point: Point,
    negligible: Array,
    max_steps: Scalar,
) -> _State:
    """`minimise` gives the model's minimum, and whether the loss is worth evaluating there."""
    gram = problem.gram
    column_scale = problem.column_scale
    assert gram is not None

    def step(state: _State) -> _State:
        best = state.best
        curvature = state.curvature
        shape = state.shape
        coef, wanted = minimise(curvature * shape, best, state.steps)
        move = (coef - best.coef) * column_scale
        expected = shape @ move
        length = move @ expected
        far = wanted & (curvature * jnp.sqrt(jnp.maximum(length, expected @ expected)) > negligible)

        def try_it() -> tuple[_Sample, Array, Array]:
            value, score = problem.loss._value_and_score(problem.residuals(coef), problem.weights)
            trial = _Sample(coef, value, problem.neg_gradient(score))
            secant = divide(_secant_curvature(problem, penalty, best, trial), length)
            trusted = jnp.clip(secant, curvature / 4, curvature * 16)
            raised = jnp.fmax(2 * curvature, jnp.fmin(secant, 100 * curvature))
            kept = choose(_improves(penalty, best, trial), (trial, trusted), (best, raised))
            seen = (best.neg_gradient - trial.neg_gradient) / column_scale
            return *kept, _bfgs(shape, move, expected, seen)

        best, curvature, shape = lax.cond(far, try_it, lambda: (best, curvature, shape))
        return _State(state.steps + 1, best, curvature, shape, jnp.where(far, best.coef, coef), far)

    start = _Sample(point.coef, point.value, point.neg_gradient)
    state = _State(jnp.int32(0), start, point.curvature, gram, point.coef, jnp.array(True))
    return lax.while_loop(lambda state: state.far & (state.steps < max_steps), step, state)


def _bfgs(shape: Array, move: Array, expected: Array, seen: Array) -> Array:
    """The self-scaled BFGS update (Oren and Luenberger, 1974).

    The gradient's change was `seen`, where `shape @ move` was `expected`. The update rescales the
    former so that `move @ shape @ move` stays the same, and leaves the size to the curvature. It
    matters when the Hessian is far from the Gram matrix, as for Huber's loss with a small delta.
    """
    length = move @ expected
    rise = move @ seen
    gained = jnp.outer(seen, seen)
    lost = jnp.outer(expected, expected)
    new = shape + gained * divide(length, rise**2) - lost / length
    # A change nearly at right angles to the move is mostly the noise of the kinks.
    sound = rise > 0.05 * jnp.sqrt((move @ move) * (seen @ seen))
    return jnp.where(sound & jnp.isfinite(new).all(), new, shape)


def _secant_curvature(
    problem: Problem, penalty: Callable[[Array], Array], old: _Sample, new: _Sample
) -> Array:
    """The second derivative that the next step should assume, along the last one.

    Let f be the loss along that step, from 0 to 1. A smooth loss has the secant `f'(1) - f'(0)`. A
    piecewise-linear one is like a norm: far from the fit it is a cone, and only `q = f**2 / 2` is
    quadratic. So the secant is taken of q, and `f'' = (q'' - f'**2) / f`.
    """
    move = new.coef - old.coef
    before = old.neg_gradient @ move
    after = new.neg_gradient @ move
    if not problem.offers(Trait.PIECEWISE_LINEAR):
        return before - after
    # On the cone's flank f'' is nearly zero. Adding the objective's squared slope bounds the step.
    net = after - penalty(new.coef) + penalty(old.coef)
    return before - after + divide((old.value - new.value) * before - after**2 + net**2, new.value)


def _improves(penalty: Callable[[Array], Array], old: _Sample, new: _Sample) -> Array:
    """Whether the objective fell; by the trapezoid rule where rounding hides the difference."""
    old_penalty = penalty(old.coef)
    penalty_change = penalty(new.coef) - old_penalty
    change = new.value - old.value + penalty_change
    estimate = penalty_change - (old.neg_gradient + new.neg_gradient) @ (new.coef - old.coef) / 2
    rounding = 64 * eps(change)
    visible = jnp.abs(change) > rounding * (jnp.abs(old.value) + old_penalty)
    return jnp.where(visible, change < 0, estimate <= rounding * old_penalty)
