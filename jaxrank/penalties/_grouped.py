"""A separable penalty, applied to the sizes of groups."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import AnyArray, Rules, afresh
from jaxrank._numerics.elementary import divide, root
from jaxrank.penalties._base import Nested, Term
from jaxrank.penalties._groups import Groups, require_labels
from jaxrank.penalties._majorant import Majorant
from jaxrank.penalties._matrix import are_indices


class Grouped(Nested):
    """`sum(len(group) * penalty(norm(b[group]) / sqrt(len(group))))` over disjoint groups.

    A group enters or leaves as a whole. With the lasso this is `GroupLasso`. With SCAD or MCP it is
    that penalty on each group's norm, at `lam * sqrt(len(group))`, as in R's grpreg.

    Attributes:
        penalty: A lasso, elastic net or concave penalty, which holds the lam. A group takes the
            root mean square of its `weights`. A coefficient of weight 0 or `inf` is not counted as
            part of its group.
        groups: A label for each column. The attribute holds them as numbers, counted from 0.
    """

    penalty: Term
    groups: Any

    def __post_init__(self) -> None:
        require_labels(self.groups, "Grouped")
        self._keep_labels("groups")
        if isinstance(self.groups, jax.core.Tracer):
            codes: AnyArray = jnp.unique_inverse(self.groups, size=len(self.groups))[1]
        else:
            codes = np.unique(np.asarray(self.groups), return_inverse=True)[1]
        vars(self)["groups"] = 1.0 * codes  # floats, so that `grad` accepts the whole penalty
        super().__post_init__()

    def _rules(self) -> Rules:
        yield (
            "penalty must be one lasso, elastic net or concave penalty (put Adaptive outside)",
            isinstance(self.penalty, Term) and self.penalty._separable,
        )
        yield "groups must stay numbered from 0", are_indices(self.groups, len(self.groups))

    def _factors(self, coef: Array) -> tuple[Array, Array]:
        return self.penalty._factors(coef)

    def _softened(self, unit: Array, curvature: Array, wanted: ArrayLike = True) -> "Grouped":
        return self._replace(penalty=self.penalty._softened(unit, curvature, wanted))

    def _members(self, coef: Array) -> Groups:
        if len(self.groups) != len(coef):
            raise ValueError(f"Grouped has {len(self.groups)} labels for {len(coef)} columns")
        factors = self._factors(coef)[0]
        return Groups(jnp.round(afresh(self.groups)).astype(jnp.int32), factors > 0, factors)

    def _sizes(self, coef: Array) -> Array:
        members = self._members(coef)
        mean_square = divide(members.total(coef**2), members.total(jnp.ones_like(coef)))
        return jnp.where(members.member, root(mean_square), 0)

    def _shared(self, coef: Array) -> Term:
        """The penalty, with one weight for all members of a group."""
        factors, excluded = self._factors(coef)
        return self.penalty._with(weights=jnp.where(excluded, jnp.inf, self._sizes(factors)))

    def value(self, coef: Array) -> Array:
        return self._shared(coef).value(self._sizes(coef))

    def majorant(self, coef: Array) -> Majorant:
        # A group of k costs `k * penalty(norm / sqrt(k))`. So where the penalty has slope s, the
        # norm gets the weight `sqrt(k) * s`. A group of one stays a lasso term.
        members = self._members(coef)
        tangent = self._shared(coef).majorant(self._sizes(coef))
        count = members.total(jnp.ones_like(coef))
        weight = jnp.where(count > 1, tangent.l1 * root(count), 0)
        l1 = jnp.where(count > 1, 0, tangent.l1)
        return tangent._replace(l1=l1, groups=members._replace(weight=weight))
