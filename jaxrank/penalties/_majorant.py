"""The convex majorant, as which every penalty reaches the solvers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import divide, magnitude, root, soft_threshold
from jaxrank._base.pytree import Pytree

NEWTON_STEPS = 10  # convergence is quadratic; a shortfall would show in the gap


class Edges(NamedTuple):
    """The terms `weight * abs(b[head] - b[tail])`."""

    tail: Array
    head: Array
    weight: Array

    def differences(self, coef: Array) -> Array:
        return coef[self.head] - coef[self.tail]

    def net_flow(self, flow: Array, size: int) -> Array:
        """The transpose of `differences`."""
        return jnp.zeros(size, flow.dtype).at[self.head].add(flow).at[self.tail].add(-flow)

    def components(self, joined: Array, size: int) -> Array:
        """For each coefficient, the first one that it reaches along the `joined` edges."""

        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            label, _ = state
            ends = label[self.head], label[self.tail]
            lowest = jnp.where(joined, jnp.minimum(*ends), size)
            merged = label.at[ends[0]].min(lowest).at[ends[1]].min(lowest)
            merged = merged[merged]
            return merged, jnp.any(merged != label)

        apart = jnp.arange(size, dtype=jnp.int32)
        return lax.while_loop(lambda state: state[1], merge, (apart, jnp.array(True)))[0]

    def laplacian(self, curvature: Array, size: int) -> Array:
        """The Hessian of `curvature @ differences(coef)**2 / 2`."""
        links = jnp.zeros((size, size), curvature.dtype).at[self.head, self.tail].add(curvature)
        links += links.T
        return jnp.diag(links.sum(axis=1)) - links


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


class Majorant(Pytree):
    """`l1 @ abs(b) + l2 @ b**2 / 2`, plus fused edges and group norms, with `b[excluded] = 0`.

    An absent term is `None`, so that solvers know when they compile what they need not handle.
    """

    l1: Array
    excluded: Array
    l2: Array | None = None
    edges: Edges | None = None
    groups: Groups | None = None

    @property
    def separable(self) -> bool:
        return self.edges is None and self.groups is None

    @property
    def ridge(self) -> Array:
        return jnp.zeros_like(self.l1) if self.l2 is None else self.l2

    @property
    def threshold(self) -> Array:
        """How hard each coefficient is held at zero."""
        return self.l1 if self.groups is None else self.l1 + self.groups.weight

    def __add__(self, other: "Majorant") -> "Majorant":
        if self.groups is not None and other.groups is not None:
            raise ValueError("a sum of penalties can hold only one GroupLasso or Grouped")
        edges = self.edges or other.edges
        if self.edges is not None and other.edges is not None:
            edges = jax.tree.map(jnp.append, self.edges, other.edges)
        l2 = None if self.l2 is None and other.l2 is None else self.ridge + other.ridge
        excluded = self.excluded | other.excluded
        return Majorant(self.l1 + other.l1, excluded, l2, edges, self.groups or other.groups)

    def value(self, coef: Array) -> Array:
        value = self.l1 @ magnitude(coef)
        if self.l2 is not None:
            value += self.l2 @ coef**2 / 2
        if self.edges is not None:
            value += self.edges.weight @ magnitude(self.edges.differences(coef))
        if self.groups is not None:
            members = self.groups.total(jnp.ones_like(coef))
            value += self.groups.weight @ divide(self.groups.norms(coef), members)
        return value

    def shrink(self, values: Array, step: Array) -> Array:
        """The prox of all but the edges."""
        values = jnp.where(self.excluded, 0, soft_threshold(values, step * self.l1))
        if self.l2 is not None:
            damping = 1 + step * self.l2
            values, step = values / damping, step / damping
        if self.groups is not None:
            values = self.groups.shrink(values, step * self.groups.weight)
        return values

    def kkt_residual(self, coef: Array, neg_gradient: Array) -> Array:
        """What no subgradient at `coef` can balance of `neg_gradient`, edges aside."""
        if self.l2 is not None:
            neg_gradient -= self.l2 * coef
        neg_gradient = jnp.where(
            coef == 0,
            soft_threshold(neg_gradient, self.l1),
            neg_gradient - self.l1 * jnp.sign(coef),
        )
        neg_gradient = jnp.where(self.excluded, 0, neg_gradient)
        if self.groups is not None:
            norms, weight = self.groups.norms(coef), self.groups.weight
            at_zero = neg_gradient * (
                1 - jnp.minimum(divide(weight, self.groups.norms(neg_gradient)), 1)
            )
            neg_gradient = jnp.where(
                norms == 0, at_zero, neg_gradient - weight * divide(coef, norms)
            )
        return neg_gradient

    def quadratic_weights(self, coef: Array) -> Array:
        """The slope over the coefficient: the curvature of Fan and Li's quadratic approximation."""
        return divide(-self.kkt_residual(coef, jnp.zeros_like(coef)), coef)

    def take(self, columns: Array) -> "Majorant":
        """A separable majorant on some of the coefficients."""
        return jax.tree.map(lambda values: values[columns], self)

    def pad(self, size: int) -> "Majorant":
        """The same majorant on a longer vector, whose added entries are free."""

        def extend(values: Array) -> Array:
            return jnp.pad(values, (0, size - len(values)))

        return jax.tree.map(extend, self._replace(edges=None))._replace(edges=self.edges)
