"""How large a gradient the noise alone makes, judged from a quick least-squares fit."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._numerics.elementary import divide, eps, roundoff
from jaxrank._numerics.linalg import add_ridge, cholesky_solve
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem

MOST_PURSUED = 16  # the most columns of a wide design that are fitted


def noise_gradient(problem: Problem, n: Array, p: Array, excluded: Array) -> Array:
    """The gradient of a typical standardised column, if `y` held nothing but its noise.

    Its standard error is `sqrt(mean(subgradient**2) / n)`, which is taken at the residuals of least
    squares. A tall design uses all its `p` columns, and corrects for their degrees of freedom. A
    wide one uses a few greedy ones, and returns the steepest of `p` such gradients, which is
    `sqrt(2 * log(p))` standard errors. The result is zero for an exact fit, which has no noise.
    """
    if problem.offers(Trait.LIKELIHOOD):  # whose score's variance is its curvature
        return jnp.sqrt(problem.score_scale / problem.residual_scale / n)
    usable = ~jnp.pad(excluded, (0, problem.p - len(excluded))) & ~problem.empty
    is_centred = problem.p > len(excluded) or problem.offers(Trait.PAIRWISE)
    response = problem.response - (problem.row_weights @ problem.response) * is_centred
    # Each column that fits only noise removes a share `factor**2 / n` of the residuals' square, so
    # the pursuit must stop before `n / factor**2` steps.
    factor = jnp.sqrt(2 * jnp.log(p + 1))
    tall = (n > p + 1) & (problem.gram is not None)
    residuals = _pursue(problem, response, usable, jnp.where(tall, 0, n / factor**2))
    if problem.gram is not None:
        factor = jnp.where(tall, jnp.sqrt(n / jnp.maximum(n - p, 1)), factor)
        residuals = jnp.where(tall, _project(problem, problem.gram, response, usable), residuals)
    subgradients = problem.loss.score(residuals, problem.weights)
    exact = problem.row_weights @ residuals**2 < eps(n) * problem.residual_scale**2
    return jnp.where(exact, 0, factor * jnp.sqrt(problem.row_weights @ subgradients**2 / n))


def _project(problem: Problem, gram: Array, response: Array, usable: Array) -> Array:
    """The residuals of least squares on the usable columns."""
    identity = jnp.eye(problem.p, dtype=gram.dtype)
    system = jnp.where(jnp.outer(usable, usable), add_ridge(gram, roundoff(gram)), identity)
    target = jnp.where(usable, problem.neg_gradient(response) / problem.column_scale, 0)
    return response - problem.design @ (cholesky_solve(system, target) / problem.column_scale)


def _pursue(problem: Problem, response: Array, usable: Array, steps: Array) -> Array:
    """The residuals of orthogonal matching pursuit (Pati, Rezaiifar and Krishnaprasad, 1993)."""

    def add(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        residuals, basis = state
        gains = jnp.where(usable, jnp.abs(problem.neg_gradient(residuals)), 0)
        column = problem.design[:, jnp.argmax(gains / problem.column_scale)]
        column -= (basis @ (problem.row_weights * column)) @ basis
        column = divide(column, jnp.sqrt(problem.row_weights @ column**2))
        residuals -= (problem.row_weights @ (column * residuals)) * column
        return residuals, basis.at[step].set(column)

    basis = jnp.zeros((MOST_PURSUED, problem.n), response.dtype)
    count = jnp.minimum(steps, jnp.minimum(usable.sum(), MOST_PURSUED).astype(steps.dtype))
    start = varying((response, basis), response)
    return lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), add, start)[0]
