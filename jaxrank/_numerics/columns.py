"""The centres and scales of a design's columns."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.order import Weights, explicit
from jaxrank._numerics.sparse import SparseDesign


def centre(X: Any, weights: Weights) -> tuple[Any, Array]:
    """The centred columns, and their means."""
    if isinstance(X, SparseDesign):
        X = X.centred(explicit(weights, jnp.zeros(len(X), X.dtype)))
        return X, X.means
    # Subtracting a row first is exact for a constant column, or one with a huge offset.
    row = lax.stop_gradient(X)[0 if weights is None else jnp.argmax(weights)]
    X = X - row[None, :]
    mean = explicit(weights, X[:, 0]) @ X
    return X - mean[None, :], row + mean


def scales_of(squares: Array, p: int) -> Array:
    """The roots of the columns' mean squares, of which the first `p` are not the intercept."""
    # An operator term can move the coefficient of an empty column, which then has its neighbours'
    # units. The least scale is the one with which the gap stays a bound.
    least = jnp.where(squares[:p] == 0, jnp.inf, squares[:p]).min(initial=jnp.inf)
    return jnp.sqrt(jnp.where(squares == 0, jnp.where(least < jnp.inf, least, 1), squares))


def fuse(coef: Array, column_scale: Array, held: Array, label: Array) -> Array:
    """Give the coefficients of each label one value: their mean, or that of any which is held."""
    terms = jnp.stack([column_scale**2 * coef, column_scale**2], axis=1)
    total, weights = jax.ops.segment_sum(terms, label, len(coef))[label].T
    stuck = jax.ops.segment_max(jnp.where(held, coef, -jnp.inf), label, len(coef))[label]
    return jnp.where(stuck > -jnp.inf, stuck, total / weights)
