"""Losses made from a user's functions."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrank._base.closures import FromFunctions, on_each
from jaxrank._base.pytree import Numeric, static
from jaxrank._numerics.elementary import eps
from jaxrank._numerics.order import Weights
from jaxrank.losses._base import Pointwise, Trait


class Custom(FromFunctions, Pointwise):
    """The weighted mean of a user's function of one residual."""

    function: Callable[..., Numeric] = static()
    params: tuple[Numeric, ...] = dataclasses.field(default=(), kw_only=True)

    _forms: ClassVar = {"function": "r"}

    def _pointwise(self, residuals: Array) -> Array:
        return on_each(self, "function", residuals, *self.params)


class Smooth(Custom):
    """The weighted mean of `function(r, *params)`, for a differentiable function.

    If the function is not convex, a fit is a stationary point, reached from zero slopes and the
    median of `y` or from `warm_start`, and `gap` measures stationarity.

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

    prox: Callable[..., Numeric] = static()

    traits = Trait.PROX
    _forms: ClassVar = {"function": "r", "prox": "v, step"}

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        nearest = on_each(self, "prox", values, step, *self.params)
        score = (values - nearest) / step
        # For a huge value that difference is mostly rounding; the slope there is exact.
        slope = self.score(nearest, weights)
        rounding = 8 * eps(values) * jnp.abs(values) / step
        return jnp.where((jnp.abs(score - slope) < rounding) & (nearest != 0), slope, score)
