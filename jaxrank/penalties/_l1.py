"""The lasso (Tibshirani, 1996)."""

from jax import Array

from jaxrank.penalties._folded import Folded


class L1(Folded):
    """The lasso, `lam * sum(abs(b))`."""

    convex = True
    _may_be_steep = False

    def _curve(self, size: Array) -> Array:
        return self._lam * size
