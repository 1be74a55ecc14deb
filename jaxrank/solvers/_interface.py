"""All that the rest of the library may know of the solvers, besides the public classes."""

from jaxrank.solvers._driver import Driver, Outcome, complete, solve_afresh
from jaxrank.solvers._frame.loop import Solution
from jaxrank.solvers._frame.plan import (
    MAX_ORDER,
    SMALL_GRAM,
    SPARSE_ACTIVE,
    WORKING_SETS,
    Algorithm,
    Scope,
    needs_fallback,
)
from jaxrank.solvers._frame.problem import Origin, Problem, problem_of
from jaxrank.solvers._inexact import inexact_lasso

__all__ = [
    "MAX_ORDER",
    "SMALL_GRAM",
    "SPARSE_ACTIVE",
    "WORKING_SETS",
    "Algorithm",
    "Driver",
    "Origin",
    "Outcome",
    "Problem",
    "Scope",
    "Solution",
    "complete",
    "inexact_lasso",
    "needs_fallback",
    "problem_of",
    "solve_afresh",
]
