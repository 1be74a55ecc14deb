"""The one loop that every convex problem runs in: certify, and advance until the gap is closed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank.solvers._frame.certificate import Point, duality_gap, measure
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver, Work


class Solution(NamedTuple):
    point: Point
    gap: Array
    anchor: Array  # of the majorant under which the gap was taken
    work: Work

    @classmethod
    def unsolved(cls, point: Point, anchor: Array) -> "Solution":
        return cls(point, jnp.full_like(point.value, jnp.inf), anchor, Work.of())


def minimise(
    solver: Solver, problem: Problem, linearisation: Linearisation, start: Solution
) -> Solution:
    """Minimise the loss plus the penalty's majorant at the start's anchor."""
    majorant = linearisation.anchored(start.anchor).majorant

    def advance(found: Solution, memory: Any) -> tuple[Solution, Any]:
        after, candidate, work = solver._advance(problem, majorant, found.point, memory)
        # An overflow can end a step before it counts anything, and the loop must still end.
        after = after._replace(iterations=jnp.maximum(after.iterations, memory.iterations + 1))
        return found._replace(point=measure(problem, candidate), work=found.work.then(work)), after

    def step(state: tuple[Solution, Any, Array]) -> tuple[Solution, Any, Array]:
        found, memory, _ = state
        found = found._replace(gap=duality_gap(problem, majorant, found.point))
        memory, wanted = solver._review(problem, majorant, found.point, found.gap, memory)
        found, memory = lax.cond(wanted, advance, lambda *same: same, found, memory)
        return found, memory, wanted

    state = start, solver._begin(problem, majorant, start.point), jnp.array(True)
    return lax.while_loop(lambda state: state[2], step, state)[0]
