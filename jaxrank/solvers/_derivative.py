"""The derivative of a solution, by the implicit function theorem (Blondel and others, 2021).

Let z hold the coefficients and the duals. A solution is a fixed point of the proxes, which
`_conditions` writes as `F(z, problem) = 0`. So a change in the problem moves it by

    dz = -inverse(J) @ dF,    with    J = [[A, B], [C, D]],

the Jacobian of F in the coefficients and the duals. The proxes' Jacobians mark the active set:
which residuals are tied, and which coefficients are zero or fused. Each tie is a constraint, and
makes D singular. Replacing D by `D + softness * (I - D)` turns the tie into a stiff spring. The
duals can then be eliminated, which leaves the p x p matrix `A - B @ inverse(D) @ C`. A few rounds
of iterative refinement remove the error that the springs make.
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
from jaxrank.solvers._frame.certificate import Point, extent
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.plan import DERIVATIVE_COLUMNS
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.splitting import Splitting

REFINEMENTS = 4  # the first derivative needs two, and each further order two more at most


class Unknowns(NamedTuple):
    coef: Array
    score: Array
    multiplier: Array


Map = Callable[[Unknowns], Unknowns]


@jax.custom_jvp
def differentiable(
    problem: Problem, linearisation: Linearisation, point: Point, converged: Array
) -> tuple[Unknowns, Array]:
    """Give derivatives to a solution and its loss. They are NaN unless it has `converged`."""
    return Unknowns(point.coef, point.score, point.multiplier), point.value


@differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    def differentiate(size: int) -> tuple[tuple, tuple]:
        solution = _local_solution(problem, linearisation, point, size)
        found, change = jax.jvp(solution, primals[:2], tangents[:2])
        flag = jnp.where(converged, 1, jnp.nan).astype(point.coef.dtype)
        return found, jax.tree.map(lambda part: flag * part, change)

    with own_arithmetic():
        problem, linearisation, point = lax.stop_gradient(primals[:3])
        converged = primals[3]
        majorant = _majorant_at(linearisation, point.coef)
        support_size = jnp.sum(~_held(majorant, point.coef))
        elastic_net = majorant.separable and majorant.box is None
        # A lasso whose support has over n columns is not unique, so moving n of them is enough.
        lasso = elastic_net and majorant.l2 is None
        most = min(problem.p, problem.n + 1) if lasso else problem.p
        if problem.is_sparse:
            most = min(most, problem.max_active + 1)
            converged &= support_size <= most
        if not elastic_net or most < 4 * DERIVATIVE_COLUMNS:
            return differentiate(most)
        dense = any_in_batch(support_size > DERIVATIVE_COLUMNS)
        return lax.cond(
            dense, partial(differentiate, most), partial(differentiate, DERIVATIVE_COLUMNS)
        )


def _held(majorant: Majorant, coef: Array) -> Array:
    """Which coefficients stay at zero. One that is at a bound is not held, as it moves with it."""
    return majorant.is_held(coef) & ~majorant.at_bound(coef)


def _local_solution(
    problem: Problem, linearisation: Linearisation, point: Point, size: int
) -> Callable[[Problem, Linearisation], tuple[Unknowns, Array]]:
    """A function of the problem with the value and derivatives of the solution and its loss.

    It takes Newton steps whose value is zero but whose derivative is not. Being plain JAX, it can
    be differentiated again, which a rule that called itself could not be: `scan` drops such rules
    in reverse mode. It moves `size` coefficients. If the support is larger, the other columns
    depend linearly on those, and their coefficients stay fixed.
    """
    majorant = _majorant_at(linearisation, point.coef)
    solution = Unknowns(point.coef, point.score, point.multiplier)
    radius = extent(problem, majorant, point).radius
    # A smooth loss curves as much at an exact fit as anywhere, so its step must not shrink there.
    step = (radius + problem.offers(Trait.GRADIENT) * problem.residual_scale) / problem.score_scale
    held = _held(majorant, point.coef)
    columns = None
    moving = solution
    column_scale = problem.column_scale
    if size < problem.p:
        columns = smallest(held.astype(step.dtype), size)
        moving = solution._replace(coef=point.coef[columns])
        column_scale = column_scale[columns]

    def widen(coef: Array) -> Array:
        return coef if columns is None else jnp.zeros_like(point.coef).at[columns].set(coef)

    def conditions_of(problem: Problem, linearisation: Linearisation) -> Map:
        if columns is not None:
            others = point.coef.at[columns].set(0)
            rest = problem.residuals(others) if size > problem.n else problem.response
            problem = problem.take(columns)._replace(response=rest)
            linearisation = linearisation.take(columns)
        return partial(_conditions, problem, linearisation, step)

    jacobian = jax.linearize(conditions_of(problem, linearisation), moving)[1]
    grouped = majorant.linear is not None and majorant.linear.inner.groups is not None
    invert = _approximate_inverse(jacobian, moving, column_scale, grouped or bool(majorant.proxes))

    def move(problem: Problem, linearisation: Linearisation) -> tuple[Unknowns, Array]:
        conditions = conditions_of(problem, linearisation)

        def refine(_: int, change: Unknowns) -> Unknowns:
            error = conditions(jax.tree.map(jnp.add, moving, change))
            return subtract(change, invert(_without_value(error)))

        change = lax.fori_loop(0, REFINEMENTS, refine, jax.tree.map(jnp.zeros_like, moving))
        change = _without_value(change._replace(coef=jnp.where(held, 0, widen(change.coef))))
        found = jax.tree.map(jnp.add, solution, change)
        residuals = problem.residuals(found.coef)
        return found, problem.loss._value_and_score(residuals, problem.weights)[0]

    return move


def _without_value(values: Unknowns) -> Unknowns:
    """Zeros that keep the derivative of `values`."""
    return jax.tree.map(_zero, values)


@jax.custom_jvp
def _zero(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), zero_with_derivative(values), 0)


_zero.defjvps(lambda tangent, *_: tangent)


def _majorant_at(linearisation: Linearisation, coef: Array) -> Majorant:
    """A stationary point of LLA is its own anchor, so the tangent moves with the solution."""
    anchor = jnp.where(
        linearisation.iterates, linearisation.without_intercept(coef), linearisation.anchor
    )
    return linearisation.majorant_at(anchor)


def _conditions(
    problem: Problem, linearisation: Linearisation, step: Array, unknowns: Unknowns
) -> Unknowns:
    """The unknowns less their image under the proxes, which is zero at a solution for any step."""
    coef, score, multiplier = unknowns
    majorant = _majorant_at(linearisation, coef)
    scales = lax.stop_gradient(problem.column_scale)
    splitting = Splitting.of(problem._replace(column_scale=scales), majorant, step)
    residuals = problem.residuals(coef)
    if problem.offers(Trait.GRADIENT):
        next_score = problem.loss.score(residuals, problem.weights)
    else:
        next_score = splitting.update_score(residuals, score)
    neg_gradient = problem.neg_gradient(score) - majorant.adjoint(multiplier)
    next_coef = majorant.shrink(coef + splitting.coef_step * neg_gradient, splitting.coef_step)
    next_multiplier = splitting.update_multiplier(coef, multiplier)
    return subtract(unknowns, Unknowns(next_coef, next_score, next_multiplier))


def _approximate_inverse(
    jacobian: Map, like: Unknowns, column_scale: Array, dense_multiplier: bool
) -> Map:
    """Invert J, with springs for ties, by eliminating the duals."""
    zero = jax.tree.map(jnp.zeros_like, like)
    softness = exact_fit(column_scale)
    tie_softness = softness / len(like.score)  # as a tie has only its row's weight
    # D is diagonal, so its product with ones gives it. Under a rank loss it is instead the mean
    # over each block of ties, and that product is one.
    diagonal = jacobian(Unknowns(zero.coef, zero.score + 1, zero.multiplier + 1))

    if dense_multiplier:  # the multipliers' part of D can then be any matrix
        identity = jnp.eye(len(like.multiplier), dtype=column_scale.dtype)
        images = jax.vmap(lambda unit: jacobian(zero._replace(multiplier=unit)).multiplier)
        block = images(identity).T
        softened = jnp.linalg.inv(block + softness * (identity - block))

    def solve_duals(error: Unknowns) -> Unknowns:
        """Solve with the softened D, which for a mean has the inverse `D + (I - D) / softness`."""
        pooled = diagonal.score * error.score - jacobian(zero._replace(score=error.score)).score
        score = error.score / (diagonal.score + tie_softness * (1 - diagonal.score))
        multiplier = error.multiplier / (diagonal.multiplier + softness * (1 - diagonal.multiplier))
        multiplier = softened @ error.multiplier if dense_multiplier else multiplier
        return Unknowns(zero.coef, score + pooled * (1 / tie_softness - 1), multiplier)

    def eliminate(error: Unknowns) -> Array:
        return (error.coef - jacobian(solve_duals(error)).coef) * column_scale

    def column(coef: Array) -> Array:
        return eliminate(jacobian(zero._replace(coef=coef)))

    matrix = jax.vmap(column, out_axes=1)(jnp.diag(1 / column_scale))
    # Where the solution is not unique, as with dependent columns, it moves by the least norm.
    inverse = jnp.linalg.inv(matrix)
    cutoff = 16 * eps(matrix)
    singular = ~(jnp.linalg.norm(inverse) * jnp.linalg.norm(matrix) * cutoff < 1)
    inverse = when(any_in_batch(singular), lambda _: jnp.linalg.pinv(matrix, cutoff), inverse)

    def invert(error: Unknowns) -> Unknowns:
        coef = inverse @ eliminate(error) / column_scale
        return solve_duals(subtract(error, jacobian(zero._replace(coef=coef))))._replace(coef=coef)

    return invert
