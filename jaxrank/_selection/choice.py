"""Choosing a fit from a path by a criterion."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.compiler import runs_once
from jaxrank._base.data import Data
from jaxrank._base.numerics import resolution, roundoff
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._base.warnings import warn
from jaxrank._fitting.entry import run_on, warn_of_choice
from jaxrank._fitting.results import Fit, GridEdgeWarning, Path, Status, residuals_of
from jaxrank._selection.auto import auto
from jaxrank._selection.cross_validation import FROM_FOLDS, cv, cv_1se, validate
from jaxrank._selection.information import aic, bic, ebic, gcv, scale_bic
from jaxrank.solvers._frame.problem import problem_of

Criterion: TypeAlias = str | Callable[[Path, Any, Any], Numeric]

SIGNAL = 1.5  # standard errors beyond the steepest gradient that noise is expected to have

CRITERIA: dict[str, Callable[..., Numeric]] = {
    rule.__name__: rule for rule in (aic, auto, bic, cv, cv_1se, ebic, gcv, scale_bic)
}


class Choice(NamedTuple):
    fit: Fit
    path: Path | None = None
    scores: Numeric = None
    score_errors: Numeric = None
    caveat: str = ""  # why a better fit may lie beyond the grid
    # If some of the path's fits are rough: what gives the path and its scores, all exact.
    completion: Callable[[], tuple[Path, Numeric]] | None = None

    def announced(self) -> "Choice":
        if self.caveat:
            warn(self.caveat, GridEdgeWarning)
        return self


def read_criterion(criterion: Criterion) -> Callable[[Path, Any, Any], Numeric]:
    if callable(criterion):
        return criterion
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise ValueError(
            f"criterion must be a function or one of {list(CRITERIA)}, not {criterion!r}"
        )
    return CRITERIA[criterion]


def select(path: Path, X: Any, y: Any, criterion: Criterion = "bic") -> Fit:
    """The fit with the lowest score, and of equal ones that with the largest lam.

    A choice at an edge of the grid, beyond which a better fit may lie, sets `at_edge`, and warns
    outside a JAX transform. A choice by cross-validation takes on any failure of the folds' fits.

    Args:
        path: The fits to choose from. Its sample weights apply.
        X: The design that it was fitted to.
        y: The response.
        criterion: The name of a function in `jaxrank.criteria`, or any function of
            `(path, X, y)` that returns a score for each lam.

    Examples:
        >>> import numpy as np
        >>> import jaxrank
        >>> X = np.random.default_rng(0).normal(size=(100, 8))
        >>> y = 3 * X[:, 0] + np.random.default_rng(1).standard_t(3, 100)
        >>> path = jaxrank.fit_path(X, y, jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
        >>> print(np.flatnonzero(jaxrank.select(path, X, y, "auto").coef))
        [0]
    """
    if not isinstance(path, Path):
        raise TypeError(f"select needs a Path, not {type(path).__name__}")
    best = choose_fit(path, X, y, criterion).announced().fit
    if X is not None and y is not None and not is_traced(best):
        warn_of_choice(best, path._data(X, y), path._names)
    return best


def choose_fit(path: Path, X: Any, y: Any, criterion: Criterion) -> Choice:
    rule = read_criterion(criterion)
    plain, options = (rule.func, rule.keywords) if isinstance(rule, partial) else (rule, {})
    if not any(plain is known for known in FROM_FOLDS):
        return choose_lowest(path, X, y, rule(path, X, y))
    folds = validate(path, X, y, **options)
    choice = choose_lowest(path, X, y, FROM_FOLDS[plain](folds))
    fit = choice.fit._resting_on(folds.status)
    return choice._replace(fit=fit, scores=folds.mean, score_errors=folds.standard_error)


def choose_lowest(path: Path, X: Any, y: Any, given: Numeric) -> Choice:
    if np.shape(given) != path.gap.shape or path.gap.ndim != 1:
        raise ValueError(f"the criterion must give {len(path)} scores, not shape {np.shape(given)}")
    xp: Any = jnp if is_traced((given, path)) else np
    scores, lams = 1.0 * xp.asarray(given), xp.asarray(path.lams).reshape(len(path), -1)
    usable = ~xp.isnan(scores) & (scores < xp.inf)
    if xp is np and not usable.any():
        raise ValueError("the criterion is NaN or infinite at every lam")
    scores = xp.where(usable, scores, np.finfo(scores.dtype).max / 2)
    # Fits on a plateau differ by rounding alone, which must not decide between them.
    margin = roundoff(scores) * xp.abs(scores.min())
    index = xp.argmax(xp.where(scores <= scores.min() + margin, lams.sum(axis=1), -1))

    lam, best = lams[index], path[index]
    lowest, highest = xp.where(usable[:, None], lams, xp.inf).min(axis=0), lams.max(axis=0)
    empty = xp.all(xp.asarray(best._slopes) == 0)
    edges = ((lam == lowest) & (lam > 0)) | (lam == highest)
    at_edge = xp.any(edges & (lams.min(axis=0) < highest)) & ~empty
    caveat = ""
    if xp is np and at_edge:
        caveat = f"the chosen lam, {lam.squeeze()}, is at an edge of the usable grid"
    # On a plateau that runs to the floor, the choice is the floor's model under a larger lam.
    last = xp.argmin(lams.sum(axis=1))
    kept = xp.asarray(path._slopes) != 0
    as_floor = xp.all(kept[index] == kept[last]) & ~xp.all(kept[last]) & (lams[last].sum() > 0)
    as_floor &= ~at_edge & xp.any(lams.min(axis=0) < highest)
    if xp is np and as_floor and isinstance(X, np.ndarray):  # which may spare a compilation
        as_floor = np.any(X[:, ~kept[last]])
    if X is not None and y is not None and (xp is jnp or as_floor):
        cut_short = as_floor & xp.asarray(run_on(_leaves_signal, path[last], X, y))
        if xp is np and cut_short:
            caveat = (
                f"the grid's lower edge, {lams[last].squeeze()}, still keeps out a column that is "
                "well above the noise; use a smaller min_ratio or smaller lams"
            )
        at_edge |= cut_short
    unscored = ~usable.any() & (best.status == Status.CONVERGED.value)
    status = xp.where(unscored, np.int32(Status.NUMERICAL_FAILURE), best.status)
    return Choice(best._replace(at_edge=at_edge, status=status), path, given, None, caveat)


@runs_once
def _leaves_signal(data: Data, fit: Fit) -> Array:
    """Whether the penalty holds a column at zero against a gradient that noise cannot explain."""
    data, fit = lax.stop_gradient((data, fit))
    problem, p = problem_of(data, fit.loss, fit._recipe.fit_intercept)[0], len(fit.coef)
    majorant = fit.penalty.majorant(fit._slopes)
    residuals = residuals_of(data, fit.loss, fit.coef, fit.intercept)
    score = problem.loss.score(residuals, problem.weights)
    held = jnp.minimum(jnp.abs(problem.neg_gradient(score)[:p]), majorant.threshold)
    held = jnp.where((fit._slopes == 0) & ~majorant.excluded, held / problem.column_scale[:p], 0)
    noise = jnp.sqrt(problem.row_weights @ score**2 / data.sample_size)
    columns = jnp.sum(~problem.empty[:p], dtype=noise.dtype)
    bar = noise * (jnp.sqrt(2 * jnp.log(columns)) + SIGNAL)
    return held.max() > bar + resolution(noise) * problem.score_scale
