"""The hard-thresholding penalty (Antoniadis, 1997)."""

import jax.numpy as jnp
from jax import Array

from jaxrank.penalties._folded import Folded


class Hard(Folded):
    """The hard-thresholding penalty, `sum(lam**2 - max(lam - abs(b), 0)**2)`."""

    _may_be_steep = False

    def _curve(self, size: Array) -> Array:
        size = jnp.where(size < self._lam, size, self._lam)
        return size * (2 * self._lam - size)
