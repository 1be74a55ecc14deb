"""The columns that the estimator is given, and whether later ones are those that it fitted."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from jaxrank._input.frames import as_frame, column_names, require_same_columns, require_same_kinds
from jaxrank._input.inputs import (
    filled,
    read_array,
    read_matrix,
    read_sparse,
    refuse_too_large,
    require_finite,
)
from jaxrank._numerics.sparse import stays_sparse
from jaxrank.estimators._coding import dummies_of_new_rows
from jaxrank.estimators._factors import Levels, read_frame


def read_columns(X: Any, levels: Levels, unused: Any = False) -> Any:
    """A bad shape gets scikit-learn's usual message, and a bad entry one that names it."""
    refuse_too_large(getattr(X, "shape", ()), X)
    if stays_sparse(X) and not levels:
        design = read_sparse(X)
        return design._replace(values=design.values.astype(float))
    if levels:
        matrix = filled(read_frame(X, levels, unused), unused)
        require_finite(matrix, "X", column_names(X))
        return read_matrix(matrix)
    if column_names(X) is not None:
        return np.asarray(read_matrix(X, unused), float)
    matrix = check_array(read_array(X, "X", unused), dtype=float, ensure_all_finite=False)
    return read_matrix(matrix, unused)


def remember_columns(model: Any, X: Any) -> None:
    validate_data(model, X, skip_check_array=True)
    if labels := column_names(X):
        model._details |= {"labels": tuple(labels), "kinds": getattr(labels, "kinds", None)}
        if all(isinstance(label, str) for label in X.columns):
            model.feature_names_in_ = np.array(labels, object)  # older scikit-learn misses some


def read_terms(model: Any, X: Any) -> Any:
    """New rows, with a column for each of a fitted model's coefficients."""
    levels, fit_intercept = model._coding
    rows = _read_new_rows(model, X)
    return dummies_of_new_rows(rows, levels, fit_intercept, model._details.get("shares"))


def _read_new_rows(model: Any, X: Any) -> Any:
    levels = model._coding[0]
    given = column_names(X := as_frame(X))
    # Tools such as MAPIE try a model on a row of zeros, which stands for the first levels.
    is_array = isinstance(X, np.ndarray) and X.dtype == float
    if levels and is_array and X.shape == (1, model.n_features_in_) and not X.any():
        return X
    if given is None:
        matrix = read_columns(X, levels)
        validate_data(model, X, skip_check_array=True, reset=False)
        return matrix
    named = hasattr(model, "feature_names_in_")
    labels = tuple(model.feature_names_in_) if named else model._details.get("labels") or ()
    if set(given) == set(labels) or (named and not hasattr(X, "iloc")):
        require_same_columns(X, labels, len(labels))
    if not (named and given == labels):
        validate_data(model, X, skip_check_array=True, reset=False)
    # Labels that are not names may be new, as those of a slice of a frame without any are.
    for place, (new, old) in enumerate(zip(given, labels, strict=False)):
        if new != old and new in labels:
            raise ValueError(
                f"column {place} of X is {new!r}, which the fit had in place {labels.index(new)}: "
                "put the columns in the fit's order, or pass X.to_numpy() if the places are right"
            )
    require_same_kinds(given, model._details.get("kinds"))
    return read_columns(X, levels)
