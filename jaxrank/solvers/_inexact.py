"""A few steps on a smooth lasso, with no certificate, for a search that only compares subsets."""

from jax import Array

from jaxrank._numerics.elementary import resolution
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import starting_point
from jaxrank.solvers._frame.plan import TRIMMING_COLUMNS
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps import fista, quasi_newton


def inexact_lasso(
    problem: Problem, majorant: Majorant, coef: Array, lipschitz: Array, steps: int
) -> tuple[Array, Array]:
    """Better coefficients, and FISTA's new estimate of the gradient's Lipschitz constant."""
    negligible = resolution(coef) * problem.score_scale
    if problem.p > min(TRIMMING_COLUMNS, problem.n // 2):
        point = starting_point(problem, majorant, coef)._replace(curvature=lipschitz)
        return fista.descend(problem, majorant, point, negligible, steps)[:2]
    problem = problem._replace(gram=problem.full_gram())
    point = starting_point(problem, majorant, coef)
    return quasi_newton.descend(problem, majorant, point, negligible, 1)[0], lipschitz
