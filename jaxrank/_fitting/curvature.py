"""How sharply the expected loss curves at a fit: its Hessian is this times the Gram matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from jaxrank._numerics.elementary import bisect, divide, resolution, slope_of, zero_with_derivative
from jaxrank._numerics.order import NORMAL_MAD, order, quantile, take
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem

WINDOW_QUANTILE = 0.8  # Koul, Sievers and McKean's choice for n > 5p
PAIR_WIDTH = 3**0.5  # a flat window with the variance of a normal kernel of `scale * n**-0.25`
STEPWISE = 4  # scores count as steps if their rise is this many times as concentrated as Wilcoxon's
MOST_TIES = 0.1  # beyond this share of tied residuals, they have no density to estimate
BLOCK = 4  # `y` is rounded if most observations share their value with this many
CHANCE = 3  # standard errors of a coherence, which is then beyond chance


class Lattice(NamedTuple):
    """Of a rounded response, on whose points a kinked loss's fit tends to lie. By default, none."""

    rounded: Array | bool = False  # whether `y` is
    step: Array | float = 0.0  # between the values that the residuals cluster on, if they do
    coherence: Array | float = 0.0  # one if they lie exactly on those values

    def fit_window(self, width: Array) -> Array:
        """A half-width that ends midway between two clusters, and so holds its share of them."""
        midway = (jnp.floor(divide(width, self.step)) + 0.5) * self.step
        return jnp.where(self.step > 0, midway, width)


def find_lattice(problem: Problem, residuals: Array, counts: Array) -> Lattice:
    if problem.offers(Trait.GRADIENT) and not problem.offers(Trait.PAIRWISE):
        return Lattice()
    row_weights, residuals = lax.stop_gradient((problem.row_weights, residuals))
    y = jnp.where(row_weights > 0, lax.stop_gradient(problem.response), jnp.inf)
    index = order(y)
    ranked = take(y, index)
    sorted_weights = take(row_weights, index)
    starts = jnp.append(True, ranked[1:] != ranked[:-1])
    block = jnp.cumsum(starts) - 1
    sizes = take(jax.ops.segment_sum(take(counts, index), block, len(y)), block)
    rounded = sorted_weights @ (sizes >= BLOCK).astype(y.dtype) > 0.5

    next_value = jnp.full(len(y) + 1, jnp.inf, y.dtype).at[block].set(ranked)[block + 1]
    inner = next_value < jnp.inf
    step = quantile(jnp.where(inner, next_value - ranked, 0), sorted_weights * inner)
    # A vertex may lie midway between two points of the lattice, which halves the residuals' step.
    steps = step / jnp.array([1, 2], y.dtype)
    phases = 2 * jnp.pi * divide(residuals[None, :], steps[:, None])
    coherence = jnp.hypot(jnp.cos(phases) @ row_weights, jnp.sin(phases) @ row_weights)
    by_chance = CHANCE**2 * divide(row_weights**2, counts).sum()
    coherence = jnp.where(rounded & (coherence**2 > by_chance), coherence, 0)
    best = jnp.argmax(coherence * steps)
    return Lattice(rounded, jnp.where(coherence[best] > 0, steps[best], 0), coherence[best])


def estimate_curvature(
    problem: Problem, residuals: Array, counts: Array, df: Array, lattice: Lattice = Lattice()
) -> Array:
    """The curvature, or NaN. `counts` is how many observations each row stands for."""
    smooth = problem.offers(Trait.GRADIENT)
    pairwise = problem.offers(Trait.PAIRWISE)
    if smooth and not pairwise:
        return problem.row_weights @ score_slopes(problem, residuals)
    if not pairwise:
        return _from_window(problem, residuals, counts, df, lattice)
    if not smooth and problem.loss._ranks_alone:
        return _from_pairs(problem, residuals, counts, df, lattice)
    if not smooth or problem.is_sparse:
        return _from_secant(problem, residuals, counts.sum(), lattice)
    hessian_times = jax.linearize(lambda at: problem.loss.score(at, problem.weights), residuals)[1]
    columns = problem.design.T / problem.column_scale[:, None]
    diagonal = (columns * jax.vmap(hessian_times)(columns)) @ problem.row_weights
    return diagonal.sum() / jnp.sum(~problem.empty)


def _from_pairs(
    problem: Problem, residuals: Array, counts: Array, df: Array, lattice: Lattice
) -> Array:
    """Koul, Sievers and McKean's estimate, from the share of pairs in a narrow window.

    Pairs are counted by binary search in the sorted residuals, and never formed.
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

    least = resolution(ranked) * problem.residual_scale
    # Scores that rise in a few steps, as those of quantiles do, learn from the rows near those.
    concentration = n * (counts[index] @ jumps**2)
    is_stepwise = concentration > STEPWISE
    # Each observation pairs with itself, and the fit ties a pair for each slope: at any step.
    forced = jumps @ weights
    at_steps = jnp.minimum(raw_share(least) - forced, 2 * df * jumps.max() / n)
    forced += jnp.where(is_stepwise, at_steps, 2 * df / n**2)

    def share_within(width: Array) -> Array:
        return (raw_share(width) - forced) / (1 - forced)

    ends = jnp.log(least), jnp.log(least + 2 * jnp.ptp(ranked))
    wide = bisect(lambda log: share_within(jnp.exp(log)) < WINDOW_QUANTILE, *ends, steps=40)[1]
    # That is the distance of one pair, and moves with it.
    wide = lax.stop_gradient(jnp.exp(wide))
    pair = jnp.max(ranked[jnp.searchsorted(ranked, ranked + wide, side="right") - 1] - ranked)
    # For a single step, the window is then about Hall and Sheather's.
    narrowing = jnp.where(is_stepwise, concentration**0.25, 1) / jnp.sqrt(n)
    width = lattice.fit_window((wide + zero_with_derivative(pair)) * narrowing)
    curvature = rise * share_within(width) / (2 * width)
    return jnp.where((share_within(least) < MOST_TIES) & (curvature > 0), curvature, jnp.nan)


def _from_window(
    problem: Problem, residuals: Array, counts: Array, df: Array, lattice: Lattice
) -> Array:
    """The rise of the mean score across a window at zero, of Hall and Sheather's width."""
    n = counts.sum()
    weights = problem.row_weights
    zero = is_zero(problem, residuals)
    share = 2 * hall_sheather(share_below(problem, residuals, n), n)
    # The fit puts one residual at zero for each coefficient, and those say nothing of the density.
    forced = (df + 1) / n
    width = quantile(jnp.abs(residuals), problem.weights, forced + (1 - forced) * share)
    rise = weights @ secant_slopes(problem, residuals, lattice.fit_window(width))
    curvature = rise * share / (forced + (1 - forced) * share)
    return jnp.where(weights @ zero - forced < MOST_TIES, curvature, jnp.nan)


def _from_secant(problem: Problem, residuals: Array, n: Array, lattice: Lattice) -> Array:
    """The rise of the gradient along the fitted values."""
    fitted = problem.response - residuals
    fitted -= problem.row_weights @ fitted
    move = divide(fitted, jnp.sqrt(problem.row_weights @ fitted**2))
    width = pair_width(problem, residuals, n, lattice) / 2
    curvature = (problem.row_weights * move) @ secant_slopes(problem, residuals, width, move)
    return jnp.where(curvature > 0, curvature, jnp.nan)


def score_slopes(problem: Problem, residuals: Array) -> Array:
    """Each row's curvature, under a smooth loss of single residuals."""
    return slope_of(lambda at: problem.loss.score(at, problem.weights), residuals)


def secant_slopes(
    problem: Problem, residuals: Array, width: Array, move: Array | float = 1
) -> Array:
    """How fast each score rises as the residuals go from `-width` to `width` along `move`."""
    ahead = problem.loss.score(residuals + width * move, problem.weights)
    behind = problem.loss.score(residuals - width * move, problem.weights)
    return (ahead - behind) / (2 * width)


def is_zero(problem: Problem, residuals: Array) -> Array:
    return jnp.abs(residuals) < resolution(residuals) * problem.residual_scale


def share_below(problem: Problem, residuals: Array, n: Array) -> Array:
    """The level of the quantile that these residuals are centred on."""
    below = jnp.where(is_zero(problem, residuals), 0.5, residuals < 0).astype(residuals.dtype)
    return jnp.clip(problem.row_weights @ below, 1 / n, 1 - 1 / n)


def hall_sheather(level: Array, n: Array) -> Array:
    """The half-width, in levels, of the window in which to estimate a quantile's density."""
    place = special.ndtri(level)
    return (1.96**2 * 1.5 * stats.norm.pdf(place) ** 2 / (2 * place**2 + 1) / n) ** (1 / 3)


def quartile_scale(problem: Problem, residuals: Array) -> Array:
    """The standard deviation that the quartiles imply, or the real one if that is less."""
    low, high = (quantile(residuals, problem.weights, level) for level in (0.25, 0.75))
    deviation = jnp.sqrt(problem.row_weights @ (residuals - problem.row_weights @ residuals) ** 2)
    robust = (high - low) / (2 * NORMAL_MAD)
    return jnp.where(is_zero(problem, robust), deviation, jnp.minimum(robust, deviation))


def pair_width(problem: Problem, residuals: Array, n: Array, lattice: Lattice) -> Array:
    """The half-width within which two residuals count as close."""
    return lattice.fit_window(PAIR_WIDTH * quartile_scale(problem, residuals) * n**-0.25)
