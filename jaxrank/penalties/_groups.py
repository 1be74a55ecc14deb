"""Norms of groups of coefficients, and their prox.

Coefficient j may have its own threshold t[j], as the solvers take a step for each. At a prox b of
v with norm N > 0, `b[j] - v[j] + t[j] * b[j] / N = 0`, so `b[j] = v[j] * N / (N + t[j])`. Taking
the norm of both sides leaves one equation for each group:

    sum((v[j] / (N + t[j]))**2) = 1.

If it has no positive root, the group is zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._input.accepted import VectorLike
from jaxrank._numerics.elementary import bisect, divide, follow_root, resolution, root

NEWTON_STEPS = 50  # at most; two or three are usual


def require_labels(groups: VectorLike, penalty: str) -> None:
    if (isinstance(groups, list | tuple) and any(map(np.ndim, groups))) or np.ndim(groups) != 1:
        raise ValueError(
            f"{penalty}: groups must hold one label for each column, as in "
            "[0, 0, 0, 1, 1], and not the columns of each group"
        )


class _Newton(NamedTuple):
    steps: Array
    norm: Array
    last: Array


class Groups(NamedTuple):
    """The terms `weight * norm(b[group])`, with an entry for each coefficient."""

    label: Array  # of each coefficient's group
    member: Array  # whether the coefficient counts in its group's norm
    weight: Array  # of its group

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
        """The prox, for thresholds that may differ within a group."""
        members = jnp.where(self.member, values, 0)
        found = self._find_norms(*lax.stop_gradient((members, threshold)))

        def excess(norm: Array) -> Array:
            total = self.total(divide(members, norm + threshold) ** 2)
            return jnp.where(found > 0, total - 1, norm)

        return _scale(values, follow_root(excess, found), threshold)

    def _find_norms(self, members: Array, threshold: Array) -> Array:
        """Newton's method on `sum(...)**-0.5 = 1`, as in a trust region (Moré and Sorensen, 1983).

        The left side is concave in N, so the steps rise to the root from below. With equal
        thresholds it is linear, and one step is enough.
        """

        def improve(state: _Newton) -> _Newton:
            squares = divide(members, state.norm + threshold) ** 2
            total = self.total(squares)
            slope = self.total(divide(squares, state.norm + threshold))
            norm = jnp.maximum(state.norm + divide(total * (root(total) - 1), slope), 0)
            return _Newton(state.steps + 1, norm, state.norm)

        def is_moving(state: _Newton) -> Array:
            steps, norm, last = state
            return (steps < NEWTON_STEPS) & jnp.any(norm - last > resolution(norm) * norm)

        # No term of the sum can exceed one, which bounds N from below.
        least = jnp.zeros_like(members).at[self.label].max(jnp.abs(members) - threshold)[self.label]
        start = _Newton(jnp.int32(0), least, -jnp.ones_like(least))
        return lax.while_loop(is_moving, improve, varying(start, least)).norm

    def shrink_within(
        self, values: Array, threshold: Array, clip: Callable[[Array], Array]
    ) -> Array:
        """The prox inside a box: b is also clipped, and bisection finds the N that is its norm."""

        def excess(norm: Array) -> Array:
            return self.norms(clip(_scale(values, norm, threshold))) - norm

        top = lax.stop_gradient(self.norms(clip(values)))
        norm = follow_root(excess, bisect(lambda norm: excess(norm) > 0, 0 * top, top)[0])
        return clip(_scale(values, jnp.where(norm > 0, norm, 0), threshold))


def _scale(values: Array, norm: Array, threshold: Array) -> Array:
    return values * divide(norm, norm + threshold, 1)
