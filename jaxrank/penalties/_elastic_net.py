"""Ridge, and its blend with the lasso (Zou and Hastie, 2005)."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant


class Ridge(Term):
    """`lam * sum(b**2) / 2`."""

    def majorant(self, coef: Array) -> Majorant:
        factors, excluded = self._factors(coef)
        return Majorant(jnp.zeros_like(coef), excluded, l2=self._lam * factors)


class ElasticNet(Term):
    """`lam * sum(l1_ratio * abs(b) + (1 - l1_ratio) * b**2 / 2)`.

    For a separate lam on each part, use `L1() + Ridge()`.

    Attributes:
        l1_ratio: The lasso's share, from 0 to 1. It is glmnet's `alpha`.
    """

    l1_ratio: Scalar = 0.5

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("l1_ratio", self.l1_ratio, 0, strict=False)
        yield "l1_ratio must be at most 1", self.l1_ratio <= 1

    def majorant(self, coef: Array) -> Majorant:
        factors, excluded = self._factors(coef)
        strength = self._lam * factors
        return Majorant(self.l1_ratio * strength, excluded, l2=(1 - self.l1_ratio) * strength)
