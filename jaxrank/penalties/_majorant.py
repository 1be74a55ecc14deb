"""The convex majorant, which is all that a solver knows of a penalty.

Its lasso, ridge, group and box terms have a joint prox, `shrink`. Its operator terms do not, so
each has a multiplier, and the solvers hold those end to end in one vector.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import Pytree, afresh, choose, static
from jaxrank._numerics.elementary import divide, magnitude, soft_threshold
from jaxrank.penalties._groups import Groups
from jaxrank.penalties._linear_term import LinearTerm
from jaxrank.penalties._matrix import Matrix
from jaxrank.penalties._prox_term import ProxTerm


class Majorant(Pytree):
    """`l1 @ abs(b) + l2 @ b**2 / 2`, plus group norms and operator terms, inside a box.

    It also requires `b[excluded] = 0`. An absent term is `None`, so no code is compiled for it.
    """

    l1: Array
    excluded: Array
    l2: Array | None = None
    linear: LinearTerm | None = None
    groups: Groups | None = None
    proxes: tuple[ProxTerm, ...] = ()
    box: tuple[Array, Array] | None = None
    l2_may_vanish: bool = static(default=False)  # if so, the plan must also suit a lasso

    @property
    def operators(self) -> tuple[LinearTerm | ProxTerm, ...]:
        return self.proxes if self.linear is None else (self.linear, *self.proxes)

    @property
    def separable(self) -> bool:
        return not self.operators and self.groups is None

    @property
    def is_constrained(self) -> bool:
        """Whether it bounds a linear map of the coefficients."""
        return self.linear is not None and self.linear.inner.box is not None

    @property
    def ridge(self) -> Array:
        return jnp.zeros_like(self.l1) if self.l2 is None else self.l2

    @property
    def threshold(self) -> Array:
        """How large a gradient it takes to move each coefficient, or its group, from zero."""
        return self.l1 if self.groups is None else self.l1 + self.groups.weight

    @property
    def penalised(self) -> Array:
        return self.threshold + self.ridge > 0

    def is_held(self, coef: Array) -> Array:
        """Which coefficients are on a kink or a bound."""
        return ((coef == 0) & ((self.threshold > 0) | self.excluded)) | self.at_bound(coef)

    def __add__(self, other: "Majorant") -> "Majorant":
        if self.groups is not None and other.groups is not None:
            raise ValueError("a sum of penalties can hold only one GroupLasso or Grouped")
        linear = self.linear or other.linear
        if self.linear is not None and other.linear is not None:
            matrix = self.linear.matrix.above(other.linear.matrix)
            linear = LinearTerm(matrix, self.linear.inner.followed_by(other.linear.inner))
        l2 = None if self.l2 is None and other.l2 is None else self.ridge + other.ridge
        excluded = self.excluded | other.excluded
        box = self.box or other.box
        if self.box and other.box:
            box = jnp.maximum(self.box[0], other.box[0]), jnp.minimum(self.box[1], other.box[1])
        groups = self.groups or other.groups
        proxes = self.proxes + other.proxes
        vanishes = self.l2_may_vanish or other.l2_may_vanish
        return Majorant(self.l1 + other.l1, excluded, l2, linear, groups, proxes, box, vanishes)

    def followed_by(self, other: "Majorant") -> "Majorant":
        """Two majorants without operators, as one on their vectors laid end to end."""
        start = len(self.l1)
        size = len(self.l1) + len(other.l1)
        first = self.pad(size)
        second = jax.tree.map(lambda values: jnp.roll(values, start), other.pad(size))
        groups = first.groups or second.groups
        if first.groups and second.groups:
            later = second.groups._replace(label=second.groups.label + start)
            groups = choose(jnp.arange(size) < start, first.groups, later)
        return (first._replace(groups=None) + second._replace(groups=None))._replace(groups=groups)

    def after(self, matrix: Matrix) -> "Majorant":
        """This majorant of `matrix @ b`, as one of `b`."""
        blank = tangent(jnp.zeros(matrix.width, self.l1.dtype))
        proxes = tuple(
            term._replace(matrix=matrix if term.matrix is None else term.matrix.after(matrix))
            for term in self.proxes
        )
        plain = LinearTerm(matrix, self._replace(linear=None, proxes=()))
        found = blank._replace(linear=plain, proxes=proxes)
        if self.linear is None:
            return found
        nested = self.linear._replace(matrix=self.linear.matrix.after(matrix))
        return found + blank._replace(linear=nested)

    def clip(self, values: Array) -> Array:
        if self.box is None:
            return values
        lower, upper = self.box
        return jnp.where(values < lower, lower, jnp.where(values > upper, upper, values))

    def feasible(self, coef: Array, short_steps: Array) -> Array:
        """`coef`, moved into the domain of each prox term on it by a prox with a tiny step."""
        for term in self.proxes:
            if term.matrix is not None:
                continue
            steps = term.steps(short_steps)
            inside = coef.at[: term.size].set(term.nearest(coef, 0 * steps, steps))
            coef = jnp.where(jnp.isfinite(term.value(coef)), coef, inside)
        return coef

    def at_bound(self, coef: Array) -> Array:
        if self.box is None:
            return jnp.zeros_like(self.excluded)
        return (coef == self.box[0]) | (coef == self.box[1])

    def unblocked(self, coef: Array, neg_gradient: Array) -> Array:
        """The part of `neg_gradient` that does not push against a bound."""
        if self.box is None:
            return neg_gradient
        blocked = jnp.where(neg_gradient > 0, coef >= self.box[1], coef <= self.box[0])
        return jnp.where(blocked, 0, neg_gradient)

    def by_operator(self, *vectors: Array) -> Iterator[tuple]:
        """Each operator term, with its own slice of each of these vectors of multipliers."""
        start = 0
        for operator in self.operators:
            yield operator, *(vector[start : start + operator.size] for vector in vectors)
            start += operator.size

    def adjoint(self, multiplier: Array) -> Array:
        parts = (term.adjoint(part, len(self.l1)) for term, part in self.by_operator(multiplier))
        return sum(parts, jnp.zeros_like(self.l1))

    def join(self, parts: Iterator[Array]) -> Array:
        """One vector of multipliers, from a slice for each operator term."""
        return jnp.concatenate([self.l1[:0], *parts])

    def value(self, coef: Array) -> Array:
        value = self.l1 @ magnitude(coef)
        if self.l2 is not None:
            value += self.l2 @ coef**2 / 2
        value += sum(operator.value(coef) for operator in self.operators)
        if self.groups is not None:
            # Each member lists its group's weight and norm, so each takes an equal share.
            members = self.groups.total(jnp.ones_like(coef))
            value += self.groups.weight @ divide(self.groups.norms(coef), members)
        return value

    def shrink(self, values: Array, step: Array) -> Array:
        """The prox of all but the operator terms.

        The lasso's prox comes first and the groups' after it (Friedman, Hastie and Tibshirani,
        2010). A ridge merges with the prox's own square, which scales the values and the step.
        """
        values = jnp.where(self.excluded, 0, soft_threshold(values, step * self.l1))
        if self.l2 is not None:
            damping = 1 + step * self.l2
            values = values / damping
            step = step / damping
        if self.groups is None:
            return self.clip(values)
        if self.box is None:
            return self.groups.shrink(values, step * self.groups.weight)
        return self.groups.shrink_within(values, step * self.groups.weight, self.clip)

    def update_dual(self, values: Array, dual: Array, step: Array) -> tuple[Array, Array]:
        """A step of the method of multipliers: the prox, and a subgradient there."""
        shrunk = self.shrink(values + step * dual, step)
        # Off the kinks the subgradient is known, and more precise than the prox's difference.
        exact = -self.kkt_residual(shrunk, jnp.zeros_like(values))
        return shrunk, jnp.where(self.is_held(shrunk), dual + (values - shrunk) / step, exact)

    def kkt_residual(self, coef: Array, neg_gradient: Array) -> Array:
        """`neg_gradient` less the nearest subgradient at `coef`, leaving out the operator terms.

        It is zero exactly if `coef` satisfies the optimality conditions.
        """
        if self.l2 is not None:
            neg_gradient -= self.l2 * coef
        on_kink = soft_threshold(neg_gradient, self.l1)
        neg_gradient = jnp.where(coef == 0, on_kink, neg_gradient - self.l1 * jnp.sign(coef))
        neg_gradient = jnp.where(self.excluded, 0, neg_gradient)
        if self.groups is not None:
            norms = self.groups.norms(coef)
            weight = self.groups.weight
            free = self.unblocked(coef, neg_gradient)
            at_zero = free * (1 - jnp.minimum(divide(weight, self.groups.norms(free)), 1))
            slope = jnp.where(self.excluded, 0, weight * divide(coef, norms))
            neg_gradient = jnp.where(norms == 0, at_zero, neg_gradient - slope)
        return self.unblocked(coef, neg_gradient)

    def quadratic_weights(self, coef: Array) -> Array:
        """`penalty'(b) / b`, the curvature in the quadratic approximation of Fan and Li (2001)."""
        return divide(-self.kkt_residual(coef, jnp.zeros_like(coef)), coef)

    def take(self, columns: Array) -> "Majorant":
        """A majorant without operators, on some of the coefficients."""
        part = jax.tree.map(lambda values: values[columns], self._replace(groups=None))
        return part._replace(groups=self.groups and self.groups.take(columns))

    def pad(self, size: int) -> "Majorant":
        """The same majorant on a longer vector, whose added entries are free."""

        def extend(values: Array, fill: float = 0) -> Array:
            return jnp.pad(values, (0, size - len(values)), constant_values=values.dtype.type(fill))

        box = self.box and (extend(self.box[0], -jnp.inf), extend(self.box[1], jnp.inf))
        padded = jax.tree.map(extend, self._replace(linear=None, proxes=(), box=None))
        return padded._replace(linear=self.linear, proxes=self.proxes, box=box)


def tangent(
    coef: Array,
    *,
    l1: ArrayLike = 0.0,
    l2: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Majorant:
    """Build what `Penalty.majorant` returns: `sum(l1 * abs(b) + l2 * b**2 / 2)`, inside bounds.

    Args:
        coef: The coefficients at which the majorant is taken.
        l1: The non-negative factor of `abs(b)`. Like the other keywords, it is one number, or one
            for each coefficient.
        l2: The non-negative factor of `b**2 / 2`.
        lower: The lower bound on `b`, which may be `-inf`.
        upper: The upper bound on `b`, which may be `inf`.
    """

    def for_each(values: ArrayLike, name: str) -> Array:
        if jnp.shape(values) not in ((), coef.shape):
            raise ValueError(f"{name} has shape {jnp.shape(values)}, for {len(coef)} coefficients")
        return jnp.broadcast_to(jnp.asarray(afresh(values), coef.dtype), coef.shape)

    box = None
    if lower is not None or upper is not None:
        lower = -jnp.inf if lower is None else lower
        upper = jnp.inf if upper is None else upper
        box = for_each(lower, "lower"), for_each(upper, "upper")
    ridge = None if l2 is None else for_each(l2, "l2")
    return Majorant(for_each(l1, "l1"), jnp.zeros(coef.shape, bool), ridge, box=box)
