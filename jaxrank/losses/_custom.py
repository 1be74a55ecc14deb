"""Losses made from a user's functions."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.closures import FromFunctions
from jaxrank._base.pytree import static
from jaxrank._numerics.elementary import eps
from jaxrank._numerics.order import Weights
from jaxrank.losses._base import Pointwise, Trait


class Custom(FromFunctions, Pointwise):
    """The weighted mean of a user's function of one residual."""

    _forms: ClassVar = {"function": "r"}

    def _pointwise(self, residuals: Array) -> Array:
        return self._on_each("function", residuals)


class Smooth(Custom):
    """The weighted mean of `function(r, *params)`, for a differentiable function.

    If the function is not convex, a fit is only a stationary point, and its `gap` measures how
    nearly stationary it is. The fit starts from `warm_start`, or else from zero coefficients with
    the median of `y` as the intercept.

    Attributes:
        function: A JAX function of one residual.
        params: Its other arguments, by keyword. Numbers passed here can be changed without
            compiling again; numbers in a closure cannot.
    """

    traits = Trait.GRADIENT | Trait.QUADRATIC


class Nonsmooth(Custom):
    """The weighted mean of `function(r, *params)`, for a convex function with a known prox.

    Attributes:
        function: A JAX function of one residual.
        prox: `prox(v, step, *params)` minimises `step * function(r) + (r - v)**2 / 2` over `r`.
        params: The other arguments of both, by keyword.
    """

    prox: Callable[..., ArrayLike] = static()

    traits = Trait.PROX
    _forms: ClassVar = {"function": "r", "prox": "v, step"}

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        nearest = self._on_each("prox", values, step)
        subgradient = (values - nearest) / step
        # For a huge value that difference is mostly rounding error, while the derivative is exact.
        derivative = self.score(nearest, weights)
        rounding = 8 * eps(values) * jnp.abs(values) / step
        agree = jnp.abs(subgradient - derivative) < rounding
        return jnp.where(agree & (nearest != 0), derivative, subgradient)
