"""The group lasso (Yuan and Lin, 2006)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import is_traced, static
from jaxrank.penalties._base import Term
from jaxrank.penalties._groups import Groups, require_labels
from jaxrank.penalties._majorant import Majorant


class GroupLasso(Term):
    """`lam * sum(sqrt(len(group)) * norm(b[group]))` over disjoint groups.

    With `weights`, the norm of a group's weights replaces the square root of its size. A
    coefficient of weight 0 or `inf` is not counted as part of its group.

    Attributes:
        groups: A label for each column. Columns with the same label enter and leave together.
    """

    groups: Any = static(default=None)

    _separable = False

    def __post_init__(self) -> None:
        if is_traced(self.groups):
            raise TypeError("GroupLasso: groups must be concrete; for traced ones use Grouped")
        require_labels(self.groups, "GroupLasso")
        self._keep_labels("groups")
        vars(self)["groups"] = tuple(np.asarray(self.groups).tolist())
        super().__post_init__()

    def majorant(self, coef: Array) -> Majorant:
        if len(self.groups) != len(coef):
            raise ValueError(f"GroupLasso has {len(self.groups)} labels for {len(coef)} columns")
        factors, excluded = self._factors(coef)
        label = jnp.asarray(np.unique(self.groups, return_inverse=True)[1], jnp.int32)
        groups = Groups(label, factors > 0, factors)
        weight = jnp.where(groups.member, self._lam * groups.norms(factors), 0)
        return Majorant(jnp.zeros_like(coef), excluded, groups=groups._replace(weight=weight))
