"""Whether any coefficients meet a penalty's bounds and linear constraints."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._numerics.elementary import bisect, divide, eps, roundoff, solve_error
from jaxrank._numerics.linalg import add_ridge, cholesky_solve
from jaxrank.penalties import Penalty
from jaxrank.penalties._majorant import Majorant

MAX_STEPS = 100  # a few are usual; if the answer is still in doubt, the solver's status gives it


def is_feasible(penalty: Penalty, like: Array) -> Array:
    """`like` gives the number and the type of the coefficients."""
    structure = penalty._structure(like)
    linear = structure.linear
    feasible = _boxes_overlap(structure)
    if linear is None or linear.inner.box is None:
        return feasible
    feasible &= _boxes_overlap(linear.inner)
    if penalty._as_basis is not None:  # independent rows can take any values
        return feasible
    rows = jnp.vstack([linear.matrix.to_dense(len(like)), jnp.eye(len(like), dtype=like.dtype)])
    limits = jnp.hstack([_limits(linear.inner), _limits(structure)])
    return feasible & ~_is_empty(*lax.stop_gradient((rows, limits)))


def _boxes_overlap(majorant: Majorant) -> Array:
    """Whether each interval holds a point, which for an excluded coefficient must be zero."""
    if majorant.box is None:
        return jnp.array(True)
    outside = majorant.excluded & (majorant.clip(jnp.zeros_like(majorant.l1)) != 0)
    return jnp.all((majorant.box[0] <= majorant.box[1]) & ~outside)


def _limits(majorant: Majorant) -> Array:
    """The lower limits and the upper ones, in two rows."""
    far = jnp.full_like(majorant.l1, jnp.inf)
    return jnp.where(majorant.excluded[None, :], 0, jnp.stack(majorant.box or (-far, far)))


def _is_empty(rows: Array, limits: Array) -> Array:
    """Whether no `b` has `lower <= rows @ b <= upper`. The last p rows are the identity.

    Newton's method, with an exact line search, minimises the sum of the squared violations. If the
    minimum is not zero, the violations `v` there have `v @ rows = 0`, and so combine the
    constraints into a contradiction: they are the certificate of Farkas's lemma.
    """
    p = rows.shape[1]
    rows *= divide(1, jnp.abs(rows[:-p]).max(axis=0), 1)[None, :]
    units = divide(1, jnp.linalg.norm(rows, axis=1), 1)
    rows = rows * units[:, None]
    lower, upper = limits * units[None, :]

    def violation(values: Array) -> Array:
        return values - jnp.clip(values, lower, upper)

    # The violation at zero sets the scale, where the coefficients are too small to do so.
    scale = jnp.abs(violation(jnp.zeros_like(lower))).max()

    def is_violated(coef: Array) -> Array:
        tolerance = solve_error(coef) * (abs(rows) @ abs(coef) + scale)
        return jnp.any(abs(violation(rows @ coef)) > tolerance)

    def is_stationary(coef: Array) -> Array:
        excess = violation(rows @ coef)
        norm = jnp.linalg.norm
        return norm(excess @ rows) <= 64 * eps(coef) * norm(coef) + solve_error(coef) * norm(excess)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, coef = state
        values = rows @ coef
        binding = jnp.where(((values <= lower) | (values >= upper))[:, None], rows, 0)
        hessian = add_ridge(binding.T @ binding, roundoff(coef))
        move = -cholesky_solve(hessian, violation(values) @ rows)
        change = rows @ move
        ends = jnp.array([0, 2], coef.dtype)
        _, length = bisect(lambda t: violation(values + t * change) @ change < 0, *ends)
        return count + 1, coef + length * move

    def in_doubt(state: tuple[Array, Array]) -> Array:
        count, coef = state
        return is_violated(coef) & ~is_stationary(coef) & (count < MAX_STEPS)

    start = varying((jnp.int32(0), jnp.zeros_like(rows[0])), (rows, limits))
    _, coef = lax.while_loop(in_doubt, step, start)
    return is_violated(coef) & is_stationary(coef)
