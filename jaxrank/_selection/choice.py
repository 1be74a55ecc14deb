"""Choosing a fit from a path by a criterion."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, abridged, is_traced, numpy_for
from jaxrank._base.warnings import warn
from jaxrank._compiling.compiler import runs_once
from jaxrank._fitting.entry import read_fitted, run_on
from jaxrank._fitting.reporting import report_choice
from jaxrank._fitting.results import Fit, GridEdgeWarning, Path, Status, residuals_of
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.frames import as_frame, native
from jaxrank._input.options import require_flag
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import resolution, roundoff
from jaxrank._selection.auto import auto, gmdl
from jaxrank._selection.cross_validation import FROM_FOLDS, cv, cv_1se, validate, within_one_error
from jaxrank._selection.information import aic, bic, ebic, gcv, information, scale_bic
from jaxrank._selection.winsorising import winsorised
from jaxrank.solvers._interface import problem_of

Criterion: TypeAlias = str | Callable[[Path, Any, Any], AnyArray]

SIGNAL = 1.5  # standard errors beyond the steepest gradient that noise is expected to have

CRITERIA: dict[str, Callable[..., AnyArray]] = {
    rule.__name__: rule for rule in (aic, auto, bic, cv, cv_1se, ebic, gcv, scale_bic)
}


class Choice(NamedTuple):
    """A chosen fit and how it was chosen. If lam was given, there is only the fit."""

    fit: Fit
    path: Path | None = None
    scores: AnyArray | None = None  # the criterion's value at each lam
    score_errors: AnyArray | None = None
    place: AnyArray | None = None  # of the fit, on the path
    keeps_out_signal: AnyArray | bool = False  # whether the last lam holds a real effect at zero
    response: AnyArray | None = None  # what the criterion saw, after any winsorising

    def announced(self) -> "Choice":
        """The same choice, after a warning if it lies at an edge of the grid."""
        if self.path is None or is_traced(self) or not self.fit.at_edge:
            return self
        lams = np.asarray(self.path.lams).reshape(len(self.path), -1)
        caveat = f"the chosen lam, {lams[self.place].squeeze()}, is at an edge of the usable grid"
        if self.keeps_out_signal:
            caveat = (
                f"the grid's lower edge, {lams.min(axis=0).squeeze()}, still keeps out a column "
                "that is well above the noise; use a smaller min_ratio or smaller lams"
            )
        warn(caveat, GridEdgeWarning)
        return self


def read_criterion(criterion: Criterion) -> Callable[..., AnyArray]:
    if callable(criterion):
        return criterion
    if not isinstance(criterion, str) or criterion not in CRITERIA:
        raise ValueError(
            f"criterion must be a function or one of {list(CRITERIA)}, not {abridged(criterion)}"
        )
    return CRITERIA[criterion]


def select(
    path: Path,
    X: MatrixLike,
    y: VectorLike,
    criterion: Criterion = "auto",
    *,
    winsorise: bool = True,
) -> Fit:
    """The fit at which a criterion is lowest. A tie goes to the largest lam.

    If that fit is at an edge of the grid, a better one may lie beyond. It then has `at_edge` set,
    and there is a warning outside a JAX transform. After cross-validation, the fit's `status`
    also reports any failure of the fits to the folds.

    Args:
        path: The fits to choose from. Its sample weights apply.
        X: The design that it was fitted to.
        y: The response.
        criterion: The name of a function in `jaxrank.criteria`, or any function of
            `(path, X, y)` that returns one value for each lam.
        winsorise: Whether, under a robust loss, the criterion sees outlying responses pulled in to
            ten scales from the path's fits. Left as they are, they inflate the loss of every fit
            alike, and the empty model wins. `False` gives a criterion's published formula.

    Examples:
        >>> import numpy as np
        >>> import jaxrank
        >>> X = np.random.default_rng(0).normal(size=(100, 8))
        >>> y = 3 * X[:, 0] + np.random.default_rng(1).standard_t(3, 100)
        >>> path = jaxrank.fit_path(X, y, jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
        >>> print(np.flatnonzero(jaxrank.select(path, X, y).coef))
        [0]
    """
    if not isinstance(path, Path):
        raise TypeError(f"select needs a Path, not {type(path).__name__}")
    require_flag(winsorise, "winsorise")
    if X is None or y is None:  # which a user's own criterion may not need
        return choose_lowest(path, None, read_criterion(criterion)(path, X, y)).announced().fit
    X = as_frame(X)
    data = read_fitted(path, X, y)
    best = choose_fit(path, data, X, criterion, winsorise).announced().fit
    report_choice(best, data)
    return best


def choose_fit(
    path: Path, data: Data, X: MatrixLike, criterion: Criterion, winsorise: bool = True
) -> Choice:
    """`X` is the design as it was passed, for a user's own criterion or splitter."""
    rule = read_criterion(criterion)
    if winsorise:
        data = winsorised(data, path)
    function = rule.func if isinstance(rule, partial) else rule
    if function in FROM_FOLDS:
        folds = validate(path, data, X, **(rule.keywords if isinstance(rule, partial) else {}))
        values = within_one_error(folds) if function is cv_1se else folds.mean
        choice = choose_lowest(path, data, values)
        fit = choice.fit._resting_on(folds.status)
        return choice._replace(fit=fit, scores=folds.mean, score_errors=folds.standard_error)
    if rule is auto:
        values = gmdl(data, path)
    elif rule in CRITERIA.values():
        values = information(data, path, rule.__name__)
    else:
        values = rule(path, native(X), data.y)
    return choose_lowest(path, data, values)._replace(response=data.y)


def choose_lowest(path: Path, data: Data | None, given: AnyArray) -> Choice:
    """The fit with the lowest of the `given` values of a criterion."""
    if np.shape(given) != path.gap.shape or path.gap.ndim != 1:
        raise ValueError(f"the criterion must give {len(path)} scores, not shape {np.shape(given)}")
    xp = numpy_for((given, path))
    values = 1.0 * xp.asarray(given)
    lams = xp.asarray(path.lams).reshape(len(path), -1)
    usable = values < xp.inf  # which NaN is not
    if xp is np and not usable.any():
        raise ValueError("the criterion is NaN or infinite at every lam")
    values = xp.where(usable, values, np.finfo(values.dtype).max / 2)
    # Fits on a plateau differ by rounding alone, which must not decide between them.
    is_lowest = values <= values.min() + roundoff(values) * xp.abs(values.min())
    index = xp.argmax(xp.where(is_lowest, lams.sum(axis=1), -1))
    best = path[index]

    # Nothing lies beyond a lam of zero or the empty model, and a constant lam has no edge.
    lam = lams[index]
    supports = xp.asarray(path._penalised_coef) != 0
    lowest = xp.where(usable[:, None], lams, xp.inf).min(axis=0)
    highest = lams.max(axis=0)
    varies = lams.min(axis=0) < highest
    on_edge = ((lam == lowest) & (lam > 0)) | (lam == highest)
    at_edge = xp.any(on_edge & varies) & supports[index].any()

    # A choice with the support of the smallest lam may be on a plateau that the grid cuts short.
    last = xp.argmin(lams.sum(axis=1))
    like_last = xp.all(supports[index] == supports[last]) & ~supports[last].all()
    like_last &= (lams[last].sum() > 0) & ~at_edge & varies.any()
    if xp is np and like_last and data and isinstance(data.X, np.ndarray):
        like_last = np.any(data.X[:, ~supports[last]])  # columns of zeros need no compiled check
    keeps_out = xp.asarray(False)
    if data and (xp is jnp or like_last):
        keeps_out = like_last & xp.asarray(run_on(_leaves_signal, data, path[last]))

    failed = ~usable.any() & best.converged
    status = xp.where(failed, np.int32(Status.NUMERICAL_FAILURE), best.status)
    best = best._replace(at_edge=at_edge | keeps_out, status=status)
    levelled = xp.where(is_lowest & usable, values.min(), xp.asarray(given))
    return Choice(best, path, levelled, place=index, keeps_out_signal=keeps_out)


@runs_once
def _leaves_signal(data: Data, fit: Fit) -> Array:
    """Whether the penalty holds a column at zero against a gradient that noise cannot explain.

    Along a standardised column of noise, the gradient has the standard error
    `rms(subgradient) / sqrt(n)`. The largest of `p` such is about `sqrt(2 log(p))` times that.
    """
    data, fit = lax.stop_gradient((data, fit))
    problem = problem_of(data, fit.loss, fit._spec.fit_intercept)[0]
    p = len(fit.coef)
    majorant = fit.penalty.majorant(fit._penalised_coef)
    residuals = residuals_of(data, fit.loss, fit.coef, fit.intercept)
    subgradient = problem.loss.score(residuals, problem.weights)
    held = jnp.minimum(jnp.abs(problem.neg_gradient(subgradient)[:p]), majorant.threshold)
    held = jnp.where(
        (fit._penalised_coef == 0) & ~majorant.excluded, held / problem.column_scale[:p], 0
    )
    noise = jnp.sqrt(problem.row_weights @ subgradient**2 / data.sample_size)
    columns = jnp.sum(~problem.empty[:p], dtype=noise.dtype)
    threshold = noise * (jnp.sqrt(2 * jnp.log(columns)) + SIGNAL)
    return held.max() > threshold + resolution(noise) * problem.score_scale
