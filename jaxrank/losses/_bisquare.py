"""Tukey's bisquare."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, Rules, above
from jaxrank.losses._base import Pointwise, Trait

EFFICIENT_C = 4.685  # in standard deviations: 95% efficiency under normal errors


class Bisquare(Pointwise):
    """The weighted mean of `c**2 / 6 * (1 - (1 - (r / c)**2)**3)`, which is constant beyond `c`.

    It is not convex, so a fit is a stationary point. At every lam it is reached from one start:
    `warm_start`, or the coefficients given to `LLA`, or else a LAD fit, which outliers in `X` can
    mislead. `jaxrank.methods.mm` finds a start that they cannot.

    Attributes:
        c: Where a residual stops counting, in the units of `y`. By default a fit sets it to 4.685
            times `jaxrank.residual_scale`, and reports it in `fit.loss.c`.
    """

    c: Numeric = None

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
        square = jnp.where(jnp.abs(residuals) < self.c, residuals, self.c) ** 2
        share = square / self.c**2
        return square / 2 * (1 - share + share**2 / 3)
