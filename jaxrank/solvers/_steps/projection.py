"""Put a point exactly on the active rows of a linear term: its ties, zeros and constraints."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.columns import fuse
from jaxrank._numerics.elementary import resolution, roundoff
from jaxrank._numerics.linalg import add_ridge
from jaxrank.penalties._majorant import Majorant

REFINEMENTS = 3


def project(
    coef: Array, column_scale: Array, majorant: Majorant, active: Array, target: Array
) -> Array:
    """The nearest point whose `active` rows equal `target`. A zero or a bound stays as it is."""
    linear = majorant.linear
    assert linear is not None
    held = (coef == 0) | majorant.at_bound(coef)
    if linear.matrix.is_graph and linear.inner.box is None:
        coef = fuse(coef, column_scale, held, linear.matrix.components(active, len(coef)))
        return jnp.where(majorant.excluded, 0, majorant.clip(coef))

    weights = jnp.where(active, linear.spans(column_scale) ** -2, 0)
    units = jnp.where(held, 0, 1 / column_scale)
    system = linear.gram(weights, len(coef)) * jnp.outer(units, units)
    factor = lax.linalg.cholesky(add_ridge(system, roundoff(coef)), symmetrize_input=False)

    def refine(_: int, at: Array) -> Array:
        gradient = linear.adjoint(weights * (target - linear.apply(at)), len(at))
        return at + units * jax.scipy.linalg.cho_solve((factor, True), units * gradient)

    moved = lax.fori_loop(0, REFINEMENTS, refine, coef)
    # What a row alone holds at zero has shrunk by the softness of the system at each refinement.
    moved = jnp.where(jnp.abs(moved) < resolution(coef) * jnp.abs(coef), 0, moved)
    return majorant.clip(jnp.where(jnp.isfinite(moved), moved, coef))
