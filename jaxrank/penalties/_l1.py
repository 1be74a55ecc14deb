"""The lasso."""

from typing import ClassVar

from jax import Array

from jaxrank.penalties._folded import Folded


class L1(Folded):
    """The lasso, `lam * sum(abs(b))`."""

    _convex: ClassVar[bool] = True

    def _curve(self, size: Array) -> Array:
        return self.lam * size
