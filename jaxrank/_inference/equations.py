"""The estimating equations of a fit, linearised: the bread and the meat of its sandwich.

The design holds the standardised columns in use and, last, ones or zeros for the intercept.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from jaxrank._base.linalg import add_ridge, inverse, weighted_gram
from jaxrank._base.numerics import divide, irregular, noticeable, resolution, roundoff
from jaxrank._base.order import order, take, unsort
from jaxrank._fitting.curvature import (
    MOST_TIES,
    Lattice,
    estimate_curvature,
    hall_sheather,
    is_zero,
    pair_width,
    quartile_scale,
    score_slopes,
    secant_slopes,
    share_below,
)
from jaxrank.losses import Trait
from jaxrank.solvers._frame.problem import Problem

# Flat windows of these half-widths add up to a bell of standard deviation 0.65. Powell's normal
# kernel of standard deviation one smooths so much that intervals for a median cover 99%.
BELL = (0.4, 0.8, 1.2, 1.7)
POWERS = 40


class Sample(NamedTuple):
    problem: Problem
    design: Array
    residuals: Array
    counts: Array
    df: Array  # the number of slopes
    spare: Array  # the residual degrees of freedom
    lattice: Lattice

    @property
    def n(self) -> Array:
        return self.counts.sum()

    @property
    def squared_weights(self) -> Array:
        """Weights that are not counts enter a variance squared."""
        return divide(self.problem.row_weights**2, self.counts)

    def t_df(self, groups: Array | None) -> Array:
        """Of Student's t, which is the normal law if no dispersion was estimated."""
        if groups is not None:
            sizes = jax.ops.segment_sum(self.problem.row_weights, groups, len(groups))
            return jnp.sum(sizes > 0, dtype=sizes.dtype) - 1
        known = self.problem.offers(Trait.LIKELIHOOD)
        return jnp.full_like(self.spare, jnp.inf) if known else self.spare

    def gram(self, weights: Array) -> Array:
        return weighted_gram(self.design, weights)

    def group_totals(self, groups: Array, rows: Array) -> Array:
        return jax.ops.segment_sum(rows * self.problem.row_weights[:, None], groups, len(rows))


class Equations(NamedTuple):
    hessian: Array  # NaN if too many residuals are tied
    meat: Array
    curvature: Array | float = jnp.nan
    scale: Array | float = jnp.nan


def linearise(sample: Sample, robust: bool, groups: Array | None) -> Equations:
    return _robust(sample, groups) if robust else _iid(sample)


def _iid(sample: Sample) -> Equations:
    """For errors that are independent, alike and unrelated to the columns."""
    problem, residuals = sample.problem, sample.residuals
    if problem.offers(Trait.LIKELIHOOD):  # each score's variance is its row's curvature
        curvatures = score_slopes(problem, residuals)
        weights = problem.row_weights, sample.squared_weights
        return Equations(*(sample.gram(each * curvatures) for each in weights))
    curvature = estimate_curvature(problem, residuals, sample.counts, sample.df, sample.lattice)
    score = problem.loss._value_and_score(residuals, problem.weights)[1]
    variance = problem.row_weights @ score**2 * sample.n / sample.spare
    if _is_quantile(problem):
        variance = _quantile_variance(problem)
    shares = jnp.ones_like(residuals)
    if problem.offers(Trait.REDESCENDING):  # a rejected row says nothing, however far out its x
        shares = problem.loss._irls_weights(residuals, problem.weights)
        shares /= problem.row_weights @ shares
    hessian = curvature * sample.gram(shares * problem.row_weights)
    meat = variance * sample.gram(shares * sample.squared_weights)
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
    problem, design, n = sample.problem, sample.design, sample.n
    hessian, influence = (_pairwise if problem.offers(Trait.PAIRWISE) else _pointwise)(sample)
    # A row draws the fit towards itself, which hides some of its score. Least squares gets the
    # customary factor for that (HC1). A robust loss needs each row's own, as in HC3 to first order.
    # A likelihood customarily gets none (HC0).
    robust, whitened = problem.offers(Trait.ROBUST), jnp.zeros_like(design)
    uncorrected = robust or (problem.offers(Trait.LIKELIHOOD) and groups is None)
    correction = jnp.ones_like(n) if uncorrected else n / sample.spare
    if robust:
        whitened = design @ inverse(add_ridge(sample.gram(problem.row_weights), resolution(n)))
    leverage = divide(problem.row_weights, sample.counts) * jnp.sum(whitened * design, axis=1)
    weights = sample.squared_weights * (1 + leverage) ** 2
    meat = by_rows = weighted_gram(influence, weights)
    if groups is not None:
        totals = partial(sample.group_totals, groups)
        sums, clusters = totals(influence), sample.t_df(groups) + 1
        sums += totals(design * jnp.sum(whitened * sums[groups], axis=1, keepdims=True))
        meat, correction = sums.T @ sums, correction * (n - 1) / n * clusters / (clusters - 1)
    if _is_quantile(problem):
        # In a tail a few rows hold nearly all of the scores' square, so each row's is replaced by
        # its expectation. The ratio allows for weights that depend on the response.
        square, squared = problem.loss.score(sample.residuals, None) ** 2, sample.squared_weights
        square = jnp.where(is_zero(problem, sample.residuals), _quantile_variance(problem), square)
        ratio = divide(squared @ square, squared.sum() * (problem.row_weights @ square), 1)
        expected = meat + ratio * _quantile_variance(problem) * sample.gram(weights) - by_rows
        if groups is not None:  # with very few, that need not be a covariance
            unused = jnp.diag(jnp.diag(expected) == 0)
            definite = jnp.isfinite(jnp.linalg.cholesky(expected + unused)).all()
            expected = jnp.where(definite, expected, meat)
        meat = expected
    return Equations(hessian, correction * meat)


def lone_directions(sample: Sample, groups: Array | None) -> tuple[Array, Array]:
    """The part of the inverse Gram matrix that lies along leverages of one; and all of it.

    One row or group alone determines such a direction, so its score there is always zero.
    """
    problem, design = sample.problem, sample.design
    spread = inverse(add_ridge(sample.gram(problem.row_weights), roundoff(design)))
    whitened, full = design @ spread, 1 - noticeable(design)
    sizes = jnp.sum(whitened * design, axis=1)
    leverage = divide(problem.row_weights, sample.counts) * sizes
    moves = whitened * (leverage > full)[:, None]
    if groups is not None:
        totals = partial(sample.group_totals, groups)

        def project(_: int, rows: Array) -> Array:
            return jnp.sum(design * totals(whitened * rows)[groups], axis=1, keepdims=True)

        # Powers of a group's block of the hat matrix leave only its eigenvalues of one.
        possible = jax.ops.segment_sum(leverage * sample.counts, groups, problem.n).max() > full
        probe = design @ irregular(len(spread), spread)[:, None]
        rows = lax.fori_loop(0, POWERS * possible, project, probe * possible)
        sizes, kept = totals(rows**2)[:, 0], totals(rows * project(0, rows))[:, 0]
        moves = totals(whitened * rows) * (kept > full * sizes)[:, None]
    return moves.T @ divide(moves, sizes[:, None]), spread


def _is_quantile(problem: Problem) -> bool:
    pointwise = not (problem.offers(Trait.PAIRWISE) or problem.loss._rows_given)
    return pointwise and problem.offers(Trait.PIECEWISE_LINEAR)


def _quantile_variance(problem: Problem) -> Array:
    """The score takes two values and has mean zero, which fixes its variance."""
    return -jnp.prod(problem.loss.score(jnp.array([-1, 1], problem.row_weights.dtype), None))


def _with_intercept_row(matrix: Array, row: Array) -> Array:
    """The equations of a pairwise loss, which ignore the intercept, and that of the intercept."""
    return matrix.at[:, -1].set(0).at[-1].set(row)


def row_curvatures(sample: Sample) -> Array:
    """For a loss of single residuals, how fast each row's expected score rises."""
    problem, residuals, n = sample.problem, sample.residuals, sample.n
    if problem.offers(Trait.GRADIENT):
        return score_slopes(problem, residuals)

    level = share_below(problem, residuals, n)
    half = jnp.minimum(hall_sheather(level, n), 0.9 * jnp.minimum(level, 1 - level))
    span = special.ndtri(level + half) - special.ndtri(level - half)
    width = quartile_scale(problem, residuals) * span
    windows = [sample.lattice.fit_window(k * width) for k in BELL]
    curvatures = sum(secant_slopes(problem, residuals, at) for at in windows) / len(BELL)
    # The fit put some residuals at zero, at rows of high leverage, and those overstate the density.
    return curvatures * jnp.where(is_zero(problem, residuals) & (sample.lattice.step == 0), 0.5, 1)


def _pointwise(sample: Sample) -> tuple[Array, Array]:
    """The Hessian, and each row's score times its columns."""
    problem, residuals = sample.problem, sample.residuals
    hessian = sample.gram(problem.row_weights * row_curvatures(sample))
    score = problem.loss.score(residuals, problem.weights)
    if problem.offers(Trait.GRADIENT):
        return hessian, score[:, None] * sample.design

    zero = is_zero(problem, residuals)
    tied = problem.row_weights @ zero - (sample.df + 1) / sample.n
    influence = jnp.where(zero, 0, score)[:, None] * sample.design
    return jnp.where(tied < MOST_TIES, hessian, jnp.nan), influence


def _pairwise(sample: Sample) -> tuple[Array, Array]:
    """The Hessian, and each row's influence on the gradient: the U-statistic's projection."""
    problem, residuals = sample.problem, sample.residuals
    hessian, influence = (_from_ranks if problem.loss._ranks_alone else _from_derivatives)(sample)
    density, on_intercept = location(sample)
    density = jnp.where(density > 0, density, 1)
    near = problem.row_weights * (jnp.abs(residuals) <= _intercept_width(sample))
    row = density * divide(near @ sample.design, near.sum())
    hessian = _with_intercept_row(hessian, row.at[-1].set(density))
    return hessian, influence.at[:, -1].set(on_intercept)


def _from_ranks(sample: Sample) -> tuple[Array, Array]:
    """Both are running sums in the order of the residuals, so no pair is formed."""
    problem, n = sample.problem, sample.n
    width = pair_width(problem, sample.residuals, n, sample.lattice)
    index = order(sample.residuals)
    ranked, weights = take(sample.residuals, index), take(problem.row_weights, index)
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
        below, through = sums_to(near, values)
        return through - below

    near, same = window(width), window(resolution(ranked) * problem.residual_scale)
    # A row's kinks weigh as much as the score function is steep at its rank.
    (low, high), score_at = map(bounded, sums_to(near, weights)), problem.loss._score_function
    kinks = weights * divide(score_at(high) - score_at(low), high - low)
    own_terms = kinks * within(weights) + weights * within(kinks)
    half = design * (own_terms / 2)[:, None] - within(design * weights[:, None]) * kinks[:, None]
    hessian = (design.T @ half + half.T @ design) / (4 * width)

    first, last = sums_to(same, weights)
    influence = design * score_at(bounded((first + last) / 2))[:, None]
    influence -= sum(sums_to(same, design * kinks[:, None])) / 2
    influence -= (weights @ influence)[None, :]
    tied = weights @ (last - first) - 1 / n - 2 * sample.df / n**2
    hessian = jnp.where(tied < MOST_TIES + sample.squared_weights.sum(), hessian, jnp.nan)
    return hessian, unsort(influence, index)


def _from_derivatives(sample: Sample) -> tuple[Array, Array]:
    """For any other pairwise loss: the gradient's derivatives in the slopes and in the weights."""
    problem, residuals, design = sample.problem, sample.residuals, sample.design
    if problem.offers(Trait.GRADIENT):
        rise = jax.linearize(lambda at: problem.loss.score(at, problem.weights), residuals)[1]
    else:
        width = pair_width(problem, residuals, sample.n, sample.lattice) / 2
        rise = partial(secant_slopes, problem, residuals, width)
    hessian = jax.vmap(rise)(design.T) @ (design * problem.row_weights[:, None])

    def gradient(weights: Array) -> Array:
        weights /= weights.sum()
        return (weights * problem.loss.score(residuals, weights)) @ design

    return (hessian + hessian.T) / 2, jax.jacrev(gradient)(problem.row_weights).T


def _intercept_width(sample: Sample) -> Array:
    scale = quartile_scale(sample.problem, sample.residuals)
    half = jnp.minimum(hall_sheather(jnp.full_like(scale, 0.5), sample.n), 0.45)
    return sample.lattice.fit_window(scale * special.ndtri(0.5 + half))


def location(sample: Sample) -> tuple[Array, Array]:
    """The slope of the equation for a pairwise loss's intercept, and each row's influence on it."""
    problem, residuals, width = sample.problem, sample.residuals, _intercept_width(sample)
    equation, weights = problem.loss._location_equation, problem.row_weights
    rise = equation(residuals + width, weights) - equation(residuals - width, weights)
    centred = jnp.where(is_zero(problem, residuals), 0, residuals)
    return rise / (2 * width), jax.grad(lambda at: equation(centred, at / at.sum()))(weights)
