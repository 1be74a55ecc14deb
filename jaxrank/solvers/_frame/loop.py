"""The one loop that every solver runs in: certify, and advance until the gap is closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import eps
from jaxrank._base.pytree import Numeric, choose, when
from jaxrank.losses._base import Trait
from jaxrank.solvers._frame.certificate import Point, duality_gap, measure, size_and_radius
from jaxrank.solvers._frame.extrapolation import Trend, extrapolate
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver

MAX_TANGENTS = 2000  # a smooth loss settles linearly, and slowly where the objective is nearly flat
MAX_EXTRAPOLATIONS = 500  # they magnify the error of each minimum, so plain steps come last


class Solution(NamedTuple):
    point: Point
    gap: Array
    anchor: Array  # of the majorant under which the gap was taken
    height: Array  # the objective at that anchor; infinite if it is not known

    @classmethod
    def unsolved(cls, point: Point, linearisation: Linearisation) -> "Solution":
        unknown = jnp.full_like(point.slack, jnp.inf)
        return cls(point, unknown, linearisation.anchor, unknown)


class _State(NamedTuple):
    solution: Solution
    memory: Any
    trend: Trend | None
    tangents: Array
    finished: Array


def minimise(
    solver: Solver, problem: Problem, linearisation: Linearisation, point: Point
) -> Solution:
    """Minimise under the majorant. If it follows, move it to each minimum until that stays put."""
    tol = solver._tolerance(point.coef)

    def step(state: _State) -> _State:
        found, memory, trend = state.solution, state.memory, state.trend
        point, tangent = found.point, linearisation.anchored(found.anchor)
        majorant = tangent.majorant
        found = found._replace(gap=duality_gap(problem, majorant, point))
        wanted = (found.gap > tol) | solver._can_polish(problem, majorant, point, memory)
        work = wanted & (memory.iterations < solver.max_iter)

        def advance() -> tuple[Any, Point]:
            remembered, candidate = solver._advance(problem, majorant, point, memory)
            # An overflow can end a step before it counts anything, and the loop must still end.
            iterations = jnp.maximum(remembered.iterations, memory.iterations + 1)
            return remembered._replace(iterations=iterations), measure(problem, candidate)

        memory, point = lax.cond(work, advance, lambda: (memory, point))
        found = found._replace(point=point)
        if linearisation.penalty.convex:
            return _State(found, memory, None, state.tangents, ~work)

        move, found = follow(problem, linearisation, found, tol, ~work)
        if trend is not None:
            trend, anchor = when(
                move & (state.tangents < MAX_EXTRAPOLATIONS),
                lambda last: extrapolate(problem, tangent, point, last[0]),
                (trend, found.anchor),
            )
            found = found._replace(anchor=anchor)
        memory = choose(move, solver._begin(problem, majorant, point), memory)
        gave_up = move & (state.tangents >= MAX_TANGENTS)
        found = found._replace(gap=jnp.where(gave_up, 1, found.gap))
        return _State(found, memory, trend, state.tangents + move, gave_up | ~(work | move))

    memory = solver._begin(problem, linearisation.majorant, point)
    # Fused minima come from the method of multipliers, and are too rough to extrapolate.
    smooth = problem.offers(Trait.GRADIENT) and not linearisation.majorant.links
    extrapolates = smooth and not linearisation.penalty.convex
    trend = Trend(point.coef, jnp.zeros_like(linearisation.anchor)) if extrapolates else None
    start = _State(
        Solution.unsolved(point, linearisation), memory, trend, jnp.int32(0), jnp.array(False)
    )
    return lax.while_loop(lambda state: ~state.finished, step, start).solution


def follow(
    problem: Problem,
    linearisation: Linearisation,
    found: Solution,
    tol: Array,
    ready: Numeric = True,
) -> tuple[Array, Solution]:
    """Move the anchor to a certified minimum, unless LLA is stationary. Says whether it moved."""
    point, height = found.point, found.height
    slopes = linearisation.slopes(point.coef)
    move = ready & (found.gap <= tol) & linearisation.follows & jnp.any(slopes != found.anchor)
    if not problem.offers(Trait.GRADIENT):
        # Minima on kinks can jitter within the tolerance and never repeat. But a step that gains
        # nothing shows that its anchor was a minimum of its own tangent, unless an outlier hid it.
        height = point.value + linearisation.penalty.value(slopes)
        size = size_and_radius(problem, linearisation.anchored(found.anchor).majorant, point)[0]
        legible = 4 * eps(height) * jnp.abs(height) <= tol * size
        move &= (height < found.height) | ~legible
    return move, choose(move, Solution(point, jnp.full_like(tol, jnp.inf), slopes, height), found)
