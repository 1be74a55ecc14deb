"""Composite quantile regression (Zou and Yuan, 2008), as a rank dispersion with step scores.

The best intercept for level tau is the residuals' tau-quantile. With Q their quantile function,
the pinball loss there is the integral of `(tau - (u < tau)) * Q(u)` over u in (0, 1). That is
Jaeckel's dispersion, so the intercepts never have to be fitted.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Rules
from jaxrank._numerics.order import Weights, order, ranked_weights, take, unsort
from jaxrank.losses._base import Kinks, Trait
from jaxrank.losses._pooling import POOLING
from jaxrank.losses._quantile import as_levels
from jaxrank.losses._rank import RankDispersion


class CompositeQuantile(RankDispersion):
    """Composite quantile regression: the mean of `Quantile(tau)` over several levels.

    The levels share the coefficients, and each has its own best intercept. This is a rank loss,
    whose score at `u` in (0, 1) is the mean over the levels of `tau - (u < tau)`.

    Attributes:
        taus: Levels strictly between 0 and 1, or a count K for the levels `k / (K + 1)`.
        intercept: The one intercept that a fit reports: the `"median"` or the `"hodges-lehmann"`
            estimate of the residuals' centre. By keyword.
    """

    taus: Any

    traits = POOLING | Trait.KINKS

    def __post_init__(self) -> None:
        if isinstance(count := self.taus, int | np.integer) and count is not True and count > 0:
            vars(self)["taus"] = np.arange(1, count + 1) / (count + 1)
        vars(self)["taus"] = as_levels(self.taus)
        super().__post_init__()

    def _rules(self) -> Rules:
        yield from super()._rules()
        listed = np.ndim(self.taus) == 1 and len(self.taus) > 0
        yield "taus must be a sequence of levels, or a whole count of at least 1", listed
        yield "taus must lie strictly between 0 and 1", (self.taus > 0) & (self.taus < 1)

    def count_kinks(self, n: int) -> int:
        return n * len(self.taus)

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        """For each level, the rows whose ranks are nearest to that of the level's quantile."""
        if weights is not None:
            residuals = jnp.where(weights > 0, residuals, jnp.inf)
        index = order(residuals)
        n = len(residuals)
        levels = len(self.taus)
        weights, upper = ranked_weights(weights, index, residuals)
        above = self._shares_above(upper)
        size = min(n, count // levels + 3)
        middle = jnp.argmax(above > 0, axis=1, keepdims=True).astype(jnp.int32)
        places = jnp.clip(middle - size // 2, 0, n - size) + np.arange(size, dtype=np.int32)[None]
        sign = 2 * jnp.take_along_axis(above, places, axis=1) - 1
        first = take(index, places)
        second = take(index, middle + 0 * places)
        subgradient = unsort(self._mean_scores(weights, upper), index)
        return Kinks(first, second, take(weights, places) / (2 * levels), sign, subgradient)

    def _shares_above(self, upper: Array) -> Array:
        """For each level and sorted row, how much of the row's share of (0, 1) is above it."""
        taus = jnp.asarray(self.taus, upper.dtype)[:, None]
        lower = jnp.pad(upper[:-1], (1, 0))[None, :]
        upper = upper[None, :]
        cut = (lower <= taus) & (taus < upper)
        return jnp.where(cut, (upper - taus) / jnp.where(cut, upper - lower, 1), taus < upper)

    def _mean_scores(self, weights: Array, upper: Array) -> Array:
        taus = jnp.asarray(self.taus, upper.dtype)[:, None]
        return jnp.mean(taus - 1 + self._shares_above(upper), axis=0)

    def _score_function(self, levels: Array) -> Array:
        taus = jnp.asarray(self.taus, levels.dtype)[:, None]
        return jnp.mean(taus - (levels[None, :] < taus), axis=0)

    def _score_integral(self) -> Callable[[Array], Array]:
        taus = self.taus[:, None]
        return lambda u: jnp.mean(taus * u[None, :] - jnp.minimum(u[None, :], taus), axis=0)
