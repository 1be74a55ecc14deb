"""What each row adds to a fit's estimating equations, if the errors may differ in spread.

The equations say that the gradient, `sum(w[i] * subgradient[i] * x[i])`, balances the penalty. A
row's influence is the derivative of that gradient in the row's weight. For a pairwise loss the
gradient is a U-statistic, and the influence is its projection (Hoeffding, 1948).

A pairwise loss ignores the intercept, which then solves an equation of its own, such as that of
the residuals' median. That equation takes the last row of each matrix.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._fitting.curvature import (
    MOST_TIES,
    is_zero,
    median_width,
    pair_width,
    row_curvatures,
    secant_slopes,
    subgradient,
)
from jaxrank._inference.sample import Sample
from jaxrank._numerics.elementary import divide, resolution
from jaxrank._numerics.order import order, take, unsort
from jaxrank.losses import Trait


class Rows(NamedTuple):
    hessian: Array  # NaN if too many residuals are tied
    influence: Array  # rows by coefficients
    curvatures: Array
    subgradients: Array


class Location(NamedTuple):
    """The equation of a pairwise loss's intercept."""

    is_known: Array  # whether any residuals lie near enough to zero to estimate its slope
    slope: Array  # its rise with the residuals, or one if that is not known
    influence: Array  # of each row
    width: Array  # the half-width of the window over which the slope is taken


def pointwise_rows(sample: Sample) -> Rows:
    """For a loss of single residuals, a row's influence is its subgradient times its `x`."""
    problem = sample.problem
    residuals = sample.residuals
    curvatures = row_curvatures(problem, residuals, sample.counts, sample.lattice)
    hessian = sample.gram(problem.row_weights * curvatures)
    subgradients = subgradient(problem, residuals)
    influence = subgradients[:, None] * sample.design
    if not problem.offers(Trait.GRADIENT):
        zero = is_zero(problem, residuals)
        tied = problem.row_weights @ zero - (sample.df + 1) / sample.n
        hessian = jnp.where(tied < MOST_TIES, hessian, jnp.nan)
        influence = jnp.where(zero[:, None], 0, influence)
    return Rows(hessian, influence, curvatures, subgradients)


def pairwise_rows(sample: Sample) -> Rows:
    problem = sample.problem
    rows = _from_ranks(sample) if problem.loss._ranks_alone else _from_derivatives(sample)
    intercept = location(sample)
    # A coefficient moves the intercept's equation through the rows whose residuals are near zero.
    near = problem.row_weights * (jnp.abs(sample.residuals) <= intercept.width)
    mean_row = divide(near @ sample.design, near.sum()).at[-1].set(1)
    return rows._replace(
        hessian=with_intercept_row(rows.hessian, intercept.slope * mean_row),
        influence=rows.influence.at[:, -1].set(intercept.influence),
    )


def with_intercept_row(matrix: Array, row: Array) -> Array:
    """Take the intercept out of a pairwise loss's equations, and put its own equation last."""
    return matrix.at[:, -1].set(0).at[-1].set(row)


def location(sample: Sample) -> Location:
    problem = sample.problem
    residuals = sample.residuals
    weights = problem.row_weights
    equation = problem.loss._location_equation
    width = median_width(problem, residuals, sample.n, sample.lattice)
    rise = equation(residuals + width, weights) - equation(residuals - width, weights)
    slope = rise / (2 * width)
    centred = jnp.where(is_zero(problem, residuals), 0, residuals)
    influence = jax.grad(lambda weights: equation(centred, weights / weights.sum()))(weights)
    return Location(slope > 0, jnp.where(slope > 0, slope, 1), influence, width)


class _Window(NamedTuple):
    """For each sorted residual, the range of places that hold the residuals close to it."""

    start: Array
    stop: Array

    @classmethod
    def of(cls, ranked: Array, width: Array) -> "_Window":
        start = jnp.searchsorted(ranked, ranked - width)
        return cls(start, jnp.searchsorted(ranked, ranked + width, side="right"))

    def running_sums(self, values: Array) -> tuple[Array, Array]:
        """The sum of the values below each window, and their sum up to its end."""
        running = jnp.cumulative_sum(values, axis=0, include_initial=True)
        return take(running, self.start), take(running, self.stop)


def _from_ranks(sample: Sample) -> Rows:
    """For a loss whose subgradient is a score function `phi` of each residual's rank `u`.

    With `k[i] = w[i] * phi'(u[i])`, and a flat window of half-width h in place of the density,

        hessian      = the sum over pairs (i, j) within h of each other
                       of k[i] * w[j] * outer(x[i] - x[j], x[i] - x[j]) / (4 * h)
        influence[i] = phi(u[i]) * x[i] - the sum of k[j] * x[j] over the rows j below i, centred

    The second term is there because a row raises the ranks of all those above it. Every sum is a
    running sum in the order of the residuals, so no pair is formed.
    """
    problem = sample.problem
    n = sample.n
    phi = problem.loss._score_function
    width = pair_width(problem, sample.residuals, n, sample.lattice)
    index = order(sample.residuals)
    ranked = take(sample.residuals, index)
    weights = take(problem.row_weights, index)
    design = take(sample.design, index)
    near = _Window.of(ranked, width)
    same = _Window.of(ranked, resolution(ranked) * problem.residual_scale)

    def bounded(levels: Array) -> Array:
        return jnp.clip(levels, 1 / (n + 1), n / (n + 1))

    def within(values: Array) -> Array:
        """Off a lattice it is the fit that ties pairs, and those say nothing of the density."""
        below, through = near.running_sums(values)
        before, after = same.running_sums(values)
        return through - below - (sample.lattice.step == 0) * (after - before)

    low, high = map(bounded, near.running_sums(weights))
    kinks = weights * divide(phi(high) - phi(low), high - low)
    own_terms = kinks * within(weights) + weights * within(kinks)
    half = design * (own_terms / 2)[:, None] - within(design * weights[:, None]) * kinks[:, None]
    hessian = (design.T @ half + half.T @ design) / (4 * width)

    # Tied rows share their middle rank, and count as half below each other.
    first, last = same.running_sums(weights)
    scores = phi(bounded((first + last) / 2))
    influence = design * scores[:, None] - sum(same.running_sums(design * kinks[:, None])) / 2
    influence -= (weights @ influence)[None, :]

    tied_share = weights @ (last - first) - 1 / n - 2 * sample.df / n**2
    # With many columns the fit's own ties, one for each coefficient, may form a few large blocks.
    ties = jnp.count_nonzero(weights) - divide(weights, last - first).sum()
    has_density = (tied_share < MOST_TIES + sample.squared_weights.sum()) | (ties < sample.df + 0.5)
    hessian = jnp.where(has_density, hessian, jnp.nan)
    curvatures = divide(own_terms, 4 * width * weights)
    return Rows(hessian, *(unsort(part, index) for part in (influence, curvatures, scores)))


def _from_derivatives(sample: Sample) -> Rows:
    """For any other pairwise loss, differentiate the gradient in the coefficients and the weights.

    A kinked loss's gradient is a step function of the coefficients, so it takes differences.
    """
    problem = sample.problem
    residuals = sample.subgradient_point
    design = sample.design
    if problem.offers(Trait.GRADIENT):
        rise = jax.linearize(partial(subgradient, problem), residuals)[1]
    else:
        width = pair_width(problem, sample.residuals, sample.n, sample.lattice) / 2
        rise = partial(secant_slopes, problem, residuals, width)
    hessian = jax.vmap(rise)(design.T) @ (design * problem.row_weights[:, None])

    def gradient(weights: Array) -> Array:
        weights /= weights.sum()
        return (weights * problem.loss.score(residuals, weights)) @ design

    influence = jax.jacrev(gradient)(problem.row_weights).T
    curvatures = jnp.ones_like(residuals)
    return Rows((hessian + hessian.T) / 2, influence, curvatures, subgradient(problem, residuals))
