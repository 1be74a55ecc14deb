"""The duality gap that every solver must close before a fit counts as converged.

Take a subgradient of the loss at some residuals (the field `score`), and feasible multipliers for
the operator terms. By convexity, for any other coefficients,

    objective(coef) - objective(other) <= slackness + kkt_residual @ (other - coef),

where `slackness` is by how much those duals violate complementary slackness at `coef`, and
`kkt_residual` is the part of their gradient that the penalty cannot balance. The gap is the largest
right side over plausible coefficients, relative to the objective. An unpenalised coefficient needs
no special care.

Large effects that cancel make every residual uncertain by their rounding. That is forgiven only up
to a fixed multiple of the fitted values, and charged far beyond it. So a point cannot pass by
running off along a direction that the design does not see.
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import (
    eps,
    exact_fit,
    noticeable,
    resolution,
    soft_threshold,
    solve_error,
)
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem

GROSS = 100  # residuals beyond this many typical ones count as that many in the gap's denominator
INFEASIBLE = 1e3  # a violated constraint counts as this many times the loss that it could save
WIDE_COLLINEARITY = 1e-4  # without a Gram matrix, assumed least eigenvalue among free columns


class Point(NamedTuple):
    """Coefficients and their duals, with all that the gap needs to know of the rows."""

    coef: Array
    score: Array  # a subgradient of the loss in the residuals, divided by the rows' weights
    multiplier: Array  # on the operators, if there are any
    neg_gradient: Array
    value: Array  # of the loss
    slackness: Array  # of the loss
    size: Array  # the loss with gross residuals winsorised, so that they loosen nothing
    residual_rms: Array  # the root mean square of those residuals
    fitted_rms: Array
    curvature: Array  # the Hessian of the loss is about this times the Gram matrix

    def take(self, columns: Array) -> "Point":
        return self._replace(coef=self.coef[columns], neg_gradient=self.neg_gradient[columns])


class Candidate(NamedTuple):
    """What a solver proposes."""

    coef: Array
    score: Array
    scored_at: Array  # residuals at which `score` is a subgradient
    multiplier: Array
    curvature: Array
    has_score: Array | np.bool_ = np.True_  # if not, the loss's own subgradient is taken

    @classmethod
    def plain(cls, coef: Array, last: Point, curvature: Array) -> "Candidate":
        """The proposal of an algorithm that finds coefficients but no duals."""
        return cls(coef, last.score, last.score, last.multiplier, curvature, np.False_)

    @classmethod
    def kinked(cls, coef: Array, score: Array, multiplier: Array, curvature: Array) -> "Candidate":
        """A piecewise-linear loss is homogeneous, so each of its subgradients is one at zero."""
        return cls(coef, score, 0 * score, multiplier, curvature)


def starting_point(problem: Problem, majorant: Majorant, coef: Array) -> Point:
    """`coef`, made feasible, with the loss's own subgradient and no multipliers."""
    coef = majorant.clip(jnp.where(majorant.excluded, 0, coef))
    coef = majorant.feasible(coef, eps(coef) / problem.column_scale**2)
    multiplier = jnp.zeros(sum(operator.size for operator in majorant.operators), coef.dtype)
    residuals = problem.residuals(coef)
    score = problem.loss.score(residuals, problem.weights)
    curvature = problem.score_scale / problem.residual_scale
    return measure(problem, Candidate(coef, score, residuals, multiplier, curvature))


def measure(problem: Problem, candidate: Candidate) -> Point:
    """Make the one pass over the rows that the gap needs.

    Let s be the candidate's subgradient, at residuals r0, and g the loss's own at the actual
    residuals r. The slackness is `loss(r) - loss(r0) - s @ (r - r0)`. By convexity that is at most
    `(g - s) @ (r - r0)`, which needs no difference of two large values.
    """
    coef, score, scored_at, multiplier, curvature, has_score = candidate
    chex.assert_shape(coef, (problem.p,))
    fitted = problem.times(coef)
    residuals = problem.response - fitted
    value, own_score = problem.loss._value_and_score(residuals, problem.weights)
    chex.assert_shape(value, (), custom_message="a loss's value must be one number")
    by_row = [own_score, score, scored_at]
    chex.assert_shape(by_row, (problem.n,), custom_message="one for each row")
    score = jnp.where(has_score, score, own_score)
    # Differences at the level of rounding are dropped, or a residual of 1e12 would magnify them.
    miss = own_score - score
    miss = jnp.where(jnp.abs(miss) > 64 * eps(miss) * problem.score_scale, miss, 0)
    limit = GROSS * (problem.residual_scale + jnp.abs(coef) @ problem.column_scale)
    winsorised = jnp.clip(residuals, -limit, limit)

    # One product takes all the means: each on its own would compile to three kernels.
    terms = [miss * (residuals - scored_at), winsorised, winsorised**2]
    terms += [own_score * winsorised, own_score * residuals, fitted**2]
    means = jnp.stack(terms) @ problem.row_weights
    slackness, mean, square, size, linear_value, fitted_square = means
    fitted_rms = jnp.sqrt(fitted_square)
    if problem.offers(Trait.PIECEWISE_LINEAR):
        value = linear_value
    else:
        size = jnp.fmin(jnp.abs(problem.loss.value(winsorised, problem.weights)), jnp.abs(value))
    residual_rms = jnp.sqrt(jnp.abs(square - mean**2) if problem.offers(Trait.PAIRWISE) else square)
    if problem.off_centre is not None:  # such residuals say nothing of how far the minimum is
        residual_rms = jnp.where(problem.off_centre, fitted_rms, residual_rms)
    return Point(
        coef=coef,
        score=score,
        multiplier=multiplier,
        neg_gradient=problem.neg_gradient(score),
        value=value,
        slackness=jnp.abs(slackness),
        size=jnp.abs(size),
        residual_rms=residual_rms,
        fitted_rms=fitted_rms,
        curvature=curvature,
    )


class _Effects(NamedTuple):
    """The sum of the sizes of the columns' effects, in typical residuals of the empty model."""

    forgiven: Array  # the part whose rounding may loosen the test
    excess: Array  # the part that cancels in more than half of the digits


def _effects(problem: Problem, point: Point) -> _Effects:
    total = jnp.abs(point.coef) @ problem.column_scale / problem.residual_scale
    fitted = jnp.maximum(point.fitted_rms / problem.residual_scale, 1)
    forgiven = jnp.minimum(total, fitted / exact_fit(total))
    return _Effects(forgiven, jnp.maximum(total - fitted / resolution(total), 0))


class Extent(NamedTuple):
    size: Array  # of the objective, which is the gap's denominator
    radius: Array  # how far other fitted values may plausibly lie, as a root mean square


def extent(problem: Problem, majorant: Majorant, point: Point) -> Extent:
    """The radius is the size of the residuals, plus a move that would cost the whole objective."""
    # Near an exact fit the objective is rounding, which grows with the terms that cancel.
    cancelled = jnp.maximum(_effects(problem, point).forgiven, 1)
    penalty = jnp.nan_to_num(majorant.value(point.coef), nan=jnp.nan, posinf=0)
    size = point.size + penalty + problem.least_size * cancelled
    return Extent(size, point.residual_rms + size / problem.score_scale)


def infeasibility(problem: Problem, majorant: Majorant, coef: Array) -> Scalar:
    """What a violation of linear constraints counts for, in units of the loss."""
    if (linear := majorant.linear) is None:
        return 0
    violation = linear.violation(linear.values(coef)) / linear.spans(problem.column_scale)
    return INFEASIBLE * problem.score_scale * violation.sum()


def duality_gap(problem: Problem, majorant: Majorant, point: Point) -> Array:
    """A bound on the objective's relative excess over its minimum.

    The plausible moves d of the standardised coefficients are those with
    `d @ metric @ d <= (2 * radius)**2`, where `metric = gram + diag(modulus)`. By the
    Cauchy-Schwarz inequality, the largest `kkt_residual @ d` among them is

        2 * radius * sqrt(kkt_residual @ inverse(metric) @ kkt_residual).

    The modulus is what the penalty adds. The minimiser's penalty is at most the objective, so a
    lasso confines each move to `threshold * abs(move) <= 2 * size`. The modulus rescales that
    limit, and the like for a ridge, to the radius.
    """
    size, radius = extent(problem, majorant, point)
    effects = _effects(problem, point)
    cancellation = eps(size) * effects.excess * problem.residual_scale * problem.score_scale
    slackness = point.slackness + cancellation
    neg_gradient = point.neg_gradient
    confinement = radius / (2 * size)
    modulus = (confinement * majorant.threshold / problem.column_scale) ** 2
    modulus += confinement * radius * majorant.ridge / problem.column_scale**2
    modulus = jnp.minimum(modulus, 1 / eps(neg_gradient))
    for operator, multiplier in majorant.by_operator(point.multiplier):
        steps = operator.steps(radius / problem.score_scale / problem.column_scale**2)
        multiplier, miss = operator.certify(point.coef, multiplier, steps)
        slackness = slackness + miss
        neg_gradient = neg_gradient - operator.adjoint(multiplier, problem.p)
    if (linear := majorant.linear) is not None:
        spans = linear.spans(problem.column_scale)
        inner = linear.inner
        slackness += infeasibility(problem, majorant, point.coef)
        # A softer row only loosens the bound, and keeps the factorisation accurate.
        row_modulus = (confinement * inner.threshold) ** 2 + confinement * radius * inner.ridge
        row_modulus = jnp.minimum(row_modulus, spans**-2)
    kkt_residual = majorant.kkt_residual(point.coef, neg_gradient) / problem.column_scale
    if problem.offers(Trait.GRADIENT):  # rounding the coefficients moves the gradient this much
        rounding = eps(size) * effects.forgiven * problem.score_scale
        # Far enough out that would be the whole gradient, if the loss's slope is bounded.
        slope = problem.score_scale + problem.row_weights @ jnp.abs(point.score)
        rounding = jnp.minimum(rounding, noticeable(size) * slope)
        kkt_residual = soft_threshold(kkt_residual, rounding / 2)

    if problem.gram is None:
        whitened = kkt_residual / jnp.sqrt(modulus + WIDE_COLLINEARITY)
    else:
        # The floor keeps dependent columns from magnifying rounding past the tolerance.
        modulus += majorant.excluded + solve_error(neg_gradient)
        if majorant.proxes:
            # A prox gives no modulus, so a singular Gram matrix gets the floor of a wide design.
            few_rows = jnp.sum(problem.row_weights > 0) <= problem.p
            modulus += jnp.where(few_rows, WIDE_COLLINEARITY, 0)
        metric = problem.gram + jnp.eye(problem.p, dtype=neg_gradient.dtype) * modulus[None, :]
        if linear is not None:
            metric += problem.standardised(linear.gram(row_modulus, problem.p))
        factor = lax.linalg.cholesky(metric, symmetrize_input=False)
        whitened = lax.linalg.triangular_solve(factor, kkt_residual, left_side=True, lower=True)
    return slackness / size + 2 * (radius / size) * jnp.linalg.norm(whitened)
