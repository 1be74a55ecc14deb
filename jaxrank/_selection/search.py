"""From data and a rule for lam to a fit."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxrank._base.data import Data
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.entry import fit_to, run_on
from jaxrank._fitting.results import Fit, Recipe
from jaxrank._selection.choice import CRITERIA, Choice, choose_fit
from jaxrank._selection.cross_validation import FROM_FOLDS
from jaxrank._selection.fitter import PathFitter, with_term
from jaxrank._selection.rough import refine, rough_path
from jaxrank._selection.tuning_free import tuning_free_lam
from jaxrank._selection.winsorising import winsorise
from jaxrank.penalties import L1, Grouped, Penalty
from jaxrank.penalties._folded import Folded
from jaxrank.solvers import LLA

TUNING_FREE = "tuning_free"


def search(data: Data, recipe: Recipe, rule: Any, seed: Numeric = 0, **cv_options: Any) -> Choice:
    """Fill the unset lams by a number, a criterion or the tuning-free rule.

    A criterion judges by the winsorised response.
    """
    penalty = recipe.penalty
    if isinstance(rule, Real) or not penalty._unset._terms:
        filled = penalty._fill(np.float64(rule if isinstance(rule, Real) else 0))
        return Choice(fit_to(data, recipe._replace(penalty=filled)))

    lasso = None
    if rule == TUNING_FREE:
        if not _is_folded(penalty) or penalty._terms[0].weights is not None or penalty._needs_pilot:
            raise ValueError("the tuning-free rule needs one unweighted lasso or concave penalty")
        lasso, recipe = tuning_free_start(data, recipe, seed)
        if penalty.convex:
            return Choice(lasso)
        rule = "ebic"

    fitter = PathFitter(recipe)
    if rule == "auto":
        return refine(data, fitter, rough_path(data, fitter))
    path = fitter.default_path(data)
    if isinstance(rule, str) and CRITERIA[rule] in FROM_FOLDS:
        rule = partial(CRITERIA[rule], seed=seed, refit=fitter.path, **cv_options)
    elif isinstance(rule, partial) and any(rule.func is known for known in FROM_FOLDS):
        rule = partial(rule.func, **{"groups": cv_options.get("groups")} | rule.keywords)
    judged = run_on(winsorise, path, data.X, data.y)
    choice = choose_fit(path, data.X, judged, rule)
    return choice if lasso is None else choice._replace(fit=choice.fit._resting_on(lasso.status))


def tuning_free_start(data: Data, recipe: Recipe, seed: Numeric) -> tuple[Fit, Recipe]:
    """The lasso at the tuning-free lam, and the recipe for one LLA step from it."""
    options = {"sample_weight": data.sample_weight, "fit_intercept": recipe.fit_intercept}
    lam = tuning_free_lam(data.X, recipe.loss, seed=seed, **options)
    inner = recipe.solver.solver if isinstance(recipe.solver, LLA) else recipe.solver
    lasso = fit_to(data, with_term(recipe, L1(lam))._replace(solver=inner))
    return lasso, recipe._replace(solver=LLA(inner, steps=1, start=lasso._slopes))


def _is_folded(penalty: Penalty) -> bool:
    """Whether it is one lasso or concave penalty, grouped or not, with any bounds."""
    terms = [term.penalty if isinstance(term, Grouped) else term for term in penalty._terms]
    return [isinstance(term, Folded) for term in terms] == [True]
