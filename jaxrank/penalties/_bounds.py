"""Bounds on the coefficients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Rules
from jaxrank._input.arrays import read_array
from jaxrank._input.labels import match_labels, row_names
from jaxrank.penalties._base import Labelled
from jaxrank.penalties._majorant import Majorant, tangent


class Bounds(Labelled):
    """The constraint `lower <= b <= upper`, alone or added to a penalty. It has no lam.

    These are glmnet's `lower.limits` and `upper.limits`, but they need not enclose zero. A
    coefficient that reaches a bound equals it exactly.

    Attributes:
        lower: One number, or one for each coefficient.
        upper: One number, or one for each coefficient.
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    convex = True

    def __post_init__(self) -> None:
        order = match_labels(row_names(self.upper), "Bounds' upper", row_names(self.lower))
        if order is not None:  # the two are compared, so they need one order
            vars(self)["upper"] = self.upper.iloc[order]
        for name in ("lower", "upper"):
            self._keep_labels(name)
            if not isinstance(bound := getattr(self, name), float):
                vars(self)[name] = 1.0 * read_array(bound, name)
        super().__post_init__()

    def _rules(self) -> Rules:
        shapes = {np.shape(self.lower), np.shape(self.upper)} - {()}
        alike = [len(shape) for shape in shapes] in ([], [1])
        yield "the bounds must be numbers, or vectors of one length", alike
        if alike:
            yield "lower must not be above upper, or NaN", self.lower <= self.upper
            finite = (self.lower < np.inf) & (self.upper > -np.inf)
            yield "the bounds must hold a finite number", finite

    def value(self, coef: Array) -> Array:
        return jnp.zeros((), coef.dtype)

    def majorant(self, coef: Array) -> Majorant:
        return tangent(coef, lower=self.lower, upper=self.upper)
