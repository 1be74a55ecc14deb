"""Symmetric matrices."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import roundoff


def weighted_gram(design: Array, weights: Array) -> Array:
    return (design.T * weights[None, :]) @ design


def add_ridge(matrix: Array, amount: Scalar) -> Array:
    return matrix + amount * jnp.eye(len(matrix), dtype=matrix.dtype)


def cholesky_solve(matrix: Array, target: Array) -> Array:
    """Solve a symmetric positive definite system; NaN if it is not one."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), target)


def whitener(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix's Cholesky factor."""
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def inverse(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    half = whitener(matrix)
    return half.T @ half


def null_projector(correlations: Array, among: Array) -> Array:
    """The projection on the combinations of the columns `among` that are zero up to rounding."""
    identity = jnp.eye(len(among), dtype=correlations.dtype)
    sizes, axes = jnp.linalg.eigh(jnp.where(jnp.outer(among, among), correlations, identity))
    return jnp.where(sizes[None, :] < roundoff(sizes), axes, 0) @ axes.T
