"""Least squares."""

from jax import Array

from jaxrank._numerics.order import Weights
from jaxrank.losses._base import Pointwise, Trait


class LeastSquares(Pointwise):
    """The weighted mean of `r**2 / 2`."""

    traits = Trait.GRADIENT | Trait.PROX | Trait.QUADRATIC
    _least_at_zero = True

    def _pointwise(self, residuals: Array) -> Array:
        return residuals**2 / 2

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return values / (1 + step)
