"""How the estimator finds its lam and its fit, on data that are ready for the core."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxrank._base.inputs import Data
from jaxrank._fitting.entry import fit, fit_path
from jaxrank._fitting.results import Fit, Path, Recipe
from jaxrank._selection.choice import read_criterion, select
from jaxrank._selection.cross_validation import cross_validate, within_one_error
from jaxrank._selection.tuning_free import tuning_free_lam
from jaxrank.losses._base import Trait
from jaxrank.penalties import L1
from jaxrank.penalties._folded import Folded
from jaxrank.solvers import LLA

TUNING_FREE = "tuning_free"
NOISE_RATIO = 1.1  # times sqrt(log p / n): by there a wide rank or LAD path is fitting noise


class Search(NamedTuple):
    fit: Fit
    path: Path | None = None
    scores: np.ndarray | None = None
    score_errors: np.ndarray | None = None
    scale: float = 1.0


def search(
    data: Data, judged_y: np.ndarray, recipe: Recipe, lam: Any, folds: Any, seed: int
) -> Search:
    """Fit to `data`, and let any criterion judge the fits by `judged_y`."""
    X, y, weights = data
    loss, penalty, solver = recipe.loss, recipe.penalty, recipe.solver
    options: dict[str, Any] = {"sample_weight": weights, "fit_intercept": recipe.fit_intercept}
    if isinstance(lam, Real) or not penalty._unset._terms:
        filled = penalty._fill(np.float64(lam if isinstance(lam, Real) else 0))
        return Search(fit(X, y, loss, filled, solver=solver, **options))

    lasso = None
    if lam == TUNING_FREE:
        term = penalty._terms[0]
        if penalty is not term or not isinstance(term, Folded) or term.weights is not None:
            raise ValueError("the tuning-free rule needs one unweighted lasso or concave penalty")
        pivotal = np.asarray(tuning_free_lam(X, loss, seed=seed, **options))
        if penalty._is_convex:
            return Search(fit(X, y, loss, penalty._fill(pivotal), solver=solver, **options))
        inner = solver.solver if isinstance(solver, LLA) else solver
        lasso = fit(X, y, loss, L1(pivotal), solver=inner, **options)
        solver, lam = LLA(inner, steps=1, start=lasso.coef), "ebic"

    n = weights.sum() if np.all(weights % 1 == 0) else np.count_nonzero(weights)
    # Only for these does the top of the grid say where noise begins; a ridge's lies far above.
    selects = isinstance(penalty, Folded) and Trait.PIECEWISE_LINEAR in loss._traits
    if selects and X.shape[1] >= n > 2:
        options["min_ratio"] = min(NOISE_RATIO * np.sqrt(np.log(X.shape[1]) / n), 0.35)
    path = fit_path(X, y, loss, penalty, solver=solver, **options)

    errors = None
    if lam in ("cv", "cv_1se"):
        validation = cross_validate(path, X, judged_y, folds=folds, seed=seed)
        curve, errors = np.asarray(validation.mean), np.asarray(validation.standard_error)
        scores = curve if lam == "cv" else within_one_error(validation)
    else:
        scores = curve = np.asarray(read_criterion(lam)(path, X, judged_y))
    best = select(path, X, judged_y, lambda *_: scores)
    return Search(best if lasso is None else best._resting_on(lasso), path, curve, errors)
