"""The estimator."""

import contextvars
from numbers import Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxrank import criteria, losses, penalties
from jaxrank._base.inputs import (
    Data,
    column_names,
    read_array,
    read_data,
    read_matrix,
    refuse_too_large,
    require_same_columns,
    require_share,
)
from jaxrank._base.precision import run
from jaxrank._fitting.entry import read_recipe
from jaxrank._fitting.pilots import robust_pilot
from jaxrank._fitting.results import CONVERGENCE_CATEGORY, Recipe, warn_if_unconverged
from jaxrank._inference.leverage import leverage_weights
from jaxrank._inference.sandwich import analyse
from jaxrank.estimators._search import TUNING_FREE, Search, search
from jaxrank.estimators._summary import Summary, summarise
from jaxrank.estimators._units import Units, padded, standard_units
from jaxrank.losses._base import Trait

LOSSES = {
    "rank": losses.Rank(),
    "lad": losses.LAD(),
    "huber": losses.Huber(),
    "least_squares": losses.LeastSquares(),
}
PENALTIES = {
    "scad": penalties.SCAD(),
    "mcp": penalties.MCP(),
    "atan": penalties.Atan(),
    "hard": penalties.Hard(),
    "l1": penalties.L1(),
    "lasso": penalties.L1(),
    "adaptive_lasso": penalties.Adaptive(penalties.L1()),
    "ridge": penalties.Ridge(),
    "elastic_net": penalties.ElasticNet(),
    "fused": penalties.Fused(),
}
GROSS = 10  # a criterion counts a residual beyond this many robust scales as this many


class RobustRegressor(RegressorMixin, BaseEstimator):
    """Robust, sparse linear regression whose defaults do not depend on the data's units.

    Columns are scaled to variance one and `y` to a `jaxrank.residual_scale` of one, and `lam`, the
    loss and the penalty act in those units. With a robust loss, residuals beyond ten such scales
    are pulled in to ten while lam is chosen, so that a gross outlier cannot mask the signal.

    Args:
        loss: `"rank"`, `"lad"`, `"huber"`, `"least_squares"`, or an object from `jaxrank.losses`.
        penalty: `"scad"`, `"mcp"`, `"atan"`, `"hard"`, `"lasso"` or `"l1"`, `"adaptive_lasso"`,
            `"ridge"`, `"elastic_net"`, `"fused"`, an object from `jaxrank.penalties`, or `None`.
        lam: Fills the penalty's unset lams: a number, a criterion as in `jaxrank.select` (such as
            `"bic"` or `"cv"`), or `"tuning_free"`.
        leverage: Whether to multiply the sample weights by `jaxrank.leverage_weights`.
        intercept: For a rank loss, `"median"` or `"hodges-lehmann"`. By default, the loss's own.
        fit_intercept: If false, the intercept is zero and nothing is centred.
        standardise: If false, the objective is fitted in the data's own units.
        folds: How many, when `lam` is `"cv"` or `"cv_1se"`.
        solver: As in `jaxrank.fit`.
        random_state: Seeds the folds, the leverage weights and the tuning-free rule.

    Attributes:
        coef_: The slopes, in the data's units.
        intercept_: Likewise.
        standard_errors_: Of the slopes; NaN for dropped ones, and where they are undefined.
        lam_: The lam that was used.
        lams_: The grid that was searched, or just `lam_`.
        coef_path_: Lams by columns, in the data's units.
        intercept_path_: One for each lam.
        scores_: The criterion at each lam, or `None`.
        score_errors_: Its standard error if it is cross-validation, or `None`.
        scale_: The robust scale of the residuals, in the units of `y`.
        converged_: Whether the chosen fit converged.
        at_edge_: Whether `lam_` is at an edge of the grid.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` had them.
    """

    def __init__(
        self,
        loss: Any = "rank",
        penalty: Any = "scad",
        lam: Any = "bic",
        *,
        leverage: bool = False,
        intercept: str | None = None,
        fit_intercept: bool = True,
        standardise: bool = True,
        folds: int = 5,
        solver: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.lam = lam
        self.leverage = leverage
        self.intercept = intercept
        self.fit_intercept = fit_intercept
        self.standardise = standardise
        self.folds = folds
        self.solver = solver
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose lam and fit.

        Whole-number weights act as repeated rows, except that a row stays whole in a fold or a
        tuning-free draw, and that with `leverage=True` they count as relative weights.
        """
        recipe = self._read_recipe()
        if y is None:
            raise ValueError("RobustRegressor requires y to be passed, but the target y is None")
        y = column_or_1d(read_array(y, "y"), warn=True)
        data = read_data(self._read_matrix(X), y, sample_weight)
        weights = (
            np.ones(len(y)) if sample_weight is None else np.asarray(data.sample_weight, float)
        )
        data = Data(*(np.asarray(part, float)[weights > 0] for part in (data.X, data.y, weights)))

        context = contextvars.copy_context()
        context.run(CONVERGENCE_CATEGORY.set, ConvergenceWarning)
        units, data, found = context.run(self._search, data, recipe)
        # Only now is anything stored, so a fit that fails leaves the last one whole.
        validate_data(self, X, skip_check_array=True)
        self._store(units, data, found)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """`intercept_ + X @ coef_`."""
        check_is_fitted(self)
        matrix = self._read_matrix(X)
        if hasattr(self, "feature_names_in_") and set(column_names(X) or ()) == set(
            self.feature_names_in_
        ):
            require_same_columns(X, tuple(self.feature_names_in_), matrix.shape[1])
        validate_data(self, X, skip_check_array=True, reset=False)
        return matrix @ self.coef_ + self.intercept_

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, standard errors and intervals of this level, for the selected columns."""
        check_is_fitted(self)
        require_share(level, "level")
        return summarise(self, level)

    def _read_recipe(self) -> Recipe:
        loss, penalty = (
            _look_up(self.loss, LOSSES, "loss"),
            _look_up(self.penalty, PENALTIES, "penalty"),
        )
        recipe = read_recipe(loss, penalty, self.solver, self.fit_intercept)
        if self.intercept is not None:
            recipe = recipe._replace(loss=loss._with_intercept(self.intercept))
        rules = [*criteria.__all__, TUNING_FREE]
        if isinstance(self.lam, Real):
            penalties.L1(self.lam)
            if recipe.penalty._terms and not recipe.penalty._unset._terms:
                raise ValueError("lam is given twice: as an argument, and inside the penalty")
        elif not callable(self.lam) and not (isinstance(self.lam, str) and self.lam in rules):
            raise ValueError(
                f"lam must be a number, a function or one of {rules}, not {self.lam!r}"
            )
        return recipe

    def _read_matrix(self, X: Any) -> np.ndarray:
        """A bad shape gets scikit-learn's usual message, and a bad entry one that names it."""
        if column_names(X) is not None:
            return np.asarray(read_matrix(X), float)
        refuse_too_large(getattr(X, "shape", ()), X)
        return read_matrix(check_array(read_array(X, "X"), dtype=float, ensure_all_finite=False))

    def _search(self, data: Data, recipe: Recipe) -> tuple[Units, Data, Search]:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        p = data.X.shape[1]
        units = Units(np.zeros(p), np.ones(p), 0.0, 1.0)
        if self.standardise:
            units = standard_units(data, self.fit_intercept)
        data = units.apply(data)
        if self.leverage:
            leverage = leverage_weights(data.X, sample_weight=data.sample_weight, seed=seed)
            data = data._replace(sample_weight=data.sample_weight * np.asarray(leverage))
        data = padded(data)

        free_level = self.fit_intercept or Trait.PAIRWISE in recipe.loss._traits
        pilot = run(robust_pilot, data, fit_intercept=bool(free_level))
        warn_if_unconverged(~pilot.converged)
        residuals, scale, judged_y = np.asarray(pilot.residuals), float(pilot.scale), data.y
        if Trait.ROBUST in recipe.loss._traits:
            judged_y = data.y - residuals + np.clip(residuals, -GROSS * scale, GROSS * scale)
        if self.standardise:
            units, data = units._replace(y_scale=scale), data._replace(y=data.y / scale)
        found = search(data, judged_y / units.y_scale, recipe, self.lam, self.folds, seed)
        return units, data, found._replace(scale=scale)

    def _store(self, units: Units, data: Data, found: Search) -> None:
        fit, path = found.fit, found.path
        self.coef_, intercept = units.restore(fit.coef, fit.intercept)
        self.intercept_, self.scale_ = float(intercept), found.scale
        self.lam_ = np.asarray(fit.lam, float)[()]
        self.converged_, self.at_edge_ = bool(fit.converged), bool(fit.at_edge)
        self.lams_ = np.asarray([self.lam_] if path is None else path.lams, float)
        self.coef_path_, self.intercept_path_ = self.coef_[None, :], intercept[None]
        if path is not None:
            self.coef_path_, self.intercept_path_ = units.restore(path.coef, path.intercept)
        self.scores_, self.score_errors_ = found.scores, found.score_errors

        analysis, reason = analyse(fit, data.X, data.y, getattr(self, "feature_names_in_", None))
        self.standard_errors_ = np.asarray(analysis.errors) * units.y_scale / units.x_scale
        self._details = {
            "n": float(analysis.n),
            "residual_df": float(analysis.spare),
            "x_scale": units.x_scale,
            "undefined": reason,
        }


def _look_up(piece: Any, table: dict[str, Any], what: str) -> Any:
    if isinstance(piece, str) and piece not in table:
        raise ValueError(f"{what} must be an object or one of {list(table)}, not {piece!r}")
    return table[piece] if isinstance(piece, str) else piece
