"""The estimator."""

import contextvars
import inspect
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from jaxrank._base.inputs import (
    Data,
    column_names,
    count_rows,
    read_array,
    read_data,
    read_groups,
    read_matrix,
    refuse_too_large,
    require_same_columns,
    require_share,
)
from jaxrank._base.precision import run
from jaxrank._fitting.level import warn_if_off_centre
from jaxrank._fitting.pilots import robust_pilot
from jaxrank._fitting.results import CONVERGENCE_CATEGORY, Recipe, warn_if_unconverged
from jaxrank._inference.leverage import leverage_weights
from jaxrank._inference.sandwich import analyse
from jaxrank._selection.choice import Choice
from jaxrank._selection.folds import Folds, read_folds
from jaxrank._selection.search import search
from jaxrank.estimators._parameters import nested, read_parameters, read_seed, with_nested
from jaxrank.estimators._summary import Summary, summarise
from jaxrank.estimators._units import Rows, Units, standard_units
from jaxrank.losses._base import Trait

PIECES = ("loss", "penalty", "solver")


class RobustRegressor(RegressorMixin, BaseEstimator):
    """Robust, sparse linear regression whose defaults do not depend on the data's units.

    Columns are scaled to variance one and `y` to a `jaxrank.residual_scale` of one, and `lam`, the
    loss and the penalty act in those units. With a robust loss, a response more than ten scales
    from the path's fits is pulled in while lam is chosen, so that it cannot mask the signal.

    Args:
        loss: `"rank"`, `"lad"`, `"huber"`, `"least_squares"`, or an object from `jaxrank.losses`.
        penalty: `"scad"`, `"mcp"`, `"atan"`, `"hard"`, `"lasso"` or `"l1"`, `"adaptive_lasso"`,
            `"ridge"`, `"elastic_net"`, `"fused"`, an object from `jaxrank.penalties`, or `None`.
        lam: Fills the penalty's unset lams: a number, a criterion as in `jaxrank.select` (such as
            `"bic"` or `"cv"`), or `"tuning_free"`.
        leverage: Whether to multiply the sample weights by `jaxrank.leverage_weights`.
        intercept: For a rank loss, `"median"` or `"hodges-lehmann"`. By default, the loss's own.
        fit_intercept: If false, nothing is centred, and the level is as in `jaxrank.fit`.
        standardise: If false, the objective is fitted in the data's own units.
        weight_kind: How to read the sample weights, as in `jaxrank.fit`.
        folds: For `"cv"` and `"cv_1se"`: a count, a label for each row, a scikit-learn splitter, or
            a list of `(train, test)` row numbers.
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
        weight_kind: str = "auto",
        folds: Any = 5,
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
        self.weight_kind = weight_kind
        self.folds = folds
        self.solver = solver
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter that is newer than the pickle gets its default.
        parameters = inspect.signature(RobustRegressor).parameters
        super().__setstate__({name: at.default for name, at in parameters.items()} | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters and, if `deep`, the fields of the pieces, such as `penalty__a`."""
        params = super().get_params(deep)
        for name in PIECES if deep else ():
            params |= nested(name, params.get(name))
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. For one such as `loss__tau`, a changed copy replaces the piece."""
        inner = [key for key in params if key.startswith(tuple(f"{name}__" for name in PIECES))]
        plain = {key: value for key, value in params.items() if key not in inner}
        for key in sorted(inner):
            name, _, path = key.partition("__")
            plain[name] = with_nested(name, plain.get(name, getattr(self, name)), path, params[key])
        return super().set_params(**plain)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose lam and fit.

        Args:
            X: An n x p array or data frame.
            y: n responses.
            sample_weight: n weights. Counts act as repeated rows, except that a row stays whole
                in a fold or a tuning-free draw.
            groups: A label for each row. Random folds keep a group whole, and a splitter is given
                them.
        """
        recipe, seed = read_parameters(self), read_seed(self.random_state)
        if y is None:
            raise ValueError("RobustRegressor requires y to be passed, but the target y is None")
        y = column_or_1d(read_array(y, "y"), warn=True)
        given = read_data(self._read_matrix(X), y, sample_weight, self.weight_kind)
        weights = (
            np.ones(len(y)) if sample_weight is None else np.asarray(given.sample_weight, float)
        )
        rows, groups = Rows(weights > 0), read_groups(groups, len(y))
        folds = self.folds
        if self.lam in ("cv", "cv_1se"):
            folds = read_folds(folds, X, y, groups)
        if isinstance(folds, Folds):
            folds = Folds(*(rows.lay_out(side.T).T for side in folds))
        counts = count_rows(weights, self.weight_kind)
        data = Data(*(np.asarray(part, float)[rows.kept] for part in (given.X, y, weights, counts)))

        context = contextvars.copy_context()
        context.run(CONVERGENCE_CATEGORY.set, ConvergenceWarning)
        units, scale, data = context.run(self._standardise, data, recipe, rows, seed)
        groups = None if groups is None else rows.lay_out(groups, "edge")
        choice = context.run(search, data, recipe, self.lam, seed, folds=folds, groups=groups)
        warn_if_off_centre(choice.fit, data)
        # Only now is anything stored, so a fit that fails leaves the last one whole.
        validate_data(self, X, skip_check_array=True)
        self._store(units, scale, data, choice)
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

    def _read_matrix(self, X: Any) -> np.ndarray:
        """A bad shape gets scikit-learn's usual message, and a bad entry one that names it."""
        if column_names(X) is not None:
            return np.asarray(read_matrix(X), float)
        refuse_too_large(getattr(X, "shape", ()), X)
        return read_matrix(check_array(read_array(X, "X"), dtype=float, ensure_all_finite=False))

    def _standardise(
        self, data: Data, recipe: Recipe, rows: Rows, seed: int
    ) -> tuple[Units, float, Data]:
        """The units, the scale of the residuals, and the padded data in those units."""
        p = data.X.shape[1]
        units = Units(np.zeros(p), np.ones(p), 0.0, 1.0)
        if self.standardise:
            units = standard_units(data, self.fit_intercept)
        data = units.apply(data)
        if self.leverage:
            leverage = leverage_weights(data.X, sample_weight=data.sample_weight, seed=seed)
            data = data._replace(sample_weight=data.sample_weight * np.asarray(leverage))
        data = Data(*map(rows.pad, data))

        free_level = self.fit_intercept or Trait.PAIRWISE in recipe.loss.traits
        pilot = run(robust_pilot, data, fit_intercept=bool(free_level))
        warn_if_unconverged(~pilot.converged)
        scale = float(pilot.scale)
        if self.standardise:
            units, data = units._replace(y_scale=scale), data._replace(y=data.y / scale)
        return units, scale, data

    def _store(self, units: Units, scale: float, data: Data, choice: Choice) -> None:
        fit, path, scores, errors = jax.device_get(choice)
        self.coef_, intercept = units.restore(fit.coef, fit.intercept)
        self.intercept_, self.scale_ = float(intercept), scale
        self.lam_ = np.asarray(fit.lam, float)[()]
        self.converged_, self.at_edge_ = bool(fit.converged), bool(fit.at_edge)
        self.lams_ = np.asarray([self.lam_] if path is None else path.lams, float)
        self.coef_path_, self.intercept_path_ = self.coef_[None, :], intercept[None]
        if path is not None:
            self.coef_path_, self.intercept_path_ = units.restore(path.coef, path.intercept)
        self.scores_, self.score_errors_ = None if scores is None else np.asarray(scores), errors

        analysis, reason = analyse(fit, data.X, data.y, getattr(self, "feature_names_in_", None))
        self.standard_errors_ = np.asarray(analysis.errors) * units.y_scale / units.x_scale
        self._details = {
            "n": float(analysis.n),
            "residual_df": float(analysis.spare),
            "x_scale": units.x_scale,
            "undefined": reason,
            "listed": np.asarray(analysis.listed),
        }
