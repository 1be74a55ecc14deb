"""Solve a wide, sparse problem on a few columns, and check the rest."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import when
from jaxrank._numerics.elementary import soft_threshold
from jaxrank._numerics.order import smallest
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Point, duality_gap
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.lla import Minimiser
from jaxrank.solvers._frame.loop import Solution
from jaxrank.solvers._frame.plan import HEADROOM, scope_of_set
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver

MAX_ROUNDS = 100


def by_working_sets(
    minimise: Minimiser,
    solver: Solver,
    problem: Problem,
    linearisation: Linearisation,
    start: Solution,
) -> Solution:
    """Try ever larger sets of columns, and at last all of them, as far as the plan has these."""
    plan = problem.plan(linearisation.majorant, solver._ignored)
    if not (sizes := plan.working_sets):
        return minimise(solver, problem, linearisation, start)
    tol = solver._tolerance(start.gap)
    traits = problem.loss.traits
    # LLA needs the true gradient, as its end depends on the set that this picks.
    screening = plan.smooth and linearisation.penalty.convex

    def solve(part: Problem, tangent: Linearisation, found: Solution) -> Solution:
        if screening:  # which may have left bounds in place of the gradient
            point = found.point._replace(neg_gradient=part.neg_gradient(found.point.score))
            found = found._replace(point=point)
        return minimise(solver, part, tangent, found)

    def priorities(found: Solution) -> Array:
        return priority(linearisation.anchored(found.anchor).majorant, found.point)

    def is_open(size: int, state: tuple[Array, Solution]) -> Array:
        rounds, found = state
        fits = jnp.sum(jnp.isinf(priorities(found))) <= (HEADROOM if size < problem.p else 1) * size
        return (found.gap > tol) & fits & (rounds < MAX_ROUNDS)

    def solve_round(size: int, state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        rounds, found = state
        columns = smallest(-priorities(found), size)
        scope = scope_of_set(problem.scope, traits, size == sizes[-1])
        part = solve(
            problem.take(columns)._replace(scope=scope),
            linearisation.take(columns),
            found._replace(point=found.point.take(columns)),
        )
        majorant = linearisation.anchored(part.anchor).majorant
        found = _widen(problem, majorant, part, columns, found.point if screening else None)
        return jnp.where(part.gap > tol, MAX_ROUNDS, rounds + 1), found

    found = start._replace(gap=jnp.full_like(start.gap, jnp.inf))
    for size in sizes:
        state = jnp.int32(0), found
        found = lax.while_loop(partial(is_open, size), partial(solve_round, size), state)[1]
    if not plan.all_columns:
        return found._replace(gap=jnp.minimum(found.gap, 1))
    return when(~(found.gap <= tol), partial(solve, problem, linearisation), found)


def _widen(
    problem: Problem, majorant: Majorant, part: Solution, columns: Array, last: Point | None
) -> Solution:
    """A set's solution on all columns. Its gap covers the set, and the others add their own."""
    coef = jnp.zeros_like(problem.column_scale).at[columns].set(part.point.coef)
    covered = majorant.excluded.at[columns].set(True)
    if (groups := majorant.groups) is not None:  # the edge of the set may cut through one
        cut = (groups.weight > 0) & (groups.total((~covered).astype(coef.dtype)) > 0)
        covered = majorant.excluded | (covered & ~cut)
    others = majorant._replace(excluded=covered)
    slackness = 0 * part.gap
    if last is None:
        neg_gradient = problem.neg_gradient(part.point.score)
    else:
        bound = _gradient_bound(problem, last, part.point.score)
        bound = bound.at[columns].set(part.point.neg_gradient)
        may_enter = jnp.any(others._replace(box=None).kkt_residual(coef, bound) != 0)
        neg_gradient = when(may_enter, lambda _: problem.neg_gradient(part.point.score), bound)
    point = part.point._replace(coef=coef, neg_gradient=neg_gradient)
    outside = duality_gap(problem._replace(gram=None), others, point._replace(slackness=slackness))
    return part._replace(point=point, gap=part.gap + outside)


def _gradient_bound(problem: Problem, last: Point, score: Array) -> Array:
    """Safe screening: by Cauchy and Schwarz, no entry of the gradient is larger than this one's."""
    moved = jnp.sqrt(problem.row_weights @ (score - last.score) ** 2)
    return last.neg_gradient + jnp.copysign(moved * problem.column_scale, last.neg_gradient)


def priority(majorant: Majorant, point: Point) -> Array:
    """Infinite for a column that a set must hold, and above one for one that wants to be in."""
    gradient = jnp.where(majorant.excluded, 0, majorant.unblocked(point.coef, point.neg_gradient))
    needed = (point.coef != 0) | (majorant.threshold == 0)
    demand = jnp.abs(gradient) / majorant.l1
    if (groups := majorant.groups) is not None:
        grouped = groups.weight > 0
        needed |= grouped & (groups.norms(point.coef) > 0)
        of_group = groups.norms(soft_threshold(gradient, majorant.l1)) / groups.weight
        demand = jnp.where(grouped, of_group, demand)
        # A part of a group may never enter, so the keenest must fit whole.
        needed |= demand >= jnp.where(needed | majorant.excluded, 0, demand).max(initial=1)
    return jnp.where(majorant.excluded, -1, jnp.where(needed, jnp.inf, demand))
