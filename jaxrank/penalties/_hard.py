"""The hard-thresholding penalty."""

import jax.numpy as jnp
from jax import Array

from jaxrank.penalties._folded import Folded


class Hard(Folded):
    """Slope `2 * max(lam - t, 0)` at `t = abs(b)`, so the penalty is `lam**2` beyond `lam`."""

    _may_be_steep = False

    def _curve(self, size: Array) -> Array:
        size = jnp.where(size < self.lam, size, self.lam)
        return size * (2 * self.lam - size)
