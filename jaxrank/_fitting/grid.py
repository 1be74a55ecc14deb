"""The default grid of lams, from the empty model to the nearly unpenalised one."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting.intercept import at_best_intercept
from jaxrank._fitting.noise import noise_gradient
from jaxrank._numerics.elementary import bisect, divide, eps, exact_fit, irregular, resolution
from jaxrank._numerics.order import quantile
from jaxrank.losses import Trait
from jaxrank.penalties import Grouped, Penalty
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers import LLA
from jaxrank.solvers._interface import (
    SPARSE_ACTIVE,
    Problem,
    Scope,
    Structure,
    changes_basis,
    first_penalty,
    solve_afresh,
)

DEPTH = 1e-3  # of the steepest gradient: where a grid ends, as in scikit-learn
HUGE = 1e6
WEAK_ROWS = 0.1  # the share of a basis's rows, such as a trend's outermost, that do not set its end
RIDGE_EFFECT = 1e-3  # ridge never empties a model, so effects this small, relative to y, must do


def _at_infinity(fixed: Majorant, unset: Majorant, unbreakable: Array) -> Majorant:
    """The terms whose lam is set, with those whose lam is not at infinity."""
    linear = unset.linear
    box = None
    zeros = jnp.zeros_like(fixed.l1)
    l1 = zeros
    excluded = fixed.excluded | unset.excluded | unset.penalised
    if linear is not None:
        lengths = jnp.sqrt(linear.steps(zeros + 1) / 2)
        weight = jnp.where(linear.inner.penalised, unbreakable / lengths, 0)
        linear = linear._replace(inner=Majorant(weight, linear.inner.excluded))
    if fixed.is_constrained:  # and perhaps kept from zero
        excluded, l1 = fixed.excluded | unset.excluded, jnp.where(excluded, unbreakable, l1)
    elif fixed.box is not None:  # the nearest that a coefficient may come to zero
        rest = fixed.clip(zeros)
        box = jnp.where(excluded, rest, -jnp.inf), jnp.where(excluded, rest, jnp.inf)
        excluded &= rest == 0
    return fixed + Majorant(l1, excluded, None, linear, None, unset.proxes, box)


def default_grid(
    problem: Problem,
    penalty: Penalty,
    anchor: Array,
    n: Array,
    count: int,
    lla: LLA,
    min_ratio: Numeric,
    positive_weights: bool,
) -> tuple[Array, Array]:
    """`count` lams, evenly spaced in logarithm, for an LLA that starts at `anchor`.

    And whether the empty model was found, with no more of the plan than the problem's scope.
    """
    p = len(anchor)
    zeros = jnp.zeros_like(anchor)
    column_scale = problem.column_scale[:p]
    unit = jnp.ones_like(n)
    fixed = first_penalty(lla, problem, penalty._set, p).majorant(anchor)

    def unset(lam: Array, at: Array) -> Majorant:
        return first_penalty(lla, problem, penalty._unset._fill(lam), p).majorant(at)

    # No multiplier on a row of differences can exceed the sum of all gradients.
    most_multiplier = lax.stop_gradient(1e3 * problem.score_scale * column_scale.sum())
    endless = unset(unit, zeros)
    huge = jnp.inf * unit
    if endless.proxes:
        # A prox needs a finite lam. At this one, any effect costs far more than the whole loss.
        probe = problem.residual_scale / column_scale * irregular(p, n)
        probe = endless.feasible(probe, eps(unit) / column_scale**2)
        cost = HUGE * problem.score_scale * problem.residual_scale
        huge = _last_positive(
            lambda lam: cost - sum(term.value(probe) for term in unset(lam, zeros).proxes), unit
        )
        huge = lax.stop_gradient(huge)
        endless = endless._replace(proxes=unset(huge, zeros).proxes)
    null = _at_infinity(fixed, endless, most_multiplier)
    barred = endless.excluded | fixed.excluded
    coef, neg_gradient, multiplier, found = _empty_model(problem, null, penalty, positive_weights)
    if (linear := fixed.linear) is not None and fixed.is_constrained:
        bounded = jnp.isfinite(jnp.stack(linear.inner.box)).any(axis=0)  # type: ignore[arg-type]
        multiplier = multiplier.at[: linear.size].multiply(~bounded)  # they may fight the penalty
    gradients = jnp.where(endless.excluded, 0, neg_gradient / column_scale)
    steepest = jnp.abs(gradients).max()
    step = problem.residual_scale / problem.score_scale / column_scale**2

    lifts = [  # from a gradient to the least multiplier that balances it
        None if term.matrix is None else jnp.linalg.pinv(term.matrix.to_dense(p).T)
        for term in endless.proxes
    ]

    def ridge_slope(majorant: Majorant) -> Array:
        return majorant.ridge * problem.residual_scale / column_scale

    def past_proxes(own: Majorant, at: Array, gradient: Array) -> Array:
        """What is left of a gradient after the proxes have balanced what they can."""
        for term, lift in zip(own.proxes, lifts, strict=True):
            steps = term.steps(step)
            dual = gradient if lift is None else lift @ gradient
            gradient = term.adjoint((term.nearest(at, dual, steps) - term.apply(at)) / steps, p)
        return gradient

    def violation(lam: Array) -> Array:
        """Positive while the empty model is not optimal."""
        own = unset(jnp.minimum(lam, huge), anchor)  # past which a prox is all rounding
        majorant = fixed + own._replace(proxes=())
        at = majorant.clip(coef if own.proxes else zeros)
        left = majorant.kkt_residual(at, neg_gradient - majorant.adjoint(multiplier))
        allowed = jnp.where(own.threshold > 0, 0, RIDGE_EFFECT * ridge_slope(own))
        surplus = (jnp.abs(past_proxes(own, at, left)) - allowed) / column_scale
        if own.proxes:
            surplus -= RIDGE_EFFECT * steepest
        surplus = jnp.where(barred | endless.penalised | bool(own.proxes), surplus, 0).max()
        if own.linear is not None and majorant.linear is not None:
            inner = own.linear.inner
            spans = own.linear.spans(column_scale)
            dual = multiplier[: majorant.linear.size][-own.linear.size :]
            allowed = RIDGE_EFFECT * inner.ridge * problem.residual_scale * spans
            allowed = jnp.where(inner.threshold > 0, 0, allowed)
            excess = (jnp.abs(inner.kkt_residual(0 * dual, dual)) - allowed) * spans
            excess = jnp.where(inner.penalised, excess, 0)
            surplus = jnp.maximum(surplus, excess.max())
        return surplus

    end_scale = column_scale
    if changes_basis(penalty):  # its columns' scales span decades, and the least would interpolate
        scales = lax.stop_gradient(column_scale)
        end_scale = jnp.maximum(column_scale, quantile(scales, None, WEAK_ROWS))

    def strength(lam: Array) -> Array:
        """The most gradient that the penalty can balance on any coefficient."""
        own = unset(lam, zeros)
        by_proxes = jnp.abs(neg_gradient - past_proxes(own, zeros, neg_gradient))
        felt = own.threshold + ridge_slope(own) + by_proxes
        if (linear := own.linear) is not None:
            inner = linear.inner
            matrix = abs(linear.matrix)
            if matrix.is_graph:  # an edge counts at one of its ends
                matrix = matrix._replace(entries=jnp.maximum(linear.matrix.entries, 0))
            ridge = inner.ridge * problem.residual_scale * linear.spans(column_scale)
            felt += matrix.adjoint(inner.threshold + ridge, p)
        return jnp.where(problem.empty[:p], 0, felt / end_scale).max()

    # At the threshold itself the empty model may be one of several optima, so the top is above it.
    inexact = Structure.PROX in Structure.of(endless)  # as no vertex gives such a term's duals
    top = _last_positive(violation, unit) * (1 + 4 * resolution(unit) + 10 * RIDGE_EFFECT * inexact)
    # With no gradient, as when y is constant, every lam gives the same fit and any grid will do.
    violated = violation(top / 2) > 64 * eps(unit) * problem.score_scale
    top = jnp.where(violated, top, 1)
    if min_ratio is None:
        floor = _floor(problem, steepest, n, barred)
        bottom = _last_positive(lambda lam: floor - strength(lam), unit)
        if endless.proxes:  # a constraint that excludes zero is felt however small its lam
            felt = strength(eps(unit) * floor / steepest * top) > floor
            bottom = jnp.where(felt, floor / steepest * top, bottom)
        min_ratio = jnp.where(violated, jnp.minimum(bottom / top, 10 * DEPTH), DEPTH)
    return top * min_ratio ** jnp.asarray(np.linspace(0, 1, count), unit.dtype), found


def _floor(problem: Problem, steepest: Array, n: Array, excluded: Array) -> Array:
    """The strength of penalty at which a grid ends: a share of the steepest gradient, or less."""
    p = jnp.sum(~problem.empty[: len(excluded)], dtype=n.dtype)
    floor = DEPTH * steepest
    if problem.offers(Trait.PIECEWISE_LINEAR):
        return floor  # its gradient does not grow with the effects
    # One huge effect makes the steepest gradient huge, and leaves that of the noise as it was.
    noise = noise_gradient(lax.stop_gradient(problem), n, p, excluded)
    decades = jnp.ceil(jnp.log10(jnp.fmax(divide(2 * lax.stop_gradient(floor), noise), 1)))
    return floor * 0.1**decades


def is_saturated(
    problem: Problem, penalty: Penalty, coef: Array, loss: Array, limit: Array
) -> Array:
    """Whether a default path should stop at this fit, as the rows can determine no larger one.

    Only a design that can interpolate its rows gets there. The lasso does once it has a coefficient
    for each row. A concave penalty seeks the sparsest fit, which is unique only up to half as many.
    On a sparse design it also stops while its columns are few enough to gather.
    """
    majorant = penalty.majorant(coef)
    rows = jnp.count_nonzero(problem.row_weights)
    wide = jnp.sum(~majorant.excluded & ~problem.empty[: len(coef)]) >= rows
    counted = (coef != 0) & (majorant.ridge == 0) & ~majorant.at_bound(coef)
    counted &= penalty.majorant(0 * coef).threshold > 0
    if majorant.operators or (majorant.groups is not None and penalty.convex):
        counted &= False  # a fused block or a group is less than its coefficients
    most = rows - 1 if penalty.convex else (rows + 1) // 2
    exact = loss <= exact_fit(loss) * problem.least_size  # and not just beside a huge effect
    too_many = problem.is_sparse & (jnp.count_nonzero(coef) > SPARSE_ACTIVE // 2)
    saturated = wide & coef.any() & ((counted.sum() >= most) | exact)
    return too_many | (counted.sum() > limit) | saturated


def has_positive_weights(penalty: Penalty) -> bool:
    """Whether that is known before tracing. It spares the grid a solver for unpenalised columns."""
    given = [getattr(term, "weights", None) for term in penalty._unset._terms]
    return not is_traced(given) and all(at is None or np.min(np.asarray(at)) > 0 for at in given)


def _empty_model(
    problem: Problem, majorant: Majorant, penalty: Penalty, positive_weights: bool
) -> tuple[Array, Array, Array, Array]:
    """At an infinite lam: the slopes, their negative gradient, the multipliers, and success."""
    zeros = jnp.zeros_like(majorant.l1)
    p = len(majorant.l1)

    def empties_all(term: Any) -> bool:
        known = isinstance(term, Term | Grouped) and (positive_weights or term.weights is None)
        return known and not term._structure(zeros).operators

    confined = majorant.box is not None or majorant.is_constrained or majorant.proxes
    plain = problem.p == p or problem.loss.traits & (Trait.GRADIENT | Trait.PIECEWISE_LINEAR)
    if plain and not confined and any(map(empties_all, penalty._unset._terms)):
        duals = majorant.join(0 * operator.apply(zeros) for operator in majorant.operators)
        has_intercept = problem.p > p
        y = problem.response
        score = at_best_intercept(problem, problem.score) if has_intercept else problem.score(y)
        return zeros, problem.neg_gradient(score)[:p], duals, jnp.array(True)
    is_whole = problem.scope is Scope.WHOLE
    problem = problem if is_whole else problem._replace(scope=Scope.FIRST_SET)
    outcome = solve_afresh(problem, majorant)
    coef, score, multiplier = outcome.solution
    return coef[:p], problem.neg_gradient(score)[:p], multiplier, outcome.converged | is_whole


def _last_positive(function: Callable[[Array], Array], unit: Array) -> Array:
    """The lam at which a falling function stops being positive, with its derivative."""
    span = 0.3 * math.log(float(jnp.finfo(unit.dtype).max)) * unit

    def solve(of_log: Callable[[Array], Array], _: Array) -> Array:
        # Just inside, the function still has the slope that the derivative needs.
        return bisect(lambda at: of_log(at) > 0, -span, span)[0] - 16 * eps(unit)

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        return target * divide(1, linear(unit))

    return jnp.exp(lax.custom_root(lambda at: function(jnp.exp(at)), unit, solve, solve_linear))


def product_grid(
    problem: Problem, penalty: Penalty, anchor: Array, n: Array, counts: tuple[int, ...], *rest: Any
) -> tuple[Array, Array]:
    """Every combination of lams from the default grid that each unset term has on its own."""
    grids = [
        default_grid(problem, penalty._set + term, anchor, n, count, *rest)
        for term, count in zip(penalty._unset._terms, counts, strict=True)
    ]
    axes, found = zip(*grids, strict=True)
    lams = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    return lams.reshape(-1, len(axes)), jnp.stack(found).all()
