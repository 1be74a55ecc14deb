"""All that the rest of the library may know of the solvers, besides the public classes."""

from jaxrank.solvers import _driver
from jaxrank.solvers._driver import complete, first_penalty, solve_afresh
from jaxrank.solvers._frame.loop import Solution
from jaxrank.solvers._frame.plan import (
    MAX_ORDER,
    SMALL_GRAM,
    SPARSE_ACTIVE,
    WORKING_SETS,
    Algorithm,
    Scope,
    Structure,
    changes_basis,
    needs_fallback,
)
from jaxrank.solvers._frame.problem import Origin, Problem, best_shift, problem_of
from jaxrank.solvers._inexact import inexact_lasso

__all__ = [
    "MAX_ORDER",
    "SMALL_GRAM",
    "SPARSE_ACTIVE",
    "WORKING_SETS",
    "Algorithm",
    "Origin",
    "Problem",
    "Scope",
    "Solution",
    "Structure",
    "_driver",
    "best_shift",
    "changes_basis",
    "complete",
    "first_penalty",
    "inexact_lasso",
    "needs_fallback",
    "problem_of",
    "solve_afresh",
]
