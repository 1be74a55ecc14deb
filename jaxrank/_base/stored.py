"""Opening what earlier releases stored. Each function works on plain data."""

import sys
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

State: TypeAlias = dict[str, Any]

# The private paths that the pickles of 1.0.0 name; later ones name public paths only. They also
# name the files of the losses, penalties, solvers, simulation, optim and estimators folders, so to
# move one of those, list it here.
OLD_PATHS = {
    "_bootstrap": "Bootstrap bootstrap",
    "_cross_validation": "CrossValidation cross_validate",
    "_fitting": "fit fit_path residual_scale",
    "_inference": (
        "DropTest asymptotic_scale confidence_intervals drop_in_dispersion_test standard_errors"
    ),
    "_leverage": "leverage_weights robust_distances",
    "_objective": "Objective",
    "_results": "ConvergenceWarning Fit GridEdgeWarning Path Recipe Status",
    "_selection": "select tuning_free_lam",
    "solvers._base": "Solver",
}


def install_old_paths(today: State) -> None:
    """Make each old path lead to today's object of that name."""
    for old, names in OLD_PATHS.items():
        module = sys.modules.setdefault(f"jaxrank.{old}", ModuleType(f"jaxrank.{old}"))
        vars(module).update({name: today[name] for name in names.split()})


def upgrade_result(state: State) -> State:
    """The fields of a `Fit` or a `Path`. Any other new field takes its class's default."""
    shape = np.shape(state["status"])
    unknown = np.full(shape, -1, np.int32)  # Algorithm.UNKNOWN
    return {"iterations": np.zeros(shape, np.int32), "algorithm": unknown} | state


def upgrade_estimator(state: State) -> State:
    """The attributes of a fitted `RobustRegressor`, with those that are newer than its pickle."""
    if "coef_" not in state:
        return state
    newer = {
        "outliers_": None,
        "cov_type": "iid",  # which its stored errors assumed
        "loss_": state["loss"],
        "penalty_": state["penalty"],
    }
    upgraded = newer | state | {"_details": _upgrade_details(state)}
    if state.get("_inference") or "standard_errors_" in state:  # a summary's copy has neither
        upgraded["_inference"] = _upgrade_inference(state)
    return upgraded


def _upgrade_details(state: State) -> State:
    newer: State = {
        "coding": ({}, True),
        "shares": None,
        "labels": (),
        "kinds": None,
        "set_aside": (),
        "assumes": None,
    }
    details = newer | state["_details"]
    levels, fit_intercept = details["coding"]
    if levels and details["shares"] is None:  # before 1.2, so all levels count as equally common
        whole = None if fit_intercept else min(levels)  # the factor with a dummy for every level
        shares = []
        for place in range(state["n_features_in_"]):
            count = len(levels.get(place, [0]))
            shares += [1 / count] * (count - (place in levels and place != whole))
        details["shares"] = np.array(shares)
    return details


def _upgrade_inference(state: State) -> State:
    stored = state.get("_inference") or {  # as in 1.0.0, which had no error for the intercept
        "errors": np.append(state["standard_errors_"], np.nan),
        "residual_df": state["_details"]["residual_df"],
        "undefined": state["_details"]["undefined"],
    }
    newer = {
        "dfs": np.full(len(stored["errors"]), max(stored["residual_df"], 1)),
        "caveats": [],
        "listed": state["coef_"] != 0,
        "debiasable": False,
    }
    return newer | stored


def cells_of_checkpoint_1(study: State, replicates: int) -> list[State]:
    """Version 1 lists no cells. It holds one design, and every method has all its replicates."""
    return [{"labels": (), "replicates": [replicates] * len(study["methods"])}]
