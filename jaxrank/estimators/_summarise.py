"""The three tables of a fitted `RobustRegressor`: debiased, plain, and with estimates alone."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from jaxrank._inference.debias import Refusal
from jaxrank.estimators import _notes as notes
from jaxrank.estimators._coding import term_sources
from jaxrank.estimators._contrasts import Joint
from jaxrank.estimators._repeat import call_with_data
from jaxrank.estimators._summary import INTERCEPT, Summary

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor

LONG = 30  # in a table of more terms than this, the selected ones come first
WIDE = (
    "with p over n / 2 each slope is corrected alone, and the intercept not at all. Select columns "
    "on some rows, and fit them with penalty=None on the others"
)
SHRUNK = "the model's own coefficients are shrunk: leave out debiased=False"


def by_default(model: "RobustRegressor", level: float) -> Summary:
    """A table whose intervals hold after selection or, failing that, one with no intervals."""
    if _is_unpenalised(model):
        return plain(model, level)
    if "_training" not in vars(model):
        return estimates_alone(model, level, _no_data(model))
    try:
        return debiased(model, level)
    except Refusal as refusal:
        return estimates_alone(model, level, str(refusal))


def debiased(model: "RobustRegressor", level: float) -> Summary:
    """The debiased table of every term. The model must still hold its data."""
    places = np.arange(len(model.coef_))
    if len(places) > LONG:
        places = np.argsort(model.coef_ == 0, kind="stable")
    places = np.append(-1, places) if model._coding[1] else places
    table = model._training.debias(places, list(model.get_feature_names_out()))
    rows = _rows(model, table.places, table.estimates, table.errors, table.dfs, level)
    p_values = np.where(table.places < 0, np.nan, [row["p-value"] for row in rows])
    own = np.append(model.coef_, model.intercept_)[table.places]
    for row, adjusted, coef in zip(rows, holm(p_values), own, strict=True):
        row["Holm p-value"] = float(adjusted)
        row["model coef"] = float(coef)
    title = f"debiased; {_title(model, int(np.count_nonzero(model.coef_)))}"
    summary = Summary(title, rows, list(notes.of_debiased(model, table)), _joint=WIDE)
    if table.joint is None:
        return summary
    return _with_factors(_with_joint(summary, model, table.joint, level), model)


def plain(model: "RobustRegressor", level: float) -> Summary:
    """The model's own coefficients, with errors that take the selection as given."""
    shrunk = notes.is_shrunk(model)
    found = _own_table(model, level, list(notes.of_plain(model)), tests=not shrunk)
    if (undefined := model._inference["undefined"]) or shrunk:
        return dataclasses.replace(found, _joint=undefined or SHRUNK)
    if "_training" not in vars(model):
        return dataclasses.replace(found, _joint=_no_data(model))
    found = _with_joint(found, model, model._training.own_joint(), level)
    return _with_factors(found, model) if _is_unpenalised(model) else found


def estimates_alone(model: "RobustRegressor", level: float, reason: str) -> Summary:
    found = _own_table(model, level, list(notes.of_estimates(model, reason)), tests=False)
    return dataclasses.replace(found, _joint=reason)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's (1979) adjustment for multiple tests, over the p-values that are not NaN."""
    order = np.argsort(p_values)
    count = np.sum(~np.isnan(p_values))
    adjusted = np.maximum.accumulate((count - np.arange(len(order))) * p_values[order])
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _is_unpenalised(model: "RobustRegressor") -> bool:
    return model.penalty_ is None and not model.positive


def _no_data(model: "RobustRegressor") -> str:
    return f"a pickled or copied estimator holds no data: call {call_with_data(model)}"


def _own_table(model: "RobustRegressor", level: float, lines: list[str], tests: bool) -> Summary:
    inference = model._inference
    places = np.append(-1, np.flatnonzero((model.coef_ != 0) | inference["listed"]))
    estimates = np.append(model.coef_, model.intercept_)[places]
    dfs = inference["dfs"][places] if tests else np.nan
    rows = _rows(model, places, estimates, inference["errors"][places], dfs, level)
    if model._details["assumes"] is None:  # a p-value is not given without what it assumes
        for row in rows:
            del row["p-value"]
    return Summary(_title(model, len(places) - 1), rows, lines)


def _with_joint(summary: Summary, model: "RobustRegressor", joint: Joint, level: float) -> Summary:
    # This copy reads new rows as the model does now, whatever that is later fitted to.
    reader: object = object.__new__(type(model))
    vars(reader).update(
        {key: value for key, value in vars(model).items() if key not in model._HELD}
    )
    return dataclasses.replace(summary, _joint=joint.stored(), _model=reader, _level=level)


def _with_factors(summary: Summary, model: "RobustRegressor") -> Summary:
    """Add for each factor the joint test that its levels do not differ."""
    levels, fit_intercept = model._coding
    sources = np.append(term_sources(model.n_features_in_, levels, fit_intercept), -1)
    joint = summary._law("joint test")
    tests = []
    for place in (place for place in levels if len(levels[place]) > 1):
        contrasts = np.eye(len(joint.places))[sources[joint.places] == place]
        if len(contrasts) == len(levels[place]):  # it carries the intercept
            contrasts = np.diff(contrasts, axis=0)
        name = model._column_names[place]
        numbers = [np.nan] * 4
        with contextlib.suppress(ValueError):
            statistic, p_value, df = joint.wald_test(contrasts, name)
            numbers = [statistic, *df, p_value]
        keys = "F", "df", "error df", "p-value"
        tests.append({"factor": name} | dict(zip(keys, numbers, strict=True)))
    return dataclasses.replace(summary, factors=tuple(tests))


def _rows(
    model: "RobustRegressor",
    places: np.ndarray,
    estimates: np.ndarray,
    errors: np.ndarray,
    df: np.ndarray | float,
    level: float,
) -> list[dict[str, Any]]:
    half_widths = stats.t.ppf((1 + level) / 2, df) * errors
    with np.errstate(invalid="ignore", divide="ignore"):
        p_values = 2 * stats.t.sf(np.abs(estimates) / errors, df)
    columns = {
        "estimate": estimates,
        "std. error": errors,
        f"{50 * (1 - level):g}%": estimates - half_widths,
        f"{50 * (1 + level):g}%": estimates + half_widths,
        "p-value": p_values,
    }
    return [
        {"term": str(name)} | {key: float(values[j]) for key, values in columns.items()}
        for j, name in enumerate(np.append(model.get_feature_names_out(), INTERCEPT)[places])
    ]


def _title(model: "RobustRegressor", kept: int) -> str:
    return (
        f"loss: {_label(model.loss_)}, penalty: {_label(model.penalty_)}, "
        f"lam: {np.array2string(np.asarray(model.lam_), precision=4)}, "
        f"n: {model._details['n']:.0f}, columns kept: {kept} of {len(model.coef_)}"
    )


def _label(choice: object) -> str:
    return str(choice) if isinstance(choice, str | None) else type(choice).__name__
