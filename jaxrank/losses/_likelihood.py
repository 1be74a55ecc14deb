"""Losses of the response and the linear predictor, such as a GLM's negative log-likelihood.

The solvers know only losses of the residuals. So a fit stores `y` in the loss and hands them a
response of zero, which makes the linear predictor `eta = -r`. It also subtracts each row's least
value, that of the saturated model. What is left is half the deviance, which is not negative.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.closures import FromFunctions, call_given
from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import FARTHEST, lowest_point, slope_of
from jaxrank._numerics.order import Weights, explicit
from jaxrank.losses._base import Loss, Trait


class Likelihood(FromFunctions, Loss):
    """The weighted mean of `function(y, eta, *params)`, where `eta` is the linear predictor.

    The information criteria, and standard errors with `cov_type="iid"`, treat the function as a
    complete negative log-likelihood. They estimate no dispersion parameter.

    Attributes:
        function: A JAX function of one response and its linear predictor. It must be smooth,
            convex and bounded below in the latter.
        params: Its other arguments, by keyword. Numbers passed here can be changed without
            compiling again; numbers in a closure cannot.
    """

    # `_given` sets these two.
    _y: Array | None = dataclasses.field(default=None, init=False, repr=False)
    _saturated: Array | None = dataclasses.field(default=None, init=False, repr=False)

    traits = Trait.GRADIENT | Trait.LIKELIHOOD
    _forms: ClassVar = {"function": "y, eta"}
    _range: ClassVar[str] = "one at which the function is finite, and bounded below in eta"

    @property
    def _fixed(self) -> dict[str, Any]:
        """The defaults of the fields that are not arguments. A pickle leaves these out."""
        return {field.name: field.default for field in dataclasses.fields(self) if not field.init}

    def __getstate__(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if name not in self._fixed}
        return {"given": given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._fixed | state["given"])

    def __post_init__(self) -> None:
        vars(self).update(self._fixed)
        super().__post_init__()

    def _function(self, y: Array, eta: Array) -> Array:
        return jax.vmap(lambda *row: call_given(self, "function", (), *row))(y, eta)

    def _in_range(self, y: Array) -> Array:
        finite = jnp.isfinite(self._function(y, 0 * y))
        return finite & (jnp.abs(self._best_predictor(y)) < FARTHEST / 2)

    def _best_predictor(self, y: Array) -> Array:
        """Where each row's function is least or, if that is at infinity, has become flat."""
        loss, y = lax.stop_gradient((self, y))

        def slope(eta: Array) -> Array:
            return slope_of(lambda eta: loss._function(y, eta), eta)

        # Rounding can keep the slope from reaching zero. Only then is a tiny slope accepted.
        first_slope = jnp.abs(slope(0 * y))
        exact = lowest_point(slope, y)
        nearly = lowest_point(slope, y, first_slope)
        return jnp.where(jnp.abs(exact) < FARTHEST / 2, exact, nearly)

    def _given(self, y: Array) -> Self:
        return self._replace(_y=y, _saturated=self._function(y, self._best_predictor(y)))

    def _response(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    @property
    def _observed(self) -> tuple[Array, Array]:
        """The response, and the function's least value on each row."""
        if self._y is None or self._saturated is None:
            raise TypeError(
                f"{type(self).__name__} is no function of residuals alone: evaluate it with "
                "jaxrank.Objective(loss)(coef, X, y)"
            )
        return self._y, self._saturated

    def _saturated_value(self, weights: Weights) -> Scalar:
        y, saturated = self._observed
        return explicit(weights, y) @ saturated

    def _half_deviances(self, residuals: Array, weights: Weights) -> Array:
        y, saturated = self._observed
        if weights is not None:  # a row that was left out may overflow
            residuals = jnp.where(weights > 0, residuals, 0)
        return self._function(y, -residuals) - saturated

    def value(self, residuals: Array, weights: Weights) -> Array:
        return explicit(weights, residuals) @ self._half_deviances(residuals, weights)

    def score(self, residuals: Array, weights: Weights) -> Array:
        return slope_of(lambda r: self._half_deviances(r, weights), residuals)
