"""Robust, sparse linear regression as a differentiable JAX library."""

import importlib
from types import ModuleType

from jaxrank import criteria, losses, methods, penalties, solvers
from jaxrank._base.public import publish
from jaxrank._base.stored import install_old_paths as _install_old_paths
from jaxrank._batching.schedule import lockstep
from jaxrank._compiling.cache import use_cache
from jaxrank._fitting.entry import fit, fit_path, residual_scale
from jaxrank._fitting.objective import Objective
from jaxrank._fitting.results import ConvergenceWarning, Fit, GridEdgeWarning, Path, Status
from jaxrank._fitting.results import Specification as _Specification
from jaxrank._inference.bootstrap import Bootstrap, bootstrap
from jaxrank._inference.debias import Debiased, debias
from jaxrank._inference.drop_test import DropTest, drop_in_dispersion_test
from jaxrank._inference.errors import (
    asymptotic_scale,
    confidence_intervals,
    covariance,
    standard_errors,
)
from jaxrank._inference.leverage import leverage_weights, robust_distances
from jaxrank._selection.choice import select
from jaxrank._selection.cross_validation import CrossValidation, cross_validate
from jaxrank._selection.tuning_free import tuning_free_lam
from jaxrank.solvers._interface import Algorithm

__version__ = "2.0.0"

__all__ = [
    "Algorithm",
    "Bootstrap",
    "ConvergenceWarning",
    "CrossValidation",
    "Debiased",
    "DropTest",
    "Fit",
    "GridEdgeWarning",
    "Objective",
    "Path",
    "Status",
    "asymptotic_scale",
    "bootstrap",
    "confidence_intervals",
    "covariance",
    "criteria",
    "cross_validate",
    "debias",
    "drop_in_dispersion_test",
    "fit",
    "fit_path",
    "leverage_weights",
    "lockstep",
    "losses",
    "methods",
    "penalties",
    "residual_scale",
    "robust_distances",
    "select",
    "solvers",
    "standard_errors",
    "tuning_free_lam",
    "use_cache",
]
publish(globals())
_install_old_paths(globals() | {"Recipe": _Specification, "Solver": solvers.Solver})


def __getattr__(name: str) -> ModuleType:
    # These load other libraries, so they wait until they are used.
    if name in ("estimators", "optim", "plots", "simulation", "testing"):
        return importlib.import_module(f"jaxrank.{name}")
    raise AttributeError(f"module 'jaxrank' has no attribute {name!r}")
