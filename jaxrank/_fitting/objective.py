"""A loss and a penalty, composed."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, Piece, Rules
from jaxrank.losses import Loss
from jaxrank.penalties import Penalty


class Objective(Piece):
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
        coef: Numeric,
        X: Numeric,
        y: Numeric,
        *,
        intercept: Numeric = 0.0,
        sample_weight: Numeric = None,
    ) -> Array:
        """The objective at these coefficients."""
        fitted = jnp.asarray(X) @ jnp.asarray(coef) + intercept
        value = self.loss(jnp.asarray(y).reshape(fitted.shape) - fitted, sample_weight)
        return value if self.penalty is None else value + self.penalty(coef)
