"""Solve a wide, sparse problem on a few columns, and check the rest."""

import os

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._order import smallest
from jaxrank._pytree import when
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Point, duality_gap
from jaxrank.solvers._loop import Solution, settle
from jaxrank.solvers._majorant import Majorant
from jaxrank.solvers._problem import Problem

FIRST_SIZE = int(os.environ.get("WS", 32))
GROWTH = 5  # each size compiles its own copy of the solver, so they are far apart
HEADROOM = 0.85  # a set is outgrown when the coefficients that it must hold fill this share
MAX_ROUNDS = 10


def solve_by_sets(solver: Solver, problem: Problem, majorant: Majorant, point: Point) -> Solution:
    """Try ever larger sets of columns, and at last all of them."""
    if not majorant.form.separable or problem.p < 3 * FIRST_SIZE:
        return settle(solver, problem, majorant, point)
    found, size = Solution(point, jnp.full_like(point.slack, jnp.inf), majorant.anchor), FIRST_SIZE
    # Past n columns the wide algebra on all of them is as cheap as a set.
    while 3 * size <= problem.p and (size == FIRST_SIZE or size <= problem.n):
        found = _rounds(solver, problem, majorant, found, size)
        size *= GROWTH
    return when(
        ~(found.gap <= solver._tolerance(found.gap)),
        lambda found: settle(solver, problem, majorant.anchored(found.anchor), found.point),
        found,
    )


def _rounds(
    solver: Solver, problem: Problem, majorant: Majorant, start: Solution, size: int
) -> Solution:
    tol = solver._tolerance(start.gap)

    def priority(found: Solution) -> Array:
        """Infinite for a column in use, and above one for a column that wants to be."""
        form, point = majorant.anchored(found.anchor).form, found.point
        needed = (point.coef != 0) | (form.l1 == 0)
        return jnp.where(form.pinned, -1, jnp.where(needed, jnp.inf, jnp.abs(point.pull) / form.l1))

    def is_open(state: tuple[Array, Solution]) -> Array:
        rounds, found = state
        fits = jnp.sum(jnp.isinf(priority(found))) <= HEADROOM * size
        return (found.gap > tol) & fits & (rounds < MAX_ROUNDS)

    def solve_round(state: tuple[Array, Solution]) -> tuple[Array, Solution]:
        rounds, found = state
        columns = smallest(-priority(found), size)
        restricted = majorant.anchored(found.anchor).take(columns)
        part, gap, anchor = settle(
            solver, problem.take(columns), restricted, found.point.take(columns)
        )
        coef = jnp.zeros_like(found.point.coef).at[columns].set(part.coef)
        point = part._replace(coef=coef, pull=problem.pull(part.score))
        # The set's own gap covers its columns and the slack. The others add their imbalance.
        form = majorant.anchored(anchor).form
        others = form._replace(pinned=form.pinned.at[columns].set(True))
        outside = duality_gap(problem._replace(gram=None), others, point._replace(slack=0 * gap))
        return jnp.where(gap > tol, MAX_ROUNDS, rounds + 1), Solution(point, gap + outside, anchor)

    return lax.while_loop(is_open, solve_round, (jnp.int32(0), start))[1]
