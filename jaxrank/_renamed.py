"""What the pickles of release 1.0.0 call things. Later ones name public paths only.

Those pickles also name the files of the losses, penalties, solvers, simulation, optim and
estimators folders. To move one of those, list it here.
"""

import sys
from types import ModuleType
from typing import Any

from jaxrank._fitting.results import Specification
from jaxrank.solvers import Solver

NAMES = {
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


def install(public: dict[str, Any]) -> None:
    """Make each old path lead to today's object."""
    today = public | {"Recipe": Specification, "Solver": Solver}
    for old, names in NAMES.items():
        module = sys.modules.setdefault(f"jaxrank.{old}", ModuleType(f"jaxrank.{old}"))
        vars(module).update({name: today[name] for name in names.split()})
