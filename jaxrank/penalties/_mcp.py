"""The minimax concave penalty (Zhang, 2010)."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.penalties._folded import Folded


class MCP(Folded):
    """The minimax concave penalty, whose derivative at `t = abs(b)` is `max(lam - t / gamma, 0)`.

    Attributes:
        gamma: The penalty is flat beyond `gamma * lam`. Positive.
    """

    gamma: Scalar = 3.0

    _may_be_steep = False

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("gamma", self.gamma, 0)

    def _curve(self, size: Array) -> Array:
        size = jnp.where(size < self.gamma * self._lam, size, self.gamma * self._lam)
        return size * (self._lam - size / (2 * self.gamma))
