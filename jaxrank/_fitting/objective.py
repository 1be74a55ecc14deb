"""A loss and a penalty, composed."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import Component, Rules
from jaxrank._numerics.order import normalise
from jaxrank.losses import Loss
from jaxrank.penalties import Penalty


class Objective(Component):
    """`loss(y - intercept - X @ coef) + penalty(coef)`: what a fit minimises, as a JAX function.

    Attributes:
        loss: Any loss.
        penalty: Any penalty with its lams set, or `None`.
    """

    loss: Loss
    penalty: Penalty | None = None

    def _rules(self) -> Rules:
        yield "loss must be a jaxrank loss", isinstance(self.loss, Loss)
        yield "penalty must be a jaxrank penalty or None", isinstance(self.penalty, Penalty | None)

    def __call__(
        self,
        coef: ArrayLike,
        X: ArrayLike,
        y: ArrayLike,
        *,
        intercept: ArrayLike = 0.0,
        sample_weight: ArrayLike | None = None,
    ) -> Array:
        """The objective at these coefficients."""
        fitted = jnp.asarray(X) @ jnp.asarray(coef) + intercept
        y = jnp.asarray(y).reshape(fitted.shape)
        y = y.astype(jnp.result_type(y, fitted, 1.0))
        loss = self.loss._given(y)
        if sample_weight is not None:
            sample_weight = jnp.asarray(sample_weight, y.dtype).reshape(y.shape)
        value = loss(loss._response(y) - fitted, sample_weight)
        value += loss._saturated_value(normalise(sample_weight))
        return value if self.penalty is None else value + self.penalty(coef)
