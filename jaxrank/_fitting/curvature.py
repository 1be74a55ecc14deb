"""How sharply the expected loss curves at a fit.

If the errors are alike, the Hessian of the expected loss is `c` times the Gram matrix. Here `c` is
the rate at which the mean subgradient rises as the residuals move. With `f` the errors' density:

    a smooth loss                  the mean second derivative
    a quantile                     f(0), times the jump of the subgradient at zero
    rank scores `phi` on (0, 1)    the mean of phi'(F(e)) * f(e), or of 2 * f(e) for Wilcoxon's

A kinked loss has no second derivative, so the density is estimated from the residuals, or pairs of
them, that fall within a window. If the errors differ in spread, each row has its own curvature.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from jaxrank._base.pytree import Scalar
from jaxrank._fitting.lattice import Lattice
from jaxrank._numerics.elementary import bisect, divide, resolution, slope_of, zero_with_derivative
from jaxrank._numerics.order import NORMAL_MAD, quantile
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem

WINDOW_QUANTILE = 0.8  # Koul, Sievers and McKean's choice for n > 5p
PAIR_WIDTH = 3**0.5  # a flat window with the variance of a normal kernel of `scale * n**-0.25`
STEPWISE = 4  # rank scores are steps if their rise is this many times as concentrated as Wilcoxon's
MOST_TIES = 0.1  # beyond this share of tied residuals, they have no density to estimate
# Flat windows of these half-widths add up to a bell of standard deviation 0.65. Powell's normal
# kernel of standard deviation one smooths so much that intervals for a median cover 99%.
BELL = (0.4, 0.8, 1.2, 1.7)
LEVEL_BINS = 20  # quantile levels that round to the same twentieth share a window
LEAST_IN_BIN = 10  # a bin with fewer observations takes its window from all the rows


def estimate_curvature(
    problem: Problem, residuals: Array, counts: Array, df: Array, lattice: Lattice = Lattice()
) -> Array:
    """`c`, or NaN if the residuals have no density.

    `counts` is how many observations each row stands for, and `df` the number of coefficients.
    """
    smooth = problem.offers(Trait.GRADIENT)
    pairwise = problem.offers(Trait.PAIRWISE)
    if smooth and not pairwise:
        return problem.row_weights @ second_derivatives(problem, residuals)
    if not pairwise:
        return _from_window(problem, residuals, counts.sum(), df, lattice)
    if not smooth and problem.loss._ranks_alone:
        return _from_pairs(problem, residuals, counts, df, lattice)
    if not smooth or problem.is_sparse:
        return _from_secant(problem, residuals, counts.sum(), lattice)
    # For standardised columns, `c` is the mean of the Hessian's diagonal.
    hessian_times = jax.linearize(partial(subgradient, problem), residuals)[1]
    columns = problem.design.T / problem.column_scale[:, None]
    diagonal = (columns * jax.vmap(hessian_times)(columns)) @ problem.row_weights
    return diagonal.sum() / jnp.sum(~problem.empty)


def _from_pairs(
    problem: Problem, residuals: Array, counts: Array, df: Array, lattice: Lattice
) -> Array:
    """The estimate of Koul, Sievers and McKean (1987), from the share of pairs in a narrow window.

    Let H(t) be the share of pairs of residuals within t of each other, each weighted by the slope
    of the rank scores at its first residual. Then `c` is about `rise * H(t) / (2 * t)`, where
    `rise` is the range of the scores, and t is a quantile of H divided by `sqrt(n)`. Pairs are
    counted by binary search in the sorted residuals, and never formed.
    """
    n = counts.sum()
    index = jnp.argsort(residuals)
    ranked = residuals[index]
    weights = problem.row_weights[index]
    levels = jnp.clip(jnp.append(0, jnp.cumsum(weights)), 1 / (n + 1), n / (n + 1))
    scores = problem.loss._score_function(levels)
    rise = scores[-1] - scores[0]
    jumps = jnp.diff(scores) / rise / jnp.maximum(counts[index], 1)  # for one observation

    def raw_share(width: Array) -> Array:
        above = scores[jnp.searchsorted(ranked, ranked + width, side="right")]
        below = scores[jnp.searchsorted(ranked, ranked - width, side="left")]
        return weights @ (above - below) / rise

    tie_width = resolution(ranked) * problem.residual_scale
    # If the scores rise in a few steps, as those of quantiles do, only the rows near those count.
    concentration = n * (counts[index] @ jumps**2)
    is_stepwise = concentration > STEPWISE
    # Some pairs are close whatever the density is. Each observation pairs with itself, and the fit
    # ties one pair for each coefficient. Under stepwise scores those ties lie at the steps.
    forced = jumps @ weights
    at_steps = jnp.minimum(raw_share(tie_width) - forced, 2 * df * jumps.max() / n)
    forced += jnp.where(is_stepwise, at_steps, 2 * df / n**2)

    def share_within(width: Array) -> Array:
        return (raw_share(width) - forced) / (1 - forced)

    ends = jnp.log(tie_width), jnp.log(tie_width + 2 * jnp.ptp(ranked))
    wide = bisect(lambda log: share_within(jnp.exp(log)) < WINDOW_QUANTILE, *ends, steps=40)[1]
    # This quantile is the distance between one pair, and takes its derivative from that pair.
    wide = lax.stop_gradient(jnp.exp(wide))
    pair = jnp.max(ranked[jnp.searchsorted(ranked, ranked + wide, side="right") - 1] - ranked)
    # For scores with a single step, this makes the window about Hall and Sheather's.
    narrowing = jnp.where(is_stepwise, concentration**0.25, 1) / jnp.sqrt(n)
    width = lattice.fit_window((wide + zero_with_derivative(pair)) * narrowing)
    curvature = rise * share_within(width) / (2 * width)
    return jnp.where((share_within(tie_width) < MOST_TIES) & (curvature > 0), curvature, jnp.nan)


def _from_window(
    problem: Problem, residuals: Array, n: Array, df: Array, lattice: Lattice
) -> Array:
    """The rise of the mean subgradient across a window at zero, of Hall and Sheather's width."""
    weights = problem.row_weights
    zero = is_zero(problem, residuals)
    share = 2 * _hall_sheather(_share_below(problem, residuals, n), n)
    # The fit puts one residual at zero for each coefficient, and those say nothing of the density.
    forced = (df + 1) / n
    in_window = forced + (1 - forced) * share
    width = quantile(jnp.abs(residuals), problem.weights, in_window)
    rise = weights @ secant_slopes(problem, residuals, lattice.fit_window(width))
    return jnp.where(weights @ zero - forced < MOST_TIES, rise * share / in_window, jnp.nan)


def _from_secant(problem: Problem, residuals: Array, n: Array, lattice: Lattice) -> Array:
    """The rise of the gradient along the standardised fitted values, for any pairwise loss."""
    fitted = problem.response - residuals
    fitted -= problem.row_weights @ fitted
    move = divide(fitted, jnp.sqrt(problem.row_weights @ fitted**2))
    width = pair_width(problem, residuals, n, lattice) / 2
    curvature = (problem.row_weights * move) @ secant_slopes(problem, residuals, width, move)
    return jnp.where(curvature > 0, curvature, jnp.nan)


def row_curvatures(problem: Problem, residuals: Array, counts: Array, lattice: Lattice) -> Array:
    """Each row's own curvature, for a loss of single residuals.

    For a kinked loss it is a kernel at the row's residual (Powell, 1991).
    """
    if problem.offers(Trait.GRADIENT):
        return second_derivatives(problem, residuals)
    if problem.loss._rows_given and is_quantile(problem):
        width = _widths_by_level(problem, residuals, counts)
    else:
        width = _quantile_width(problem, residuals, counts.sum())
    kernel = sum(secant_slopes(problem, residuals, lattice.fit_window(k * width)) for k in BELL)
    # The fit put some residuals at zero, at rows of high leverage, and those overstate the density.
    forced = is_zero(problem, residuals) & (lattice.step == 0)
    return kernel / len(BELL) * jnp.where(forced, 0.5, 1)


def subgradient(problem: Problem, residuals: Array) -> Array:
    return problem.loss.score(residuals, problem.weights)


def second_derivatives(problem: Problem, residuals: Array) -> Array:
    """Each row's curvature, under a smooth loss of single residuals."""
    return slope_of(partial(subgradient, problem), residuals)


def secant_slopes(problem: Problem, residuals: Array, width: Array, move: Scalar = 1) -> Array:
    """The central difference of the subgradient along `move`, with a step of `width`."""
    ahead = subgradient(problem, residuals + width * move)
    behind = subgradient(problem, residuals - width * move)
    return (ahead - behind) / (2 * width)


def is_quantile(problem: Problem) -> bool:
    """Whether the loss is LAD or a quantile's, whose subgradient takes two values in each row."""
    return problem.offers(Trait.PIECEWISE_LINEAR) and not problem.offers(Trait.PAIRWISE)


def subgradient_range(problem: Problem) -> tuple[Array, Array]:
    """Those two values: at a negative residual, and at a positive one."""
    ones = jnp.ones_like(problem.response)
    return problem.loss.score(-ones, None), problem.loss.score(ones, None)


def quantile_variances(problem: Problem) -> Array:
    """`tau * (1 - tau)`: a variable with two values and mean zero has minus their product."""
    low, high = subgradient_range(problem)
    return -low * high


def is_zero(problem: Problem, residuals: Array) -> Array:
    return jnp.abs(residuals) < resolution(residuals) * problem.residual_scale


def pair_width(problem: Problem, residuals: Array, n: Array, lattice: Lattice) -> Array:
    """The half-width within which two residuals count as close."""
    return lattice.fit_window(PAIR_WIDTH * _quartile_scale(problem, residuals) * n**-0.25)


def median_width(problem: Problem, residuals: Array, n: Array, lattice: Lattice) -> Array:
    """The half-width of Hall and Sheather's window about a median, in the residuals' units."""
    scale = _quartile_scale(problem, residuals)
    half = jnp.minimum(_hall_sheather(jnp.full_like(scale, 0.5), n), 0.45)
    return lattice.fit_window(scale * special.ndtri(0.5 + half))


def _quantile_width(problem: Problem, residuals: Array, n: Array) -> Array:
    """The full width of Hall and Sheather's window, in the units of the residuals.

    Normal quantiles convert it from levels to those units, as in quantreg's `ker`.
    """
    level = _share_below(problem, residuals, n)
    half = jnp.minimum(_hall_sheather(level, n), 0.9 * jnp.minimum(level, 1 - level))
    span = special.ndtri(level + half) - special.ndtri(level - half)
    return _quartile_scale(problem, residuals) * span


def _widths_by_level(problem: Problem, residuals: Array, counts: Array) -> Array:
    """If each row has its own level: the width that the rows near that level would get alone."""
    low, high = subgradient_range(problem)
    bins = jnp.round(LEVEL_BINS * divide(high, high - low)).astype(jnp.int32)

    def width_of(number: Array) -> Array:
        rows = bins == number
        rows |= counts @ rows < LEAST_IN_BIN
        weights = problem.row_weights * rows
        part = problem._replace(weights=weights / weights.sum())
        return _quantile_width(part, residuals, counts @ rows)

    return lax.map(width_of, jnp.arange(LEVEL_BINS + 1))[bins]


def _share_below(problem: Problem, residuals: Array, n: Array) -> Array:
    """The level of the quantile that these residuals are centred on."""
    below = jnp.where(is_zero(problem, residuals), 0.5, residuals < 0).astype(residuals.dtype)
    return jnp.clip(problem.row_weights @ below, 1 / n, 1 - 1 / n)


def _hall_sheather(level: Array, n: Array) -> Array:
    """The half-width, in levels, of the window in which to estimate a quantile's density.

    It is the best for 95% intervals under normal errors (Hall and Sheather, 1988).
    """
    z = special.ndtri(level)
    return (1.96**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)


def _quartile_scale(problem: Problem, residuals: Array) -> Array:
    """The standard deviation that the quartiles imply, or the real one if that is less."""
    low, high = (quantile(residuals, problem.weights, level) for level in (0.25, 0.75))
    deviation = jnp.sqrt(problem.row_weights @ (residuals - problem.row_weights @ residuals) ** 2)
    robust = (high - low) / (2 * NORMAL_MAD)
    return jnp.where(is_zero(problem, robust), deviation, jnp.minimum(robust, deviation))
