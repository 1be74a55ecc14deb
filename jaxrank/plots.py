"""Plots of paths, criteria, intervals, residuals and studies. They need the `plots` extra.

Each draws on the axes given, or on new ones, and returns them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrank._base.extras import require_extra
from jaxrank._fitting.results import Path
from jaxrank._inference.debias import Debiased
from jaxrank._inference.leverage import measure_leverage
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_vector
from jaxrank._input.frames import as_frame
from jaxrank._input.labels import row_names
from jaxrank._input.options import require_choice
from jaxrank._numerics.order import NORMAL_MAD, OUTLYING
from jaxrank._selection.cross_validation import CrossValidation
from jaxrank.simulation._cells import describe
from jaxrank.simulation._results import GridResults

require_extra("matplotlib", "matplotlib", "plots")

from matplotlib import pyplot  # noqa: E402
from matplotlib.axes import Axes  # noqa: E402

__all__ = [
    "coefficient_paths",
    "criterion_curve",
    "intervals",
    "residuals_against_leverage",
    "study",
]

_MOST_LABELS = 10  # as many as there are default colours
_MIXED_UNITS = 20  # standard errors that differ by more cannot be read on a linear axis
_MOST_TERMS = 30  # as many names as fit down an axis of the default height


def coefficient_paths(model: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each coefficient against lam, and name the first ten to enter the model.

    Args:
        model: A `Path`, or a fitted `RobustRegressor`. For the latter, each coefficient is shown
            per standard deviation of its column, and the chosen lam is marked.
        ax: Where to draw.
    """
    ax, lams, order = _lam_axes(model, ax)
    if isinstance(model, Path):
        coef = np.asarray(model.coef)[order]
        names = model._names
        label = "coefficient"
    else:
        coef = model.coef_path_[order] * model._details["x_scale"]
        names = model.get_feature_names_out()
        label = "coefficient per standard deviation" if model.standardise else "coefficient"
    active = np.flatnonzero(coef.any(axis=0))
    entering = active[np.argsort((coef[:, active] != 0).argmax(axis=0), kind="stable")]
    ax.plot(lams, coef[:, entering[_MOST_LABELS:]], color="0.8", linewidth=0.7)
    # Column order keeps each colour with its column from one plot to the next.
    named = np.sort(entering[:_MOST_LABELS])
    lines = ax.plot(lams, coef[:, named])
    ax.axhline(0, color="0.3", linewidth=0.6)
    if lines:
        labels = [f"x{j}" if names is None else str(names[j]) for j in named]
        _legend(ax, lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set_ylabel(label)
    return ax


def criterion_curve(model: Any, scores: Any = None, *, ax: Axes | None = None) -> Axes:
    """Plot the criterion against lam, with a band of one standard error for cross-validation.

    Args:
        model: A `Path`, or a fitted `RobustRegressor`.
        scores: For a path, a criterion's value at each lam, or the result of `cross_validate`.
        ax: Where to draw.
    """
    errors = None
    if isinstance(scores, CrossValidation):
        errors = scores.standard_error
        scores = scores.mean
    elif scores is None and not isinstance(model, Path):
        scores = model.scores_
        errors = model.score_errors_
    if scores is None:
        raise ValueError("there are no scores to plot: pass them, or let a criterion choose lam")
    ax, lams, order = _lam_axes(model, ax)
    scores = np.where(np.isfinite(scores), scores, np.nan)[order]
    ax.plot(lams, scores, marker=".")
    if errors is not None:
        errors = np.asarray(errors)[order]
        ax.fill_between(lams, scores - errors, scores + errors, alpha=0.2, linewidth=0)
    rule = getattr(model, "lam", None)
    # If the default search preferred the lasso or ridge to SCAD, it did so by cross-validation.
    compared = getattr(model, "penalty_", None) in ("lasso", "ridge") and model.penalty == "auto"
    if errors is not None or (compared and rule == "auto"):
        rule = "held-out loss"
    ax.set_ylabel(rule if isinstance(rule, str) else "score")
    return ax


def intervals(table: Any, *, ax: Axes | None = None) -> Axes:
    """Plot each coefficient with its confidence interval, in colour if that excludes zero.

    At most thirty are drawn, those with the smallest p-values. If the standard errors differ by a
    factor of over twenty, as they do for columns in different units, the axis is logarithmic away
    from zero and the numbers are written beside it.

    Args:
        table: A `Summary`, plain or debiased; a fitted `RobustRegressor`, for its default one; or
            the result of `jaxrank.debias`, whose entries are labelled by their places in it.
        ax: Where to draw.
    """
    table = table.summary() if hasattr(table, "summary") else table
    if isinstance(table, Debiased) and np.ndim(table.coef) == 1:
        numbers = np.column_stack([table.coef, table.standard_errors, table.intervals])
        names = list(map(str, range(len(numbers))))
    elif hasattr(table, "rows"):
        rows = [list(row.values()) for row in table.rows if row["term"] != "(intercept)"]
        names = [row[0] for row in rows]
        numbers = np.reshape([row[1:5] for row in rows], (-1, 4))
    else:
        raise TypeError(
            f"expected a summary, an estimator or one result of debias, not {type(table).__name__}"
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        shown = np.sort(np.argsort(-np.abs(numbers[:, 0]) / numbers[:, 1])[:_MOST_TERMS])
    coef, errors, low, high = numbers[shown].T
    places = np.arange(len(shown))
    colours = ["C0" if clear else "0.5" for clear in (low > 0) | (high < 0)]
    ax = _axes(ax)
    if (known := errors[errors > 0]).size and known.max() > _MIXED_UNITS * known.min():
        values = [f"{b:.4g} ({lower:.4g}, {upper:.4g})" for b, _, lower, upper in numbers[shown]]
        ax.secondary_yaxis("right").set_yticks(places, values, fontsize="small")
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(known.min())))
        ax.tick_params("x", labelrotation=90)
    ax.hlines(places, low, high, colors=colours)
    ax.scatter(coef, places, s=12, c=colours)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.set_yticks(places, [names[j] for j in shown], fontsize="small", parse_math=False)
    ax.yaxis.set_inverted(True)
    left_out = f" (the {len(shown)} clearest of {len(names)})" if len(shown) < len(names) else ""
    ax.set_xlabel(f"coefficient{left_out}")
    return ax


def residuals_against_leverage(
    model: Any, X: MatrixLike, y: VectorLike, *, ax: Axes | None = None
) -> Axes:
    """Plot standardised residuals against `robust_distances` (Rousseeuw and van Zomeren, 1990).

    The residuals are divided by a robust scale, and those beyond 2.5 are outliers. Outliers that
    also lie right of the vertical line are bad leverage points, which `loss="mm"` resists. The ten
    worst outliers are labelled or, with that loss, all of the model's `outliers_`. A label is the
    row's index in a pandas frame, and otherwise its position from zero.

    Args:
        model: A `Fit`, or a fitted `RobustRegressor`.
        X: The design, with n > 2p.
        y: The response.
        ax: Where to draw.
    """
    X = as_frame(X)
    offset = getattr(model, "_offset", None)
    fitted = np.asarray(model.predict(X) if offset is None else model.predict(X, offset=offset))
    residuals = np.asarray(read_vector(y, "y", len(fitted))) - fitted
    if factors := getattr(model, "_coding", [{}])[0]:
        if len(factors) == len(X.columns):
            raise ValueError("leverage is measured in the numeric columns, and X has only factors")
        X = X.without(factors)
    sizes = np.abs(residuals - np.median(residuals))
    is_mm = getattr(model, "loss_", None) == "mm"
    scale = np.median(sizes) / NORMAL_MAD or sizes.mean() or 1  # most residuals may be zero
    residuals /= model.scale_ if is_mm else scale
    distances, _, cutoff = map(np.asarray, measure_leverage(X))
    outlying = np.abs(residuals) > OUTLYING
    far = distances > cutoff
    ax = _axes(ax)
    for chosen, label, colour, marker in (
        (~outlying & ~far, "regular", "0.6", "."),
        (~outlying & far, "good leverage", "C0", "s"),
        (outlying & ~far, "outlier in y", "C1", "^"),
        (outlying & far, "bad leverage", "C3", "X"),
    ):
        if chosen.any():
            points = distances[chosen], residuals[chosen]
            ax.plot(*points, marker, color=colour, label=label, markersize=5)
    names = row_names(X) or range(len(residuals))
    count = outlying.sum() if is_mm else min(_MOST_LABELS, outlying.sum())
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small"}
    for row in np.argsort(-np.abs(residuals))[:count]:
        place = distances[row], residuals[row]
        ax.annotate(str(names[row]), place, (4, 2), parse_math=False, **style)
    for limit in (-OUTLYING, OUTLYING):
        ax.axhline(limit, color="0.3", linestyle=":", linewidth=0.8)
    ax.axvline(float(cutoff), color="0.3", linestyle=":", linewidth=0.8)
    ax.set(xlabel="robust distance of x", ylabel="residual / robust scale")
    ax.legend(fontsize="small")
    return ax


def study(
    results: GridResults,
    metric: str,
    by: str | None = None,
    *,
    summary: str = "mean",
    ax: Axes | Sequence[Axes] | np.ndarray | None = None,
) -> Axes | np.ndarray:
    """Plot each method's metric against a varied field, with one Monte Carlo standard error.

    Each combination of the other varied fields gets a panel. If there are several panels, their
    axes are returned in an array.

    Args:
        results: Those of a study of `vary(...)`, or of a dict of designs.
        metric: The name of the metric to plot.
        by: The field along the x axis; by default the first. For a dict it is `"design"`.
        summary: `"mean"` or `"median"`.
        ax: Where to draw: axes for each panel.
    """
    if not isinstance(results, GridResults):
        raise TypeError("this plot needs the results of a study of vary(...) or a dict of designs")
    table = results.table()
    by = results.fields[0] if by is None else by
    require_choice(by, "by", results.fields)

    def distinct(column: str) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(row[column] for row in table))

    methods = distinct("method")
    labels = distinct(by)
    require_choice(metric, "metric", distinct("metric"))
    require_choice(summary, "summary", ("mean", "median"))
    panels: dict[Any, list[dict[str, Any]]] = {}
    for row in table:
        if row["metric"] == metric:
            others = tuple((field, row[field]) for field in results.fields if field != by)
            panels.setdefault(others, []).append(row)

    axes = _panel_axes(len(panels), ax)
    numeric = not any(isinstance(label, str) for label in labels)
    for panel, (others, rows) in zip(axes, panels.items(), strict=True):
        for place, method in enumerate(methods):
            # Names have no order to join them by, so their methods stand side by side.
            aside = 0.5 * ((place + 0.5) / len(methods) - 0.5)
            along = {label: label if numeric else k + aside for k, label in enumerate(labels)}
            own = [row for row in rows if row["method"] == method]
            points = sorted((along[row[by]], row[summary], row[f"{summary}_se"]) for row in own)
            x, y, error = np.reshape(points, (-1, 3)).T
            panel.errorbar(x, y, error, fmt="o-" if numeric else "o", capsize=2, label=method)
        if not numeric:
            panel.set_xticks(range(len(labels)), list(map(str, labels)), parse_math=False)
        panel.set_title(describe(others), parse_math=False)
        panel.set_xlabel(by, parse_math=False)
    axes[0].set_ylabel(f"{summary} {metric}", parse_math=False)
    _legend(axes[0], axes[0].containers[-len(methods) :], methods)
    return axes if len(axes) > 1 else axes[0]


def _axes(ax: Axes | None) -> Axes:
    return ax or pyplot.subplots(layout="constrained")[1]


def _legend(ax: Axes, handles: Sequence[Any], names: Sequence[str], **options: Any) -> None:
    """Matplotlib would leave out a name that starts with `_`, and typeset one with two `$`."""
    legend = ax.legend(handles, ["name"] * len(names), fontsize="small", **options)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)


def _lam_axes(model: Any, ax: Axes | None) -> tuple[Axes, np.ndarray, np.ndarray]:
    """Axes on which lam falls from left to right, the lams in that order, and the order."""
    lams = np.asarray(model.lams if isinstance(model, Path) else model.lams_)
    if lams.ndim != 1 or len(lams) < 2:
        raise ValueError(
            f"this plot needs a path over one lam, but the grid has shape {lams.shape}"
        )
    ax = _axes(ax)
    if lams.min() > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min(initial=1))
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("lam")
    if np.ndim(getattr(model, "lam_", [])) == 0:
        ax.axvline(model.lam_, color="0.3", linestyle="--", linewidth=0.8)
    order = np.argsort(-lams)
    return ax, lams[order], order


def _panel_axes(count: int, ax: Any) -> np.ndarray:
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(f"this plot has {count} panels, but ax has {np.size(ax)} axes")
        return np.ravel(ax)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(1.5 + 3 * columns, 3.5 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, 1 + place) for place in range(count)])
