"""The columns that the estimator is given, and whether later ones are those that it fitted."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from jaxrank._input.accepted import MatrixLike
from jaxrank._input.arrays import Unused, read_array, read_design, refuse_too_large
from jaxrank._input.factors import Levels, with_codes
from jaxrank._input.frames import Frame, as_frame, native
from jaxrank._input.labels import require_same_columns, require_same_kinds
from jaxrank._numerics.sparse import stays_sparse
from jaxrank.estimators._coding import dummies, dummies_of_new_rows

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor


def as_numbers(X: Any, levels: Levels, unused: Unused = False) -> Any:
    """`X` with its factors coded. An array of the wrong shape gets scikit-learn's usual message."""
    if isinstance(X, Frame):
        return with_codes(X, levels, unused)
    if levels:
        raise TypeError("the fit had factors, so X must be a data frame with the same columns")
    if stays_sparse(X):
        return X.astype(float)
    refuse_too_large(X)
    return check_array(read_array(X, "X", unused), dtype=float, ensure_all_finite=False)


def column_attributes(X: MatrixLike) -> dict[str, Any]:
    """scikit-learn's `n_features_in_` and, if the columns have names, `feature_names_in_`."""
    blank = BaseEstimator()
    validate_data(blank, native(X), skip_check_array=True)
    if isinstance(X, Frame) and all(isinstance(column.label, str) for column in X.columns):
        blank.feature_names_in_ = np.array(X.names, object)  # older scikit-learn misses some
    return vars(blank)


def read_terms(model: "RobustRegressor", X: MatrixLike, unused: Unused = False) -> Any:
    """New rows, with a column for each of a fitted model's coefficients."""
    levels, fit_intercept = model._coding
    X = as_frame(X)
    if isinstance(X, Frame):
        _require_fitted_columns(model, X)
    # Tools such as MAPIE try a model on a row of zeros, which stands for the first levels.
    is_probe = (
        isinstance(X, np.ndarray)
        and X.dtype == float
        and X.shape == (1, model.n_features_in_)
        and not X.any()
    )
    if levels and is_probe:
        return dummies(X, levels, fit_intercept)
    rows = read_design(as_numbers(X, levels, unused), unused, sparse=True)
    if not isinstance(X, Frame):
        validate_data(model, X, skip_check_array=True, reset=False)
    return dummies_of_new_rows(rows, levels, fit_intercept, model._details["shares"])


def _require_fitted_columns(model: "RobustRegressor", X: Frame) -> None:
    named = hasattr(model, "feature_names_in_")
    labels = tuple(model.feature_names_in_) if named else model._details["labels"]
    # scikit-learn has its own words for missing and unseen names, but not for every kind of frame.
    if set(X.names) == set(labels) or (named and X.index is None):
        require_same_columns(X, labels, len(labels))
    if not (named and X.names == labels):
        validate_data(model, X.native, skip_check_array=True, reset=False)
    # Labels that are not names may be new, as those of a slice of a frame without any are.
    for place, (new, old) in enumerate(zip(X.names, labels, strict=False)):
        if new != old and new in labels:
            raise ValueError(
                f"column {place} of X is {new!r}, which the fit had in place {labels.index(new)}: "
                "put the columns in the fit's order, or pass X.to_numpy() if the places are right"
            )
    require_same_kinds(X.names, model._details["kinds"])
