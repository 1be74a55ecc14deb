"""The one compiled program of a search. Its paths, folds and penalties differ only in numbers."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrank._base import progress
from jaxrank._base.data import Data
from jaxrank._base.precision import run
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.entry import first_scope, report
from jaxrank._fitting.grid import has_positive_weights
from jaxrank._fitting.paths import compute_path
from jaxrank._fitting.results import Path, Recipe
from jaxrank.losses import Trait
from jaxrank.penalties import SCAD, Penalty
from jaxrank.penalties._folded import Folded
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers import LLA
from jaxrank.solvers._polyalgorithm import SearchSolver

NUM_LAMS = 50
# A gap of this over the root of n leaves a fit about a tenth of a standard error off.
ROUGHNESS, ROUGHEST = 0.5, 0.03


class Effort(enum.Enum):
    EXACT = enum.auto()
    ROUGH = enum.auto()  # to a loose gap, for a criterion or for SCAD in a fold
    UNCERTIFIED = enum.auto()  # a few steps and no certificate, for the lasso or ridge in a fold


class ScadOrRidge(SCAD):
    """SCAD, the lasso or ridge, on columns of these `scales`. SCAD with a huge `a` is the lasso."""

    is_ridge: Numeric = 0.0
    scales: Numeric = 1.0

    def _elementwise(self, coef: Array) -> Array:
        sparse = (1 - self.is_ridge) * self.scales * super()._elementwise(coef)
        return sparse + self.majorant(coef).ridge * coef**2 / 2

    def majorant(self, coef: Array) -> Majorant:
        tangent, ridge = super().majorant(coef), self.is_ridge * self.lam * self.scales**2
        ridge *= self._factors(coef)[0]
        l1 = (1 - self.is_ridge) * self.scales * tangent.l1
        return tangent._replace(l1=l1, l2=ridge, l2_may_vanish=True)


def with_term(recipe: Recipe, term: Penalty) -> Recipe:
    """The recipe with this term in place of its lasso or concave one, in any groups and bounds."""
    penalty = jax.tree.map(
        lambda part: term._with(weights=part.weights) if isinstance(part, Folded) else part,
        recipe.penalty,
        is_leaf=lambda part: isinstance(part, Folded),
    )
    return recipe._replace(penalty=penalty)


class PathFitter(NamedTuple):
    recipe: Recipe
    computed: Any = None  # a `ScadOrRidge` that is fitted in place of the recipe's term
    named: Penalty | None = None  # the term that this stands for, if not the recipe's

    def using(self, **numbers: Numeric) -> "PathFitter":
        return self._replace(computed=self.computed._replace(**numbers))

    def path(
        self,
        data: Data,
        lams: Numeric = None,
        start: Numeric = None,
        effort: Effort = Effort.EXACT,
        most_slopes: float = np.inf,
    ) -> Path:
        """The default path, or that at these falling lams, the last repeated to fill the grid."""
        lams = np.full(1, np.nan) if lams is None else lams
        lams = lams[np.minimum(np.arange(NUM_LAMS), len(lams) - 1)]
        start = np.zeros(data.X.shape[1]) if start is None else start
        if Trait.REDESCENDING in self.recipe.loss.traits:  # whose start is part of its definition
            start = None
        if effort is Effort.ROUGH and Trait.GRADIENT in self.recipe.loss.traits:
            effort = Effort.EXACT  # which costs little more, and such a loss may be tiny
        recipe = self.recipe if self.computed is None else with_term(self.recipe, self.computed)
        recipe = recipe._replace(solver=_solver(recipe.solver, data, effort))
        settings: dict[str, Any] = {"num_lams": NUM_LAMS, "ticks": progress.is_verbose()}
        settings["positive_weights"] = has_positive_weights(recipe.penalty)
        settings["first_scope"] = first_scope(data, recipe.loss)
        path = run(compute_path, data, recipe, lams, start, None, float(most_slopes), **settings)
        asked = self.recipe if self.named is None else with_term(self.recipe, self.named)
        return path._replace(_recipe=asked, penalty=(asked if self.computed else path).penalty)

    def default_path(self, data: Data) -> Path:
        with progress.bar("path", NUM_LAMS):
            path = self.path(data)
        report(path, data)
        return path


def _solver(given: Any, data: Data, effort: Effort) -> Any:
    """A user's own solver is kept, and is always exact."""
    n = len(data.y) if data.counts is None else data.counts.sum()
    roughness = (effort is not Effort.EXACT) / (ROUGHEST**-2 + n / ROUGHNESS**2) ** 0.5
    solver = SearchSolver(roughness=roughness, certifies=float(effort is not Effort.UNCERTIFIED))
    if isinstance(given, LLA):
        return given._replace(solver=given.solver or solver)
    return given or solver
