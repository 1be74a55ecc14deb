"""What censoring leaves undetermined, although the fit is exact."""

import jax.numpy as jnp
from jax import Array

from jaxrank._fitting.results import Fit
from jaxrank._fitting.support import gather
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import noticeable, resolution
from jaxrank._numerics.linalg import null_projector, weighted_gram
from jaxrank.solvers._interface import Problem, problem_of


def undetermined(problem: Problem, design: Array, among: Array) -> Array:
    """The projection on the combinations of the standardised columns that no event determines."""

    def null_space(weights: Array) -> Array:
        centred = design - (weights @ design / weights.sum())[None, :]
        return null_projector(weighted_gram(centred, weights / weights.sum()), among)

    events = problem.row_weights * problem.loss._events
    return null_space(events) - null_space(problem.row_weights)


def hides_median(problem: Problem, residuals: Array) -> Array:
    survivors = problem.loss._location_equation(residuals - residuals.max(), problem.row_weights)
    return survivors > resolution(residuals)


def hidden_by_censoring(data: Data, fit: Fit) -> tuple[Array, Array]:
    """A flag for each coefficient that no event determines, and one for the intercept."""
    problem = problem_of(data, fit.loss, False)[0]
    used = (fit._penalised_coef != 0) & (fit.penalty.majorant(fit._penalised_coef).ridge == 0)
    columns, _, design = gather(problem, used, problem.max_active)
    flat = jnp.diag(undetermined(problem, design, used[columns])) > noticeable(design)
    no_median = hides_median(problem, problem.residuals(fit.coef)) & fit._spec.fit_intercept
    return jnp.zeros_like(used).at[columns].set(flat), no_median
