"""What a fitted estimator holds, in the data's own units."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrank._selection.choice import Choice
from jaxrank._selection.penalty_choice import Winner
from jaxrank.estimators._errors import Training
from jaxrank.estimators._parameters import is_auto
from jaxrank.estimators._prepare import Prepared

if TYPE_CHECKING:
    from jaxrank.estimators._regressor import RobustRegressor


def fitted_attributes(
    model: "RobustRegressor",
    ready: Prepared,
    choice: Choice,
    winner: Winner | None,
    sources: list[Any],
) -> dict[str, Any]:
    fit = choice.fit
    groups = ready.cv_options["groups"]
    restored = ready.restore(fit)
    lam = np.asarray(fit.lam, float)[()]
    lams = np.asarray([lam] if choice.path is None else choice.path.lams, float)
    count = len(np.unique(lams, axis=0))  # a path that stopped early repeats its last fit
    along_path = np.atleast_2d(ready.restore(choice.path or fit).T)[:count]
    kind = "robust" if fit.loss._rows_given else model.cov_type
    details = ready.details.copy()
    details["assumes"] = kind if groups is None else "groups"
    penalty = "scad" if is_auto(model.penalty) else model.penalty
    if winner is not None:
        fit = winner.named_fit
        penalty = winner.name
    if winner is not None and (rival := winner.comparison) is not None:
        details["comparison"] = rival.name, float(rival.gain), float(rival.standard_error)
    # The standard errors come later, by when the user may have reused an array of weights.
    training = Training(
        fit=copy.deepcopy(fit),
        data=ready.data,
        groups=groups,
        cov_type=model.cov_type,
        report=ready.report,
        names=sources,
        estimates=restored.copy(),
        set_aside=sum(rows for _, rows in details["set_aside"]),
    )
    return {
        "coef_": restored[:-1],
        "intercept_": float(restored[-1]),
        "scale_": ready.scale,
        "loss_": ready.loss,
        "penalty_": penalty,
        "outliers_": ready.outliers,
        "lam_": lam,
        "lams_": lams[:count],
        "coef_path_": along_path[:, :-1],
        "intercept_path_": along_path[:, -1],
        "scores_": None if choice.scores is None else choice.scores[:count],
        "score_errors_": None if choice.score_errors is None else choice.score_errors[:count],
        "converged_": bool(fit.converged),
        "at_edge_": bool(fit.at_edge),
        "_details": details,
        "_training": training,
    }
