"""Quantile regression and least absolute deviations."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Numeric, Rules, above, is_traced
from jaxrank._numerics.order import Weights, explicit, smallest, take
from jaxrank.losses._base import Kinks, Pointwise, Trait


def tau_rules(tau: Numeric) -> Rules:
    yield from above("tau", tau, 0)
    yield "tau must be below 1", tau < 1


def as_levels(taus: Numeric) -> Numeric:
    """A list or a series as one array, and so as one leaf."""
    if is_traced(taus):
        return jnp.asarray(taus)
    return np.array(taus, float) if np.ndim(taus) else taus


class Hinged(Pointwise):
    """A loss with one slope below zero and another above."""

    traits = Trait.PROX | Trait.PIECEWISE_LINEAR | Trait.KINKS | Trait.ROBUST

    @property
    def _penalised_coef(self) -> tuple[Numeric, Numeric]:
        raise NotImplementedError

    def _pointwise(self, residuals: Array) -> Array:
        low, high = self._penalised_coef
        below = jnp.where(residuals < 0, low * residuals, 0)
        return jnp.where(residuals > 0, high * residuals, below)

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return jnp.clip(values / step, *self._penalised_coef)

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        low, high = self._penalised_coef
        weights = explicit(weights, residuals)
        rows = jnp.arange(count, dtype=jnp.int32)
        if count < len(residuals):
            rows = smallest(jnp.where(weights > 0, jnp.abs(residuals), jnp.inf), count)
        sign = jnp.where(residuals < 0, -1, 1).astype(residuals.dtype)
        score = (high + low) / 2 + (high - low) / 2 * sign
        return Kinks(rows, None, take(weights * (high - low) / 2, rows), take(sign, rows), score)


class LAD(Hinged):
    """Least absolute deviations: the weighted mean of `abs(r)`."""

    _penalised_coef = (-1.0, 1.0)


class Quantile(Hinged):
    """The weighted mean of the pinball loss `max(tau * r, (tau - 1) * r)`.

    Attributes:
        tau: The quantile to fit, strictly between 0 and 1: one level, or one for each row.
    """

    tau: Numeric = 0.5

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
    def _penalised_coef(self) -> tuple[Numeric, Numeric]:
        return self.tau - 1, self.tau
