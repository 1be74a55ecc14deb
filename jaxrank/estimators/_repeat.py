"""Fitting again, for a pickle or a copy of the estimator, which holds no data."""

from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.base import clone

from jaxrank.estimators._parameters import is_censored

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor

SAME_FIT = 1e-3  # of the residuals' scale: far above a solver's tolerance, and below any error bar


def _needed(model: "RobustRegressor") -> list[str]:
    needs = {
        "sample_weight": "weights" in model._details,
        "groups": model._details["assumes"] == "groups",
        "event": is_censored(model) and isinstance(model.loss, str),
    }
    return ["X", "y", *(name for name, is_needed in needs.items() if is_needed)]


def call_with_data(model: "RobustRegressor") -> str:
    return f"summary({', '.join(f'{name}=...' for name in _needed(model))})"


def repeat_fit(model: "RobustRegressor", data: dict[str, Any]) -> "RobustRegressor":
    """A copy that holds its data. Finding the same fit again shows that they are the same."""
    if any(data[name] is None for name in _needed(model)):
        raise ValueError(
            "a pickled or copied estimator holds no data, so pass all that it was fitted to: "
            f"{call_with_data(model)}"
        )
    again = clone(model).fit(**data)
    if list(again.get_feature_names_out()) == list(model.get_feature_names_out()):
        changes = (again.coef_ - model.coef_) * model._details["x_scale"]
        near = SAME_FIT * model.scale_
        same_intercept = np.isclose(again.intercept_, model.intercept_, atol=near)
        if same_intercept and np.abs(changes).max() <= near:
            return again
    raise ValueError(
        "these data do not give the same fit again, so they or the parameters are not those "
        "that it had, or random_state is not fixed: call fit on them first"
    )
