"""The operator term of a penalty on a linear map of the coefficients.

The solvers split `inner(A b)` into `inner(z)` and the constraint `z = A b`. The multiplier u of
that constraint is a subgradient of `inner` at z, and adds `A' u` to the gradient in b.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Pytree, Scalar
from jaxrank._numerics.elementary import eps, roundoff
from jaxrank.penalties._matrix import Matrix

if TYPE_CHECKING:
    from jaxrank.penalties._majorant import Majorant


class Pinned(NamedTuple):
    active: Array  # which rows are on a kink or a bound
    values: Array  # of all the rows, with the active ones exactly there


class LinearTerm(Pytree):
    """`inner(matrix @ b)`, for an inner majorant with no operator terms."""

    matrix: Matrix
    inner: "Majorant"

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def is_lasso(self) -> bool:
        return self.inner.l2 is None and self.inner.groups is None and self.inner.box is None

    def apply(self, coef: Array) -> Array:
        return self.matrix @ coef

    def adjoint(self, multiplier: Array, size: int) -> Array:
        return self.matrix.adjoint(multiplier, size)

    def gram(self, weights: Array, size: int) -> Array:
        return self.matrix.gram(weights, size)

    def steps(self, coef_steps: Array) -> Array:
        """A step for each row, from those of the coefficients. Steps scale as variances do."""
        return self.matrix.variances(coef_steps)

    def spans(self, column_scale: Array) -> Array:
        """The size of each row's value, under coefficients that each move the fit by one."""
        return jnp.sqrt(self.steps(column_scale**-2))

    def pinned(self, values: Array, within: Scalar) -> Pinned:
        """Move each value that is within this distance of a kink or a bound onto it."""
        inner = self.inner
        active = (jnp.abs(values) <= within) & ((inner.threshold > 0) | inner.excluded)
        values = jnp.where(active, 0, values)
        for bound in inner.box or ():
            near = jnp.abs(values - bound) <= within
            active |= near
            values = jnp.where(near, bound, values)
        return Pinned(active, values)

    def active(self, coef: Array) -> Pinned:
        """`pinned` for a fit, whose coefficients may carry the rounding of many operations."""
        return self.pinned(self.apply(coef), roundoff(coef) * (abs(self.matrix) @ abs(coef)))

    def values(self, coef: Array) -> Array:
        """`matrix @ coef`, pinned to within the rounding error of that one product."""
        rounding = 16 * eps(coef) * (abs(self.matrix) @ abs(coef))
        return self.pinned(self.apply(coef), rounding).values

    def violation(self, values: Array) -> Array:
        return jnp.abs(values - jnp.where(self.inner.excluded, 0, self.inner.clip(values)))

    def value(self, coef: Array) -> Array:
        return self.inner.value(self.values(coef))

    def nearest(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        """The z that minimises the augmented Lagrangian."""
        return self.inner.shrink(self.apply(coef) + steps * multiplier, steps)

    def update(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        """The next multiplier, in the method of multipliers."""
        return self.inner.update_dual(self.apply(coef), multiplier, steps)[1]

    def certify(self, coef: Array, multiplier: Array, steps: Array) -> tuple[Array, Array]:
        """A feasible multiplier u, and by how much it misses being a subgradient at `A coef`.

        It is an exact subgradient at some z, so the miss is `inner(A coef)` less the tangent at z.
        """
        values = self.values(coef)
        inner = self.inner
        nearest, multiplier = inner.update_dual(values, multiplier, steps)
        miss = inner.value(values) - inner.value(nearest) - multiplier @ (values - nearest)
        return multiplier, jnp.abs(miss)
