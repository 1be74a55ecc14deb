"""Gehan's rank loss, for right-censored times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.pytree import Numeric, Rules, afresh
from jaxrank._input.inputs import read_array
from jaxrank._numerics.elementary import divide, eps, resolution, roundoff, tiny
from jaxrank._numerics.order import Weights, explicit, nearest_pairs, order, quantile, take, unsort
from jaxrank.losses._base import Kinks, Trait
from jaxrank.losses._close_pairs import ClosePairs
from jaxrank.losses._isotonic import block_mean, isotonic_blocks, tie_heads
from jaxrank.losses._pooling import Pooling

MOST_SORTS = 200  # in one prox; a handful are usual


class _Ranked(NamedTuple):
    """The rows in some order."""

    row: Array
    values: Array
    weights: Array
    event: Array

    @property
    def events_below(self) -> Array:
        """With half of a row's own weight."""
        return jnp.cumsum(self.weights * self.event) - self.weights * self.event / 2

    @property
    def scores(self) -> Array:
        """A row is charged for the events below it, and an event credited for the rows above."""
        above = self.weights.sum() - jnp.cumsum(self.weights) + self.weights / 2
        return self.events_below - self.event * above

    def at(self, index: Array) -> "_Ranked":
        return _Ranked(*(take(part, index) for part in self))

    def sorted_by(self, key: Array) -> "_Ranked":
        return self.at(order(key))


class Gehan(Pooling):
    """The sum over all i, j of `w[i] * w[j] * event[i] * max(r[j] - r[i], 0) / sum(w)**2`.

    With `y` the logarithm of a time, this fits the accelerated failure time model. It is `Rank()`
    if nothing is censored. The intercept is the Kaplan-Meier median of the residuals or, if their
    curve never falls to a half, the largest of them, which is then too low and warns.

    Attributes:
        event: For each row, 1 if its time is that of the event, and 0 if it is censored.
    """

    event: Numeric

    traits = Trait.PROX | Trait.PIECEWISE_LINEAR | Trait.KINKS | Trait.PAIRWISE | Trait.ROBUST
    row_fields = ("event",)

    def __post_init__(self) -> None:
        vars(self)["event"] = 1.0 * read_array(self.event, "event")
        super().__post_init__()

    def _rules(self) -> Rules:
        yield "event must be a vector", np.ndim(self.event) == 1
        yield "event must be 0 or 1 in every row", (self.event == 0) | (self.event == 1)
        yield "event must be 1 in some row: with no events nothing can be fitted", self.event.any()

    @property
    def _events(self) -> Numeric:
        return self.event

    def score(self, residuals: Array, weights: Weights) -> Array:
        rows = self._rows(residuals, weights).sorted_by(residuals)
        ties = tie_heads(rows.values)
        tied, events = (
            jax.ops.segment_sum(part, ties, len(ties))[ties]
            for part in (rows.weights, rows.weights * rows.event)
        )
        below = take(rows.events_below - rows.weights * rows.event / 2, ties) + events / 2
        above = rows.weights.sum() - take(jnp.cumsum(rows.weights) - rows.weights, ties) - tied / 2
        return unsort(below - rows.event * above, rows.row)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        rows = self._rows(residuals, weights).sorted_by(residuals)
        return (rows.weights * rows.scores) @ rows.values, unsort(rows.scores, rows.row)

    def _order_of_prox(self, values: Array, step: Array, weights: Weights) -> tuple[Array, ...]:
        rows = self._rows(values, weights)
        index, heads = _settle_order(*lax.stop_gradient((rows, step)))
        return index, heads, rows.at(index).scores

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        """A pair is a kink of weight `(event[i] + event[j]) / 2`, plus a linear term."""
        rows = self._rows(residuals, weights)
        key = jnp.where(rows.weights > 0, residuals, jnp.inf)
        rows = rows._replace(values=key).sorted_by(key)
        low, high = map(rows.at, nearest_pairs(rows.values, count, rows.event))
        weight = high.weights * low.weights * (high.event + low.event) / 2
        scores = unsort(rows.scores, rows.row)
        return Kinks(high.row, low.row, weight, jnp.ones_like(weight), scores)

    def _smoothed(
        self, values: Array, width: Array, weights: Weights
    ) -> tuple[Array, Callable[[Array], Array]]:
        pairs = ClosePairs.of(values, width)
        (_, _, weights, event) = self._rows(values, weights)

        def hessian_times(columns: Array) -> Array:
            own = event[:, None] * pairs.differences(weights, columns)
            return (own + pairs.differences(weights * event, columns)) / (2 * width)

        kinked = event * pairs.slopes(weights) + pairs.slopes(weights * event)
        return (kinked + weights @ event - event) / 2, hessian_times

    def location(self, residuals: Array, weights: Weights) -> Array:
        ranked, row_weights, survival = self._kaplan_meier(residuals, weights)
        last = jnp.max(jnp.where(row_weights > 0, jnp.arange(len(row_weights)), 0))
        # Where the curve is a half over an interval, its middle is taken, as for a plain median.
        margin = resolution(row_weights) / len(row_weights) + 16 * eps(row_weights)
        places = (jnp.minimum(jnp.sum(survival > 0.5 + way * margin), last) for way in (1, -1))
        return sum(ranked[place] / 2 for place in places)  # type: ignore[return-value]

    def _location_equation(self, residuals: Array, weights: Array) -> Array:
        ranked, _, survival = self._kaplan_meier(residuals, weights)
        return 2 * jnp.append(1, survival)[jnp.sum(ranked <= 0)] - 1

    def _kaplan_meier(self, residuals: Array, weights: Weights) -> tuple[Array, Array, Array]:
        """The sorted residuals, their weights, and the share that survives each."""
        rows = self._rows(residuals, weights)
        # A fit ties some pairs up to rounding, and in a tie the event comes first.
        rounding = roundoff(residuals) * quantile(jnp.abs(residuals), weights)
        rows = rows.sorted_by(-rows.event)
        rows = rows.sorted_by(rows.values - rounding * rows.event)
        hazard = divide(rows.weights * rows.event, lax.cumsum(rows.weights, reverse=True))
        survival = jnp.exp(jnp.cumsum(jnp.log1p(-jnp.minimum(hazard, 1 - eps(hazard)))))
        return rows.values, rows.weights, survival

    def _rows(self, values: Array, weights: Weights) -> _Ranked:
        rows = jnp.arange(len(values), dtype=jnp.int32)
        event = afresh(self.event)
        return _Ranked(rows, values, explicit(weights, values), jnp.asarray(event, values.dtype))


def _settle_order(rows: _Ranked, step: Array) -> tuple[Array, Array]:
    """The order of the prox, and where each of its blocks of ties starts.

    In a given order the loss is linear, and the prox is an isotonic regression. Given the events'
    places, a censored row belongs above those whose place, plus `step` times the events below it,
    is less than its value. Each of the two lowers the objective, and what neither changes is
    optimal.
    """

    def improve(state: tuple) -> tuple:
        sorts, rows, _, key, before, _ = state
        rows = rows.sorted_by(key)
        targets = rows.values - step * rows.scores
        row_weights = rows.weights + tiny(step)
        heads = isotonic_blocks(targets, row_weights)
        places = block_mean(targets, row_weights, heads)
        key = jnp.where(rows.event > 0.5, places + step * rows.events_below, rows.values)
        moved = jnp.abs(places - before) > 4 * eps(step) * (jnp.abs(places) + step)
        unsettled = jnp.any(moved & (rows.weights > 0)) & jnp.any(key[1:] < key[:-1])
        return sorts + 1, rows, heads, key, places, unsettled

    unknown = jnp.full_like(rows.values, jnp.inf)
    start = jnp.int32(0), rows, rows.row, rows.values, unknown, jnp.array(True)
    _, rows, heads, *_ = lax.while_loop(
        lambda state: state[-1] & (state[0] < MOST_SORTS), improve, varying(start, (rows, step))
    )
    return rows.row, heads
