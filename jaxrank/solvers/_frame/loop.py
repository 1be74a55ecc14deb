"""The one loop that every convex problem runs in: certify, and advance until the gap is closed."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import when
from jaxrank.solvers._frame.certificate import Point, duality_gap, measure
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Memory, Solver, Work


class Solution(NamedTuple):
    point: Point
    gap: Array
    anchor: Array  # of the majorant under which the gap was taken
    work: Work

    @classmethod
    def unsolved(cls, point: Point, anchor: Array) -> "Solution":
        return cls(point, jnp.full_like(point.value, jnp.inf), anchor, Work.of())


class _State(NamedTuple):
    found: Solution
    memory: Memory
    advanced: Array  # if so, the gap of the new point is yet to be taken


def minimise(
    solver: Solver, problem: Problem, linearisation: Linearisation, start: Solution
) -> Solution:
    """Minimise the loss plus the penalty's majorant at the start's anchor."""
    majorant = linearisation.majorant_at(start.anchor)

    def advance(state: _State) -> _State:
        found, before, _ = state
        memory, candidate, work = solver._advance(problem, majorant, found.point, before)
        # An overflow can end a step before it counts anything, and the loop must still end.
        memory = memory._replace(iterations=jnp.maximum(memory.iterations, before.iterations + 1))
        found = found._replace(point=measure(problem, candidate), work=found.work.then(work))
        return _State(found, memory, state.advanced)

    def step(state: _State) -> _State:
        point = state.found.point
        gap = duality_gap(problem, majorant, point)
        memory, wanted = solver._review(problem, majorant, point, gap, state.memory)
        return when(wanted, advance, _State(state.found._replace(gap=gap), memory, wanted))

    first = _State(start, solver._begin(problem, majorant, start.point), jnp.array(True))
    return lax.while_loop(lambda state: state.advanced, step, first).found
