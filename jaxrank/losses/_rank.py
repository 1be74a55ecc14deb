"""The rank loss, computed from one sort and never from all pairs.

In the sum over pairs of `w[i] * w[j] * abs(r[i] - r[j])`, each `w[i] * r[i]` is added for the rows
below it and subtracted for those above. If the weight below it is u, its factor is
`u - (1 - u) = 2 * u - 1`, which is Wilcoxon's score. Any other rising function of u gives a convex
loss too (Jaeckel, 1972).
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.closures import refuse_closure
from jaxrank._base.pytree import Rules, static
from jaxrank._numerics.elementary import tiny
from jaxrank._numerics.order import (
    Weights,
    explicit,
    hodges_lehmann,
    nearest_pairs,
    order,
    quantile,
    ranked_weights,
    take,
    unsort,
)
from jaxrank.losses._base import Kinks, Linearised, Loss, Trait
from jaxrank.losses._close_pairs import ClosePairs
from jaxrank.losses._isotonic import block_mean, isotonic_blocks, tie_heads
from jaxrank.losses._pooling import POOLING, Pooling, ProxOrder
from jaxrank.losses._scores import INTEGRALS, Scores, integral, mean_scores, tabulate

LOCATIONS = {"median": quantile, "hodges-lehmann": hodges_lehmann}


class Dispersion(Loss):
    """A loss that ignores a shift of all residuals, and so sets the intercept afterwards.

    A subclass defines `_value_and_score`.
    """

    intercept: str = static(default="median", kw_only=True)

    def _rules(self) -> Rules:
        yield f"intercept must be one of {list(LOCATIONS)}", self.intercept in LOCATIONS

    def value(self, residuals: Array, weights: Weights) -> Array:
        return self._value_and_score(residuals, weights)[0]

    def score(self, residuals: Array, weights: Weights) -> Array:
        return self._value_and_score(residuals, weights)[1]

    def location(self, residuals: Array, weights: Weights) -> Array:
        return LOCATIONS[self.intercept](residuals, weights)

    def _location_equation(self, residuals: Array, weights: Array) -> Array:
        if self.intercept == "median":
            return super()._location_equation(residuals, weights)
        # The Hodges-Lehmann estimate solves `sum(w[i] * w[j] * sign(r[i] + r[j])) = 0`.
        index = order(residuals)
        below = jnp.append(0, jnp.cumsum(take(weights, index)))
        opposite = jnp.searchsorted(take(residuals, index), -residuals)
        return weights @ (below[-1] - 2 * below[opposite])

    def _with_intercept(self, rule: str) -> Self:
        return dataclasses.replace(self, intercept=rule)


class _Ranked(NamedTuple):
    """The order that sorts some values, and three arrays in that order."""

    order: Array
    values: Array
    weights: Array
    scores: Array


class RankDispersion(Pooling, Dispersion):
    """Jaeckel's dispersion: the sorted residuals times scores that rise with their ranks."""

    _ranks_alone = True

    def _mean_scores(self, weights: Array, upper: Array) -> Array:
        """The mean of the score function over each sorted row's share of (0, 1), up to `upper`."""
        raise NotImplementedError

    def score(self, residuals: Array, weights: Weights) -> Array:
        index, ranked, weights, scores = self._ranked(residuals, weights)
        return unsort(block_mean(scores, weights + tiny(weights), tie_heads(ranked)), index)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        index, ranked, weights, scores = self._ranked(residuals, weights)
        return (weights * scores) @ ranked, unsort(scores, index)

    def _order_of_prox(self, values: Array, step: Array, weights: Weights) -> ProxOrder:
        # The prox keeps the order, so it is the isotonic fit to `ranked - step * scores`.
        index, ranked, weights, scores = self._ranked(values, weights)
        heads = isotonic_blocks(ranked - step * scores, weights + tiny(weights))
        return ProxOrder(index, heads, scores)

    def _ranked(self, values: Array, weights: Weights) -> _Ranked:
        index = order(values)
        weights, upper = ranked_weights(weights, index, values)
        return _Ranked(index, take(values, index), weights, self._mean_scores(weights, upper))


class Rank(RankDispersion):
    """Wilcoxon's rank loss: the sum over i < j of `w[i] * w[j] * abs(r[i] - r[j]) / sum(w)**2`.

    With other scores it is Jaeckel's dispersion, the integral over `u` in (0, 1) of
    `scores(u) * quantile(r, u)`. Wilcoxon's scores are `2 * u - 1`.

    Attributes:
        scores: `"wilcoxon"`, `"sign"` (`sign(u - 1/2)`), `"normal"` (the normal quantile), or a
            non-decreasing JAX function on (0, 1). A function is evaluated at 4,096 points, and its
            mean is subtracted.
        intercept: The loss does not depend on the intercept, so that is set afterwards, to the
            `"median"` or the `"hodges-lehmann"` estimate of the residuals' centre. By keyword.
    """

    scores: Scores = static(default="wilcoxon")

    def __post_init__(self) -> None:
        if callable(self.scores):
            refuse_closure(self.scores, np.full(2, 0.5), advice="scores must be a fixed function")
        super().__post_init__()

    def _rules(self) -> Rules:
        yield from super()._rules()
        if callable(self.scores):
            rises = jnp.diff(tabulate(self.scores))
            yield "scores must be finite and non-decreasing", (rises >= 0) & (rises < jnp.inf)
            yield "scores must not be constant", rises.sum() > 0
        else:
            yield f"scores must be a function or one of {list(INTEGRALS)}", self.scores in INTEGRALS

    @property
    def traits(self) -> Trait:
        return POOLING | Trait.KINKS if self.scores == "wilcoxon" else POOLING

    def _mean_scores(self, weights: Array, upper: Array) -> Array:
        return mean_scores(self.scores, weights, upper)

    def _score_function(self, levels: Array) -> Array:
        return mean_scores(self.scores, jnp.zeros_like(levels), levels)

    def _score_integral(self) -> Callable[[Array], Array]:
        return integral(self.scores)

    def _smoothed(self, values: Array, width: Array, weights: Weights) -> Linearised:
        """For Wilcoxon's scores. The others list no kinks, so no plan rounds them."""
        pairs = ClosePairs.of(values, width)
        weights = explicit(weights, values)
        gradient = pairs.soft_signs(weights)
        return gradient, lambda columns: pairs.differences(weights, columns) / width

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        if weights is not None:
            residuals = jnp.where(weights > 0, residuals, jnp.inf)
        index, ranked, weights, scores = self._ranked(residuals, weights)
        lower, upper = nearest_pairs(ranked, count)
        weight = take(weights, upper) * take(weights, lower)
        first = take(index, upper)
        second = take(index, lower)
        return Kinks(first, second, weight, jnp.ones_like(weight), unsort(scores, index))
