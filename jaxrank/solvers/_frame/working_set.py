"""Solve a wide, sparse problem on a few columns, and check the rest (Johnson and Guestrin, 2015).

A working set holds the support, and the columns that come nearest to violating their optimality
conditions. If no column outside it violates them at the set's minimum, that is the minimum of the
whole problem. Otherwise the next round picks a new set.
"""

from functools import partial
from typing import NamedTuple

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


class _Rounds(NamedTuple):
    made: Array
    found: Solution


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
    # Screening leaves bounds in place of the gradient, and they would pick another set. LLA could
    # then end at another stationary point, so only a convex problem is screened.
    screening = plan.smooth and linearisation.penalty.convex

    def solve(part: Problem, tangent: Linearisation, found: Solution) -> Solution:
        if screening:
            point = found.point._replace(neg_gradient=part.neg_gradient(found.point.score))
            found = found._replace(point=point)
        return minimise(solver, part, tangent, found)

    def priorities(found: Solution) -> Array:
        return _priority(linearisation.majorant_at(found.anchor), found.point)

    def is_open(size: int, rounds: _Rounds) -> Array:
        needed = jnp.sum(jnp.isinf(priorities(rounds.found)))
        room = HEADROOM * size if size < problem.p else size
        return (rounds.found.gap > tol) & (needed <= room) & (rounds.made < MAX_ROUNDS)

    def solve_round(size: int, rounds: _Rounds) -> _Rounds:
        found = rounds.found
        columns = smallest(-priorities(found), size)
        scope = scope_of_set(problem.scope, plan.smooth, size == sizes[-1])
        part = solve(
            problem.take(columns)._replace(scope=scope),
            linearisation.take(columns),
            found._replace(point=found.point.take(columns)),
        )
        majorant = linearisation.majorant_at(part.anchor)
        found = _widen(problem, majorant, part, columns, found.point if screening else None)
        # If a set could not be solved, another of the same size would do no better.
        return _Rounds(jnp.where(part.gap > tol, MAX_ROUNDS, rounds.made + 1), found)

    found = start._replace(gap=jnp.full_like(start.gap, jnp.inf))
    for size in sizes:
        first = _Rounds(jnp.int32(0), found)
        found = lax.while_loop(partial(is_open, size), partial(solve_round, size), first).found
    if not plan.all_columns:
        return found._replace(gap=jnp.minimum(found.gap, 1))
    return when(~(found.gap <= tol), partial(solve, problem, linearisation), found)


def _widen(
    problem: Problem, majorant: Majorant, part: Solution, columns: Array, last: Point | None
) -> Solution:
    """A set's solution as one of the whole problem, whose gap adds that of the other columns.

    Given the `last` point, screening may spare the product with the whole design.
    """
    coef = jnp.zeros_like(problem.column_scale).at[columns].set(part.point.coef)
    covered = majorant.excluded.at[columns].set(True)
    if (groups := majorant.groups) is not None:  # the edge of the set may cut through one
        cut = (groups.weight > 0) & (groups.total((~covered).astype(coef.dtype)) > 0)
        covered = majorant.excluded | (covered & ~cut)
    others = majorant._replace(excluded=covered)
    if last is None:
        neg_gradient = problem.neg_gradient(part.point.score)
    else:
        bound = _gradient_bound(problem, last, part.point.score)
        bound = bound.at[columns].set(part.point.neg_gradient)
        may_enter = jnp.any(others._replace(box=None).kkt_residual(coef, bound) != 0)
        neg_gradient = when(may_enter, lambda _: problem.neg_gradient(part.point.score), bound)
    point = part.point._replace(coef=coef, neg_gradient=neg_gradient)
    no_slack = point._replace(slackness=0 * part.gap)  # the set's gap has counted it
    outside = duality_gap(problem._replace(gram=None), others, no_slack)
    return part._replace(point=point, gap=part.gap + outside)


def _gradient_bound(problem: Problem, last: Point, score: Array) -> Array:
    """A bound on each entry of the gradient, for safe screening.

    By the Cauchy-Schwarz inequality, an entry has moved by at most the root mean square of its
    column times that of the change in the subgradient.
    """
    moved = jnp.sqrt(problem.row_weights @ (score - last.score) ** 2)
    return last.neg_gradient + jnp.copysign(moved * problem.column_scale, last.neg_gradient)


def _priority(majorant: Majorant, point: Point) -> Array:
    """Each gradient over its threshold, which exceeds one for a column that should enter.

    It is infinite for a column that the set must hold: one in the support, or with no threshold.
    """
    gradient = jnp.where(majorant.excluded, 0, majorant.unblocked(point.coef, point.neg_gradient))
    needed = (point.coef != 0) | (majorant.threshold == 0)
    demand = jnp.abs(gradient) / majorant.l1
    if (groups := majorant.groups) is not None:
        grouped = groups.weight > 0
        needed |= grouped & (groups.norms(point.coef) > 0)
        of_group = groups.norms(soft_threshold(gradient, majorant.l1)) / groups.weight
        demand = jnp.where(grouped, of_group, demand)
        # A part of a group may be unable to enter, so the worst violator must be held whole.
        needed |= demand >= jnp.where(needed | majorant.excluded, 0, demand).max(initial=1)
    return jnp.where(majorant.excluded, -1, jnp.where(needed, jnp.inf, demand))
