"""Whether any coefficients meet a penalty's bounds and linear constraints."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._numerics.elementary import bisect, divide, eps, roundoff, solve_error
from jaxrank._numerics.linalg import add_ridge, cholesky_solve
from jaxrank.penalties import Penalty
from jaxrank.penalties._majorant import Majorant

MAX_STEPS = 100  # a few are usual; a set that is still in doubt is left to the solver's status


def is_feasible(penalty: Penalty, like: Array) -> Array:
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
    if majorant.box is None:
        return jnp.array(True)
    outside = majorant.excluded & (majorant.clip(jnp.zeros_like(majorant.l1)) != 0)
    return jnp.all((majorant.box[0] <= majorant.box[1]) & ~outside)


def _limits(majorant: Majorant) -> Array:
    far = jnp.full_like(majorant.l1, jnp.inf)
    return jnp.where(majorant.excluded[None, :], 0, jnp.stack(majorant.box or (-far, far)))


def _is_empty(rows: Array, limits: Array) -> Array:
    """Newton's method on the squared violation, which ends at zero or at Farkas's certificate."""
    p = rows.shape[1]
    rows *= divide(1, jnp.abs(rows[:-p]).max(axis=0), 1)[None, :]
    units = divide(1, jnp.linalg.norm(rows, axis=1), 1)
    rows = rows * units[:, None]
    (lower, upper) = limits * units[None, :]

    def violation(values: Array) -> Array:
        return values - jnp.clip(values, lower, upper)

    def state_of(coef: Array) -> tuple[Array, Array]:
        excess = violation(rows @ coef)
        share = solve_error(coef)
        norm = jnp.linalg.norm
        violated = jnp.any(abs(excess) > share * (abs(rows) @ abs(coef) + first))
        return violated, norm(excess @ rows) <= 64 * eps(coef) * norm(coef) + share * norm(excess)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, coef = state
        values = rows @ coef
        binding = jnp.where(((values <= lower) | (values >= upper))[:, None], rows, 0)
        hessian = add_ridge(binding.T @ binding, roundoff(coef))
        move = -cholesky_solve(hessian, violation(values) @ rows)
        change = rows @ move
        ends = jnp.array([0, 2], coef.dtype)
        _, length = bisect(lambda at: violation(values + at * change) @ change < 0, *ends)
        return count + 1, coef + length * move

    def in_doubt(state: tuple[Array, Array]) -> Array:
        violated, stationary = state_of(state[1])
        return violated & ~stationary & (state[0] < MAX_STEPS)

    first = jnp.abs(violation(0 * lower.clip(0, 0))).max()
    start = varying((jnp.int32(0), jnp.zeros_like(rows[0])), (rows, limits))
    return jnp.logical_and(*state_of(lax.while_loop(in_doubt, step, start)[1]))
