"""Sums over all pairs of the derivatives of Huber's function of their difference, from one sort.

Rounding `abs(d)` over a width h gives it the derivative `clip(d / h, -1, 1)`, and the second
derivative 1 / h where `abs(d) < h`. In sorted order the values within h of any one value form a
range, so each sum over partners is a difference of running sums.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._numerics.order import order, running_sum, take, unsort


class ClosePairs(NamedTuple):
    """Sorted values, each with the range of places whose values lie within a width of it."""

    rows: Array  # the order that sorts the values
    position: Array  # each value in widths, with long gaps shortened so that sums keep their digits
    low: Array  # the first place in each range
    high: Array  # one past the last

    @classmethod
    def of(cls, values: Array, width: Array) -> "ClosePairs":
        n = len(values)
        index = order(values)
        ranked = take(values, index)
        position = running_sum(jnp.minimum(jnp.diff(ranked, prepend=ranked[:1]) / width, 2))
        position -= position[n // 2]
        high = jnp.searchsorted(position, position + 1)
        # Place j is below the range of i exactly if `high[j] <= i`, so `low` counts those j.
        low = running_sum(jnp.zeros(n + 1, values.dtype).at[high].add(1))[:n]
        return cls(index, position, low.astype(high.dtype), high)

    def soft_signs(self, weights: Array) -> Array:
        """For each i, the sum of `weights[j] * clip((values[i] - values[j]) / width, -1, 1)`."""
        weights = take(weights, self.rows)
        totals = _totals(weights)
        below = take(totals, self.low)
        above = totals[-1] - take(totals, self.high)
        within = self._within(weights) * self.position - self._within(weights * self.position)
        return unsort(below - above + within, self.rows)

    def differences(self, weights: Array, columns: Array) -> Array:
        """For each row i, the sum of `weights[j] * (columns[i] - columns[j])` over its close j."""
        weights = take(weights, self.rows)[:, None]
        ranked = take(columns, self.rows)
        return unsort(self._within(weights) * ranked - self._within(weights * ranked), self.rows)

    def _within(self, ranked: Array) -> Array:
        totals = _totals(ranked)
        return take(totals, self.high) - take(totals, self.low)


def _totals(values: Array) -> Array:
    """The sum of the rows before each place, and then that of all."""
    return running_sum(jnp.concatenate([jnp.zeros_like(values[:1]), values]))
