"""Robust distances from the minimum volume ellipsoid, and the weights made from them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric
from jaxrank._compiling.precision import run
from jaxrank._input.data import Data, read_data
from jaxrank._input.inputs import as_key, count_of_rows, require_count
from jaxrank._numerics.distributions import chi2_quantile
from jaxrank._numerics.elementary import divide, eps, resolution
from jaxrank._numerics.linalg import weighted_gram
from jaxrank._numerics.order import NORMAL_MAD, explicit, median_size, normalise, quantile, smallest

SEARCH_ROWS = 1000  # or 10 for each column: the most that the search for the ellipsoid sees
INLIER_LEVEL = 0.975  # rows this far inside the ellipsoid give the final mean and covariance
WEIGHT_LEVEL = 0.95
DRAWS = 500


class Leverage(NamedTuple):
    distances: Array
    weights: Array
    cutoff: Array  # the distance that 2.5% of normal rows exceed


def robust_distances(
    X: Any, *, sample_weight: Any = None, draws: int = DRAWS, seed: Numeric = 0
) -> Numeric:
    """Each row's Mahalanobis distance from the bulk of the rows (Rousseeuw and van Zomeren, 1990).

    Of ellipsoids through p + 1 random rows, inflated to hold half the data, the smallest is kept.
    The rows inside it give the mean and covariance. A column with one value in half of its rows, as
    every binary one has, would flatten that ellipsoid; it adds its own robust z-score instead.

    Args:
        X: The design, with n > 2p.
        sample_weight: As in `fit`.
        draws: How many random ellipsoids to try.
        seed: An integer or a JAX key.
    """
    return measure_leverage(X, sample_weight, draws, seed).distances


def leverage_weights(
    X: Any, *, sample_weight: Any = None, draws: int = DRAWS, seed: Numeric = 0
) -> Numeric:
    """`min(1, chi2_p(0.95) / distance**2)`: sample weights that bound the influence of far `x`.

    The arguments are those of `robust_distances`. The result does not include `sample_weight`.
    """
    return measure_leverage(X, sample_weight, draws, seed).weights


def measure_leverage(
    X: Any, sample_weight: Any = None, draws: int = DRAWS, seed: Numeric = 0
) -> Leverage:
    data = read_data(X, np.zeros(count_of_rows(X), int), sample_weight)
    require_count(draws, "draws")
    n, p = data.X.shape
    if n <= 2 * p:
        raise ValueError(f"robust distances need n > 2p, but X has {n} rows and {p} columns")
    return run(_distances_and_weights, data, as_key(seed), draws=draws)


def _distances_and_weights(data: Data, key: Array, draws: int) -> Leverage:
    weights = explicit(normalise(data.sample_weight), data.y)
    scores, discrete = jax.vmap(_standardise, (1, None), (1, 0))(data.X, weights)
    core = jnp.where(discrete[None, :], 0, scores)
    n = jnp.sum(weights > 0, dtype=weights.dtype)
    dimension = jnp.maximum(jnp.sum(~discrete, dtype=weights.dtype), 1)

    centre, factor = _smallest_ellipsoid(core, weights, discrete, key, draws)
    square = _mahalanobis(core, centre, factor)
    # The last factor is Rousseeuw and van Zomeren's correction for small samples.
    inflation = quantile(square, weights) / chi2_quantile(0.5, dimension)
    inflation *= (1 + 15 / (n - dimension)) ** 2
    rim = chi2_quantile(INLIER_LEVEL, dimension)
    inside = weights * (square <= inflation * rim)
    # Cutting off the tails shrinks a normal covariance by this factor.
    shrinkage = jax.scipy.stats.chi2.cdf(rim, dimension + 2) / INLIER_LEVEL
    square = shrinkage * _mahalanobis(core, *_ellipsoid(core, inside / inside.sum(), discrete))
    square += jnp.sum((scores - core) ** 2, axis=1)

    df = jnp.maximum(jnp.sum(weights @ scores**2 > 0, dtype=weights.dtype), 1)
    limit = chi2_quantile(WEIGHT_LEVEL, df)
    cutoff = chi2_quantile(INLIER_LEVEL, df)
    return Leverage(jnp.sqrt(square), limit / jnp.maximum(square, limit), jnp.sqrt(cutoff))


def _standardise(column: Array, weights: Array) -> tuple[Array, Array]:
    """Robust z-scores, and whether one value fills half of the column."""
    margin = resolution(column)
    centred = column - quantile(column, weights, 0.5 - margin)
    size, share = median_size(centred, weights)
    return divide(centred, size / NORMAL_MAD), share <= 0.5 + 2 * margin


def _ellipsoid(rows: Array, weights: Array, absent: Array) -> tuple[Array, Array]:
    """The mean, and the Cholesky factor of the covariance, kept regular for dependent columns."""
    centre = weights @ rows
    scatter = weighted_gram(rows - centre[None, :], weights)
    padding = absent + resolution(rows) * (1 + jnp.diag(scatter))
    return centre, jnp.linalg.cholesky(scatter + jnp.diag(padding))


def _mahalanobis(rows: Array, centre: Array, factor: Array) -> Array:
    whitened = jax.scipy.linalg.solve_triangular(factor, (rows - centre[None, :]).T, lower=True)
    return jnp.sum(whitened**2, axis=0)


def _smallest_ellipsoid(
    rows: Array, weights: Array, absent: Array, key: Array, draws: int
) -> tuple[Array, Array]:
    p = rows.shape[1]
    dimension = jnp.sum(~absent, dtype=rows.dtype)

    def draw(key: Array, count: int) -> Array:
        return smallest(jax.random.uniform(key, weights.shape, jnp.float32) + (weights == 0), count)

    sample_key, key = jax.random.split(key)
    if len(rows) > (most := max(SEARCH_ROWS, 10 * p)):
        kept = draw(sample_key, most)
        rows = rows[kept]
        weights = weights[kept]
    coverage = 0.5 + (dimension + 1) / (2 * jnp.sum(weights > 0, dtype=rows.dtype))

    def through_random_rows(key: Array) -> tuple[Array, Array]:
        return _ellipsoid(rows[draw(key, p + 1)], jnp.full(p + 1, 1 / (p + 1), rows.dtype), absent)

    def log_volume(key: Array) -> Array:
        centre, factor = through_random_rows(key)
        square = quantile(_mahalanobis(rows, centre, factor), weights, coverage)
        return jnp.log(jnp.diag(factor)).sum() + dimension * jnp.log(square + eps(square)) / 2

    keys = jax.random.split(key, draws)
    return through_random_rows(keys[jnp.nanargmin(lax.map(log_volume, keys))])
