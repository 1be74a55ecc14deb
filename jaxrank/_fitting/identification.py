"""What a fit is exact about, yet the data cannot tell: say so, lest it be taken at its word."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import is_traced
from jaxrank._base.warnings import warn
from jaxrank._compiling.precision import run
from jaxrank._fitting.results import Fit, Result
from jaxrank._fitting.support import gather
from jaxrank._input.data import Data, refuse_large_counts
from jaxrank._numerics.elementary import noticeable, resolution
from jaxrank._numerics.linalg import null_projector, weighted_gram
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem, problem_of

NO_EVENTS = (
    "columns {} set apart rows with no events, or outnumber the events. Censoring then only bounds "
    "their effects, so do not trust the estimates: merge or drop such a group, or add a ridge"
)
NO_MEDIAN = (
    "censoring hides the median: the residuals' Kaplan-Meier curve never falls to a half, so the "
    "intercept and the predictions are only lower bounds. The slopes are not affected"
)
EXPOSURES = (
    "the weights are not whole numbers, and may be exposures, which a likelihood does not take "
    "them for. For exposures, fit the counts with offset=log(exposure); for survey weights, pass "
    'weight_kind="relative"'
)
REPEATED = (
    "the weights are whole numbers, and as repeated rows that each have this y they would "
    "understate the spread of rates or shares. For exposures or trials, pass "
    'weight_kind="relative"; for repeated rows, weight_kind="counts"'
)


def require_weight_kind(result: Result, y: Any, empirical: bool = False) -> None:
    """For what depends on the sample size: refuse to guess it, where a guess could be far off.

    `empirical` is for what measures the spread between rows, and does not take it from the model.
    """
    if result._sample_weight is None or result._counts is not None:
        return
    if is_traced((result._sample_weight, y)):
        return
    weights = np.asarray(result._sample_weight)
    y = np.asarray(y, float)
    is_likelihood = Trait.LIKELIHOOD in result.loss.traits
    if is_likelihood and np.any(weights % 1) and not np.isin(y, [0, 1]).all():
        raise ValueError(EXPOSURES)
    if not is_likelihood or not np.any(y % 1):
        refuse_large_counts(weights)
    elif empirical and weights.max() > 1:  # otherwise trials and repeated rows give one answer
        raise ValueError(REPEATED)


def undetermined(problem: Problem, design: Array, among: Array) -> Array:
    """The projection on the combinations of the standardised columns that no event determines."""

    def null_space(weights: Array) -> Array:
        centred = design - (weights @ design / weights.sum())[None, :]
        return null_projector(weighted_gram(centred, weights / weights.sum()), among)

    events = problem.row_weights * problem.loss._events
    return null_space(events) - null_space(problem.row_weights)


def hides_median(problem: Problem, residuals: Array) -> Array:
    survivors = problem.loss._location_equation(residuals - residuals.max(), problem.row_weights)
    return survivors > resolution(residuals)


def _hidden(data: Data, fit: Fit) -> tuple[Array, Array]:
    problem = problem_of(data, fit.loss, False)[0]
    used = (fit._penalised_coef != 0) & (fit.penalty.majorant(fit._penalised_coef).ridge == 0)
    columns, _, design = gather(problem, used, problem.max_active)
    flat = jnp.diag(undetermined(problem, design, used[columns])) > noticeable(design)
    no_median = hides_median(problem, problem.residuals(fit.coef)) & fit._spec.fit_intercept
    return jnp.zeros_like(used).at[columns].set(flat), no_median


def warn_if_hidden(fit: Fit, data: Data, names: Any) -> None:
    if fit.loss._events is None or is_traced((fit, data)) or not fit.converged:
        return
    flat, no_median = run(_hidden, data, fit._named(None))
    if is_traced(flat):
        return
    if np.any(flat):
        warn(NO_EVENTS.format(list_columns(flat, names)), UserWarning)
    if no_median:
        warn(NO_MEDIAN, UserWarning)


def list_columns(marks: Any, names: Any) -> list[Any]:
    return list(dict.fromkeys(int(j) if names is None else names[j] for j in np.flatnonzero(marks)))


def warn_if_mostly_tied(fit: Fit, data: Data) -> None:
    """A robust loss takes the majority for the model, and all other rows for outliers."""
    if Trait.ROBUST not in fit.loss.traits or is_traced((fit, data)):
        return
    weights = np.ones(len(data.y)) if data.sample_weight is None else np.asarray(data.sample_weight)
    values, places = np.unique(np.asarray(data.less_offset(data.y)), return_inverse=True)
    shares = np.bincount(places, weights) / weights.sum()
    if not 0.5 < shares.max() < 1:
        return
    # A fit that reaches the rarer values, as that of a tail quantile may, is no victim of the ties.
    fitted = jax.device_get(data.X) @ np.asarray(fit.coef) + np.asarray(fit.intercept)
    mode = values[shares.argmax()]
    real = weights > 0
    reach = np.average(np.abs(fitted[real] - mode), weights=weights[real])
    if reach < shares @ np.abs(values - mode) / 2:
        warn(
            f"{shares.max():.0%} of y is one value, and a robust loss takes the other rows for "
            "outliers, so it may miss their effects. Use least squares for the mean, a Quantile "
            "beyond the ties, or model the other rows apart",
            UserWarning,
        )
