"""Fitting all the paths of a search by one compiled program, since they differ only in numbers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, Scalar
from jaxrank._fitting.chunks import run_path
from jaxrank._fitting.entry import first_scope
from jaxrank._fitting.grid import has_positive_weights
from jaxrank._fitting.results import Path, Specification
from jaxrank._numerics.data import Data
from jaxrank.losses import Trait
from jaxrank.penalties import L1, SCAD, Penalty, Ridge
from jaxrank.penalties._base import Term
from jaxrank.penalties._folded import Folded
from jaxrank.penalties._majorant import Majorant

NUM_LAMS = 50
FOLD_TOL = 0.01  # a certified gap, which moves a penalty's held-out gain by about 0.001 at most


class Mixture(Term):
    """`SCAD() + L1() + Ridge()` as a single term, which `Grouped` can hold.

    The three lams are `lam * shares`. The `weights` are column scales for the lasso and ridge.
    """

    shares: AnyArray = dataclasses.field(kw_only=True)

    convex = False

    @property
    def summed(self) -> Penalty:
        scad, lasso, ridge = self.lam * self.shares
        squares = None if self.weights is None else self.weights**2
        return SCAD(scad) + L1(lasso, weights=self.weights) + Ridge(ridge, weights=squares)

    def value(self, coef: Array) -> Array:
        return self.summed.value(coef)

    def _elementwise(self, coef: Array) -> Array:
        return jnp.stack([term._elementwise(coef) for term in self.summed._terms]).sum(axis=0)

    def majorant(self, coef: Array) -> Majorant:
        return self.summed.majorant(coef)._replace(l2_may_vanish=True)


def with_term(penalty: Penalty, term: Penalty) -> Penalty:
    """The penalty with this term in place of its lasso or concave one, in any groups and bounds."""
    return jax.tree.map(
        lambda part: term if isinstance(part, Folded) else part,
        penalty,
        is_leaf=lambda part: isinstance(part, Folded),
    )


class PathFitter(NamedTuple):
    spec: Specification  # what its paths report as their specification
    mixture: Mixture | None = None  # if given, it is fitted in place of the spec's term

    def using(self, **numbers: AnyArray) -> "PathFitter":
        assert self.mixture is not None
        return self._replace(mixture=self.mixture._replace(**numbers))

    def path(
        self,
        data: Data,
        lams: AnyArray | None = None,
        start: AnyArray | None = None,
        max_support: Scalar = np.inf,
        tol: float = 0.0,
    ) -> Path:
        """The path on the default grid, or at these decreasing lams.

        The last lam is repeated to fill a grid of `NUM_LAMS`. The path stops at the first fit with
        over `max_support` non-zero coefficients. A `tol` above the solver's own replaces it.
        """
        lams = np.full(1, np.nan) if lams is None else lams
        lams = lams[np.minimum(np.arange(NUM_LAMS), len(lams) - 1)]
        start = np.zeros(data.X.shape[1]) if start is None else start
        if Trait.REDESCENDING in self.spec.loss.traits:  # such an estimator is defined by its start
            start = None
        spec = self.spec
        if self.mixture is not None:
            spec = spec._replace(penalty=with_term(spec.penalty, self.mixture))
        path = run_path(
            data,
            spec,
            lams,
            start,
            None,
            max_support,
            # Under a smooth loss an exact fit costs little more.
            None if Trait.GRADIENT in spec.loss.traits else tol,
            num_lams=NUM_LAMS,
            positive_weights=has_positive_weights(self.spec.penalty),
            first_scope=first_scope(data, spec.loss),
        )
        penalty = path.penalty if self.mixture is None else self.spec.penalty
        return path._replace(_spec=self.spec, penalty=penalty)
