"""Losses whose prox ties rows together in pools.

While the order of the residuals holds, such a loss is linear, with some gradient s. Given the order
of the prox of v, the prox is therefore the isotonic regression of `v - step * s`, which replaces
each entry by the mean of its pool. With C the matrix that subtracts the pools' means,

    (v - prox) / step = s - C s + C v / step,

and the Jacobian of that in v is `C / step`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._numerics.elementary import tiny
from jaxrank._numerics.order import Weights, explicit, order, quantile, take, unsort
from jaxrank.losses._base import Linearised, Loss, Trait
from jaxrank.losses._isotonic import tie_heads

POOLING = Trait.PROX | Trait.PIECEWISE_LINEAR | Trait.PAIRWISE | Trait.ROBUST


class ProxOrder(NamedTuple):
    rows: Array  # the order that sorts the prox
    heads: Array  # in that order, the place at which each row's pool starts
    subgradient: Array  # in that order, and as if there were no ties


class Pools(NamedTuple):
    """A partition of the rows."""

    leader: Array  # for each row, the first of its pool
    row_weights: Array

    @classmethod
    def of(cls, index: Array, heads: Array, row_weights: Array) -> "Pools":
        """From a sorting order, and the place in it at which each row's pool starts."""
        return cls(unsort(take(index, heads), index), row_weights + tiny(row_weights))

    @classmethod
    def of_ties(cls, values: Array, row_weights: Array) -> "Pools":
        index = order(values)
        return cls.of(index, tie_heads(take(values, index)), row_weights)

    def centre(self, values: Array) -> Array:
        """A vector, or each column of a matrix, less its pools' means. A lone row gives zero."""
        row_weights = jnp.expand_dims(self.row_weights, range(1, values.ndim))
        rise = values - take(values, self.leader)
        sums = take(self.sums(row_weights * rise), self.leader)
        return rise - sums / take(self.sums(row_weights), self.leader)

    def sums(self, values: Array) -> Array:
        """Each pool's sum, in its leader's row."""
        return jax.ops.segment_sum(values, self.leader, len(values), mode="promise_in_bounds")


class Pooling(Loss):
    """A piecewise-linear loss that is linear for as long as the order of its residuals holds."""

    def value(self, residuals: Array, weights: Weights) -> Array:
        # Centring keeps a large common offset from costing precision, here and in the sort.
        centred = residuals - quantile(residuals, weights)
        return (explicit(weights, centred) * self.score(centred, weights)) @ centred

    def _order_of_prox(self, values: Array, step: Array, weights: Weights) -> ProxOrder:
        raise NotImplementedError

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return self._linearise_prox(values, step, weights)[0]

    def _linearise_prox(self, values: Array, step: Array, weights: Weights) -> Linearised:
        index, heads, ranked = self._order_of_prox(values, step, weights)
        pools = Pools.of(index, heads, explicit(weights, values))
        untied = unsort(ranked, index)
        subgradient = untied - pools.centre(untied) + pools.centre(values) / step
        return subgradient, lambda columns: pools.centre(columns) / step
