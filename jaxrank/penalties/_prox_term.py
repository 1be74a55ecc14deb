"""The operator term of a penalty that is known only by its prox."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Pytree, static
from jaxrank._numerics.elementary import off_zero, tiny
from jaxrank.penalties._matrix import Matrix

if TYPE_CHECKING:
    from jaxrank.penalties._base import Penalty


class ProxTerm(Pytree):
    """`penalty(b[:size])` or `penalty(matrix @ b)`, for a convex penalty with a prox.

    Its methods mean what those of `LinearTerm` do.
    """

    penalty: "Penalty"
    size: int = static()
    matrix: Matrix | None = None

    def apply(self, coef: Array) -> Array:
        return coef[: self.size] if self.matrix is None else self.matrix @ coef

    def adjoint(self, multiplier: Array, size: int) -> Array:
        if self.matrix is None:
            return jnp.pad(multiplier, (0, size - self.size))
        return self.matrix.adjoint(multiplier, size)

    def gram(self, weights: Array, size: int) -> Array:
        if self.matrix is None:
            return jnp.diag(self.adjoint(weights, size))
        return self.matrix.gram(weights, size)

    def value(self, coef: Array) -> Array:
        return self.penalty.value(self.apply(coef))

    def steps(self, coef_steps: Array) -> Array:
        """A prox takes one step for all its values, so it gets their geometric mean."""
        matrix = self.matrix
        steps = coef_steps[: self.size] if matrix is None else matrix.variances(coef_steps)
        return jnp.full(self.size, jnp.exp(jnp.log(steps).mean()))

    def nearest(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        # A user's prox may divide by a norm. So zeros are nudged, and the nudge is taken off again.
        nearest = self.penalty.proximal(off_zero(self.apply(coef) + steps * multiplier), steps[0])
        return nearest - lax.stop_gradient(jnp.where(abs(nearest) <= tiny(coef), nearest, 0))

    def update(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        return multiplier + (self.apply(coef) - self.nearest(coef, multiplier, steps)) / steps

    def certify(self, coef: Array, multiplier: Array, steps: Array) -> tuple[Array, Array]:
        # What the prox takes away is a subgradient at the point that it gives.
        nearest = self.nearest(coef, multiplier, steps)
        miss = self.apply(coef) - nearest
        multiplier += miss / steps
        slackness = self.value(coef) - self.penalty.value(nearest) - multiplier @ miss
        return multiplier, jnp.abs(slackness)
