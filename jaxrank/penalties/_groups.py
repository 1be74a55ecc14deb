"""Norms of groups of coefficients, and their prox."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.numerics import bisect, divide, eps, follow_root, root

NEWTON_STEPS = 10  # at most; convergence is quadratic; a shortfall would show in the gap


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
        """
        member = threshold > 0
        threshold = jnp.where(member, threshold, 1)
        found = self._find_norms(*lax.stop_gradient((values, threshold)))

        def excess(norm: Array) -> Array:
            return jnp.where(found > 0, self.total((values / (norm + threshold)) ** 2) - 1, norm)

        norm = follow_root(excess, found)
        return jnp.where(member, values * norm / (norm + threshold), values)

    def _find_norms(self, values: Array, threshold: Array) -> Array:
        """Newton's method rises to each from zero, in one step if the thresholds are equal."""

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, norm, _ = state
            squares = (values / (norm + threshold)) ** 2
            total = self.total(squares)
            rise = divide(total * (root(total) - 1), self.total(squares / (norm + threshold)))
            return steps + 1, jnp.maximum(norm + rise, 0), norm

        def is_moving(state: tuple[Array, Array, Array]) -> Array:
            steps, norm, last = state
            return (steps < NEWTON_STEPS) & jnp.any(norm - last > eps(norm) ** 0.5 * norm)

        start = jnp.int32(0), jnp.zeros_like(values), -jnp.ones_like(values)
        return lax.while_loop(is_moving, improve, varying(start, (values, threshold, self)))[1]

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
        norm = follow_root(excess, bisect(lambda norm: excess(norm) > 0, 0 * top, top)[0])
        return at(jnp.where(norm > 0, norm, 0))
