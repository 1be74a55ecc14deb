"""A change of basis in which a penalty on independent rows acts on the coefficients themselves.

The new coefficients are the rows' values, and then coordinates in the rows' null space, which are
free. So a generalised lasso becomes a lasso, with its working sets and exact zeros. An operator
term would square the matrix's condition number, which for third differences of 1,000 points leaves
no digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.columns import centre, fuse, scales_of
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import eps, exact_fit, irregular, resolution, zero_with_derivative
from jaxrank._numerics.order import explicit, normalise
from jaxrank.penalties._linear import Linear
from jaxrank.penalties._matrix import Matrix


class Basis(NamedTuple):
    matrix: Matrix
    null: Array  # gives the coordinates in the null space
    vectors: Array  # in its columns
    column_scale: Array
    offsets: Array  # what was subtracted from each new column
    is_sound: Array  # whether the precision sufficed to invert the matrix

    def coordinates(self, linear: Linear, coef: Array) -> Array:
        return jnp.concatenate([linear._image(coef), self.null @ coef])

    def restore(self, coordinates: Array) -> Array:
        """The coefficients, with the zeros and ties that rounding would hide."""
        coef = self.vectors @ coordinates
        known, values = lax.stop_gradient((coef, coordinates[: len(self.matrix)]))
        if self.matrix.is_graph:
            label = self.matrix.components(values == 0, len(coef))
            known = fuse(known, self.column_scale, known != known, label)
        effects = jnp.abs(known) * self.column_scale
        known = jnp.where(effects < 8 * eps(coef) * effects.max(), 0, known)
        return known + zero_with_derivative(coef)


def change_basis(data: Data, linear: Linear, centred: bool) -> tuple[Data, Basis]:
    weights = normalise(data.sample_weight)
    matrix = linear._map(data.X[0])
    X, means = centre(data.X, weights) if centred else (data.X, jnp.zeros_like(data.X[0]))
    n, p = X.shape
    m = len(matrix)
    row_weights = explicit(weights, data.y)
    scale = lax.stop_gradient(scales_of(row_weights @ X**2, p))
    rows = matrix.to_dense(p) / scale[None, :]
    norms = lax.stop_gradient(jnp.linalg.norm(rows, axis=1))
    rows /= norms[:, None]

    # The null space is turned so that any direction which the data cannot see is one coordinate.
    null = jnp.linalg.qr(lax.stop_gradient(rows).T, "complete")[0][:, m:]
    if m < p:
        seen = jnp.sqrt(row_weights)[:, None] * (X @ (null / scale[:, None]))
        null = null @ jnp.linalg.svd(lax.stop_gradient(seen), full_matrices=n < p - m)[2].T
    forward = jnp.vstack([rows, null.T])
    backward = jnp.linalg.inv(forward)
    probe = irregular(p, X)
    is_sound = jnp.abs(forward @ (backward @ probe) - probe).max() < exact_fit(X)

    backward /= jnp.pad(norms, (0, p - m), constant_values=1)[None, :]
    vectors = backward / scale[:, None]
    design = X @ vectors
    offsets = means @ vectors
    # A column of rounding alone would be scaled up, and fitted as if it were data.
    flat = row_weights @ design**2 < eps(X) * jnp.sum(backward**2, axis=0)
    has_mean = jnp.abs(offsets) > resolution(X) * (jnp.abs(means) @ jnp.abs(vectors))
    design = jnp.where(flat[None, :], 0, design)
    offsets = jnp.where(flat & ~has_mean, 0, offsets)
    basis = Basis(matrix, null.T * scale[None, :], vectors, scale, offsets, is_sound)
    return data._replace(X=design), basis
