"""The derivative of a solution, from the conditions that make it one.

A solution is a fixed point of the proxes, whose Jacobians mark its active set: which residuals are
tied, and which coefficients are zero or fused. Differentiating those conditions gives a linear
system. Each tie is a constraint in it, which a stiff spring replaces to leave a p x p matrix, and a
few rounds of refinement remove the error that the springs make.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import any_in_batch, subtract, when
from jaxrank._numerics.elementary import eps, exact_fit, own_arithmetic, zero_with_derivative
from jaxrank._numerics.order import smallest
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Point, size_and_radius
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.plan import DERIVATIVE_COLUMNS
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.splitting import Splitting

REFINEMENTS = 4  # the first derivative needs two, and each further order two more at most

Given = tuple[Problem, Linearisation]


class Unknowns(NamedTuple):
    coef: Array
    score: Array
    multiplier: Array


Map = Callable[[Unknowns], Unknowns]


def differentiable(
    problem: Problem, linearisation: Linearisation, point: Point, converged: Array
) -> tuple[Unknowns, Array]:
    """A solution and its loss, found without derivatives, now with them: NaN unless `converged`."""
    return _attach((problem, linearisation), point, converged)


@jax.custom_jvp
def _attach(given: Given, point: Point, converged: Array) -> tuple[Unknowns, Array]:
    return Unknowns(point.coef, point.score, point.multiplier), point.value


@_attach.defjvp
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    given, point, converged = primals

    def with_loss(solution: Callable[[Given], Unknowns], given: Given) -> tuple[Unknowns, Array]:
        at = solution(given)
        problem = given[0]
        return at, problem.loss._value_and_score(problem.residuals(at.coef), problem.weights)[0]

    def differentiate(size: int) -> tuple[tuple, tuple]:
        solution = _local_solution(problem, linearisation, point, size)
        found, change = jax.jvp(partial(with_loss, solution), (given,), (tangents[0],))
        flag = jnp.where(converged, 1, jnp.nan).astype(point.coef.dtype)
        return found, jax.tree.map(lambda part: flag * part, change)

    with own_arithmetic():
        problem, linearisation, point = lax.stop_gradient((*given, point))
        majorant = _majorant_at(linearisation, point.coef)
        # A lasso that uses more than n columns is not unique, and needs no more to move.
        few = majorant.separable and majorant.box is None
        lasso = few and majorant.l2 is None
        most = min(problem.p, problem.n + 1) if lasso else problem.p
        if problem.is_sparse:
            most = min(most, problem.max_active + 1)
            converged &= jnp.sum(~_held(majorant, point.coef)) <= most
        if not few or most < 4 * DERIVATIVE_COLUMNS:
            return differentiate(most)
        dense = any_in_batch(jnp.sum(~_held(majorant, point.coef)) > DERIVATIVE_COLUMNS)
        return lax.cond(dense, *(partial(differentiate, at) for at in (most, DERIVATIVE_COLUMNS)))


def _held(majorant: Majorant, coef: Array) -> Array:
    """At zero, and staying there. One at a bound moves with it."""
    return majorant.is_held(coef) & ~majorant.at_bound(coef)


def _local_solution(
    problem: Problem, linearisation: Linearisation, point: Point, size: int
) -> Callable[[Given], Unknowns]:
    """A function of the problem with the solution's value and derivatives.

    It takes Newton steps of length zero. Being plain JAX, it can be differentiated again, which a
    rule that called itself could not be: `scan` drops such rules in reverse mode. It works on
    `size` columns, and holds any more that are in use, which depend on those.
    """
    majorant = _majorant_at(linearisation, point.coef)
    solution = Unknowns(point.coef, point.score, point.multiplier)
    radius = size_and_radius(problem, majorant, point)[1]
    # A smooth loss curves as much at an exact fit as anywhere, so its step must not shrink there.
    step = (radius + problem.offers(Trait.GRADIENT) * problem.residual_scale) / problem.score_scale
    held = _held(majorant, point.coef)
    columns = None
    at = solution
    column_scale = problem.column_scale
    if size < problem.p:
        columns = smallest(held.astype(step.dtype), size)
        at = at._replace(coef=at.coef[columns])
        column_scale = column_scale[columns]

    def widen(coef: Array) -> Array:
        return coef if columns is None else jnp.zeros_like(point.coef).at[columns].set(coef)

    def conditions_of(given: Given) -> Map:
        problem, linearisation = given
        if columns is not None:
            others = point.coef.at[columns].set(0)
            rest = problem.residuals(others) if size > problem.n else problem.response
            problem = problem.take(columns)._replace(response=rest)
            linearisation = linearisation.take(columns)
        return lambda at: _conditions(at, problem, linearisation, step)

    linear = jax.linearize(conditions_of((problem, linearisation)), at)[1]
    grouped = majorant.linear is not None and majorant.linear.inner.groups is not None
    invert = _approximate_inverse(linear, at, column_scale, grouped or bool(majorant.proxes))

    def move(given: Given) -> Unknowns:
        conditions = conditions_of(given)

        def refine(_: int, change: Unknowns) -> Unknowns:
            error = conditions(jax.tree.map(jnp.add, at, change))
            return subtract(change, invert(_without_value(error)))

        change = lax.fori_loop(0, REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, at))
        change = _without_value(change._replace(coef=jnp.where(held, 0, widen(change.coef))))
        return jax.tree.map(jnp.add, solution, change)

    return move


def _without_value(values: Unknowns) -> Unknowns:
    """Zeros that keep the derivative of `values`."""
    return jax.tree.map(_zero, values)


@jax.custom_jvp
def _zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), zero_with_derivative(values), 0)


_zero.defjvps(lambda tangent, *_: tangent)


def _majorant_at(linearisation: Linearisation, coef: Array) -> Majorant:
    """A stationary LLA has its tangent at the solution, and so moves it along."""
    anchor = jnp.where(linearisation.iterates, linearisation.slopes(coef), linearisation.anchor)
    return linearisation.anchored(anchor).majorant


def _conditions(
    at: Unknowns, problem: Problem, linearisation: Linearisation, step: Array
) -> Unknowns:
    """Zero at a solution, for any step."""
    majorant = _majorant_at(linearisation, at.coef)
    scales = lax.stop_gradient(problem.column_scale)
    splitting = Splitting.of(problem._replace(column_scale=scales), majorant, step)
    residuals = problem.residuals(at.coef)
    if problem.offers(Trait.GRADIENT):
        score = problem.loss.score(residuals, problem.weights)
    else:
        score = splitting.update_score(residuals, at.score)
    neg_gradient = problem.neg_gradient(at.score) - majorant.adjoint(at.multiplier)
    coef = majorant.shrink(at.coef + splitting.coef_step * neg_gradient, splitting.coef_step)
    return subtract(at, Unknowns(coef, score, splitting.update_multiplier(at.coef, at.multiplier)))


def _approximate_inverse(
    linear: Map, like: Unknowns, column_scale: Array, dense_multiplier: bool
) -> Map:
    """Invert the linearised conditions, with springs for ties, by eliminating the duals."""
    zero = jax.tree.map(jnp.zeros_like, like)
    softness = exact_fit(column_scale)
    tie_softness = softness / len(like.score)  # as a tie has only its row's weight
    # The duals' own block is diagonal or, for pooled ranks, a projection that keeps constants.
    diagonal = linear(Unknowns(zero.coef, zero.score + 1, zero.multiplier + 1))

    if dense_multiplier:  # that of a prox can be any matrix
        identity = jnp.eye(len(like.multiplier), dtype=column_scale.dtype)
        images = jax.vmap(lambda at: linear(zero._replace(multiplier=at)).multiplier)(identity)
        block = images.T
        softened = jnp.linalg.inv(block + softness * (identity - block))

    def solve_duals(error: Unknowns) -> Unknowns:
        pooled = diagonal.score * error.score - linear(zero._replace(score=error.score)).score
        score = error.score / (diagonal.score + tie_softness * (1 - diagonal.score))
        multiplier = error.multiplier / (diagonal.multiplier + softness * (1 - diagonal.multiplier))
        multiplier = softened @ error.multiplier if dense_multiplier else multiplier
        return Unknowns(zero.coef, score + pooled * (1 / tie_softness - 1), multiplier)

    def reduce(error: Unknowns) -> Array:
        return (error.coef - linear(solve_duals(error)).coef) * column_scale

    def column(coef: Array) -> Array:
        return reduce(linear(zero._replace(coef=coef)))

    matrix = jax.vmap(column, out_axes=1)(jnp.diag(1 / column_scale))
    # Where the solution is not unique, as with dependent columns, it moves by the least norm.
    inverse = jnp.linalg.inv(matrix)
    cutoff = 16 * eps(matrix)
    singular = ~(jnp.linalg.norm(inverse) * jnp.linalg.norm(matrix) * cutoff < 1)
    inverse = when(any_in_batch(singular), lambda _: jnp.linalg.pinv(matrix, cutoff), inverse)

    def invert(error: Unknowns) -> Unknowns:
        coef = inverse @ reduce(error) / column_scale
        return solve_duals(subtract(error, linear(zero._replace(coef=coef))))._replace(coef=coef)

    return invert
