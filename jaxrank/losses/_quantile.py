"""Quantile regression (Koenker and Bassett, 1978) and least absolute deviations."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above, is_traced
from jaxrank._numerics.order import Weights, explicit, smallest, take
from jaxrank.losses._base import Kinks, Pointwise, Trait


def tau_rules(tau: Scalar) -> Rules:
    yield from above("tau", tau, 0)
    yield "tau must be below 1", tau < 1


def as_levels(taus: Any) -> Any:
    """A list or a series as one array, so that JAX sees one leaf. A number stays as it is."""
    if is_traced(taus):
        return jnp.asarray(taus)
    return np.array(taus, float) if np.ndim(taus) else taus


class Hinged(Pointwise):
    """A loss with slope `low` below zero and `high` above it.

    That is `(high + low) / 2 * r + (high - low) / 2 * abs(r)`, with one kink for each row.
    """

    traits = Trait.PROX | Trait.PIECEWISE_LINEAR | Trait.KINKS | Trait.ROBUST

    @property
    def _slopes(self) -> tuple[Scalar, Scalar]:
        raise NotImplementedError

    def _pointwise(self, residuals: Array) -> Array:
        low, high = self._slopes
        below = jnp.where(residuals < 0, low * residuals, 0)
        return jnp.where(residuals > 0, high * residuals, below)

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return jnp.clip(values / step, *self._slopes)

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        low, high = self._slopes
        weights = explicit(weights, residuals)
        rows = jnp.arange(count, dtype=jnp.int32)
        if count < len(residuals):
            rows = smallest(jnp.where(weights > 0, jnp.abs(residuals), jnp.inf), count)
        sign = jnp.where(residuals < 0, -1, 1).astype(residuals.dtype)
        subgradient = (high + low) / 2 + (high - low) / 2 * sign
        weight = take(weights * (high - low) / 2, rows)
        return Kinks(rows, None, weight, take(sign, rows), subgradient)


class LAD(Hinged):
    """Least absolute deviations: the weighted mean of `abs(r)`."""

    _slopes = (-1.0, 1.0)


class Quantile(Hinged):
    """The weighted mean of the pinball loss `max(tau * r, (tau - 1) * r)`.

    Attributes:
        tau: The quantile to fit, strictly between 0 and 1: one level, or one for each row.
    """

    tau: Any = 0.5

    def __post_init__(self) -> None:
        vars(self)["tau"] = as_levels(self.tau)
        super().__post_init__()

    @property
    def row_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("tau",) if np.ndim(self.tau) else ()

    def _rules(self) -> Rules:
        if np.ndim(self.tau) == 0:
            yield from tau_rules(self.tau)
            return
        yield "tau must be a single number, or one for each row", np.ndim(self.tau) == 1
        yield "tau must lie strictly between 0 and 1", (self.tau > 0) & (self.tau < 1)

    def _require_rows(self, n: int) -> None:
        if np.shape(self.tau) not in ((), (n,)):
            raise ValueError(
                f"tau has shape {np.shape(self.tau)}, but there are {n} rows: give one level, or "
                "one for each row. For several fits use jax.vmap, or see CompositeQuantile"
            )

    @property
    def _slopes(self) -> tuple[Scalar, Scalar]:
        return self.tau - 1, self.tau
