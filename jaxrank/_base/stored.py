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
    """The fields of a `Fit` or a `Path`, with those that are newer than its pickle."""
    shape = np.shape(state["status"])
    newer = {
        "iterations": np.zeros(shape, np.int32),
        "algorithm": np.full(shape, -1, np.int32),  # Algorithm.UNKNOWN
        "_counts": None,
        "_offset": None,
        "_shift": None,
    }
    return newer | ({"stopped_early": False} if "lams" in state else {}) | state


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
    details = {"coding": ({}, True), "shares": None, "labels": (), "kinds": None} | state[
        "_details"
    ]
    return newer | state | {"_details": details}


def cells_of_checkpoint_1(study: State, replicates: int) -> list[State]:
    """Version 1 lists no cells. It holds one design, and every method has all its replicates."""
    return [{"labels": (), "replicates": [replicates] * len(study["methods"])}]
