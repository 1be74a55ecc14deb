"""The convex majorant, as which every penalty reaches the solvers."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, Pytree, afresh, choose, static
from jaxrank._numerics.elementary import divide, eps, magnitude, roundoff, soft_threshold
from jaxrank.penalties._groups import Groups
from jaxrank.penalties._matrix import Matrix
from jaxrank.penalties._prox_term import ProxTerm


class Majorant(Pytree):
    """`l1 @ abs(b) + l2 @ b**2 / 2`, plus group norms and operator terms, inside a box.

    Also `b[excluded] = 0`. An absent term is `None`, so that no solver compiles for it.
    """

    l1: Array
    excluded: Array
    l2: Array | None = None
    linear: "LinearTerm | None" = None
    groups: Groups | None = None
    proxes: tuple[ProxTerm, ...] = ()
    box: tuple[Array, Array] | None = None
    l2_may_vanish: bool = static(default=False)  # then the plan is that of a lasso too

    @property
    def operators(self) -> tuple["LinearTerm | ProxTerm", ...]:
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
        """How hard each coefficient is held at zero."""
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
        """`coef`, moved inside any constraint that only a prox knows of."""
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
        """Each operator, with its part of vectors that are laid out as the multiplier is."""
        start = 0
        for operator in self.operators:
            yield operator, *(vector[start : start + operator.size] for vector in vectors)
            start += operator.size

    def adjoint(self, multiplier: Array) -> Array:
        parts = (term.adjoint(part, len(self.l1)) for term, part in self.by_operator(multiplier))
        return sum(parts, jnp.zeros_like(self.l1))

    def join(self, parts: Iterator[Array]) -> Array:
        """A vector that is laid out as the multiplier is, from a part for each operator."""
        return jnp.concatenate([self.l1[:0], *parts])

    def value(self, coef: Array) -> Array:
        value = self.l1 @ magnitude(coef)
        if self.l2 is not None:
            value += self.l2 @ coef**2 / 2
        value += sum(operator.value(coef) for operator in self.operators)
        if self.groups is not None:
            members = self.groups.total(jnp.ones_like(coef))
            value += self.groups.weight @ divide(self.groups.norms(coef), members)
        return value

    def shrink(self, values: Array, step: Array) -> Array:
        """The prox of all but the operators."""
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
        """What no subgradient at `coef` can balance of `neg_gradient`, operators aside."""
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
        """The slope over the coefficient: the curvature of Fan and Li's quadratic approximation."""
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


class LinearTerm(Pytree):
    """`inner(matrix @ b)`, for an inner majorant with no operator terms."""

    matrix: Matrix
    inner: Majorant

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def is_lasso(self) -> bool:
        return self.inner.l2 is None and self.inner.groups is None and self.inner.box is None

    def apply(self, coef: Array) -> Array:
        return self.matrix @ coef

    def adjoint(self, multiplier: Array, size: int) -> Array:
        return self.matrix.adjoint(multiplier, size)

    def gram(self, weights: Array, size: int) -> Array:
        return self.matrix.gram(weights, size)

    def steps(self, coef_steps: Array) -> Array:
        return self.matrix.variances(coef_steps)

    def spans(self, column_scale: Array) -> Array:
        """The size of each row's value, under coefficients that each move the fit by one."""
        return jnp.sqrt(self.steps(column_scale**-2))

    def pinned(self, values: Array, within: Numeric) -> tuple[Array, Array]:
        """Which values are that near a kink or a bound, and all with those moved onto it."""
        inner = self.inner
        at_zero = (jnp.abs(values) <= within) & ((inner.threshold > 0) | inner.excluded)
        marks = at_zero
        values = jnp.where(at_zero, 0, values)
        for bound in inner.box or ():
            near = jnp.abs(values - bound) <= within
            marks = marks | near
            values = jnp.where(near, bound, values)
        return marks, values

    def active(self, coef: Array) -> tuple[Array, Array]:
        """`pinned` for a fit, whose coefficients may carry the rounding of many operations."""
        return self.pinned(self.apply(coef), roundoff(coef) * (abs(self.matrix) @ abs(coef)))

    def values(self, coef: Array) -> Array:
        """`apply`, without what its own rounding puts beside a kink or a bound."""
        rounding = 16 * eps(coef) * (abs(self.matrix) @ abs(coef))
        return self.pinned(self.apply(coef), rounding)[1]

    def violation(self, values: Array) -> Array:
        return jnp.abs(values - jnp.where(self.inner.excluded, 0, self.inner.clip(values)))

    def value(self, coef: Array) -> Array:
        return self.inner.value(self.values(coef))

    def nearest(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        return self.inner.shrink(self.apply(coef) + steps * multiplier, steps)

    def update(self, coef: Array, multiplier: Array, steps: Array) -> Array:
        """The next multiplier, in the method of multipliers."""
        return self.inner.update_dual(self.apply(coef), multiplier, steps)[1]

    def certify(self, coef: Array, multiplier: Array, steps: Array) -> tuple[Array, Array]:
        """A feasible multiplier, and by how much it misses being a subgradient at `coef`."""
        values = self.values(coef)
        inner = self.inner
        nearest, multiplier = inner.update_dual(values, multiplier, steps)
        miss = inner.value(values) - inner.value(nearest) - multiplier @ (values - nearest)
        return multiplier, jnp.abs(miss)


def tangent(
    coef: Array,
    *,
    l1: Numeric = 0.0,
    l2: Numeric = None,
    lower: Numeric = None,
    upper: Numeric = None,
) -> Majorant:
    """What a penalty's `majorant` returns: `sum(l1 * abs(b) + l2 * b**2 / 2)`, inside bounds.

    Args:
        coef: The coefficients at which it is taken.
        l1: Non-negative. This and the rest are one number, or one for each coefficient.
        l2: Non-negative.
        lower: May be `-inf`.
        upper: May be `inf`.
    """

    def for_each(values: Numeric, name: str) -> Array:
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
