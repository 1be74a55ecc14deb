"""Tukey's bisquare (Beaton and Tukey, 1974)."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.losses._base import Pointwise, Trait

EFFICIENT_C = 4.685  # in standard deviations: 95% efficiency under normal errors


class Bisquare(Pointwise):
    """Tukey's bisquare: the weighted mean of `c**2 / 6 * (1 - (1 - min(abs(r) / c, 1)**2)**3)`.

    The loss is constant beyond `c`, so a gross outlier has no influence. It is not convex, so a fit
    is a stationary point, which depends on the start. Every lam is fitted from the same start:
    `warm_start`, or the coefficients given to `LLA`, or else a LAD fit. Outliers in `X` can mislead
    the LAD fit; `jaxrank.methods.mm` finds a start that resists them.

    Attributes:
        c: The size beyond which a residual has no influence, in the units of `y`. By default a fit
            sets it to 4.685 times `jaxrank.residual_scale`, and reports it in `fit.loss.c`.
    """

    c: Scalar | None = None

    traits = Trait.GRADIENT | Trait.QUADRATIC | Trait.ROBUST | Trait.REDESCENDING

    def _rules(self) -> Rules:
        if self.c is not None:
            yield from above("c", self.c, 0)

    @property
    def _needs_scale(self) -> bool:
        return self.c is None

    def _calibrate(self, scale: Array) -> Self:
        return self._replace(c=EFFICIENT_C * scale)

    def _pointwise(self, residuals: Array) -> Array:
        if self.c is None:
            raise ValueError("Bisquare() gets its c from a fit: use fit.loss, or give a c")
        # The cube is multiplied out, as `1 - (1 - share)**3` would round away a small share.
        square = jnp.where(jnp.abs(residuals) < self.c, residuals, self.c) ** 2
        share = square / self.c**2
        return square / 2 * (1 - share + share**2 / 3)
