"""Group norms as an elastic net, by a reflection that turns each group onto its first axis.

Split a move of a group b into its parts along b and across it. To second order,

    norm(b + move) = abs(norm(b) + along) + norm(across)**2 / (2 * norm(b)),

which is a lasso on one coordinate and a ridge on the others. So a step under that elastic net is
Newton's step under the groups.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._numerics.elementary import divide
from jaxrank.penalties._majorant import Majorant


class Reflection(NamedTuple):
    majorant: Majorant  # of the reflected coefficients, with no groups
    matrix: Array | None = None  # Householder's, which is its own inverse
    leads: Array | None = None  # for each coefficient, marks the first of its group

    @classmethod
    def of(cls, majorant: Majorant, coef: Array, neg_gradient: Array) -> "Reflection":
        """A group at zero may move only along its gradient."""
        if (groups := majorant.groups) is None:
            return cls(majorant)
        grouped = (groups.weight > 0) & ~majorant.excluded
        same = jnp.outer(grouped, grouped) & (groups.label[:, None] == groups.label[None, :])
        first = grouped & ~jnp.tril(same, -1).any(axis=1)
        together = same.astype(coef.dtype)
        leads = (same & first[None, :]).astype(coef.dtype)
        norms = jnp.sqrt(together @ coef**2)
        along = grouped * jnp.where(norms > 0, coef, neg_gradient)
        # Householder's normal, with the sign that avoids cancellation.
        normal = along + first * jnp.copysign(jnp.sqrt(together @ along**2), along)
        mirror = jnp.outer(divide(2 * normal, together @ normal**2), normal) * together
        across = grouped & ~first
        net = majorant._replace(
            l1=majorant.l1 + first * groups.weight,
            l2=majorant.ridge + across * divide(groups.weight, norms),
            excluded=majorant.excluded | (across & (norms == 0)),
            groups=None,
        )
        matrix = jnp.eye(len(coef), dtype=coef.dtype) - mirror
        return cls(net, matrix, leads + jnp.diag(~grouped))

    def __call__(self, values: Array) -> Array:
        """Reflect a vector, or each row of a matrix."""
        return values if self.matrix is None else values @ self.matrix

    def restore(self, coef: Array) -> Array:
        """The coefficients. A group that has come to zero along its axis is zero."""
        return coef if self.leads is None else self(jnp.where(self.leads @ coef == 0, 0, coef))
