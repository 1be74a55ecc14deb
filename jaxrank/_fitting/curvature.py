"""How sharply the expected loss curves at a fit: its Hessian is this times the Gram matrix."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from jaxrank._base.numerics import bisect, eps
from jaxrank._base.order import quantile
from jaxrank.losses._base import Trait
from jaxrank.solvers._frame.problem import Problem

WINDOW_QUANTILE = 0.8  # Koul, Sievers and McKean's choice for n > 5p
MOST_TIES = 0.1  # beyond this share of tied residuals, they have no density to estimate


def estimate_curvature(problem: Problem, residuals: Array, counts: Array, df: Array) -> Array:
    """The curvature, or NaN. `counts` is how many observations each row stands for."""
    if not problem.offers(Trait.GRADIENT):
        estimate = _from_pairs if problem.offers(Trait.PAIRWISE) else _from_window
        return estimate(problem, residuals, counts, df)
    hessian_times = jax.linearize(lambda at: problem.loss.score(at, problem.weights), residuals)[1]
    if not problem.offers(Trait.PAIRWISE):
        return problem.mass @ hessian_times(jnp.ones_like(residuals))
    columns = problem.design.T / problem.column_scale[:, None]
    return jnp.sum((columns * jax.vmap(hessian_times)(columns)) @ problem.mass) / jnp.sum(
        ~problem.empty
    )


def _from_pairs(problem: Problem, residuals: Array, counts: Array, df: Array) -> Array:
    """Koul, Sievers and McKean's estimate, from the share of pairs in a narrow window.

    Pairs are counted by binary search in the sorted residuals, and never formed.
    """
    n, index = counts.sum(), jnp.argsort(residuals)
    ranked, weights = residuals[index], problem.mass[index]
    levels = jnp.clip(jnp.append(0, jnp.cumsum(weights)), 1 / (n + 1), n / (n + 1))
    scores = problem.loss._score_function(levels)
    rise = scores[-1] - scores[0]
    # Each observation pairs with itself, and the fit ties one pair for each slope.
    forced = jnp.diff(scores) @ (weights / jnp.maximum(counts[index], 1)) / rise + 2 * df / n**2

    def share_within(width: Array) -> Array:
        above = scores[jnp.searchsorted(ranked, ranked + width, side="right")]
        below = scores[jnp.searchsorted(ranked, ranked - width, side="left")]
        return (weights @ (above - below) / rise - forced) / (1 - forced)

    least = eps(ranked) ** 0.5 * problem.residual_scale
    ends = jnp.log(least), jnp.log(least + 2 * jnp.ptp(ranked))
    wide = bisect(lambda log: share_within(jnp.exp(log)) < WINDOW_QUANTILE, *ends, steps=40)[1]
    width = jnp.exp(wide) / jnp.sqrt(n)
    curvature = rise * share_within(width) / (2 * width)
    return jnp.where((share_within(least) < MOST_TIES) & (curvature > 0), curvature, jnp.nan)


def _from_window(problem: Problem, residuals: Array, counts: Array, df: Array) -> Array:
    """The rise of the mean score across a window at zero, of Hall and Sheather's width."""
    n, weights, size = counts.sum(), problem.mass, jnp.abs(residuals)
    zero = size < eps(size) ** 0.5 * problem.residual_scale
    below = weights @ jnp.where(zero, 0.5, residuals < 0).astype(size.dtype)
    place = special.ndtri(jnp.clip(below, 1 / n, 1 - 1 / n))
    share = 2 * (1.96**2 * 1.5 * stats.norm.pdf(place) ** 2 / (2 * place**2 + 1) / n) ** (1 / 3)
    # The fit puts one residual at zero for each coefficient, and those say nothing of the density.
    forced = (df + 1) / n
    width = quantile(size, problem.weights, forced + (1 - forced) * share)
    ahead, behind = (
        problem.loss.score(residuals + way * width, problem.weights) for way in (1, -1)
    )
    curvature = weights @ (ahead - behind) / (2 * width) * share / (forced + (1 - forced) * share)
    tied = weights @ zero.astype(size.dtype)
    return jnp.where(tied - forced < MOST_TIES, curvature, jnp.nan)
