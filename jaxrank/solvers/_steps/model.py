"""A small model of the loss plus the majorant, written as the simplex method's tableau."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric
from jaxrank._numerics.elementary import eps, roundoff
from jaxrank.penalties._majorant import LinearTerm, Majorant, tangent
from jaxrank.penalties._matrix import Matrix
from jaxrank.solvers._frame.certificate import snap
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps import simplex
from jaxrank.solvers._steps.projection import project
from jaxrank.solvers._steps.reflection import Reflection


class Summands(NamedTuple):
    """`weight * abs(r) + slope * d + curvature * d**2 / 2`, as `r` moves by `d = rates @ move`."""

    rates: Array
    residual: Numeric = 0
    weight: Numeric = 0
    sign: Numeric = 1  # of the residual, which settles ties
    slope: Numeric = 0
    curvature: Numeric = 0

    def spread(self) -> "Summands":
        """With a number for each term in every field."""
        zeros = jnp.zeros(len(self.rates), self.rates.dtype)
        return Summands(self.rates, *(zeros + part for part in self[1:]))


class Minimum(NamedTuple):
    coef: Array
    duals: Array  # of the loss's terms
    multiplier: Array
    fall: Array  # of the model
    pivots: Array


def minimise_model(
    problem: Problem,
    majorant: Majorant,
    coef: Array,
    neg_gradient: Array,
    loss: Summands,
    linear: Array,
    max_pivots: Numeric = jnp.inf,
    curved: bool = False,
) -> Minimum:
    """Minimise the terms of the `loss`, `linear @ move` and the majorant, over moves from `coef`.

    `neg_gradient` shows a group at zero its way. `curved` says whether the loss has squares. Its
    rates may have columns past the coefficients', for free unknowns in the units of a residual.
    """
    count, p = loss.rates.shape
    if extra := p - len(coef):
        scale = jnp.pad(problem.column_scale, (0, extra), constant_values=1)
        problem = problem._replace(column_scale=scale)
        majorant = majorant.pad(p)
        coef, neg_gradient = (jnp.pad(part, (0, extra)) for part in (coef, neg_gradient))
    scale = problem.column_scale
    reflect = Reflection.at(majorant, coef, majorant.unblocked(coef, neg_gradient))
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
    """Each bound on those values, as a hinge too steep to pass."""
    for side, bound in zip((-1, 1), net.box or (), strict=False):
        weight = jnp.isfinite(bound) * steepest * eps(values) ** -0.2
        beyond = jnp.where(weight > 0, values - bound, 0) / spans
        sign = jnp.where(side * beyond > 0, side, -side)
        yield Summands(rows / spans[:, None], beyond, weight, sign, side * weight)
