"""The arctangent penalty (Wang and Zhu, 2016)."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.penalties._folded import Folded


class Atan(Folded):
    """`lam * (gamma + 2 / pi) * sum(arctan(abs(b) / gamma))`.

    Attributes:
        gamma: Positive. As it shrinks, the penalty tends to `lam` times the number of non-zeros.
    """

    gamma: Scalar = 0.005

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("gamma", self.gamma, 0)

    def _curve(self, size: Array) -> Array:
        return self._lam * (self.gamma + 2 / jnp.pi) * jnp.arctan(size / self.gamma)
