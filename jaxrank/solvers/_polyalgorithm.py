"""The default solvers: one loop over the plan's algorithms, each of which keeps its own state.

The gap is taken after each attempt. An algorithm hands over to the next in the plan when it says
that it is exhausted, has used its budget of attempts, proposes an unsound point, or leaves a larger
gap than it expected. The augmented Lagrangian method comes last, and runs until `max_iter`.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import choose
from jaxrank._numerics.elementary import roundoff
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._attempts import STEPS, Handover, Situation
from jaxrank.solvers._frame.certificate import Candidate, Point
from jaxrank.solvers._frame.plan import BUDGETS, Algorithm
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Memory, Solver, Work


class _Memory(NamedTuple):
    iterations: Array
    place: Array  # in the plan's list of algorithms
    attempts: Array  # that were made at this place
    gap: Array
    handover: Handover
    states: dict[Algorithm, Memory]


class Polyalgorithm(Solver):
    """Follows the plan.

    Against `max_iter`, an attempt counts as one iteration. The augmented Lagrangian method has no
    budget of attempts, so each of its Newton steps counts.
    """

    def _begin(self, problem: Problem, majorant: Majorant, point: Point) -> _Memory:
        plan = problem.plan(majorant, self._ignored)
        zero = jnp.int32(0)
        place = zero
        if plan.by_blocks and majorant.l2 is not None:
            place = jnp.int32(majorant.l2.any())  # a ridge has no vertex, so skip the pivots
        states = {name: STEPS[name].begin(problem, majorant, point) for name in plan.algorithms}
        return _Memory(zero, place, zero, point.size, Handover().like(point), states)

    def _review(
        self, problem: Problem, majorant: Majorant, point: Point, gap: Array, memory: _Memory
    ) -> tuple[_Memory, Array]:
        is_open = gap > self._tolerance(gap)
        stalled = is_open & (gap > memory.handover.gap) & (memory.attempts > 0)
        place = memory.place + stalled
        memory = memory._replace(place=place, attempts=memory.attempts * ~stalled, gap=gap)
        wanted = is_open | (point.slackness > memory.handover.slackness * point.size)
        wanted &= place < len(problem.plan(majorant, self._ignored).algorithms)
        return memory, wanted & (memory.iterations < self.max_iter)

    def _advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: _Memory
    ) -> tuple[_Memory, Candidate, Work]:
        plan = problem.plan(majorant, self._ignored)
        place = memory.place

        def run(algorithm: Algorithm) -> tuple[_Memory, Candidate, Work]:
            situation = Situation(
                solver=self,
                problem=problem,
                majorant=majorant,
                plan=plan,
                point=point,
                gap=memory.gap,
                attempts=memory.attempts,
                is_return=place > plan.algorithms.index(algorithm),
                iterations_left=self.max_iter - memory.iterations,
                start=memory.handover.start,
            )
            proposal = STEPS[algorithm].attempt(situation, memory.states[algorithm])
            found = proposal.candidate
            ends = proposal.is_exhausted
            spent = proposal.iterations
            if algorithm is not Algorithm.AUGMENTED_LAGRANGIAN:
                sound = _is_sound(problem, point, found)
                found = choose(sound, found, Candidate.plain(point.coef, point, point.curvature))
                ends |= ~sound | (memory.attempts + 1 >= BUDGETS[algorithm].attempts)
                spent = jnp.int32(1)
            after = memory._replace(
                iterations=memory.iterations + spent,
                place=place + ends,
                attempts=jnp.where(ends, 0, memory.attempts + 1),
                handover=proposal.handover.like(point),
                states=memory.states | {algorithm: proposal.state},
            )
            return after, found, Work.of(algorithm, proposal.iterations)

        # An algorithm that the plan returns to is compiled once.
        distinct = list(dict.fromkeys(plan.algorithms))
        branches = jnp.array([distinct.index(name) for name in plan.algorithms], jnp.int32)
        return lax.switch(branches[place], [partial(run, name) for name in distinct])


def _is_sound(problem: Problem, last: Point, found: Candidate) -> Array:
    """Whether a proposal is finite, and not so large that its rounding would drown the response.

    Fitted values are sums of the columns' effects, so their error is `roundoff` times the effects.
    """
    before = jnp.abs(last.coef) @ problem.column_scale
    after = jnp.abs(found.coef) @ problem.column_scale
    reach = before + problem.residual_scale + jnp.abs(problem.response).max()
    finite = jnp.isfinite(found.score.sum() + found.multiplier.sum())
    return finite & (after * roundoff(after) < reach)
