"""From a result's flags to errors and warnings.

The compiled code never raises. It returns a status, and outside a JAX transform these functions
put that into words. Inside one they do nothing, and the user reads the status.
"""

from collections.abc import Sequence
from contextvars import ContextVar

import jax
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._base.warnings import warn
from jaxrank._compiling.precision import run
from jaxrank._fitting.identification import hidden_by_censoring
from jaxrank._fitting.results import ConvergenceWarning, Fit, Result, Status
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import resolution
from jaxrank._numerics.order import NORMAL_MAD
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import Linear

# The estimator puts scikit-learn's own category here for the length of its fit.
CONVERGENCE_CATEGORY = ContextVar[type[Warning]]("category", default=ConvergenceWarning)

NO_EVENTS = (
    "columns {} set apart rows with no events, or outnumber the events. Censoring then only bounds "
    "their effects, so do not trust the estimates: merge or drop such a group, or add a ridge"
)
NO_MEDIAN = (
    "censoring hides the median: the residuals' Kaplan-Meier curve never falls to a half, so the "
    "intercept and the predictions are only lower bounds. The coefficients are not affected"
)
OFF_CENTRE = 5  # standard errors of a median, and at least one scale of the residuals
UNCENTRED = (
    "the residuals are far off centre, so predictions are too. A pairwise loss cannot see a "
    "shift, and no columns span the constant: use fit_intercept=True, or add a column of ones"
)


def report(result: Result, data: Data) -> None:
    """All that must be said of a new fit or path."""
    report_status(result, data)
    if is_off_centre(result, data):  # its coefficients are sound, and may be all that is wanted
        warn(UNCENTRED, UserWarning)
    if isinstance(result, Fit):
        _warn_if_hidden(result, data)


def report_choice(fit: Fit, data: Data) -> None:
    """What is left to say of a fit that a rule chose from a path, whose user has seen no other."""
    _warn_if_hidden(fit, data)
    _warn_if_mostly_tied(fit, data)


def report_status(result: Result, data: Data) -> None:
    if is_traced(result.status):
        return
    refuse_invalid(result, data)
    status = np.asarray(result.status)
    advice = ""
    if Status.SEPARATION in status and result._spec.fit_intercept and not is_traced(data):
        y = np.asarray(data.y, float)[np.asarray(data.weights) > 0]
        if np.ptp(y) == 0:
            advice = f": y is {y[0]:g} in every row, so the best intercept is infinite"
    warn_if_unconverged(status, advice=advice)


def refuse_invalid(result: Result, data: Data) -> None:
    """Name the input for which a fit has the status `INVALID_INPUT`."""
    if is_traced(result.status) or Status.INVALID_INPUT not in np.asarray(result.status):
        return
    for row in np.flatnonzero(~np.asarray(run(_in_range, data, result._spec.loss))):
        loss = getattr(result.loss, "loss", result.loss)
        raise ValueError(
            f"y is {data.y[row]:g} in row {row}, but for {type(loss).__name__} it must be "
            f"{loss._range}"
        )
    if any(isinstance(part, Linear) and part._bounds for part in result.penalty._acting):
        raise ValueError(
            "the constraints are infeasible: no coefficients meet all of the penalty's linear "
            "constraints and bounds"
        )
    raise ValueError(
        "the loss, penalty or solver has a number out of its range, or the penalty allows no "
        "coefficients: its bounds do not overlap, or an excluded column's bounds do not hold zero"
    )


def _in_range(data: Data, loss: Loss) -> Array:
    return loss._in_range(data.y)


def warn_if_unconverged(status: AnyArray, what: str = "fits", advice: str = "") -> None:
    if is_traced(status) or not np.any(status := np.asarray(jax.device_get(status))):
        return
    worst = Status(int(status.max()))
    which = "the fit" if status.size == 1 else f"{np.count_nonzero(status)} of {status.size} {what}"
    advice = advice or {
        Status.MAX_ITER: "; see `gap`, or give the solver a larger max_iter",
        Status.SEPARATION: (
            ": the likelihood has no maximum, as the rows hold one class or some columns separate "
            "the responses. Drop such columns, or add a lasso or ridge penalty on them"
        ),
    }.get(worst, "")
    warn(f"{which} did not converge ({worst.name}){advice}", CONVERGENCE_CATEGORY.get())


def _warn_if_hidden(fit: Fit, data: Data) -> None:
    if fit.loss._events is None or is_traced((fit, data)) or not fit.converged:
        return
    flat, no_median = run(hidden_by_censoring, data, fit._named(None))
    if is_traced(flat):
        return
    if np.any(flat):
        warn(NO_EVENTS.format(list_columns(flat, fit._names)), UserWarning)
    if no_median:
        warn(NO_MEDIAN, UserWarning)


def list_columns(marks: AnyArray, names: Sequence[object] | None) -> list[object]:
    return list(
        dict.fromkeys(j if names is None else names[j] for j in np.flatnonzero(marks).tolist())
    )


def _warn_if_mostly_tied(fit: Fit, data: Data) -> None:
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


def is_off_centre(result: Result, data: Data) -> bool:
    """Whether nothing could stand in for the intercept, and every fit is far off centre."""
    blind = Trait.PAIRWISE in result.loss.traits and not result._spec.fit_intercept
    if not blind or is_traced((result, data)) or np.any(result._shift):
        return False
    X = np.asarray(data.X, float)
    y = np.asarray(data.less_offset(data.y), float)
    rows = slice(None) if data.sample_weight is None else np.asarray(data.sample_weight) > 0
    for coef in np.atleast_2d(result.coef)[::-1]:
        residuals = (y - X @ coef)[rows]
        centre = np.median(residuals)
        scale = np.median(np.abs(residuals - centre)) / NORMAL_MAD or residuals.std()
        noise = resolution(result.coef) * np.abs(y).max()
        if not abs(centre) > scale * max(1, OFF_CENTRE / len(residuals) ** 0.5) + noise:
            return False
    return True
