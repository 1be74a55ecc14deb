"""Losses that see the response and the linear predictor apart."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.closures import FromFunctions, call_given
from jaxrank._base.pytree import Numeric, static
from jaxrank._numerics.elementary import FARTHEST, lowest_point, slope_of
from jaxrank._numerics.order import Weights, explicit
from jaxrank.losses._base import Loss, Trait


class Likelihood(FromFunctions, Loss):
    """The weighted mean of `function(y, eta, *params)`, where `eta` is the linear predictor.

    Criteria, and errors with `cov_type="iid"`, take it for a whole negative log-likelihood, with no
    dispersion left to estimate.

    Attributes:
        function: A JAX function of one response and its linear predictor. It must be smooth,
            convex and bounded below in the latter.
        params: Its other arguments, by keyword. Numbers passed here can be changed without
            compiling again; numbers in a closure cannot.
    """

    function: Callable[..., Numeric] = static()
    params: tuple[Numeric, ...] = dataclasses.field(default=(), kw_only=True)
    # A fit gives it these. The solvers then see a response of zero, so that `eta` is `-r`, and
    # each row's least value taken off, which leaves half the deviance.
    _y: Numeric = dataclasses.field(default=None, init=False, repr=False)
    _saturated: Numeric = dataclasses.field(default=None, init=False, repr=False)

    traits = Trait.GRADIENT | Trait.LIKELIHOOD
    _forms: ClassVar = {"function": "y, eta"}
    _range: ClassVar[str] = "one at which the function is finite, and bounded below in eta"

    @property
    def _fixed(self) -> dict[str, Any]:
        """The fields that are no arguments, which a pickle should not name."""
        return {field.name: field.default for field in dataclasses.fields(self) if not field.init}

    def __getstate__(self) -> dict[str, Any]:
        return {"given": {name: at for name, at in vars(self).items() if name not in self._fixed}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._fixed | state["given"])

    def __post_init__(self) -> None:
        vars(self).update(self._fixed)
        super().__post_init__()

    def _function(self, y: Array, eta: Array) -> Array:
        return jax.vmap(lambda *row: call_given(self, "function", (), *row, *self.params))(y, eta)

    def _in_range(self, y: Array) -> Array:
        finite = jnp.isfinite(self._function(y, 0 * y))
        return finite & (jnp.abs(self._best_predictor(y)) < FARTHEST / 2)

    def _best_predictor(self, y: Array) -> Array:
        """Where each row's function is least or, if that is at infinity, has become flat."""
        loss, y = lax.stop_gradient((self, y))

        def slope(eta: Array) -> Array:
            return slope_of(lambda at: loss._function(y, at), eta)

        # Rounding can leave a slope that never reaches zero. Only then is a small one taken for it.
        exact, nearly = (lowest_point(slope, y, scale) for scale in (0, jnp.abs(slope(0 * y))))
        return jnp.where(jnp.abs(exact) < FARTHEST / 2, exact, nearly)

    def _given(self, y: Array) -> Self:
        return self._replace(_y=y, _saturated=self._function(y, self._best_predictor(y)))

    def _response(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def _saturated_value(self, weights: Weights) -> Numeric:
        return explicit(weights, self._y) @ self._saturated

    def _deviances(self, residuals: Array, weights: Weights) -> Array:
        if self._y is None:
            raise TypeError(
                f"{type(self).__name__} is no function of residuals alone: evaluate it with "
                "jaxrank.Objective(loss)(coef, X, y)"
            )
        if weights is not None:  # a row that was left out may overflow
            residuals = jnp.where(weights > 0, residuals, 0)
        return self._function(self._y, -residuals) - self._saturated

    def value(self, residuals: Array, weights: Weights) -> Array:
        return explicit(weights, residuals) @ self._deviances(residuals, weights)

    def score(self, residuals: Array, weights: Weights) -> Array:
        return slope_of(lambda at: self._deviances(at, weights), residuals)
