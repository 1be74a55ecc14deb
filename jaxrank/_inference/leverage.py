"""Robust distances from the minimum volume ellipsoid, and the weights made from them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import AnyArray
from jaxrank._compiling.precision import run
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import read_without_response
from jaxrank._input.options import Seed, as_key, require_count
from jaxrank._numerics.data import Data
from jaxrank._numerics.distributions import chi2_quantile
from jaxrank._numerics.elementary import divide, eps, resolution
from jaxrank._numerics.linalg import weighted_gram
from jaxrank._numerics.order import NORMAL_MAD, explicit, median_size, normalise, quantile, smallest

SEARCH_ROWS = 1000  # the search for the ellipsoid sees at most so many, or 10 for each column
INLIER_LEVEL = 0.975  # rows this far inside the ellipsoid give the final mean and covariance
WEIGHT_LEVEL = 0.95  # this share of normal rows keep a weight of one (Wang and Li, 2009)
DRAWS = 500


class Leverage(NamedTuple):
    distances: Array
    weights: Array
    cutoff: Array  # the distance that 2.5% of normal rows exceed


def robust_distances(
    X: MatrixLike, *, sample_weight: VectorLike | None = None, draws: int = DRAWS, seed: Seed = 0
) -> AnyArray:
    """Each row's Mahalanobis distance from the bulk of the rows (Rousseeuw and van Zomeren, 1990).

    The bulk is found by the minimum volume ellipsoid. Each trial takes the ellipsoid through p + 1
    random rows, and inflates it until it holds half of the data. The rows inside the smallest one
    give the mean and covariance. A column with one value in half of its rows, as every binary
    column has, would flatten that ellipsoid, so it adds its own squared robust z-score instead.

    Args:
        X: The design, with n > 2p.
        sample_weight: As in `fit`.
        draws: How many random ellipsoids to try.
        seed: An integer or a JAX key.
    """
    return measure_leverage(X, sample_weight, draws, seed).distances


def leverage_weights(
    X: MatrixLike, *, sample_weight: VectorLike | None = None, draws: int = DRAWS, seed: Seed = 0
) -> AnyArray:
    """Sample weights that bound the influence of rows whose `x` is outlying (Wang and Li, 2009).

    A row's weight is `min(1, chi2_p(0.95) / distance**2)`, with the distance and the arguments of
    `robust_distances`. The result has not been multiplied by `sample_weight`.
    """
    return measure_leverage(X, sample_weight, draws, seed).weights


def measure_leverage(
    X: MatrixLike, sample_weight: VectorLike | None = None, draws: int = DRAWS, seed: Seed = 0
) -> Leverage:
    data = read_without_response(X, sample_weight)
    require_count(draws, "draws")
    n, p = data.X.shape
    if n <= 2 * p:
        raise ValueError(f"robust distances need n > 2p, but X has {n} rows and {p} columns")
    return run(_distances_and_weights, data, as_key(seed), draws=draws)


class _Ellipsoid(NamedTuple):
    centre: Array
    factor: Array  # the Cholesky factor of the covariance

    @classmethod
    def of(cls, rows: Array, weights: Array, absent: Array) -> "_Ellipsoid":
        """The covariance is padded to keep it regular for `absent` and dependent columns."""
        centre = weights @ rows
        scatter = weighted_gram(rows - centre[None, :], weights)
        padding = absent + resolution(rows) * (1 + jnp.diag(scatter))
        return cls(centre, jnp.linalg.cholesky(scatter + jnp.diag(padding)))

    def squared_distances(self, rows: Array) -> Array:
        centred = rows - self.centre[None, :]
        whitened = jax.scipy.linalg.solve_triangular(self.factor, centred.T, lower=True)
        return jnp.sum(whitened**2, axis=0)


def _distances_and_weights(data: Data, key: Array, draws: int) -> Leverage:
    weights = explicit(normalise(data.sample_weight), data.y)
    scores, discrete = jax.vmap(_standardise, (1, None), (1, 0))(data.X, weights)
    core = jnp.where(discrete[None, :], 0, scores)
    n = jnp.sum(weights > 0, dtype=weights.dtype)
    dimension = jnp.maximum(jnp.sum(~discrete, dtype=weights.dtype), 1)

    square = _smallest_ellipsoid(core, weights, discrete, key, draws).squared_distances(core)
    # Match the median to a chi-square's, with Rousseeuw and van Zomeren's small-sample factor.
    inflation = quantile(square, weights) / chi2_quantile(0.5, dimension)
    inflation *= (1 + 15 / (n - dimension)) ** 2
    rim = chi2_quantile(INLIER_LEVEL, dimension)
    inside = weights * (square <= inflation * rim)
    # Trimming shrinks a normal covariance by this factor (Croux and Haesbroeck, 1999).
    shrinkage = jax.scipy.stats.chi2.cdf(rim, dimension + 2) / INLIER_LEVEL
    bulk = _Ellipsoid.of(core, inside / inside.sum(), discrete)
    square = shrinkage * bulk.squared_distances(core)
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


def _smallest_ellipsoid(
    rows: Array, weights: Array, absent: Array, key: Array, draws: int
) -> _Ellipsoid:
    p = rows.shape[1]
    dimension = jnp.sum(~absent, dtype=rows.dtype)

    def draw(key: Array, count: int) -> Array:
        """So many rows, without replacement, of those that have weight."""
        return smallest(jax.random.uniform(key, weights.shape, jnp.float32) + (weights == 0), count)

    sample_key, key = jax.random.split(key)
    if len(rows) > (most := max(SEARCH_ROWS, 10 * p)):
        kept = draw(sample_key, most)
        rows = rows[kept]
        weights = weights[kept]
    coverage = 0.5 + (dimension + 1) / (2 * jnp.sum(weights > 0, dtype=rows.dtype))

    def through_random_rows(key: Array) -> _Ellipsoid:
        return _Ellipsoid.of(
            rows[draw(key, p + 1)], jnp.full(p + 1, 1 / (p + 1), rows.dtype), absent
        )

    def log_volume(key: Array) -> Array:
        trial = through_random_rows(key)
        square = quantile(trial.squared_distances(rows), weights, coverage)
        return jnp.log(jnp.diag(trial.factor)).sum() + dimension * jnp.log(square + eps(square)) / 2

    keys = jax.random.split(key, draws)
    return through_random_rows(keys[jnp.nanargmin(lax.map(log_volume, keys))])
