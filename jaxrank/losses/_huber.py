"""Huber's loss (Huber, 1964)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank._numerics.order import Weights
from jaxrank.losses._base import Pointwise, Trait

EFFICIENT_DELTA = 1.345  # in standard deviations: 95% efficiency under normal errors


class Huber(Pointwise):
    """The weighted mean of `r**2 / 2` up to `abs(r) = delta`, then `delta * (abs(r) - delta / 2)`.

    Attributes:
        delta: Where the loss turns linear, in the units of `y`. By default a fit sets it to 1.345
            times `jaxrank.residual_scale`, and reports it in `fit.loss.delta`.
    """

    delta: Scalar | None = None

    traits = Trait.GRADIENT | Trait.PROX | Trait.QUADRATIC | Trait.ROBUST

    def _rules(self) -> Rules:
        if self.delta is not None:
            yield from above("delta", self.delta, 0)

    @property
    def _needs_scale(self) -> bool:
        return self.delta is None

    def _calibrate(self, scale: Array) -> Self:
        return self._replace(delta=EFFICIENT_DELTA * scale)

    def _pointwise(self, residuals: Array) -> Array:
        clipped = self._clip(residuals)
        return clipped * (residuals - clipped / 2)

    def score(self, residuals: Array, weights: Weights) -> Array:
        return self._clip(residuals)

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        # The prox solves `r + step * clip(r) = values`, and `clip(r)` is wanted.
        return self._clip(values / (1 + step))

    def _clip(self, values: Array) -> Array:
        if self.delta is None:
            raise ValueError("Huber() gets its delta from a fit: use fit.loss, or give a delta")
        return jnp.where(jnp.abs(values) <= self.delta, values, self.delta * jnp.sign(values))
