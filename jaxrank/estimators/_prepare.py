"""From what a user passes to the estimator to data that are ready for the functions."""

from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.utils.validation import check_array, column_or_1d

from jaxrank._base.inputs import (
    Data,
    column_names,
    count_rows,
    read_array,
    read_data,
    read_groups,
    read_matrix,
    read_vector,
    refuse_too_large,
)
from jaxrank._base.precision import run
from jaxrank._fitting.pilots import robust_pilot
from jaxrank._fitting.results import Recipe, Result, warn_if_unconverged
from jaxrank._inference.leverage import leverage_weights
from jaxrank._selection.folds import Folds, read_folds
from jaxrank._selection.high_breakdown import find_start, mm_recipe
from jaxrank.estimators._bounds import Box, split_bounds
from jaxrank.estimators._coding import Coding, by_factor, code, dummies, numeric_terms
from jaxrank.estimators._factors import Levels, find_levels, read_frame
from jaxrank.estimators._units import Rows, Units, robust_units, standard_units
from jaxrank.losses._base import Trait


class Prepared(NamedTuple):
    data: Data
    recipe: Recipe
    folds: Any
    groups: np.ndarray | None
    units: Units
    levels: Levels
    coding: Coding
    scale: float  # of the residuals, in the units of y
    term_scale: np.ndarray  # of each dummy or column that the user sees
    weight_kind: str | None  # how any weights were read
    box: Box | None

    def restore(self, result: Result) -> np.ndarray:
        """The user's coefficients and then the intercept, along the first axis."""
        restored = self.units.restore(result.coef, result.intercept)
        if self.box is not None:
            restored[:-1] = self.box.exactly(result.coef, restored[:-1].T).T
        return self.coding.report @ restored


def read_columns(X: Any, levels: Levels, kept: Any = True) -> np.ndarray:
    """A bad shape gets scikit-learn's usual message, and a bad entry one that names it."""
    refuse_too_large(getattr(X, "shape", ()), X)
    if levels:
        return read_matrix(read_frame(X, levels, kept))
    if column_names(X) is not None:
        return np.asarray(read_matrix(X), float)
    return read_matrix(check_array(read_array(X, "X"), dtype=float, ensure_all_finite=False))


def prepare(
    model: Any, recipe: Recipe, seed: int, X: Any, y: Any, sample_weight: Any, groups: Any
) -> Prepared:
    data, levels, rows = _read(X, y, sample_weight, model.weight_kind)
    groups, folds = read_groups(groups, len(rows.kept)), model.folds
    if model.lam in ("cv", "cv_1se"):
        folds = read_folds(folds, X, np.asarray(y), groups)
    if isinstance(folds, Folds):
        folds = Folds(*(rows.lay_out(side.T).T for side in folds))
    groups = None if groups is None else read_groups(rows.lay_out(groups, "edge"), rows.padded)

    counted = model.weight_kind != "relative" and np.array_equal(data.counts, data.sample_weight)
    kind = "counts" if counted else "relative"

    terms = data._replace(X=dummies(data.X, levels, model.fit_intercept))
    term_scale = standard_units(terms, model.fit_intercept, model.standardise).x_scale
    coding = code(data.X, data.sample_weight, levels, model.fit_intercept, model.standardise)
    numeric = ~np.isin(coding.sources, list(levels))
    penalty, limits = split_bounds(
        recipe.penalty, numeric_terms(data.X.shape[1], levels, model.fit_intercept), numeric
    )
    recipe.loss._require_rows(len(rows.kept))
    recipe = Recipe(
        recipe.loss._map_rows(lambda values: rows.lay_out(np.asarray(values))),
        by_factor(penalty, coding.sources),
        recipe.solver,
        recipe.fit_intercept or bool(levels),
    )
    data = data._replace(X=coding.design)
    units = standard_units(data, recipe.fit_intercept, model.standardise)
    high_breakdown = isinstance(model.loss, str) and model.loss == "mm"
    if high_breakdown and model.standardise:
        units = robust_units(data, recipe.fit_intercept, numeric, units)
    data = units.apply(data)
    if model.leverage and numeric.any():
        leverage = leverage_weights(data.X[:, numeric], sample_weight=data.sample_weight, seed=seed)
        data = data._replace(sample_weight=data.sample_weight * np.asarray(leverage))
    data = Data(*map(rows.pad, data))

    if high_breakdown:
        start = jax.device_get(find_start(data, recipe, seed))
        scale = float(start.scale)
        recipe = mm_recipe(recipe, start, scale if model.standardise else 1.0)
    else:
        pilot = run(
            robust_pilot,
            data,
            fit_intercept=recipe.fit_intercept or Trait.PAIRWISE in recipe.loss.traits,
        )
        warn_if_unconverged(~pilot.converged)
        scale = float(pilot.scale)
    if model.standardise:
        units, data = units._replace(y_scale=scale), data._replace(y=data.y / scale)
    box = None if limits is None else Box(limits, units.x_scale / units.y_scale)
    if box is not None:
        recipe = recipe._replace(penalty=recipe.penalty + box.piece())
    return Prepared(
        data,
        recipe,
        folds,
        groups,
        units,
        levels,
        coding,
        scale,
        term_scale,
        None if sample_weight is None else kind,
        box,
    )


def _read(X: Any, y: Any, sample_weight: Any, weight_kind: str) -> tuple[Data, Levels, Rows]:
    """The rows with weight, as floats, with the place of its level in each column of a factor."""
    if y is None:
        raise ValueError("RobustRegressor requires y to be passed, but the target y is None")
    y, levels = column_or_1d(read_array(y, "y"), warn=True), {}
    kept: Any = True
    if column_names(X) is not None:
        if sample_weight is not None:
            kept = np.asarray(read_vector(sample_weight, "sample_weight", len(X))) > 0
        levels = find_levels(X, kept)
    data = read_data(read_columns(X, levels, kept), y, sample_weight, weight_kind)
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(data.sample_weight, float)
    parts = data.X, y, weights, count_rows(weights, weight_kind)
    return (
        Data(*(np.asarray(part, float)[weights > 0] for part in parts)),
        levels,
        Rows(weights > 0),
    )
