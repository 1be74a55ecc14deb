"""Zhang's minimax concave penalty."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, Rules, above
from jaxrank.penalties._folded import Folded


class MCP(Folded):
    """Slope `max(lam - t / gamma, 0)` at `t = abs(b)`.

    Attributes:
        gamma: The penalty is flat beyond `gamma * lam`. Positive.
    """

    gamma: Numeric = 3.0

    _may_be_steep = False

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("gamma", self.gamma, 0)

    def _curve(self, size: Array) -> Array:
        size = jnp.where(size < self.gamma * self.lam, size, self.gamma * self.lam)
        return size * (self.lam - size / (2 * self.gamma))
