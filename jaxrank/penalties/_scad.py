"""The smoothly clipped absolute deviation (Fan and Li, 2001)."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.penalties._folded import Folded


class SCAD(Folded):
    """The smoothly clipped absolute deviation: a lasso that stops shrinking large coefficients.

    Its derivative at `t = abs(b)` is `lam` up to `t = lam`, then `max(a * lam - t, 0) / (a - 1)`.

    Attributes:
        a: The penalty is flat beyond `a * lam`. Above 2.
    """

    a: Scalar = 3.7

    _may_be_steep = False

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("a", self.a, 2)

    def _curve(self, size: Array) -> Array:
        lam = self._lam
        a = self.a
        bent = lam * size - (size - lam) ** 2 / (2 * (a - 1))
        beyond = jnp.where(size < a * lam, bent, (a + 1) * lam**2 / 2)
        return jnp.where(size <= lam, lam * size, beyond)
