"""A fitted model as a table."""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from jaxrank._base.tables import html_table, text_table
from jaxrank.estimators._parameters import is_auto

NOTABLE = 1 / 3
MOST_CAUSES = 10
ASSUMPTIONS = {
    "iid": "Standard errors assume independent errors of one spread (iid).",
    "robust": "Standard errors are robust: they assume independent errors, of any spread.",
    "groups": "Standard errors are cluster-robust: they assume {:.0f} independent groups.",
}
WEIGHTS = {
    "counts": "The sample weights were read as counts of repeated rows, and n is their sum.",
    "relative": "The sample weights were read as relative, and n is the number of rows.",
}
DEBIASED = (
    "Estimates are debiased, so they hold for selected and dropped terms alike. Holm's p-values "
    "allow for testing them all."
)
SPARSITY = "With so many columns for the rows, the intervals hold only if the effects are few."


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text in a terminal and as HTML in a notebook.

    Attributes:
        title: What was fitted.
        rows: A dict for the intercept and for each column that was selected or has no penalty
            to drop it, ready for a data frame. If debiased, one for every term but the intercept.
        notes: What a reader should know of them.
    """

    title: str
    rows: list[dict[str, Any]]
    notes: list[str]

    def __repr__(self) -> str:
        return "\n".join([self.title, "", text_table(*self._cells()), "", *self.notes]).rstrip()

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (self.title, *self.notes))
        return "".join([title, html_table(*self._cells()), *notes])

    def _cells(self) -> tuple[list[str], list[list[Any]]]:
        return list(self.rows[0]), [list(row.values()) for row in self.rows]


def summarise(model: Any, level: float) -> Summary:
    """The summary of a fitted `RobustRegressor`."""
    details, names = model._details | model._inference, model.get_feature_names_out()
    # An estimator that 1.0.0 pickled has no error for its intercept, and keeps its table.
    errors = details.get("errors", np.append(model.standard_errors_, np.nan))
    shrunk = "comparison" in details and model.penalty_ != "scad"
    df = np.nan if shrunk else max(details["residual_df"], 1)
    kept = np.flatnonzero((model.coef_ != 0) | details.get("listed", False))
    estimates = np.append(model.intercept_, model.coef_[kept])
    rows = _rows(["(intercept)", *names[kept]], estimates, errors[np.append(-1, kept)], df, level)
    for row in () if "errors" in details else rows:
        del row["p-value"]
    return Summary(_title(model, len(kept)), rows, list(_notes(model, details, shrunk)))


def summarise_debiased(model: Any, level: float) -> Summary:
    """The debiased summary of a `RobustRegressor` that holds its data."""
    details, names = model._details, list(model.get_feature_names_out())
    found = model._training.debias(names)
    rows = _rows(names, model.coef_ + found.steps, found.errors, found.df, level)
    for row, adjusted in zip(rows, holm(np.array([row["p-value"] for row in rows])), strict=True):
        row["Holm p-value"] = float(adjusted)
    notes = [DEBIASED, *map(_sentence, found.caveats)]
    notes += [] if found.is_tall else [SPARSITY]
    if not found.is_tall and "comparison" in details and model.penalty_ != "scad":
        notes += [f"The {model.penalty_} predicted better than SCAD, which suggests they are many."]
    notes += _loss_notes(model)
    notes += [WEIGHTS[details["weights"]]] if "weights" in details else []
    notes += [ASSUMPTIONS[details["assumes"]].format(found.df + 1)]
    return Summary(f"debiased; {_title(model, int(np.count_nonzero(model.coef_)))}", rows, notes)


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, in the family of those that are not NaN."""
    order, count = np.argsort(p_values), np.sum(~np.isnan(p_values))
    adjusted = np.maximum.accumulate((count - np.arange(len(order))) * p_values[order])
    return np.minimum(adjusted, 1)[np.argsort(order)]


def _rows(
    names: list[str], estimates: np.ndarray, errors: np.ndarray, df: float, level: float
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
        for j, name in enumerate(names)
    ]


def _title(model: Any, kept: int) -> str:
    return (
        f"loss: {_label(model.loss_)}, penalty: {_label(model.penalty_)}, "
        f"lam: {np.array2string(np.asarray(model.lam_), precision=4)}, "
        f"n: {model._details['n']:.0f}, columns kept: {kept} of {len(model.coef_)}"
    )


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _loss_notes(model: Any) -> Iterator[str]:
    """What `loss="auto"` decided."""
    if evidence := model._details.get("set_aside"):
        count = sum(rows for _, rows in evidence)
        causes = [f"{'the response' if name is None else name} ({rows})" for name, rows in evidence]
        causes[MOST_CAUSES:] = ["other columns"] if len(causes) > MOST_CAUSES else []
        yield (
            f"{count} {'row was' if count == 1 else 'rows were'} set aside as grossly wrong, given "
            f"away by {', '.join(causes)}; see outliers_."
        )
    if is_auto(model.loss) and model.loss_ == "huber":
        yield "Much of y is tied, which can empty a rank fit, so Huber's loss was taken."


def _notes(model: Any, details: dict[str, Any], shrunk: bool) -> Iterator[str]:
    yield from _loss_notes(model)
    if "comparison" in details:
        other, gain, error = details["comparison"]
        side = "lower" if gain > 0 else "higher"
        found = f"{abs(gain):.1%} {side} than SCAD's (standard error {error:.1%})"
        if not np.isfinite(gain):
            yield "SCAD was kept, as there are too few rows to hold any out."
        elif shrunk:
            yield f"The {other} was taken, as its held-out error is {found}."
            yield 'It shrinks every slope, so no interval or p-value holds; penalty="scad" selects.'
            if details.get("debiasable"):
                yield "For intervals that allow for shrinkage, see summary(debiased=True)."
        else:
            yield f"SCAD was kept. The best dense fit, the {other}, has a held-out error {found}."
    if not model.converged_:
        yield "The fit did not converge."
    if model.at_edge_:
        yield "The chosen lam is at an edge of the grid; a better one may lie beyond."
    if "weights" in details:
        yield WEIGHTS[details["weights"]]
    if details["undefined"]:
        yield f"Standard errors are undefined: {details['undefined']}."
        return
    yield from map(_sentence, details.get("caveats", ()))
    if "assumes" in details:
        yield ASSUMPTIONS[details["assumes"]].format(details["residual_df"] + 1)
        distance = np.nan_to_num(np.abs(details["ratios"] - 1))
        if distance.max() > NOTABLE:
            worst = np.argmax(distance)
            advice = ' Consider cov_type="robust".' if details["assumes"] == "iid" else ""
            yield (
                "The robust errors differ from the plain ones by more than a third: that of "
                f"{model.get_feature_names_out()[worst]} is {details['ratios'][worst]:.2f} times "
                f"as large.{advice}"
            )
    if model.penalty_ is not None and not shrunk and details.get("debiasable"):
        yield "These p-values and intervals ignore selection; see summary(debiased=True)."
    elif model.penalty_ is not None and not shrunk:
        yield "Intervals take the selected columns as given, so they overstate weak effects."


def _label(piece: Any) -> str:
    return str(piece) if isinstance(piece, str | None) else type(piece).__name__
