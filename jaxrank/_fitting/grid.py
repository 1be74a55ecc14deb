"""The default grid of lams, from the empty model to the nearly unpenalised one."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.numerics import bisect, divide, eps
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.noise import noise_gradient
from jaxrank._fitting.pilots import solve_afresh
from jaxrank.losses._base import Trait
from jaxrank.penalties._base import Penalty, Sum, Term
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._newton import Newton

TALL_RATIO = 1e-3
WIDE_RATIO = 1e-2  # by then a model with p >= n interpolates its data
RIDGE_EFFECT = 1e-3  # ridge never empties a model, so effects this small, relative to y, must do


class _Saturated(Penalty):
    """The terms whose lam is set, with those whose lam is not at infinity."""

    fixed: Majorant
    unset: Majorant
    unbreakable: Array

    _terms = ()

    def majorant(self, coef: Array) -> Majorant:
        unset, edges = self.unset, self.unset.edges
        if edges is not None:
            edges = edges._replace(weight=jnp.where(edges.weight > 0, self.unbreakable, 0))
        excluded = unset.excluded | (unset.threshold + unset.ridge > 0)
        return self.fixed + Majorant(0 * coef, excluded, edges=edges)


def default_grid(
    problem: Problem,
    penalty: Penalty,
    anchor: Array,
    n: Array,
    count: int,
    min_ratio: Numeric,
    least_ratio: Numeric = 0,
) -> Array:
    """`count` lams, evenly spaced in logarithm, for an LLA that starts at `anchor`.

    Without `min_ratio`, the last is no less than `least_ratio` of the first.
    """
    p, zeros = len(anchor), jnp.zeros_like(anchor)
    column_scale, unit = problem.column_scale[:p], jnp.ones_like(n)
    fixed = Sum(tuple(term for term in penalty._terms if term.lam is not None)).majorant(anchor)

    def unset(lam: Array, at: Array) -> Majorant:
        return penalty._unset._fill(lam).majorant(at)

    # No flow along an edge can exceed the sum of all gradients.
    most_flow = 1e3 * problem.score_scale * column_scale.sum()
    saturated = _Saturated(fixed, unset(unit, zeros), lax.stop_gradient(most_flow))
    neg_gradient, flow = _empty_model(problem, saturated, penalty._unset._terms)
    emptied = saturated.majorant(zeros).excluded

    def ridge_slope(majorant: Majorant) -> Array:
        return majorant.ridge * problem.residual_scale / column_scale

    def violation(lam: Array) -> Array:
        """Positive while the empty model is not optimal."""
        own = unset(lam, anchor)
        majorant = fixed + own
        net = (
            neg_gradient
            if majorant.edges is None
            else neg_gradient - majorant.edges.net_flow(flow, p)
        )
        allowed = jnp.where(own.threshold > 0, 0, RIDGE_EFFECT * ridge_slope(own))
        left = (jnp.abs(majorant.kkt_residual(zeros, net)) - allowed) / column_scale
        surplus = jnp.where(emptied, left, 0).max()
        if own.edges is not None:
            excess = jnp.abs(flow[-len(own.edges.weight) :]) - own.edges.weight
            surplus = jnp.maximum(surplus, jnp.where(own.edges.weight > 0, excess, 0).max())
        return surplus

    def strength(lam: Array) -> Array:
        """The most gradient that the penalty can balance on any coefficient."""
        majorant = unset(lam, zeros)
        felt = majorant.threshold + ridge_slope(majorant)
        if majorant.edges is not None:
            felt = felt.at[majorant.edges.head].add(majorant.edges.weight)
        return jnp.where(problem.empty[:p], 0, felt / column_scale).max()

    # At the threshold itself the empty model may be one of several optima, so the top is above it.
    top = _last_positive(violation, unit) * (1 + 4 * eps(unit) ** 0.5)
    # With no gradient, as when y is constant, every lam gives the same fit and any grid will do.
    violated = violation(top / 2) > 64 * eps(unit) * problem.score_scale
    top = jnp.where(violated, top, 1)
    if min_ratio is None:
        gradients = jnp.where(saturated.unset.excluded, 0, jnp.abs(neg_gradient) / column_scale)
        floor = _floor(problem, gradients.max(), n, saturated.unset.excluded | fixed.excluded)
        bottom = _last_positive(lambda lam: floor - strength(lam), unit)
        bottom = jnp.minimum(bottom, top * WIDE_RATIO)
        min_ratio = jnp.where(violated, jnp.maximum(bottom / top, least_ratio), TALL_RATIO)
    return top * min_ratio ** jnp.asarray(np.linspace(0, 1, count), unit.dtype)


def _floor(problem: Problem, steepest: Array, n: Array, excluded: Array) -> Array:
    """The strength of penalty at which a grid ends: a share of the steepest gradient, or less."""
    p = jnp.sum(~problem.empty[: len(excluded)], dtype=n.dtype)
    floor = jnp.where(n > p, TALL_RATIO * steepest, WIDE_RATIO * steepest)
    if problem.offers(Trait.PIECEWISE_LINEAR):
        return floor  # its gradient does not grow with the effects
    # One huge effect makes the steepest gradient huge, and leaves that of the noise as it was.
    noise = noise_gradient(lax.stop_gradient(problem), n, p, excluded)
    decades = jnp.ceil(jnp.log10(jnp.maximum(divide(2 * lax.stop_gradient(floor), noise), 1)))
    return floor * 0.1**decades


def _empty_model(
    problem: Problem, saturated: _Saturated, unset: tuple[Term, ...]
) -> tuple[Array, Array]:
    """The negative gradient in the slopes and the flow on the edges, at an infinite lam."""
    zeros = jnp.zeros_like(saturated.fixed.l1)
    p, edges = len(zeros), saturated.majorant(zeros).edges
    if not any(term.weights is None and term._structure(zeros).edges is None for term in unset):
        solution = solve_afresh(problem, saturated, p).solution
        return problem.neg_gradient(solution.score)[:p], solution.flow

    # Every slope is zero, which leaves at most an intercept to fit.
    score = problem.loss.score(problem.response, problem.weights)
    if problem.p > p:
        # Unlike a vertex, Newton's duals treat tied rows alike, so their order cannot matter.
        score = solve_afresh(problem.take(jnp.array([p])), Sum(), 0, Newton()).solution.score
    return problem.neg_gradient(score)[:p], zeros[:0] if edges is None else 0 * edges.weight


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
    problem: Problem,
    penalty: Penalty,
    anchor: Array,
    n: Array,
    counts: tuple[int, ...],
    min_ratio: Numeric,
) -> Array:
    """Every combination of lams from the default grid that each unset term has on its own."""
    fixed = tuple(term for term in penalty._terms if term.lam is not None)
    axes = [
        default_grid(problem, Sum((*fixed, term)), anchor, n, count, min_ratio)
        for term, count in zip(penalty._unset._terms, counts, strict=True)
    ]
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
