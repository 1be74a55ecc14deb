"""The sentences under a summary's table."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrank.estimators._errors import Table
from jaxrank.estimators._parameters import is_auto

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor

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
REFITTED = "Estimates are those of the fit with no penalty, so the intervals hold after selection."
DEBIASED = "Estimates are debiased, so the intervals hold after selection."
SPARSITY = "With so many columns for the rows, they do so only if the effects are few."


def of_debiased(model: "RobustRegressor", table: Table) -> Iterator[str]:
    yield from _on_the_fit(model)
    if table.joint is not None:
        yield REFITTED
    else:
        yield f"{DEBIASED} {SPARSITY}"
        if is_shrunk(model):
            yield f"The {model.penalty_} predicted better than SCAD, which suggests they are many."
    yield from map(_sentence, table.caveats)
    yield from _on_the_errors(model, table.customary_df)


def of_estimates(model: "RobustRegressor", reason: str) -> Iterator[str]:
    yield from _on_the_fit(model)
    yield _sentence(f"there are no intervals or p-values, as {reason}")
    if undefined := model._inference["undefined"]:
        yield f"Standard errors are undefined: {undefined}."
    else:
        yield "These standard errors take the selection as given; see summary(debiased=False)."


def of_plain(model: "RobustRegressor") -> Iterator[str]:
    inference = model._inference
    if_shrunk = ['It shrinks every slope, so no interval or p-value holds; penalty="scad" selects.']
    if inference["debiasable"]:
        if_shrunk += ["For intervals that allow for shrinkage, see summary(debiased=True)."]
    yield from _on_the_fit(model, if_shrunk)
    if inference["undefined"]:
        yield f"Standard errors are undefined: {inference['undefined']}."
        return
    yield from map(_sentence, inference["caveats"])
    yield from _on_the_errors(model, inference["residual_df"])
    ratios = inference.get("ratios", np.ones(1))
    distances = np.nan_to_num(np.abs(ratios - 1))
    if distances.max() > NOTABLE:
        worst = np.argmax(distances)
        advice = ' Consider cov_type="robust".' if model._details["assumes"] == "iid" else ""
        yield (
            "The robust errors differ from the plain ones by more than a third: that of "
            f"{model.get_feature_names_out()[worst]} is {ratios[worst]:.2f} times as large.{advice}"
        )
    if model.penalty_ is None or is_shrunk(model):
        return
    if inference["debiasable"]:
        yield "These p-values and intervals ignore selection; see summary(debiased=True)."
    else:
        yield "Intervals take the selected columns as given, so they overstate weak effects."


def is_shrunk(model: "RobustRegressor") -> bool:
    """Whether the default search preferred the lasso or ridge to SCAD."""
    return "comparison" in model._details and model.penalty_ != "scad"


def _on_the_errors(model: "RobustRegressor", df: float) -> Iterator[str]:
    if assumes := model._details["assumes"]:
        yield ASSUMPTIONS[assumes].format(df + 1)


def _on_the_fit(model: "RobustRegressor", if_shrunk: Sequence[str] = ()) -> Iterator[str]:
    details = model._details
    yield from _on_the_loss(model)
    if "comparison" in details:
        other, gain, error = details["comparison"]
        side = "lower" if gain > 0 else "higher"
        found = f"{abs(gain):.1%} {side} than SCAD's (standard error {error:.1%})"
        if not np.isfinite(gain):
            yield "SCAD was kept, as there are too few rows to hold any out."
        elif model.penalty_ != "scad":
            yield f"The {other} was taken, as its held-out error is {found}."
            yield from if_shrunk
        else:
            yield f"SCAD was kept. The best dense fit, the {other}, has a held-out error {found}."
    if not model.converged_:
        yield "The fit did not converge."
    if model.at_edge_:
        yield "The chosen lam is at an edge of the grid; a better one may lie beyond."
    if "weights" in details:
        yield WEIGHTS[details["weights"]]


def _on_the_loss(model: "RobustRegressor") -> Iterator[str]:
    """What `loss="auto"` decided."""
    if evidence := model._details["set_aside"]:
        count = sum(rows for _, rows in evidence)
        causes = [f"{'the response' if name is None else name} ({rows})" for name, rows in evidence]
        causes[MOST_CAUSES:] = ["other columns"] if len(causes) > MOST_CAUSES else []
        yield (
            f"{count} {'row was' if count == 1 else 'rows were'} set aside as grossly wrong, given "
            f"away by {', '.join(causes)}; see outliers_."
        )
    if is_auto(model.loss) and model.loss_ == "huber":
        yield "Much of y is tied, which can empty a rank fit, so Huber's loss was taken."


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."
