"""The default grid of lams, from the empty model to the nearly unpenalised one."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._numerics import bisect, divide, eps
from jaxrank._pilots import solve_afresh
from jaxrank._pytree import Numeric
from jaxrank.penalties._base import Penalty, Sum, Term
from jaxrank.penalties._form import Form
from jaxrank.solvers._newton import Newton
from jaxrank.solvers._problem import Problem

TALL_RATIO = 1e-3
WIDE_RATIO = 1e-2  # by then a model with p >= n interpolates its data
RIDGE_EFFECT = 1e-3  # ridge never empties a model, so effects this small, relative to y, must do


class _Saturated(Penalty):
    """The terms whose lam is set, with those whose lam is not at infinity."""

    fixed: Form
    unset: Form
    unbreakable: Array

    _terms = ()

    def _majorant(self, coef: Array) -> Form:
        unset, edges = self.unset, self.unset.edges
        if edges is not None:
            edges = edges._replace(weight=jnp.where(edges.weight > 0, self.unbreakable, 0))
        pinned = unset.pinned | (unset.threshold + unset.ridge > 0)
        return self.fixed + Form(0 * coef, pinned, edges=edges)


def default_grid(
    problem: Problem, penalty: Penalty, anchor: Array, n: Array, count: int, min_ratio: Numeric
) -> Array:
    """`count` lams, evenly spaced in logarithm, for an LLA that starts at `anchor`."""
    p, zeros = len(anchor), jnp.zeros_like(anchor)
    spread, unit = problem.spread[:p], jnp.ones_like(n)
    fixed = Sum(tuple(term for term in penalty._terms if term.lam is not None))._majorant(anchor)

    def unset(lam: Array, at: Array) -> Form:
        return penalty._unset._fill(lam)._majorant(at)

    # No flow along an edge can exceed the sum of all pulls.
    most_flow = 1e3 * problem.score_scale * spread.sum()
    saturated = _Saturated(fixed, unset(unit, zeros), lax.stop_gradient(most_flow))
    pull, flow = _empty_model(problem, saturated, penalty._unset._terms)
    emptied = saturated._majorant(zeros).pinned

    def ridge_pull(form: Form) -> Array:
        return form.ridge * problem.residual_scale / spread

    def surplus_pull(lam: Array) -> Array:
        """Positive while the empty model is not optimal."""
        own = unset(lam, anchor)
        form = fixed + own
        net = pull if form.edges is None else pull - form.edges.net_flow(flow, p)
        allowed = jnp.where(own.threshold > 0, 0, RIDGE_EFFECT * ridge_pull(own))
        left = (jnp.abs(form.imbalance(zeros, net)) - allowed) / spread
        surplus = jnp.where(emptied, left, 0).max()
        if own.edges is not None:
            excess = jnp.abs(flow[-len(own.edges.weight) :]) - own.edges.weight
            surplus = jnp.maximum(surplus, jnp.where(own.edges.weight > 0, excess, 0).max())
        return surplus

    def spare_room(lam: Array) -> Array:
        """Positive while no coefficient feels more than a small share of the strongest pull."""
        form = unset(lam, zeros)
        strength = form.threshold + ridge_pull(form)
        if form.edges is not None:
            strength = strength.at[form.edges.head].add(form.edges.weight)
        ratio = jnp.where(n > p, TALL_RATIO, WIDE_RATIO * unit)
        felt = jnp.where(problem.empty[:p], 0, strength / spread)
        return (
            ratio * jnp.where(saturated.unset.pinned, 0, jnp.abs(pull) / spread).max() - felt.max()
        )

    # At the threshold itself the empty model may be one of several optima, so the top is above it.
    top = _last_positive(surplus_pull, unit) * (1 + 4 * eps(unit) ** 0.5)
    # If nothing pulls, as when y is constant, every lam gives the same fit and any grid will do.
    pulled = surplus_pull(top / 2) > 64 * eps(unit) * problem.score_scale
    top = jnp.where(pulled, top, 1)
    if min_ratio is None:
        bottom = jnp.minimum(_last_positive(spare_room, unit), top * WIDE_RATIO)
        min_ratio = jnp.where(pulled, bottom / top, TALL_RATIO)
    return top * min_ratio ** jnp.asarray(np.linspace(0, 1, count), unit.dtype)


def _empty_model(
    problem: Problem, saturated: _Saturated, unset: tuple[Term, ...]
) -> tuple[Array, Array]:
    """The pull on the slopes and the flow on the edges, at an infinite lam."""
    zeros = jnp.zeros_like(saturated.fixed.l1)
    p, edges = len(zeros), saturated._majorant(zeros).edges
    if not any(term.weights is None and term._outline(zeros).edges is None for term in unset):
        solution = solve_afresh(problem, saturated, p).solution
        return problem.pull(solution.score)[:p], solution.flow

    # Every slope is zero, which leaves at most an intercept to fit.
    score = problem.loss._score(problem.response, problem.shares)
    if problem.p > p:
        # Unlike a vertex, Newton's duals treat tied rows alike, so their order cannot matter.
        score = solve_afresh(problem.take(jnp.array([p])), Sum(), 0, Newton()).solution.score
    return problem.pull(score)[:p], zeros[:0] if edges is None else 0 * edges.weight


def _last_positive(function: Callable[[Array], Array], unit: Array) -> Array:
    """The lam at which a falling function stops being positive, with its derivative."""
    span = 0.3 * np.log(float(jnp.finfo(unit.dtype).max)) * unit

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
