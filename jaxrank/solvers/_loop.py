"""The one loop that every solver runs in: certify, and advance until the gap is closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._pytree import choose
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Point, duality_gap, measure
from jaxrank.solvers._majorant import Majorant
from jaxrank.solvers._problem import Problem

MAX_TANGENTS = 2000  # a smooth loss settles linearly, and slowly where the objective is nearly flat


class Solution(NamedTuple):
    point: Point
    gap: Array
    anchor: Array  # of the majorant under which the gap was taken


class _State(NamedTuple):
    solution: Solution
    memory: Any
    tangents: Array
    finished: Array


def settle(solver: Solver, problem: Problem, majorant: Majorant, point: Point) -> Solution:
    """Minimise under the majorant. If it follows, move it to each minimum until that stays put."""
    tol = solver._tolerance(point.coef)

    def step(state: _State) -> _State:
        (point, _, anchor), memory = state.solution, state.memory
        form = majorant.anchored(anchor).form
        gap = duality_gap(problem, form, point)
        work = (gap > tol) & (memory.iterations < solver.max_iter)

        def advance() -> tuple[Any, Point]:
            remembered, candidate = solver._advance(problem, form, point, memory)
            return remembered, measure(problem, candidate)

        memory, point = lax.cond(work, advance, lambda: (memory, point))
        if majorant.penalty._is_convex:
            return _State(Solution(point, gap, anchor), memory, state.tangents, ~work)

        slopes = majorant.slopes(point.coef)
        move = (gap <= tol) & majorant.follows & jnp.any(slopes != anchor)
        memory = choose(move, solver._begin(problem, form, point), memory)
        gave_up = move & (state.tangents >= MAX_TANGENTS)
        solution = Solution(point, jnp.where(gave_up, 1, gap), jnp.where(move, slopes, anchor))
        return _State(solution, memory, state.tangents + move, gave_up | ~(work | move))

    memory = solver._begin(problem, majorant.form, point)
    start = _State(Solution(point, tol, majorant.anchor), memory, jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda state: ~state.finished, step, start).solution
