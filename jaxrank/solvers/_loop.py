"""The one loop that every solver runs in: certify, and advance until the gap is closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._pytree import choose, when
from jaxrank.losses._base import Trait
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Point, duality_gap, measure
from jaxrank.solvers._leap import Trend, leap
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
    trend: Trend | None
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
            return _State(Solution(point, gap, anchor), memory, None, state.tangents, ~work)

        move = (gap <= tol) & majorant.anchored(anchor).lags(point.coef)
        if state.trend is None:
            trend, anchor = None, jnp.where(move, majorant.slopes(point.coef), anchor)
        else:
            trend, anchor = when(
                move,
                lambda last: leap(problem, majorant.anchored(last[1]), point, last[0]),
                (state.trend, anchor),
            )
        memory = choose(move, solver._begin(problem, form, point), memory)
        gave_up = move & (state.tangents >= MAX_TANGENTS)
        solution = Solution(point, jnp.where(gave_up, 1, gap), anchor)
        return _State(solution, memory, trend, state.tangents + move, gave_up | ~(work | move))

    memory = solver._begin(problem, majorant.form, point)
    creeps = problem.offers(Trait.GRADIENT) and not majorant.penalty._is_convex
    trend = Trend(point.coef, jnp.zeros_like(majorant.anchor)) if creeps else None
    start = _State(
        Solution(point, tol, majorant.anchor), memory, trend, jnp.int32(0), jnp.array(False)
    )
    return lax.while_loop(lambda state: ~state.finished, step, start).solution
