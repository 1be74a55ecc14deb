"""The one loop that every solver runs in: certify, and advance until the gap is closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics import eps
from jaxrank._pytree import Numeric, choose, when
from jaxrank.losses._base import Trait
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Point, duality_gap, measure, size_and_reach
from jaxrank.solvers._leap import Trend, leap
from jaxrank.solvers._majorant import Majorant
from jaxrank.solvers._problem import Problem

MAX_TANGENTS = 2000  # a smooth loss settles linearly, and slowly where the objective is nearly flat
MAX_LEAPS = 500  # leaps magnify the error of each minimum, so plain steps get the last word


class Solution(NamedTuple):
    point: Point
    gap: Array
    anchor: Array  # of the majorant under which the gap was taken
    height: Array  # the objective at that anchor; infinite if it is not known

    @classmethod
    def unsolved(cls, point: Point, majorant: Majorant) -> "Solution":
        unknown = jnp.full_like(point.slack, jnp.inf)
        return cls(point, unknown, majorant.anchor, unknown)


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
        found, memory, trend = state.solution, state.memory, state.trend
        point, tangent = found.point, majorant.anchored(found.anchor)
        form = tangent.form
        found = found._replace(gap=duality_gap(problem, form, point))
        wanted = (found.gap > tol) | solver._can_polish(problem, form, point, memory)
        work = wanted & (memory.iterations < solver.max_iter)

        def advance() -> tuple[Any, Point]:
            remembered, candidate = solver._advance(problem, form, point, memory)
            return remembered, measure(problem, candidate)

        memory, point = lax.cond(work, advance, lambda: (memory, point))
        found = found._replace(point=point)
        if majorant.penalty._is_convex:
            return _State(found, memory, None, state.tangents, ~work)

        move, found = follow(problem, majorant, found, tol, ~work)
        if trend is not None:
            trend, anchor = when(
                move & (state.tangents < MAX_LEAPS),
                lambda last: leap(problem, tangent, point, last[0]),
                (trend, found.anchor),
            )
            found = found._replace(anchor=anchor)
        memory = choose(move, solver._begin(problem, form, point), memory)
        gave_up = move & (state.tangents >= MAX_TANGENTS)
        found = found._replace(gap=jnp.where(gave_up, 1, found.gap))
        return _State(found, memory, trend, state.tangents + move, gave_up | ~(work | move))

    memory = solver._begin(problem, majorant.form, point)
    # Fused minima come from the method of multipliers, and are too rough to leap from.
    smooth = problem.offers(Trait.GRADIENT) and majorant.form.edges is None
    leaps = smooth and not majorant.penalty._is_convex
    trend = Trend(point.coef, jnp.zeros_like(majorant.anchor)) if leaps else None
    start = _State(
        Solution.unsolved(point, majorant), memory, trend, jnp.int32(0), jnp.array(False)
    )
    return lax.while_loop(lambda state: ~state.finished, step, start).solution


def follow(
    problem: Problem, majorant: Majorant, found: Solution, tol: Array, ready: Numeric = True
) -> tuple[Array, Solution]:
    """Move the anchor to a certified minimum, unless LLA is stationary. Says whether it moved."""
    point, height = found.point, found.height
    slopes = majorant.slopes(point.coef)
    move = ready & (found.gap <= tol) & majorant.follows & jnp.any(slopes != found.anchor)
    if not problem.offers(Trait.GRADIENT):
        # Minima on kinks can jitter within the tolerance and never repeat. But a step that gains
        # nothing shows that its anchor was a minimum of its own tangent, unless an outlier hid it.
        height = point.value + majorant.penalty._value(slopes)
        size = size_and_reach(problem, majorant.anchored(found.anchor).form, point)[0]
        legible = 4 * eps(height) * jnp.abs(height) <= tol * size
        move &= (height < found.height) | ~legible
    return move, choose(move, Solution(point, jnp.full_like(tol, jnp.inf), slopes, height), found)
