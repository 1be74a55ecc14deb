"""A fitted model as a table."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from jaxrank._base.tables import html_table, text_table


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text in a terminal and as HTML in a notebook.

    Attributes:
        title: What was fitted.
        rows: A dict for the intercept and for each column that was selected or has no penalty
            to drop it, ready for a data frame.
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
    details, p = model._details, len(model.coef_)
    names = getattr(model, "feature_names_in_", [f"x{j}" for j in range(p)])
    critical = stats.t.ppf((1 + level) / 2, max(details["residual_df"], 1))

    def row(name: str, estimate: float, error: float) -> dict[str, Any]:
        return {
            "term": str(name),
            "estimate": float(estimate),
            "std. error": float(error),
            f"{50 * (1 - level):g}%": float(estimate - critical * error),
            f"{50 * (1 + level):g}%": float(estimate + critical * error),
        }

    kept = np.flatnonzero((model.coef_ != 0) | details.get("listed", False))
    rows = [row("(intercept)", model.intercept_, np.nan)]
    rows += [row(names[j], model.coef_[j], model.standard_errors_[j]) for j in kept]
    notes = []
    if not model.converged_:
        notes.append("The fit did not converge.")
    if model.at_edge_:
        notes.append("The chosen lam is at an edge of the grid; a better one may lie beyond.")
    if details["undefined"]:
        notes.append(f"Standard errors are undefined: {details['undefined']}.")
    elif model.penalty is not None:
        notes.append(
            "Intervals take the selected columns as given, so they overstate weak effects."
        )
    title = (
        f"loss: {_label(model.loss)}, penalty: {_label(model.penalty)}, "
        f"lam: {np.array2string(np.asarray(model.lam_), precision=4)}, "
        f"n: {details['n']:.0f}, columns kept: {len(kept)} of {p}"
    )
    return Summary(title, rows, notes)


def _label(piece: Any) -> str:
    return str(piece) if isinstance(piece, str | None) else type(piece).__name__
