"""From what a user passes to the estimator to data that are ready for the functions."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from sklearn.utils.validation import column_or_1d

from jaxrank._fitting.entry import pilot_scale
from jaxrank._fitting.results import Result, Specification
from jaxrank._high_breakdown.starts import find_start, mm_spec
from jaxrank._inference.leverage import leverage_weights
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_array, read_vector, require_one_response
from jaxrank._input.data import read_data, refuse_large_counts, unused_rows
from jaxrank._input.factors import Levels, find_levels
from jaxrank._input.frames import Columns, Frame, column_names
from jaxrank._input.groups import read_groups
from jaxrank._numerics.data import Data, count_rows
from jaxrank._numerics.sparse import (
    Design,
    SparseDesign,
    dense_bytes,
    physical_memory,
    refuse_sparse,
    stays_sparse,
)
from jaxrank._selection.folds import Folds, read_folds
from jaxrank.estimators._auto_loss import SetAside, loss_for_ties, set_aside
from jaxrank.estimators._bounds import Box, in_fitted_units, split_bounds
from jaxrank.estimators._coding import Coding, by_factor, code, dummies, term_names, term_sources
from jaxrank.estimators._columns import as_numbers
from jaxrank.estimators._details import Details
from jaxrank.estimators._padding import Layout
from jaxrank.estimators._parameters import chooses_penalty, is_auto, is_mm, rule_of
from jaxrank.estimators._units import Units, robust_units, share_scales, standard_units
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import Bounds
from jaxrank.solvers._interface import MAX_ORDER

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor

ROUNDING = 8  # units in the last place, to either side, that a long sum may be off


class Prepared(NamedTuple):
    data: Data
    spec: Specification
    cv_options: dict[str, Any]  # the folds and the groups, on the padded rows
    units: Units
    levels: Levels
    coding: Coding
    box: Box | None
    scale: float  # of the residuals, in the units of y
    loss: Loss | str  # as a user would name it
    outliers: np.ndarray | None  # among the user's rows
    details: Details  # for the summary and the plots

    def restore(self, result: Result) -> np.ndarray:
        """The user's coefficients and then the intercept, along the first axis."""
        coef = np.asarray(result.coef)[..., : len(self.coding.sources)]
        restored = self.units.restore(coef, np.asarray(result.intercept))
        if self.box is not None:
            restored[:-1] = self.box.exactly(coef, restored[:-1].T).T
        return self.coding.report @ restored

    @property
    def report(self) -> sparse.csr_array:
        """The linear part of `restore`, from the padded coefficients and then the intercept."""
        p = len(self.coding.sources)
        padded = self.data.X.shape[1]
        real = sparse.eye_array(padded + 1, format="csr")[np.append(np.arange(p), padded)]
        return self.coding.report @ self.units.matrix @ real


def prepare(
    model: "RobustRegressor",
    spec: Specification,
    seed: int,
    X: MatrixLike,
    y: VectorLike,
    sample_weight: VectorLike | None,
    groups: VectorLike | None,
) -> Prepared:
    if is_mm(model) or model.leverage:
        refuse_sparse(X, 'loss="mm" or leverage=True')
    data, levels, kept = _read(X, y, sample_weight, model.weight_kind)
    if model.weight_kind == "auto":
        refuse_large_counts(data.sample_weight)
    rows_read = len(data.y)
    names = column_names(X)
    aside = set_aside(data, levels, kept, names) if is_auto(model.loss) else SetAside()
    if aside.rows is not None and aside.evidence:  # even the levels are those of the other rows
        weights = np.zeros(len(kept))
        weights[kept] = data.sample_weight
        data, levels, kept = _read(X, y, weights * ~aside.rows, model.weight_kind)
    details = _describe(model, data, levels, names, aside, weighted=sample_weight is not None)
    coding = code(data.X, data.sample_weight, levels, model.fit_intercept, model.standardise)
    numeric = ~np.isin(coding.sources, list(levels))
    terms = ~np.isin(term_sources(data.X.shape[1], levels, model.fit_intercept), list(levels))
    choices = names, names and tuple(term_names(names, levels, model.fit_intercept))
    penalty, limits = split_bounds(spec.penalty._for_columns(*choices), terms, numeric)
    spec = spec._replace(
        penalty=by_factor(penalty, coding.sources, data.X.shape[1]) if levels else penalty,
        fit_intercept=spec.fit_intercept or bool(levels),
    )

    layout = Layout.of(kept, rows_read, len(numeric), spec, rule_of(model))
    if stays_sparse(X):  # whose data would rarely share a program
        layout = Layout(kept, *data.X.shape)
    cv_options = _lay_out_folds(model, layout, X, y, groups)
    spec = layout.lay_out_spec(spec, len(numeric))
    data, units = _standardise(model, data._replace(X=coding.design), spec, numeric, seed)
    data = data if stays_sparse(X) else Data(*map(layout.pad, data[:4]))

    def bounded(spec: Specification, per_unit: np.ndarray) -> Specification:
        if limits is None:
            return spec
        lower, upper = limits * per_unit
        bounds = Bounds(layout.widen(lower, -np.inf), layout.widen(upper, np.inf))
        return spec._replace(penalty=spec.penalty + bounds)

    if is_mm(model):
        start = jax.device_get(find_start(data, bounded(spec, units.x_scale), seed))
        scale = float(start.scale)
        spec = mm_spec(spec, start, scale if model.standardise else 1.0)
    else:
        centred = spec.fit_intercept or Trait.PAIRWISE in spec.loss.traits
        too_large = stays_sparse(X) or layout.columns > MAX_ORDER  # for a linear map, as `fit` says
        scale = float(pilot_scale(data, centred, None if too_large else spec.penalty))
    if model.standardise:
        units = units._replace(y_scale=scale)
        data = data._replace(y=data.y / scale)
    loss = "rank" if is_auto(model.loss) else model.loss
    if is_auto(model.loss) and (huber := loss_for_ties(data, spec, rule_of(model))):
        loss = "huber"
        spec = spec._replace(loss=huber)
    box = None if limits is None else Box(limits, units.x_scale / units.y_scale)
    spec = bounded(spec, units.x_scale / units.y_scale)
    to_terms = (coding.report @ units.matrix)[:-1]
    spec = spec._replace(penalty=in_fitted_units(spec.penalty, to_terms))
    return Prepared(
        data, spec, cv_options, units, levels, coding, box, scale, loss, aside.rows, details
    )


def _describe(
    model: "RobustRegressor",
    data: Data,
    levels: Levels,
    names: Columns | None,
    aside: SetAside,
    weighted: bool,
) -> Details:
    terms = data._replace(X=dummies(data.X, levels, model.fit_intercept))
    details = Details(
        n=float(data.counts.sum()),
        x_scale=standard_units(terms, model.fit_intercept, model.standardise).x_scale,
        shares=np.average(terms.X, 0, data.sample_weight) if levels else None,
        coding=(levels, model.fit_intercept),
        labels=tuple(names or ()),
        kinds=None if names is None else names.kinds,
        set_aside=aside.evidence,
        assumes=model.cov_type,
    )
    if weighted:
        whole = np.array_equal(data.counts, data.sample_weight)
        details["weights"] = "counts" if whole and model.weight_kind != "relative" else "relative"
    return details


def _lay_out_folds(
    model: "RobustRegressor",
    layout: Layout,
    X: MatrixLike,
    y: VectorLike,
    groups: VectorLike | None,
) -> dict[str, Any]:
    """Folds are read on the user's own rows, before any are dropped or added."""
    groups = read_groups(groups, len(layout.kept), X)
    folds = model.folds
    if rule_of(model) in ("cv", "cv_1se") or chooses_penalty(model):
        try:
            folds = read_folds(folds, X, np.asarray(y), groups)
        except ValueError as error:
            raise ValueError(f"folds does not suit these data: {error}") from error
    if isinstance(folds, Folds):
        folds = Folds(*(layout.lay_out(side.T).T for side in folds))
    if groups is not None:
        groups = read_groups(layout.lay_out(np.asarray(groups), "edge"), layout.rows)
    return {"folds": folds, "groups": groups}


def _standardise(
    model: "RobustRegressor", data: Data, spec: Specification, numeric: np.ndarray, seed: int
) -> tuple[Data, Units]:
    units = standard_units(data, spec.fit_intercept, model.standardise)
    if is_mm(model) and model.standardise:
        units = robust_units(data, spec.fit_intercept, numeric, units)
    units = share_scales(units, data.X, spec.penalty)
    data = units.apply(data)
    if model.leverage and numeric.any():
        leverage = leverage_weights(data.X[:, numeric], sample_weight=data.sample_weight, seed=seed)
        data = data._replace(sample_weight=data.sample_weight * np.asarray(leverage))
    return data, units


def _read(
    X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None, weight_kind: str
) -> tuple[Data, Levels, np.ndarray]:
    """The rows with weight, as floats, with the place of its level in each column of a factor."""
    if y is None:
        raise ValueError("RobustRegressor requires y to be passed, but the target y is None")
    require_one_response(X, y)
    unused = unused_rows(sample_weight)
    y = column_or_1d(read_array(y, "y", unused), warn=True)
    levels = {}
    if isinstance(X, Frame):
        if sample_weight is not None:
            read_vector(sample_weight, "sample_weight", len(X))
        levels = find_levels(X, np.logical_not(unused))
        _refuse_too_many_dummies(len(X), X.names, levels)
    data = read_data(as_numbers(X, levels, unused), y, sample_weight, weight_kind, sparse=True)
    y = data.y
    weights = np.ones(len(y)) if sample_weight is None else np.asarray(data.sample_weight, float)
    parts = (y, weights, count_rows(weights, weight_kind))
    kept = weights > 0
    if stays_sparse(data.X):
        design: Design = SparseDesign.of(data.X.to_scipy()[kept])
    else:
        design = _without_mere_rounding(np.asarray(data.X, float)[kept])
    return Data(design, *(np.asarray(part, float)[kept] for part in parts)), levels, kept


def _refuse_too_many_dummies(n: int, names: tuple[str, ...], levels: Levels) -> None:
    """Before any is built."""
    terms = len(term_sources(len(names), levels, True))
    needed = dense_bytes((n, terms))
    if levels and (needed > physical_memory() or min(n, terms) > MAX_ORDER):
        place = max(levels, key=lambda place: len(levels[place]))
        raise ValueError(
            f"X is too large with its dummies: column {names[place]!r} has {len(levels[place]):,} "
            f"levels, which makes {n:,} x {terms:,}. That may need {needed / 1e9:.0f} GB of this "
            f"machine's {physical_memory() / 1e9:.0f}, and the shorter side may be {MAX_ORDER:,} "
            "at most. Merge rare levels, or pass the dummies as a sparse matrix"
        )


def _without_mere_rounding(X: np.ndarray) -> np.ndarray:
    """A column that varies only by rounding, as a sum of shares does, is made constant.

    Scaled to variance one, its noise would get a huge coefficient. A column is taken to have been
    computed in float32 if that holds it exactly, unless it is of whole numbers.
    """
    low = X.min(axis=0)
    high = X.max(axis=0)
    spread = high / 2 - low / 2
    size = np.maximum(np.abs(low), np.abs(high))
    is_flat = spread <= ROUNDING * np.finfo(float).eps * size
    for j in np.flatnonzero(~is_flat & (spread <= ROUNDING / 4 * np.finfo("f4").eps * size)):
        with np.errstate(over="ignore"):
            is_flat[j] = np.all(X[:, j] == X[:, j].astype("f4")) and np.any(X[:, j] % 1)
    return np.where(is_flat, X[0], X) if np.any(spread[is_flat]) else X
