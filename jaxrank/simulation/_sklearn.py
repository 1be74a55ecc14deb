"""Fitting a scikit-learn estimator, and reading its coefficients in the units of `X`."""

from typing import Any

import numpy as np

NONLINEARITY = 1e-3  # of the range of the predictions; single precision leaves far less


class NotLinearError(TypeError):
    """The estimator is not linear. This stops a study, unlike an error in one replicate."""


def fit_clone(
    model: Any, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None
) -> Any:
    from sklearn.base import clone  # an extra, which a function does not need

    model = clone(model, safe=False)
    names = [] if sample_weight is None else _weight_keywords(model)
    model.fit(X, y, **dict.fromkeys(names, sample_weight))
    return model


def _weight_keywords(model: Any) -> list[str]:
    """A pipeline's last step must take the weights, and any other that can does too."""
    from sklearn.utils.validation import has_fit_parameter

    if not hasattr(model, "steps"):
        return ["sample_weight"]
    *earlier, last = model.steps
    steps = [(name, step) for name, step in earlier if has_fit_parameter(step, "sample_weight")]
    return [f"{name}__{key}" for name, step in [*steps, last] for key in _weight_keywords(step)]


def coef_and_intercept(model: Any, X: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients and intercept that reproduce a model's linear predictor.

    They are checked against its predictions, or derived from them, because a pipeline has no
    `coef_` and some estimators mean something else by `intercept_`.
    """
    if not hasattr(model, "predict"):
        return model.coef_, getattr(model, "intercept_", 0.0)
    X = X.astype(float)
    p = X.shape[1]
    fitted = _linear_predictor(model, X)
    intercept = _linear_predictor(model, np.zeros((1, p)))[0]
    if np.size(coef := getattr(model, "coef_", ())) != p:
        steps = np.where(X.any(axis=0), np.abs(X).max(axis=0), 1)
        # One row at a time, so that a zero coefficient gives exactly the intercept.
        ends = np.array([_linear_predictor(model, row[None, :])[0] for row in np.diag(steps)])
        coef = (ends - intercept) / steps
    coef = np.ravel(coef)
    size = (np.abs(X) @ np.abs(coef) + abs(intercept)).max()
    allowed = NONLINEARITY * np.ptp(fitted) + 16 * np.finfo(fitted.dtype).eps * size
    if len(fitted) != len(X) or np.any(np.abs(fitted - X @ coef - intercept) > allowed):
        raise NotLinearError(
            f"{type(model).__name__} is not linear in X, so it has no coefficients"
        )
    return coef, intercept


def _linear_predictor(model: Any, X: np.ndarray) -> np.ndarray:
    """The predictions, before any link or threshold."""
    model = getattr(model, "best_estimator_", model)
    if hasattr(model, "steps"):
        return _linear_predictor(model[-1], model[:-1].transform(X) if len(model) > 1 else X)
    predictions = 1.0 * np.ravel(getattr(model, "decision_function", model.predict)(X))
    if np.size(coef := getattr(model, "coef_", ())) == X.shape[1]:
        linear = np.ravel(X @ np.ravel(coef) + getattr(model, "intercept_", 0.0))
        with np.errstate(over="ignore"):
            if np.allclose(predictions, np.exp(linear), atol=0):
                return linear
    return predictions
