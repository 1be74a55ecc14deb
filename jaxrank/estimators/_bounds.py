"""Bounds and constraints, from the data's units to those of the fit, and back without rounding."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxrank.penalties import Bounds, Linear, Penalty, Sum


class Box(NamedTuple):
    """The lower and the upper bounds on the fit's columns, in the data's units."""

    limits: np.ndarray
    per_unit: np.ndarray  # a coefficient of one in the data's units is this in the fit's

    def exactly(self, fitted: np.ndarray, restored: np.ndarray) -> np.ndarray:
        """The restored coefficients, on a bound wherever the fitted ones are."""
        for limit in self.limits:
            restored = np.where(fitted == limit * self.per_unit, limit, restored)
        return np.clip(restored, *self.limits)


def split_bounds(
    penalty: Penalty, terms: np.ndarray, columns: np.ndarray
) -> tuple[Penalty, np.ndarray | None]:
    """The penalty without its bounds, and their limits on the fit's columns, or `None`.

    `terms` and `columns` mark what is numeric among the user's terms and the fit's columns.
    """
    found = []

    def remove(part: object) -> object:
        if isinstance(part, Bounds):
            found.append(part)
        return Sum() if isinstance(part, Bounds) else part

    penalty = jax.tree.map(remove, penalty, is_leaf=lambda part: isinstance(part, Bounds | Linear))
    limits = np.outer([-np.inf, np.inf], np.ones(len(columns)))
    for part in found:
        for limit, bound, tighter in zip(
            limits, (part.lower, part.upper), (np.maximum, np.minimum), strict=True
        ):
            if np.ndim(bound) and len(bound) != len(terms):
                raise ValueError(f"Bounds has {len(bound)} entries for {len(terms)} coefficients")
            if np.ndim(bound) and np.isfinite(np.asarray(bound)[~terms]).any():
                raise ValueError(
                    "Bounds cannot limit a factor's dummies, which depend on its first level: give "
                    "them infinite bounds, or code the factor as numbers yourself"
                )
            limit[columns] = tighter(limit[columns], np.broadcast_to(bound, len(terms))[terms])
    return penalty, limits if found else None


def in_fitted_units(penalty: Penalty, to_terms: sparse.csr_array) -> Penalty:
    """The penalty, with its linear constraints on `to_terms @ (coef, intercept)` of the fit."""

    def convert(part: object) -> object:
        if not isinstance(part, Linear) or not part._bounds:
            return part
        others = tuple(inner for inner in part.penalty._acting if not isinstance(inner, Bounds))
        matrix = part._stored.to_scipy()
        if (width := matrix.shape[1]) != (p := to_terms.shape[0]):
            raise ValueError(f"Linear's matrix has {width} columns for {p} coefficients")
        matrix = matrix @ to_terms
        if matrix[:, [-1]].count_nonzero():
            raise ValueError(
                "with fit_intercept=False the first factor carries the intercept, so its dummies "
                "cannot be constrained: code the factor as numbers yourself"
            )
        constraint = Linear(Sum(part._bounds), matrix[:, :-1])
        return part._replace(penalty=Sum(others)) + constraint if others else constraint

    return jax.tree.map(convert, penalty, is_leaf=lambda part: isinstance(part, Linear))
