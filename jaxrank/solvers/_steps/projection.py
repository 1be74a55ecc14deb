"""Remove the rounding that keeps a point off its zeros, its ties and its active constraints."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.columns import fuse
from jaxrank._numerics.elementary import eps, resolution, roundoff
from jaxrank._numerics.linalg import add_ridge
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem

REFINEMENTS = 3


def snap(problem: Problem, majorant: Majorant, coef: Array, noise: Array) -> Array:
    """Zero the penalised coefficients whose effect on the fit is only rounding and `noise`."""
    effect = jnp.abs(coef) * problem.column_scale
    rounding = effect < 8 * eps(coef) * effect.max() + noise
    return majorant.clip(jnp.where(rounding & (majorant.threshold > 0), 0, coef))


def project(
    coef: Array, column_scale: Array, majorant: Majorant, active: Array, target: Array
) -> Array:
    """The nearest point at which the linear term's `active` rows equal `target`.

    A coefficient that is zero or at a bound stays there. The rows may be dependent, so the normal
    equations get a tiny ridge, and iterative refinement removes its bias.
    """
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

    def refine(_: int, moved: Array) -> Array:
        gradient = linear.adjoint(weights * (target - linear.apply(moved)), len(coef))
        return moved + units * jax.scipy.linalg.cho_solve((factor, True), units * gradient)

    moved = lax.fori_loop(0, REFINEMENTS, refine, coef)
    # A coefficient that the rows force to zero only shrinks at each refinement, so finish it.
    moved = jnp.where(jnp.abs(moved) < resolution(coef) * jnp.abs(coef), 0, moved)
    return majorant.clip(jnp.where(jnp.isfinite(moved), moved, coef))
