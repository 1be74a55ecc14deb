"""Penalties that are a concave, rising curve in each `abs(b)`."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._numerics.elementary import divide, magnitude, slope_of
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant

STEEP = 4  # times lam: past this slope at zero, lam is not the penalty's threshold
SIZES = np.geomspace(1e-4, 10, 26)  # of an effect, in typical residuals


class Folded(Term):
    """A subclass gives the curve. Its tangent, found by autodiff, is the majorant."""

    convex = False
    _may_be_steep: ClassVar[bool] = True

    def _curve(self, size: Array) -> Array:
        raise NotImplementedError

    def value(self, coef: Array) -> Array:
        return self._elementwise(coef).sum()

    def _elementwise(self, coef: Array) -> Array:
        return self._factors(coef)[0] * self._curve(magnitude(coef))

    def majorant(self, coef: Array) -> Majorant:
        factors, excluded = self._factors(coef)
        slope = slope_of(self._curve, magnitude(coef))
        return Majorant(factors * jnp.where(slope < 0, 0, slope), excluded)

    def _softened(self, unit: Array, curvature: Array, wanted: ArrayLike = True) -> "Folded":
        """A steep penalty's tangent at zero would keep out effects that repay its whole height.

        Under the loss `curvature * b**2 / 2 - g * b`, zero is the global minimum while `g` is below
        the least of `penalty(b) / b + curvature * b / 2`. That threshold replaces the slope.
        """
        if not self._may_be_steep:
            return self
        factors, excluded = self._factors(unit)

        def balance(size: Array) -> Array:
            return self._elementwise(size * unit) / (size * unit) + curvature * size * unit / 2

        threshold = jax.vmap(balance)(jnp.asarray(SIZES, unit.dtype)).min(axis=0)
        slope = self.majorant(0 * unit).l1
        steep = wanted & (slope > STEEP * self._lam * factors) & (slope > threshold)
        factors *= jnp.where(steep, divide(threshold, slope), 1)
        return self._with(weights=jnp.where(excluded, jnp.inf, factors))
