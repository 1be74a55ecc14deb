"""A small model of the loss plus the majorant, written as the simplex method's tableau.

Every part becomes terms of one form, `Summands`. A lasso is an absolute value, a ridge is a square,
and a bound is a hinge that is too steep to pass (an exact penalty). Groups are first reflected into
an elastic net. The terms are stacked in this order: the loss's, the coefficients', those of the
rows of a linear term, and last the model's linear part.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import eps, roundoff
from jaxrank.penalties._linear_term import LinearTerm
from jaxrank.penalties._majorant import Majorant, tangent
from jaxrank.penalties._matrix import Matrix
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps import simplex
from jaxrank.solvers._steps.projection import project, snap
from jaxrank.solvers._steps.reflection import Reflection


class Summands(NamedTuple):
    """`weight * abs(r) + slope * d + curvature * d**2 / 2`, as `r` moves by `d = rates @ move`."""

    rates: Array
    residual: Scalar = 0
    weight: Scalar = 0
    sign: Scalar = 1  # of the residual, which settles ties
    slope: Scalar = 0
    curvature: Scalar = 0

    def spread(self) -> "Summands":
        """The same terms, with each scalar field broadcast to one entry for each term."""
        zeros = jnp.zeros(len(self.rates), self.rates.dtype)
        return Summands(self.rates, *(zeros + part for part in self[1:]))


class Minimum(NamedTuple):
    coef: Array
    duals: Array  # of the loss's terms
    multiplier: Array
    fall: Array  # by how much the model's value fell
    pivots: Array


def minimise_model(
    problem: Problem,
    majorant: Majorant,
    coef: Array,
    neg_gradient: Array,
    loss: Summands,
    linear: Array,
    max_pivots: Scalar = jnp.inf,
    curved: bool = False,
) -> Minimum:
    """Minimise the terms of the `loss`, `linear @ move` and the majorant, over moves from `coef`.

    A group at zero may move only along `neg_gradient`. `curved` says whether the loss has squares.
    The loss's rates may have more columns than there are coefficients. Those are free unknowns in
    the units of a residual, such as the intercepts of a composite loss.
    """
    count, p = loss.rates.shape
    if extra := p - len(coef):
        scale = jnp.pad(problem.column_scale, (0, extra), constant_values=1)
        problem = problem._replace(column_scale=scale)
        majorant = majorant.pad(p)
        coef = jnp.pad(coef, (0, extra))
        neg_gradient = jnp.pad(neg_gradient, (0, extra))
    scale = problem.column_scale
    reflect = Reflection.of(majorant, coef, majorant.unblocked(coef, neg_gradient))
    net = reflect.majorant
    start = reflect(coef)
    term = majorant.linear or LinearTerm(Matrix.dense(loss.rates[:0]), tangent(coef[:0]))
    spans = term.spans(scale)
    identity = jnp.eye(p, dtype=coef.dtype)
    inner = term.inner
    if term.size and majorant.is_constrained:
        limits = (jnp.where(inner.excluded, 0, bound) for bound in inner.box or ())
        inner = inner._replace(box=tuple(limits))
    # Every term is scaled so that a move of one in its residual moves the fit by about one.
    steepest = problem.score_scale + jnp.max(majorant.threshold / scale)
    steepest += jnp.max(inner.l1 * spans, initial=0)
    on_coef = [_net(net, identity, start, 1 / scale)]
    on_coef += _hinges(net, reflect(identity), coef, 1 / scale, steepest)
    rows = inner, reflect(term.matrix.to_dense(p)), term.values(coef), spans
    on_rows = [_net(*rows), *_hinges(*rows, steepest)]
    parts = [loss._replace(rates=reflect(loss.rates)), *on_coef, *on_rows]
    parts.append(Summands(reflect(linear)[None, :] / steepest, slope=steepest))
    terms = jax.tree.map(lambda *each: jnp.concatenate(each), *(part.spread() for part in parts))

    # Each direction starts as one standardised coefficient, held by its own term if that is zero.
    at_zero = net.excluded | ((start == 0) & (net.l1 > 0))
    own = slice(count, count + p)
    before = simplex.Tableau(
        rates=terms.rates.T / scale[:, None],
        residual=terms.residual.at[own].multiply(~at_zero),
        sign=terms.sign.at[own].multiply(~at_zero),
        slope=terms.slope,
        held=jnp.where(at_zero, count + jnp.arange(p, dtype=jnp.int32), simplex.NO_TERM),
    )
    weight = terms.weight.at[own].add(jnp.where(net.excluded, jnp.inf, 0))
    curved |= net.l2 is not None or inner.l2 is not None
    curvature = terms.curvature if curved else None
    limit = jnp.minimum(max_pivots, 16 * p + 32)
    after, duals, fall, pivots = simplex.minimise(before, weight, curvature, limit)

    rounding = roundoff(coef) * problem.residual_scale
    coef = jnp.where(net.excluded, 0, after.residual[own] / scale)
    coef = majorant.clip(reflect.restore(snap(problem, net._replace(box=None), coef, rounding)))
    for bound in net.box or ():
        coef = jnp.where(jnp.abs(coef - bound) * scale <= rounding, bound, coef)
    if term.size:
        coef = project(coef, scale, majorant, *term.pinned(term.apply(coef), rounding * spans))
    # A row's multiplier is the sum of the duals of its elastic net and of its hinges.
    multiplier = duals[count + p * len(on_coef) : -1].reshape(len(on_rows), -1).sum(axis=0) / spans
    return Minimum(coef[: p - extra], duals[:count], multiplier, fall, pivots)


def _net(net: Majorant, rows: Array, values: Array, spans: Array) -> Summands:
    """An elastic net on the `values` of some rows."""
    slope = net.ridge * values * spans
    curvature = net.ridge * spans**2
    sign = jnp.copysign(1, values)
    return Summands(rows / spans[:, None], values / spans, net.l1 * spans, sign, slope, curvature)


def _hinges(
    net: Majorant, rows: Array, values: Array, spans: Array, steepest: Array
) -> Iterator[Summands]:
    """Each bound on those values, as the steep hinge `weight * (abs(r) + side * r)`."""
    for side, bound in zip((-1, 1), net.box or (), strict=False):
        weight = jnp.isfinite(bound) * steepest * eps(values) ** -0.2
        beyond = jnp.where(weight > 0, values - bound, 0) / spans
        sign = jnp.where(side * beyond > 0, side, -side)
        yield Summands(rows / spans[:, None], beyond, weight, sign, side * weight)
