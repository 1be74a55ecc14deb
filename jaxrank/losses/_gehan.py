"""Gehan's rank loss, for right-censored times (Gehan, 1965; Jin, Lin, Wei and Ying, 2003).

The loss is the sum over i, j of `w[i] * w[j] * event[i] * max(r[j] - r[i], 0)`. Its derivative in
`r[i]`, over `w[i]`, is

    (the weight of the events below i) - event[i] * (the weight of all rows above i),

which one sort gives. As `max(d, 0) = (abs(d) + d) / 2`, the loss is also a linear term plus
`w[i] * w[j] * (event[i] + event[j]) / 2 * abs(r[i] - r[j])` for each pair. Those are its kinks.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.pytree import AnyArray, Rules, afresh
from jaxrank._input.arrays import read_array
from jaxrank._numerics.elementary import divide, eps, resolution, roundoff, tiny
from jaxrank._numerics.order import Weights, explicit, nearest_pairs, order, quantile, take, unsort
from jaxrank.losses._base import Kinks, Linearised, Trait
from jaxrank.losses._close_pairs import ClosePairs
from jaxrank.losses._isotonic import block_mean, isotonic_blocks, tie_heads
from jaxrank.losses._pooling import POOLING, Pooling, ProxOrder

MOST_SORTS = 200  # in one prox; a handful are usual


class _Rows(NamedTuple):
    """The rows in some order. The properties take that order as the ranking."""

    row: Array
    values: Array
    weights: Array
    event: Array

    @property
    def events_below(self) -> Array:
        """The weight of the events below each row, counting half of the row's own."""
        return jnp.cumsum(self.weights * self.event) - self.weights * self.event / 2

    @property
    def subgradient(self) -> Array:
        above = self.weights.sum() - jnp.cumsum(self.weights) + self.weights / 2
        return self.events_below - self.event * above

    def select(self, index: Array) -> "_Rows":
        return _Rows(*(take(part, index) for part in self))

    def sorted_by(self, key: Array) -> "_Rows":
        return self.select(order(key))


class Gehan(Pooling):
    """The sum over all i, j of `w[i] * w[j] * event[i] * max(r[j] - r[i], 0) / sum(w)**2`.

    With `y` the logarithm of a time, this fits the accelerated failure time model to right-censored
    data. If nothing is censored it equals `Rank()`. The intercept is the Kaplan-Meier median of the
    residuals. If their survival curve never falls to a half, the largest residual is used instead,
    and the fit warns that the intercept is too low.

    Attributes:
        event: For each row, 1 if the event was observed at its time, and 0 if it is censored.
    """

    event: Any

    traits = POOLING | Trait.KINKS
    row_fields = ("event",)

    def __post_init__(self) -> None:
        vars(self)["event"] = 1.0 * read_array(self.event, "event")
        super().__post_init__()

    def _rules(self) -> Rules:
        yield "event must be a vector", np.ndim(self.event) == 1
        yield "event must be 0 or 1 in every row", (self.event == 0) | (self.event == 1)
        yield "event must be 1 in some row: with no events nothing can be fitted", self.event.any()

    @property
    def _events(self) -> AnyArray:
        return self.event

    def score(self, residuals: Array, weights: Weights) -> Array:
        rows = self._rows(residuals, weights).sorted_by(residuals)
        ties = tie_heads(rows.values)

        def below(weights: Array) -> Array:
            """The weight strictly below each row, and half of that which is tied with it."""
            tied = jax.ops.segment_sum(weights, ties, len(ties))
            return take(jnp.cumsum(weights) - weights + tied / 2, ties)

        above = rows.weights.sum() - below(rows.weights)
        return unsort(below(rows.weights * rows.event) - rows.event * above, rows.row)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        rows = self._rows(residuals, weights).sorted_by(residuals)
        return (rows.weights * rows.subgradient) @ rows.values, unsort(rows.subgradient, rows.row)

    def _order_of_prox(self, values: Array, step: Array, weights: Weights) -> ProxOrder:
        rows = self._rows(values, weights)
        found = _settle_order(*lax.stop_gradient((rows, step)))
        return ProxOrder(found.rows.row, found.heads, rows.select(found.rows.row).subgradient)

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        """The nearest pairs of residuals of which at least one is an event."""
        rows = self._rows(residuals, weights)
        key = jnp.where(rows.weights > 0, residuals, jnp.inf)
        rows = rows._replace(values=key).sorted_by(key)
        low, high = map(rows.select, nearest_pairs(rows.values, count, rows.event))
        weight = high.weights * low.weights * (high.event + low.event) / 2
        subgradient = unsort(rows.subgradient, rows.row)
        return Kinks(high.row, low.row, weight, jnp.ones_like(weight), subgradient)

    def _smoothed(self, values: Array, width: Array, weights: Weights) -> Linearised:
        pairs = ClosePairs.of(values, width)
        _, _, weights, event = self._rows(values, weights)

        def hessian_times(columns: Array) -> Array:
            own = event[:, None] * pairs.differences(weights, columns)
            return (own + pairs.differences(weights * event, columns)) / (2 * width)

        kinked = event * pairs.soft_signs(weights) + pairs.soft_signs(weights * event)
        return (kinked + weights @ event - event) / 2, hessian_times

    def location(self, residuals: Array, weights: Weights) -> Array:
        ranked, row_weights, survival = self._kaplan_meier(residuals, weights)
        last = jnp.max(jnp.where(row_weights > 0, jnp.arange(len(row_weights)), 0))
        # Where the curve is a half over an interval, its middle is taken, as for a plain median.
        margin = resolution(row_weights) / len(row_weights) + 16 * eps(row_weights)
        low = jnp.minimum(jnp.sum(survival > 0.5 + margin), last)
        high = jnp.minimum(jnp.sum(survival > 0.5 - margin), last)
        return ranked[low] / 2 + ranked[high] / 2

    def _location_equation(self, residuals: Array, weights: Array) -> Array:
        ranked, _, survival = self._kaplan_meier(residuals, weights)
        return 2 * jnp.append(1, survival)[jnp.sum(ranked <= 0)] - 1

    def _kaplan_meier(self, residuals: Array, weights: Weights) -> tuple[Array, Array, Array]:
        """The sorted residuals, their weights, and the share that survives each."""
        rows = self._rows(residuals, weights)
        # In a tie the event counts as the earlier. A fit ties some pairs only up to rounding.
        rounding = roundoff(residuals) * quantile(jnp.abs(residuals), weights)
        rows = rows.sorted_by(-rows.event)
        rows = rows.sorted_by(rows.values - rounding * rows.event)
        hazard = divide(rows.weights * rows.event, lax.cumsum(rows.weights, reverse=True))
        survival = jnp.exp(jnp.cumsum(jnp.log1p(-jnp.minimum(hazard, 1 - eps(hazard)))))
        return rows.values, rows.weights, survival

    def _rows(self, values: Array, weights: Weights) -> _Rows:
        rows = jnp.arange(len(values), dtype=jnp.int32)
        event = afresh(self.event)
        return _Rows(rows, values, explicit(weights, values), jnp.asarray(event, values.dtype))


class _Search(NamedTuple):
    sorts: Array
    rows: _Rows
    heads: Array  # where each row's block of ties starts
    key: Array  # by which the rows are sorted next
    prox: Array  # under the present order
    unsettled: Array


def _settle_order(rows: _Rows, step: Array) -> _Search:
    """Find the order of the prox, which censoring can make differ from the order of the values.

    Two steps alternate. In a fixed order the loss is linear, so the prox is an isotonic regression.
    With the events' entries of the prox fixed, a censored row belongs above an event if its value
    exceeds that entry plus `step` times the weight of the events below. Each step lowers the
    objective, and a point that neither changes is optimal.
    """

    def improve(search: _Search) -> _Search:
        rows = search.rows.sorted_by(search.key)
        targets = rows.values - step * rows.subgradient
        row_weights = rows.weights + tiny(step)
        heads = isotonic_blocks(targets, row_weights)
        prox = block_mean(targets, row_weights, heads)
        key = jnp.where(rows.event > 0.5, prox + step * rows.events_below, rows.values)
        moved = jnp.abs(prox - search.prox) > 4 * eps(step) * (jnp.abs(prox) + step)
        unsettled = jnp.any(moved & (rows.weights > 0)) & jnp.any(key[1:] < key[:-1])
        return _Search(search.sorts + 1, rows, heads, key, prox, unsettled)

    def goes_on(search: _Search) -> Array:
        return search.unsettled & (search.sorts < MOST_SORTS)

    unknown = jnp.full_like(rows.values, jnp.inf)
    start = _Search(jnp.int32(0), rows, rows.row, rows.values, unknown, jnp.array(True))
    return lax.while_loop(goes_on, improve, varying(start, (rows, step)))
