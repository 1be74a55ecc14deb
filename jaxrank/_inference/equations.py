"""The estimating equations of a fit, linearised: the bread and the meat of its sandwich."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxrank._fitting.curvature import (
    MOST_TIES,
    estimate_curvature,
    hall_sheather,
    is_zero,
    pair_width,
    quartile_scale,
    score_slopes,
    secant_slopes,
    share_below,
)
from jaxrank._inference.sample import Sample
from jaxrank._inference.small_samples import MOST_LEVERAGE, adjust, restored_totals
from jaxrank._numerics.elementary import divide, resolution
from jaxrank._numerics.linalg import weighted_gram
from jaxrank._numerics.order import order, take, unsort
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem

# Flat windows of these half-widths add up to a bell of standard deviation 0.65. Powell's normal
# kernel of standard deviation one smooths so much that intervals for a median cover 99%.
BELL = (0.4, 0.8, 1.2, 1.7)
LEVEL_BINS = 20  # quantile levels that round to the same twentieth share a window
LEAST_IN_BIN = 10


class _Rows(NamedTuple):
    """The equations before any correction for leverage."""

    hessian: Array
    influence: Array  # of each row on the gradient
    curvatures: Array  # of each row
    scores: Array  # equal for residuals that differ only by rounding


class Equations(NamedTuple):
    hessian: Array  # NaN if too many residuals are tied
    meat: Array
    curvature: Array | float = jnp.nan
    scale: Array | float = jnp.nan


def linearise(sample: Sample, robust: bool, groups: Array | None) -> Equations:
    return _robust(sample, groups) if robust else _iid(sample)


def _iid(sample: Sample) -> Equations:
    """For errors that are independent, alike and unrelated to the columns."""
    problem = sample.problem
    residuals = sample.residuals
    if problem.offers(Trait.LIKELIHOOD):  # each score's variance is its row's curvature
        curvatures = score_slopes(problem, residuals)
        weights = problem.row_weights, sample.squared_weights
        return Equations(*(sample.gram(each * curvatures) for each in weights))
    curvature = estimate_curvature(problem, residuals, sample.counts, sample.df, sample.lattice)
    score = problem.loss._value_and_score(sample.subgradient_point, problem.weights)[1]
    variance = problem.row_weights @ score**2 * sample.n / sample.residual_df
    if _is_quantile(problem):
        variance = problem.row_weights @ _quantile_variances(problem)
    hessian = curvature * sample.gram(sample.acceptance * problem.row_weights)
    meat = variance * sample.gram(sample.acceptance * sample.squared_weights)
    if problem.offers(Trait.PAIRWISE):
        density, influence = location(sample)
        density = jnp.where(density > 0, density, 1)
        last = jnp.zeros_like(meat[0]).at[-1].set(1)
        hessian = _with_intercept_row(hessian, density * last)
        on_intercept = sample.squared_weights.sum() * (problem.row_weights @ influence**2)
        meat = _with_intercept_row(meat, on_intercept * last)
    return Equations(hessian, meat, curvature, jnp.sqrt(variance) / curvature)


def _robust(sample: Sample, groups: Array | None) -> Equations:
    """With each row's own score and curvature, and the scores summed within any groups."""
    problem = sample.problem
    n = sample.n
    rows = (_pairwise if problem.offers(Trait.PAIRWISE) else _pointwise)(sample)
    if problem.offers(Trait.ROBUST):
        return _adjusted(sample, rows, groups)
    # These are the customary factors: HC1 for least squares, and HC0 for a likelihood.
    if groups is None:
        factor = 1 if problem.offers(Trait.LIKELIHOOD) else n / sample.residual_df
        return Equations(
            rows.hessian, factor * weighted_gram(rows.influence, sample.squared_weights)
        )
    totals = sample.group_totals(groups, rows.influence)
    clusters = sample.t_df(groups) + 1
    factor = (n - 1) / sample.residual_df * clusters / (clusters - 1)
    return Equations(rows.hessian, factor * totals.T @ totals)


def _adjusted(sample: Sample, rows: _Rows, groups: Array | None) -> Equations:
    """The equations of a robust loss, with each row or group corrected for its own leverage."""
    problem = sample.problem
    is_pairwise = problem.offers(Trait.PAIRWISE)
    # A quantile's curvatures are mostly zero, but its fit passes through a row of every level.
    curvatures = jnp.ones_like(rows.scores) if _is_quantile(problem) else rows.curvatures
    adjustment = adjust(sample, curvatures)
    score = rows.scores
    # The intercept of a pairwise loss has an equation of its own.
    scored = sample.design.at[:, -1].multiply(not is_pairwise)
    hessian = rows.hessian + weighted_gram(scored, problem.row_weights * adjustment.added_curvature)

    weights = sample.squared_weights * adjustment.inflation
    meat = by_rows = weighted_gram(rows.influence, weights)
    if groups is not None:
        influence = rows.influence.at[:, -1].set(score) if is_pairwise else rows.influence
        totals = restored_totals(sample, groups, influence, adjustment.curvature)
        if is_pairwise:
            own = sample.group_totals(groups, rows.influence)[:, -1]
            size = sample.group_sizes(groups)
            totals = totals.at[:, -1].set(own / jnp.sqrt(1 - jnp.minimum(size, MOST_LEVERAGE)))
        meat = totals.T @ totals
    if _is_quantile(problem):
        expected = meat + _expected_meat(sample, score, weights) - by_rows
        if groups is None:
            return Equations(hessian, expected)
        unused = jnp.diag(jnp.diag(expected) == 0)  # with very few groups it may be indefinite
        is_definite = jnp.isfinite(jnp.linalg.cholesky(expected + unused)).all()
        return Equations(hessian, jnp.where(is_definite, expected, meat))
    if groups is None:
        squares = score**2 * adjustment.inflation
        lacking = jnp.maximum(adjustment.borrowed * (problem.row_weights @ squares) - squares, 0)
        meat += weighted_gram(scored, sample.squared_weights * lacking)
    return Equations(hessian, meat)


def _expected_meat(sample: Sample, score: Array, weights: Array) -> Array:
    """In a tail, a few rows hold nearly all of the squared scores. So each gets its expectation."""
    problem = sample.problem
    squared = sample.squared_weights
    variances = _quantile_variances(problem)
    shares = jnp.where(is_zero(problem, sample.residuals), 1, divide(score**2, variances))
    # This allows for weights that depend on the response.
    ratio = divide(squared @ shares, squared.sum() * (problem.row_weights @ shares), 1)
    return ratio * sample.gram(weights * variances)


def _is_quantile(problem: Problem) -> bool:
    return problem.offers(Trait.PIECEWISE_LINEAR) and not problem.offers(Trait.PAIRWISE)


def _score_range(problem: Problem) -> tuple[Array, Array]:
    """Each row's score below zero, and above."""
    ones = jnp.ones_like(problem.response)
    return problem.loss.score(-ones, None), problem.loss.score(ones, None)


def _quantile_variances(problem: Problem) -> Array:
    """A score takes two values and has mean zero, which fixes its variance."""
    low, high = _score_range(problem)
    return -low * high


def _with_intercept_row(matrix: Array, row: Array) -> Array:
    """The equations of a pairwise loss, which ignore the intercept, and that of the intercept."""
    return matrix.at[:, -1].set(0).at[-1].set(row)


def row_curvatures(sample: Sample) -> Array:
    """For a loss of single residuals, how fast each row's expected score rises."""
    problem = sample.problem
    residuals = sample.residuals
    if problem.offers(Trait.GRADIENT):
        return score_slopes(problem, residuals)

    by_level = problem.loss._rows_given and _is_quantile(problem)
    width = _widths_by_level(sample) if by_level else _quantile_width(problem, residuals, sample.n)
    windows = [sample.lattice.fit_window(k * width) for k in BELL]
    curvatures = sum(secant_slopes(problem, residuals, at) for at in windows) / len(BELL)
    # The fit put some residuals at zero, at rows of high leverage, and those overstate the density.
    return curvatures * jnp.where(is_zero(problem, residuals) & (sample.lattice.step == 0), 0.5, 1)


def _quantile_width(problem: Problem, residuals: Array, n: Array) -> Array:
    """Hall and Sheather's window of levels, in the units of the residuals (Powell, 1991)."""
    level = share_below(problem, residuals, n)
    half = jnp.minimum(hall_sheather(level, n), 0.9 * jnp.minimum(level, 1 - level))
    span = special.ndtri(level + half) - special.ndtri(level - half)
    return quartile_scale(problem, residuals) * span


def _widths_by_level(sample: Sample) -> Array:
    """For each row, the width that the rows at about its level would have on their own."""
    problem = sample.problem
    low, high = _score_range(problem)
    bins = jnp.round(LEVEL_BINS * divide(high, high - low)).astype(jnp.int32)

    def width_of(place: Array) -> Array:
        members = bins == place
        members |= sample.counts @ members < LEAST_IN_BIN
        weights = problem.row_weights * members
        part = problem._replace(weights=weights / weights.sum())
        return _quantile_width(part, sample.residuals, sample.counts @ members)

    return lax.map(width_of, jnp.arange(LEVEL_BINS + 1))[bins]


def _pointwise(sample: Sample) -> _Rows:
    """A row's influence is its score times its columns."""
    problem = sample.problem
    residuals = sample.residuals
    curvatures = row_curvatures(sample)
    hessian = sample.gram(problem.row_weights * curvatures)
    score = problem.loss.score(residuals, problem.weights)
    if problem.offers(Trait.GRADIENT):
        return _Rows(hessian, score[:, None] * sample.design, curvatures, score)

    zero = is_zero(problem, residuals)
    tied = problem.row_weights @ zero - (sample.df + 1) / sample.n
    influence = jnp.where(zero, 0, score)[:, None] * sample.design
    return _Rows(jnp.where(tied < MOST_TIES, hessian, jnp.nan), influence, curvatures, score)


def _pairwise(sample: Sample) -> _Rows:
    """A row's influence is the projection of the gradient, which is a U-statistic."""
    problem = sample.problem
    residuals = sample.residuals
    rows = (_from_ranks if problem.loss._ranks_alone else _from_derivatives)(sample)
    density, on_intercept = location(sample)
    density = jnp.where(density > 0, density, 1)
    near = problem.row_weights * (jnp.abs(residuals) <= _intercept_width(sample))
    row = density * divide(near @ sample.design, near.sum())
    hessian = _with_intercept_row(rows.hessian, row.at[-1].set(density))
    return rows._replace(hessian=hessian, influence=rows.influence.at[:, -1].set(on_intercept))


def _from_ranks(sample: Sample) -> _Rows:
    """All are running sums in the order of the residuals, so no pair is formed."""
    problem = sample.problem
    n = sample.n
    width = pair_width(problem, sample.residuals, n, sample.lattice)
    index = order(sample.residuals)
    ranked = take(sample.residuals, index)
    weights = take(problem.row_weights, index)
    design = take(sample.design, index)

    def window(width: Array) -> tuple[Array, Array]:
        low = jnp.searchsorted(ranked, ranked - width)
        return low, jnp.searchsorted(ranked, ranked + width, side="right")

    def sums_to(ends: tuple[Array, Array], values: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(jnp.pad(values, [(1, 0)] + [(0, 0)] * (values.ndim - 1)), axis=0)
        return take(running, ends[0]), take(running, ends[1])

    def bounded(levels: Array) -> Array:
        return jnp.clip(levels, 1 / (n + 1), n / (n + 1))

    def within(values: Array) -> Array:
        """Off a lattice, tied pairs are the fit's own making, and say nothing of the density."""
        below, through = sums_to(near, values)
        before, after = sums_to(same, values)
        return through - below - (sample.lattice.step == 0) * (after - before)

    near = window(width)
    same = window(resolution(ranked) * problem.residual_scale)
    # A row's kinks weigh as much as the score function is steep at its rank.
    (low, high) = map(bounded, sums_to(near, weights))
    score_at = problem.loss._score_function
    kinks = weights * divide(score_at(high) - score_at(low), high - low)
    own_terms = kinks * within(weights) + weights * within(kinks)
    half = design * (own_terms / 2)[:, None] - within(design * weights[:, None]) * kinks[:, None]
    hessian = (design.T @ half + half.T @ design) / (4 * width)

    first, last = sums_to(same, weights)
    scores = score_at(bounded((first + last) / 2))
    influence = design * scores[:, None]
    influence -= sum(sums_to(same, design * kinks[:, None])) / 2
    influence -= (weights @ influence)[None, :]
    tied = weights @ (last - first) - 1 / n - 2 * sample.df / n**2
    # With many columns the fit's own ties, one for each slope, may form a few large blocks.
    ties = jnp.count_nonzero(weights) - divide(weights, last - first).sum()
    has_density = (tied < MOST_TIES + sample.squared_weights.sum()) | (ties < sample.df + 0.5)
    hessian = jnp.where(has_density, hessian, jnp.nan)
    curvatures = divide(own_terms, 4 * width * weights)
    return _Rows(hessian, *(unsort(part, index) for part in (influence, curvatures, scores)))


def _from_derivatives(sample: Sample) -> _Rows:
    """For any other pairwise loss: the gradient's derivatives in the slopes and in the weights."""
    problem = sample.problem
    residuals = sample.subgradient_point
    design = sample.design
    if problem.offers(Trait.GRADIENT):
        rise = jax.linearize(lambda at: problem.loss.score(at, problem.weights), residuals)[1]
    else:
        width = pair_width(problem, sample.residuals, sample.n, sample.lattice) / 2
        rise = partial(secant_slopes, problem, residuals, width)
    hessian = jax.vmap(rise)(design.T) @ (design * problem.row_weights[:, None])

    def gradient(weights: Array) -> Array:
        weights /= weights.sum()
        return (weights * problem.loss.score(residuals, weights)) @ design

    influence = jax.jacrev(gradient)(problem.row_weights).T
    scores = problem.loss.score(residuals, problem.weights)
    return _Rows((hessian + hessian.T) / 2, influence, jnp.ones_like(residuals), scores)


def _intercept_width(sample: Sample) -> Array:
    scale = quartile_scale(sample.problem, sample.residuals)
    half = jnp.minimum(hall_sheather(jnp.full_like(scale, 0.5), sample.n), 0.45)
    return sample.lattice.fit_window(scale * special.ndtri(0.5 + half))


def location(sample: Sample) -> tuple[Array, Array]:
    """The slope of the equation for a pairwise loss's intercept, and each row's influence on it."""
    problem = sample.problem
    residuals = sample.residuals
    width = _intercept_width(sample)
    equation = problem.loss._location_equation
    weights = problem.row_weights
    rise = equation(residuals + width, weights) - equation(residuals - width, weights)
    centred = jnp.where(is_zero(problem, residuals), 0, residuals)
    return rise / (2 * width), jax.grad(lambda at: equation(centred, at / at.sum()))(weights)
