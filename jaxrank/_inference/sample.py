"""A fit's rows, as its estimating equations see them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar
from jaxrank._fitting.lattice import Lattice
from jaxrank._numerics.elementary import divide, resolution, roundoff
from jaxrank._numerics.linalg import add_ridge, inverse, weighted_gram, whitener
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem


class Sample(NamedTuple):
    problem: Problem
    design: Array  # the standardised active columns, and last the intercept's ones, or else zeros
    residuals: Array
    counts: Array  # how many observations each row stands for
    df: Array  # the number of fitted coefficients, without the intercept
    residual_df: Array
    lattice: Lattice
    groups: Array | None  # the number of each row's cluster

    @property
    def n(self) -> Array:
        return self.counts.sum()

    @property
    def snapped_residuals(self) -> Array:
        """The residuals at half of their digits, so that those which the fit has tied are equal.

        Rounding error would otherwise decide on which side of its kink each tie falls. Anything
        made from a subgradient would then jump under the least change in the data.
        """
        step = resolution(self.residuals) * lax.stop_gradient(self.problem.residual_scale)
        steps = jnp.round(self.residuals / step)
        return jnp.where(steps == 0, 0, steps * step)  # a negative zero would sort below zero

    @property
    def subgradient_point(self) -> Array:
        """The residuals at which to take the loss's subgradient."""
        is_kinked = self.problem.offers(Trait.PIECEWISE_LINEAR)
        return self.snapped_residuals if is_kinked else self.residuals

    @property
    def unit_weights(self) -> Array:
        """The weight of one observation of each row."""
        return divide(self.problem.row_weights, self.counts)

    @property
    def squared_weights(self) -> Array:
        """Each row's weight in a variance: the sum of its observations' squared weights."""
        return self.problem.row_weights * self.unit_weights

    @property
    def acceptance(self) -> Array:
        """How far each row counts, with a mean of one. Only a redescending loss rejects rows."""
        if not self.problem.offers(Trait.REDESCENDING):
            return jnp.ones_like(self.residuals)
        shares = self.problem.loss._irls_weights(self.residuals, self.problem.weights)
        return shares / (self.problem.row_weights @ shares)

    @property
    def t_df(self) -> Array:
        """The customary degrees of freedom of Student's t; infinite if no scale is estimated."""
        if self.groups is not None:
            sizes = self.group_sums(self.problem.row_weights)
            return jnp.sum(sizes > 0, dtype=sizes.dtype) - 1
        known = self.problem.offers(Trait.LIKELIHOOD)
        return jnp.full_like(self.residual_df, jnp.inf) if known else self.residual_df

    def gram(self, weights: Array) -> Array:
        return weighted_gram(self.design, weights)

    def _regular_gram(self, factors: Scalar) -> Array:
        gram = self.gram(self.problem.row_weights * factors)
        return add_ridge(gram, roundoff(gram))

    def inverse_gram(self, factors: Scalar = 1) -> Array:
        """With each row's weight multiplied by its factor. It is huge along dependent columns."""
        return inverse(self._regular_gram(factors))

    def leverages(self, factors: Array) -> Array:
        """The diagonal of the hat matrix under those weights, for one observation of each row.

        It is a sum of squares, as the huge entries of the inverse would cancel to a few digits.
        """
        sizes = jnp.sum((self.design @ whitener(self._regular_gram(factors)).T) ** 2, axis=1)
        return self.unit_weights * factors * sizes

    def group_sums(self, values: Array) -> Array:
        """The sum over each group, padded with zeros to one entry for each row."""
        assert self.groups is not None
        return jax.ops.segment_sum(values, self.groups, len(values))

    def group_totals(self, rows: Array) -> Array:
        """The same for the rows of a matrix, each multiplied by its weight."""
        return self.group_sums(rows * self.problem.row_weights[:, None])
