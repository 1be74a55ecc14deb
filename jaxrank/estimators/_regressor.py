"""The estimator."""

import inspect
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from jaxrank._base.context import holding
from jaxrank._base.stored import upgrade_estimator
from jaxrank._compiling import progress
from jaxrank._fitting.reporting import CONVERGENCE_CATEGORY, UNCENTRED, is_off_centre, report_choice
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_array
from jaxrank._input.data import unused_rows
from jaxrank._input.factors import Levels
from jaxrank._input.frames import as_frame, column_names
from jaxrank._input.labels import require_same_order
from jaxrank._input.options import require_flag, require_share
from jaxrank._numerics.order import OUTLYING
from jaxrank._numerics.sparse import stays_sparse
from jaxrank._selection.penalty_choice import search_penalty
from jaxrank._selection.search import Rule, search
from jaxrank.estimators import _parameters as parameters
from jaxrank.estimators import _summarise as summarise
from jaxrank.estimators._attributes import fitted_attributes
from jaxrank.estimators._coding import term_names, term_sources
from jaxrank.estimators._columns import column_attributes, read_terms
from jaxrank.estimators._concordance import UNCENSORED, score_censored
from jaxrank.estimators._details import Details, Inference
from jaxrank.estimators._errors import Training
from jaxrank.estimators._prepare import prepare
from jaxrank.estimators._repeat import repeat_fit
from jaxrank.estimators._summary import Summary
from jaxrank.losses import Loss
from jaxrank.penalties import Penalty
from jaxrank.solvers import LLA, Solver


class RobustRegressor(RegressorMixin, BaseEstimator):
    """Robust, sparse linear regression whose defaults do not depend on the data's units.

    Columns are scaled to variance one and `y` to a `jaxrank.residual_scale` of one, and `lam`, the
    loss and the penalty act in those units. With a robust loss, a response more than ten scales
    from the path's fits is pulled in while lam is chosen, so that it cannot mask the signal.

    A data frame's columns of category, enum or string type are factors. Each enters or leaves the
    model as a whole, and is reported by a dummy for each level but the first.

    Args:
        loss: `"auto"`, `"rank"`, `"lad"`, `"huber"`, `"least_squares"`, `"mm"`, `"gehan"`, or an
            object from `jaxrank.losses`. `"auto"` is the rank loss, but it first sets aside rows
            that are grossly wrong in `X` or `y`, and takes Huber's loss if much of `y` is tied.
        penalty: `"auto"`, `"scad"`, `"mcp"`, `"atan"`, `"hard"`, `"lasso"` or `"l1"`,
            `"adaptive_lasso"`, `"ridge"`, `"elastic_net"`, `"fused"`, an object from
            `jaxrank.penalties`, or `None`. `"auto"` is SCAD, unless `lam` is `"auto"` too and the
            lasso or ridge predicts held-out rows better, as in `jaxrank.methods.auto`.
        lam: Fills the penalty's unset lams: a number, a criterion as in `jaxrank.select` (such as
            `"auto"`, `"bic"` or `"cv"`), or `"tuning_free"`.
        positive: Whether no coefficient of a numeric column may be negative. For other limits, add
            `jaxrank.penalties.Bounds` to the penalty, in the data's own units.
        leverage: Whether to multiply the sample weights by `jaxrank.leverage_weights`.
        intercept: For a rank loss, `"median"` or `"hodges-lehmann"`. By default, the loss's own.
        fit_intercept: If false, nothing is centred, and a rank loss is as in `jaxrank.fit`.
        standardise: If false, the objective is fitted in the data's own units.
        weight_kind: How to read the sample weights, as in `jaxrank.fit`. Whole numbers that
            average over ten could be either kind, and need it.
        cov_type: `"robust"` or `"iid"`, as in `jaxrank.standard_errors`.
        folds: For `"cv"`, `"cv_1se"` and `penalty="auto"`: a count, a label for each row, a
            scikit-learn splitter, or a list of `(train, test)` row numbers.
        solver: As in `jaxrank.fit`.
        random_state: Seeds the folds, the leverage weights, MM's starts and the tuning-free rule.
        verbose: Whether to say when it compiles, and show progress bars over the path and the
            folds.

    Attributes:
        coef_: The coefficients, in the data's units and the order of `get_feature_names_out()`.
        intercept_: Likewise.
        loss_: The loss that was used: under `"auto"`, `"rank"` or `"huber"`.
        penalty_: The penalty that was used: under `"auto"`, `"scad"`, `"lasso"` or `"ridge"`.
        lam_: The lam that was used.
        lams_: The grid that was searched, or just `lam_`.
        coef_path_: Lams by terms, in the data's units.
        intercept_path_: One for each lam.
        scores_: The criterion at each lam, or `None`.
        score_errors_: Its standard error if it is cross-validation, or `None`.
        scale_: The robust scale of the residuals, in the units of `y`.
        outliers_: For each row: with `loss="auto"`, whether it was set aside, and with
            `loss="mm"`, whether it lies over 2.5 times `scale_` from the fit. Else `None`.
        converged_: Whether the chosen fit converged.
        at_edge_: Whether `lam_` is at an edge of the grid.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if `X` had them.

    Examples:
        >>> import numpy as np
        >>> from jaxrank.estimators import RobustRegressor
        >>> X = np.random.default_rng(0).normal(size=(100, 8))
        >>> y = 3 * X[:, 0] + np.random.default_rng(1).standard_t(3, 100)
        >>> model = RobustRegressor().fit(X, y)
        >>> print(model.penalty_, np.flatnonzero(model.coef_))
        scad [0]
    """

    __metadata_request__fit = __metadata_request__score = {"event": True}  # noqa: RUF012
    _HELD = ("_training", "_inference", "standard_errors_")  # what a fit leaves for its errors

    _details: Details
    _training: Training

    def __init__(
        self,
        loss: Loss | str = "auto",
        penalty: Penalty | str | None = "auto",
        lam: Rule = "auto",
        *,
        positive: bool = False,
        leverage: bool = False,
        intercept: str | None = None,
        fit_intercept: bool = True,
        standardise: bool = True,
        weight_kind: str = "auto",
        cov_type: str = "robust",
        folds: Any = 5,
        solver: Solver | LLA | None = None,
        random_state: int | np.random.RandomState | None = 0,
        verbose: bool = False,
    ) -> None:
        self.loss = loss
        self.penalty = penalty
        self.lam = lam
        self.positive = positive
        self.leverage = leverage
        self.intercept = intercept
        self.fit_intercept = fit_intercept
        self.standardise = standardise
        self.weight_kind = weight_kind
        self.cov_type = cov_type
        self.folds = folds
        self.solver = solver
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __dir__(self) -> list[str]:
        # A notebook's display reads every attribute, and these would compile.
        lazy = set() if "_inference" in vars(self) else {"standard_errors_", "_inference"}
        return [name for name in object.__dir__(self) if name not in lazy and hasattr(self, name)]

    def __getstate__(self) -> dict[str, Any]:
        # A pickle holds the standard errors, and never the data that they come from.
        if "_training" in vars(self):
            _ = self._inference
        return {
            name: value for name, value in super().__getstate__().items() if name != "_training"
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A parameter or attribute that is newer than the pickle gets its default.
        parameters = inspect.signature(RobustRegressor).parameters
        defaults = {name: parameter.default for name, parameter in parameters.items()}
        super().__setstate__(defaults | upgrade_estimator(state))

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters and, if `deep`, the nested ones, such as `penalty__a`."""
        params = super().get_params(deep)
        for name in parameters.COMPONENTS if deep else ():
            params |= parameters.nested(name, params.get(name))
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters. For one such as `loss__tau`, a changed copy replaces the loss."""
        return super().set_params(**parameters.without_nested(self, params))

    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        *,
        groups: VectorLike | None = None,
        event: VectorLike | None = None,
    ) -> Self:
        """Choose lam and fit.

        Args:
            X: An n x p array or data frame.
            y: n responses.
            sample_weight: n weights. Counts act as repeated rows, except that a row stays whole
                in a fold or a tuning-free draw.
            groups: A label for each row. The standard errors then allow for dependence within a
                group, random folds keep a group whole, and a splitter is given them.
            event: For `loss="gehan"`: 1 where `y` is the log time of the event, and 0 where it is
                censored.
        """
        spec = parameters.read_parameters(self)
        seed = parameters.read_seed(self.random_state)
        X = as_frame(X)
        require_same_order(X, y=y, sample_weight=sample_weight, event=event)
        spec = spec._replace(loss=parameters.with_event(spec.loss, self.loss, event))
        with holding(CONVERGENCE_CATEGORY, ConvergenceWarning), progress.verbosity(self.verbose):
            ready = prepare(self, spec, seed, X, y, sample_weight, groups)
            columns = column_attributes(X)
            given = (ready.data, ready.spec)
            winner = None
            if parameters.chooses_penalty(self) and not stays_sparse(X):  # as a ridge is dense
                winner = jax.device_get(search_penalty(*given, seed, **ready.cv_options))
                choice = winner.choice
            else:
                choice = search(*given, parameters.rule_of(self), seed, **ready.cv_options)
        choice.announced()
        names = np.array(column_names(X) or range(max(ready.coding.sources) + 1))
        sources = names[ready.coding.sources].tolist()
        if is_off_centre(choice.fit, ready.data):
            raise ValueError(UNCENTRED)
        if not (parameters.is_auto(self.loss) and ready.loss == "huber"):  # which allows for ties
            report_choice(choice.fit._named(tuple(sources)), ready.data)
        # Only now is anything stored, so a fit that fails leaves the last one whole.
        found = fitted_attributes(self, ready, jax.device_get(choice), winner, sources)
        for stale in (*self._HELD, "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self.__dict__.update(found | columns)
        if parameters.is_mm(self):
            unused = unused_rows(sample_weight)
            fitted = read_terms(self, X, unused) @ self.coef_
            residuals = np.ravel(read_array(y, "y", unused)) - fitted - self.intercept_
            self.outliers_ = np.abs(residuals) > OUTLYING * self.scale_
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """`intercept_ + X @ coef_`, with dummies in place of the factors."""
        check_is_fitted(self)
        return read_terms(self, X) @ self.coef_ + self.intercept_

    def score(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        *,
        event: VectorLike | None = None,
    ) -> float:
        """R squared or, given `event` as in `fit`, Harrell's concordance of censored times.

        A fit to censored times needs `event`. For scikit-learn's searches to pass it, call
        `sklearn.set_config(enable_metadata_routing=True)`.
        """
        check_is_fitted(self)
        X = as_frame(X)
        require_same_order(X, y=y, sample_weight=sample_weight, event=event)
        if event is not None:
            return score_censored(self.predict(X), y, event, sample_weight)
        if parameters.is_censored(self):
            raise ValueError(UNCENSORED)
        return super().score(X, y, sample_weight)

    def get_feature_names_out(
        self, input_features: Sequence[str] | np.ndarray | None = None
    ) -> np.ndarray:
        """The name of each entry of `coef_`, such as `age` or `region[west]`."""
        check_is_fitted(self)
        known = getattr(self, "feature_names_in_", None)
        names = self._column_names
        if input_features is not None:
            given = list(input_features)
            if len(given) != len(names) or (known is not None and given != names):
                raise ValueError(f"input_features is {given}, but the fit had {names}")
            names = given
        return np.array(term_names(names, *self._coding), object)

    def summary(
        self,
        level: float = 0.95,
        *,
        debiased: bool | None = None,
        X: MatrixLike | None = None,
        y: VectorLike | None = None,
        sample_weight: VectorLike | None = None,
        groups: VectorLike | None = None,
        event: VectorLike | None = None,
    ) -> Summary:
        """Every term, with a standard error, interval and p-value that hold after selection.

        The estimates are those of `jaxrank.debias`, beside the model's own coefficients. Where
        they cannot be had, the table gives those coefficients with no intervals, and says why.

        Args:
            level: Of the intervals.
            debiased: `True` raises in that case. `False` lists only the selected terms, with
                intervals about the model's own coefficients, which ignore the selection.
            X: With the next four, what `fit` was given. A pickle or a copy holds no data, so its
                debiased summary needs them, and repeats the fit.
            y: See `X`.
            sample_weight: See `X`.
            groups: See `X`.
            event: See `X`.
        """
        check_is_fitted(self)
        require_share(level, "level")
        if debiased is not None:
            require_flag(debiased, "debiased")
        data = {"X": X, "y": y, "sample_weight": sample_weight, "groups": groups, "event": event}
        given = any(part is not None for part in data.values())
        needs_data = debiased and "_training" not in vars(self)
        model = repeat_fit(self, data) if given or needs_data else self
        if debiased is None:
            return summarise.by_default(model, level)
        return summarise.debiased(model, level) if debiased else summarise.plain(model, level)

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of `X`, a factor too, the norm of its standardised coefficients."""
        check_is_fitted(self)
        sources = term_sources(self.n_features_in_, *self._coding)
        importances = np.zeros(self.n_features_in_)
        np.hypot.at(importances, sources, self.coef_ * self._details["x_scale"])
        return importances

    @cached_property
    def standard_errors_(self) -> np.ndarray:
        """Of the coefficients; NaN for dropped ones, and where they are undefined."""
        check_is_fitted(self)
        return self._inference["errors"][:-1]

    @cached_property
    def _inference(self) -> Inference:
        with jax.core.eval_context():  # as it may first be read inside a user's `jit`
            return self._training.inference()

    @property
    def _column_names(self) -> list[str]:
        known = getattr(self, "feature_names_in_", None)
        return [f"x{j}" for j in range(self.n_features_in_)] if known is None else list(known)

    @property
    def _coding(self) -> tuple[Levels, bool]:
        return self._details["coding"]
