"""Norms of groups of coefficients, and their prox."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._numerics.elementary import bisect, divide, follow_root, resolution, root

NEWTON_STEPS = 50  # at most; two or three are usual


def require_labels(penalty: Any) -> None:
    groups = penalty.groups
    if (isinstance(groups, list | tuple) and any(map(np.ndim, groups))) or np.ndim(groups) != 1:
        raise ValueError(
            f"{type(penalty).__name__}: groups must hold one label for each column, as in "
            "[0, 0, 0, 1, 1], and not the columns of each group"
        )


class Groups(NamedTuple):
    """The terms `weight * norm(b[group])`, listed by coefficient. Only members count in a norm."""

    label: Array
    member: Array
    weight: Array

    def total(self, values: Array) -> Array:
        """The sum over each member's group."""
        members = jnp.where(self.member, values, 0)
        return jax.ops.segment_sum(members, self.label, len(values))[self.label]

    def norms(self, values: Array) -> Array:
        return root(self.total(values**2))

    def take(self, columns: Array) -> "Groups":
        """The groups among these columns, each labelled by its last member."""
        label = self.label[columns]
        places = jnp.arange(len(columns), dtype=self.label.dtype)
        last = jnp.zeros_like(self.label).at[label].max(places)[label]
        return Groups(last, self.member[columns], self.weight[columns])

    def shrink(self, values: Array, threshold: Array) -> Array:
        """The prox, for thresholds that may differ within a group.

        It scales `values` by `norm / (norm + threshold)`, where `norm` is that of the result.
        """
        members = jnp.where(self.member, values, 0)
        found = self._find_norms(*lax.stop_gradient((members, threshold)))

        def excess(norm: Array) -> Array:
            total = self.total(divide(members, norm + threshold) ** 2)
            return jnp.where(found > 0, total - 1, norm)

        return _scale(values, follow_root(excess, found), threshold)

    def _find_norms(self, members: Array, threshold: Array) -> Array:
        """Newton's method rises to each from below, in one step if the thresholds are equal."""

        def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            steps, norm, _ = state
            squares = divide(members, norm + threshold) ** 2
            total = self.total(squares)
            slope = self.total(divide(squares, norm + threshold))
            return steps + 1, jnp.maximum(norm + divide(total * (root(total) - 1), slope), 0), norm

        def is_moving(state: tuple[Array, Array, Array]) -> Array:
            steps, norm, last = state
            return (steps < NEWTON_STEPS) & jnp.any(norm - last > resolution(norm) * norm)

        least = jnp.zeros_like(members).at[self.label].max(jnp.abs(members) - threshold)[self.label]
        start = jnp.int32(0), least, -jnp.ones_like(least)
        return lax.while_loop(is_moving, improve, varying(start, least))[1]

    def shrink_within(
        self, values: Array, threshold: Array, clip: Callable[[Array], Array]
    ) -> Array:
        """The same prox inside a box. Bisection finds the norm that reproduces itself."""

        def excess(norm: Array) -> Array:
            return self.norms(clip(_scale(values, norm, threshold))) - norm

        top = lax.stop_gradient(self.norms(clip(values)))
        norm = follow_root(excess, bisect(lambda norm: excess(norm) > 0, 0 * top, top)[0])
        return clip(_scale(values, jnp.where(norm > 0, norm, 0), threshold))


def _scale(values: Array, norm: Array, threshold: Array) -> Array:
    return values * divide(norm, norm + threshold, 1)
