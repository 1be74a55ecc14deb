"""Norms of groups of coefficients, and their prox."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import bisect, divide, root, slope_of

NEWTON_STEPS = 10  # convergence is quadratic; a shortfall would show in the gap


class Groups(NamedTuple):
    """The terms `weight * norm(b[group])`, listed by member. A weight of zero is no member."""

    label: Array
    weight: Array

    def total(self, values: Array) -> Array:
        """The sum over each member's group."""
        members = jnp.where(self.weight > 0, values, 0)
        return jax.ops.segment_sum(members, self.label, len(values))[self.label]

    def norms(self, values: Array) -> Array:
        return root(self.total(values**2))

    def take(self, columns: Array) -> "Groups":
        """The groups among these columns, each labelled by its last member."""
        label, places = self.label[columns], jnp.arange(len(columns), dtype=self.label.dtype)
        return Groups(jnp.zeros_like(self.label).at[label].max(places)[label], self.weight[columns])

    def shrink(self, values: Array, threshold: Array) -> Array:
        """The prox, for thresholds that may differ within a group.

        It scales `values` by `norm / (norm + threshold)`, where `norm` is that of the result.
        Newton's method rises to that norm from zero, in one step if the thresholds are equal.
        """
        member = threshold > 0
        threshold = jnp.where(member, threshold, 1)

        def improve(_: int, norm: Array) -> Array:
            squares = (values / (norm + threshold)) ** 2
            total = self.total(squares)
            return norm + divide(
                total * (root(total) - 1), self.total(squares / (norm + threshold))
            )

        alive = self.norms(values / threshold) > 1
        norm = lax.fori_loop(
            0, NEWTON_STEPS, lambda k, at: jnp.where(alive, improve(k, at), 0), 0 * values
        )
        return jnp.where(member, values * norm / (norm + threshold), values)

    def shrink_within(
        self, values: Array, threshold: Array, clip: Callable[[Array], Array]
    ) -> Array:
        """The same prox inside a box. Bisection finds the norm that reproduces itself."""
        member = threshold > 0
        threshold = jnp.where(member, threshold, 1)

        def at(norm: Array) -> Array:
            return clip(jnp.where(member, values * norm / (norm + threshold), values))

        def excess(norm: Array) -> Array:
            return self.norms(at(norm)) - norm

        top = lax.stop_gradient(self.norms(clip(values)))
        norm = lax.stop_gradient(bisect(lambda norm: excess(norm) > 0, 0 * top, top)[0])
        # A Newton step changes nothing but gives the norm its derivative.
        norm -= divide(excess(norm), lax.stop_gradient(slope_of(excess, norm)))
        return at(jnp.where(norm > 0, norm, 0))
