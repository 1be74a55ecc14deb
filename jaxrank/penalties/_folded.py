"""Penalties that are a concave, rising curve in each `abs(b)`."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.numerics import magnitude, slope_of
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant


class Folded(Term):
    """A subclass gives the curve. Its tangent, found by autodiff, is the majorant."""

    convex = False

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
