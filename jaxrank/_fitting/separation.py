"""Separation: a likelihood that keeps rising as some free coefficients go to infinity.

The duality gap closes there all the same, as the gradient dies away. But Newton's step does not
shrink. Far out, a separated row's loss is about `exp(-t)` in its linear predictor t, and its
gradient over its curvature is one, however large t is. At a finite minimum the step is zero. So a
long step at a closed gap shows separation.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import any_in_batch
from jaxrank._fitting.curvature import second_derivatives
from jaxrank._fitting.support import gather
from jaxrank._numerics.elementary import eps
from jaxrank._numerics.linalg import add_ridge, cholesky_solve, null_projector, weighted_gram
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import WORKING_SETS, Problem

LONG_STEP = 0.1  # in the linear predictor; at a finite minimum the step is rounding


def is_separated(problem: Problem, majorant: Majorant, coef: Array) -> Array:
    """The fit must have closed its gap, and the majorant must be the one taken at the fit."""
    p = len(majorant.l1)
    problem, majorant, coef = lax.stop_gradient((problem, majorant.pad(problem.p), coef))
    if problem.p > p:  # the null model's intercept, which may be far out, is in the response
        mean = problem.row_weights @ problem.response
        coef = coef.at[p].add(-mean)
        problem = problem._replace(response=problem.response - mean)
    free = ~majorant.penalised & ~majorant.excluded & ~_is_boxed(majorant, coef)
    for term in majorant.proxes:
        free &= jnp.arange(problem.p) >= (term.size if term.matrix is None else term.matrix.width)
    # The free columns are usually few, and a system of fixed small size then holds them all.
    test = partial(_takes_long_step, problem, majorant, coef, free)
    few = WORKING_SETS[0]
    if majorant.linear is not None or problem.p <= few:
        return test(problem.p)
    most = min(problem.p, problem.max_active + 1)
    return lax.cond(any_in_batch(free.sum() > few), partial(test, most), partial(test, few))


def _is_boxed(majorant: Majorant, values: Array) -> Array:
    """Whether each value is on a bound, or has one ahead of it as it moves away from zero."""
    if majorant.box is None:
        return jnp.zeros(values.shape, bool)
    lower, upper = majorant.box
    return jnp.isfinite(jnp.where(values > 0, upper, lower)) | majorant.at_bound(values)


def _takes_long_step(
    problem: Problem, majorant: Majorant, coef: Array, free: Array, size: int
) -> Array:
    residuals = problem.residuals(coef)
    weights = problem.row_weights
    score = problem.loss.score(residuals, problem.weights)
    columns, units, design = gather(problem, free, size)
    effects = (coef * problem.column_scale)[columns]
    if (linear := majorant.linear) is not None:  # the step must leave its penalised rows alone
        inner = linear.inner
        active, values = linear.active(coef)
        held = active | inner.penalised | _is_boxed(inner, values)
        rows = linear.gram(held / linear.spans(problem.column_scale) ** 2, size)
        null = null_projector(rows * jnp.outer(units, units), free)
        design = design @ null
        effects = null @ effects
    hessian = weighted_gram(design, weights * second_derivatives(problem, residuals))
    typical = jnp.maximum(hessian.max(), problem.score_scale / problem.residual_scale)
    # Where even the curvature has died away, this damping turns the coefficients into the step.
    damping = 64 * eps(coef) * typical
    target = (weights * score) @ design + damping * effects
    step = cholesky_solve(add_ridge(hessian, damping), target)
    return jnp.any((weights > 0) & (jnp.abs(design @ step) > LONG_STEP))
