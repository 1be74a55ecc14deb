"""One attempt by each algorithm: how far it goes before the gap is taken, and when it gives up."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Scalar, choose
from jaxrank._numerics.elementary import divide, eps
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, extent
from jaxrank.solvers._frame.plan import BUDGETS, Algorithm, Plan
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Memory, Solver
from jaxrank.solvers._steps import (
    admm,
    aggregation,
    fista,
    quasi_newton,
    rank_simplex,
    smoothed_newton,
)
from jaxrank.solvers._steps import augmented_lagrangian as lagrangian

REACH = 10  # the smoothed minimum lies within about 1 / REACH widths of the exact one


class Situation(NamedTuple):
    """All that an attempt may know."""

    solver: Solver
    problem: Problem
    majorant: Majorant
    plan: Plan
    point: Point
    gap: Array  # of that point
    attempts: Array  # that this algorithm has just made
    is_return: Array  # whether it had a turn earlier in the plan
    iterations_left: Array
    start: lagrangian.Start  # as the last attempt left it

    def most_steps(self, algorithm: Algorithm) -> Array:
        return jnp.minimum(self.solver.max_iter, BUDGETS[algorithm].steps)

    @property
    def is_first(self) -> Array:
        return (self.attempts == 0) & ~self.is_return

    @property
    def negligible_gradient(self) -> Array:
        return self.solver._negligible_gradient(self.problem, self.majorant, self.point)


class Handover(NamedTuple):
    """What an attempt asks of the loop, once the gap of its point is known.

    A point that lacks some of the minimum's ties may well be within the tolerance. But it has
    another derivative, and LLA could step to and fro between such points for ever. So the work goes
    on, even with the gap closed, while the point's slackness is above this one.
    """

    slackness: Scalar = jnp.inf  # relative to the loss; if negative, the work always goes on
    gap: Scalar = jnp.inf  # if the point's gap is larger, the algorithm has stalled
    start: lagrangian.Start = lagrangian.FROM_AFAR  # should the method of multipliers follow

    def like(self, point: Point) -> "Handover":
        return jax.tree.map(lambda number: jnp.asarray(number, point.size.dtype), self)


class Proposal(NamedTuple):
    candidate: Candidate
    iterations: Array
    state: Memory = None
    is_exhausted: bool | Array = False  # whether another attempt by this algorithm is useless
    handover: Handover = Handover()


class Step(NamedTuple):
    attempt: Callable[[Situation, Memory], Proposal]
    begin: Callable[[Problem, Majorant, Point], Memory] = lambda *_: None  # its first state


def _at_vertex(point: Point) -> float:
    """The relative slackness that rounding alone leaves at a vertex."""
    return 64 * eps(point.size)


def _by_quasi_newton(now: Situation, _: None = None) -> Proposal:
    problem = now.problem
    point = now.point
    negligible = now.negligible_gradient
    limit = now.most_steps(Algorithm.QUASI_NEWTON)
    kinked = not problem.offers(Trait.GRADIENT)
    if kinked:
        # A step that changes the gradient by a share of `score_scale` crosses about that share of
        # the kinks. So the steps end once one crosses a fifth of the simplex method's list.
        share = now.plan.kinks / problem.loss.count_kinks(problem.n)
        negligible = jnp.maximum(negligible, 0.2 * share * problem.score_scale)
        limit = jnp.where(now.is_first, limit // 2, 0)  # later attempts start close enough
    coef, curvature, steps = quasi_newton.descend(problem, now.majorant, point, negligible, limit)
    handover = Handover(-1, start=lagrangian.FROM_COEF) if kinked else Handover()
    return Proposal(Candidate.plain(coef, point, curvature), steps, None, kinked, handover)


def _by_proximal_gradient(now: Situation, _: None) -> Proposal:
    negligible = now.negligible_gradient
    limit = now.most_steps(Algorithm.PROXIMAL_GRADIENT)
    coef, curvature, steps = fista.descend(now.problem, now.majorant, now.point, negligible, limit)
    return Proposal(Candidate.plain(coef, now.point, curvature), steps)


class _Programme(NamedTuple):
    """The last linear programme that the simplex method solved."""

    base: Array  # the coefficients whose nearest kinks it listed
    gain: Array  # by how much the programme's objective fell from there


def _by_simplex(now: Situation, last: _Programme) -> Proposal:
    problem = now.problem
    majorant = now.majorant
    point = now.point
    if now.plan.by_blocks:
        limit = jnp.minimum(now.solver.max_iter, BUDGETS[Algorithm.SIMPLEX].steps * problem.n)
        return Proposal(*rank_simplex.descend(problem, majorant, point, limit), last)
    near = Proposal(Candidate.plain(point.coef, point, point.curvature), jnp.int32(0))
    base = point.coef
    if now.plan.kinks < problem.loss.count_kinks(problem.n):
        near = _by_quasi_newton(now)
        # The slackness is what the unlisted kinks took back of the last programme's gain, and it
        # grows with the square of the step. A share t of that step thus nets
        # `gain * t - slackness * t**2`, which is largest at `t = gain / (2 * slackness)`.
        excess = jnp.clip(1 - divide(last.gain, 2 * point.slackness, 1), 0, 0.95)
        base = near.candidate.coef
        base += jnp.where(now.attempts > 0, excess, 0) * (last.base - base)
    found = aggregation.solve_near(
        problem, majorant, base, point.neg_gradient, now.plan, now.solver.max_iter
    )
    vertex = Candidate.kinked(found.coef, found.duals, found.multiplier, near.candidate.curvature)
    # Ties that outnumber the list keep the gap from falling, as does a start that is too far.
    expected = jnp.where(now.attempts > now.plan.patience, now.gap / 2, jnp.inf)
    return Proposal(
        candidate=vertex,
        iterations=near.iterations + found.pivots,
        state=_Programme(base, found.fall),
        handover=Handover(_at_vertex(point), jnp.where(now.is_return, 0, expected)),
    )


class _Smoothing(NamedTuple):
    stage: smoothed_newton.Stage
    objective: Array  # of the problem's start, which a failed attempt may have made worse


def _begin_smoothing(problem: Problem, majorant: Majorant, point: Point) -> _Smoothing:
    radius = extent(problem, majorant, point).radius
    stage = smoothed_newton.Stage.first(problem, point.coef, radius)
    return _Smoothing(stage, point.value + majorant.value(point.coef))


def _by_smoothed_newton(now: Situation, state: _Smoothing) -> Proposal:
    problem = now.problem
    majorant = now.majorant
    point = now.point
    here = _begin_smoothing(problem, majorant, point)
    stage = choose(now.is_first & (here.objective < state.objective), here.stage, state.stage)

    # A narrower width lowers only the slackness. If that is low enough already, the gradient is
    # what keeps the gap open, and the same stage is solved further.
    wanted = now.solver._tolerance(point.size) / 2
    wanted = jnp.where(stage.width > stage.least_width, _at_vertex(point), wanted)
    narrows = ~now.is_first & ((now.attempts == 0) | (point.slackness > wanted * point.size))
    stage = choose(narrows, stage.following(problem), stage)
    limit = now.most_steps(Algorithm.SMOOTHED_NEWTON)
    found, steps = smoothed_newton.descend(problem, majorant, point, stage, narrows, limit)

    # The kinks are spread over the radius. Once the simplex method can list all that lie between
    # the smoothed minimum and the exact one, it gets another turn.
    close_kinks = stage.width / stage.radius * float(problem.loss.count_kinks(problem.n))
    slackness = jnp.where(stage.width > stage.least_width, _at_vertex(point), jnp.inf)
    return Proposal(
        candidate=found,
        iterations=steps,
        state=state._replace(stage=stage._replace(coef=found.coef)),
        is_exhausted=~now.is_return & (close_kinks < REACH * now.plan.kinks),
        handover=Handover(slackness, start=lagrangian.FROM_DUALS),
    )


def _by_admm(now: Situation, _: None) -> Proposal:
    problem = now.problem
    majorant = now.majorant
    point = now.point
    # If an attempt has left the gap open, its aim was too loose.
    wanted = now.negligible_gradient * jnp.where(now.attempts, 0.03, 1)
    # One kink holds 1 / kinks of the subgradient, so a move well below that shows which kinks tie.
    # From there a few Newton steps gain what thousands of these iterations would.
    share = min(0.05 / max(problem.loss.count_kinks(problem.n), 1), 1e-5) + 8 * eps(wanted)
    finishes = problem.offers(Trait.GRADIENT) or now.plan.by_blocks
    enough = (0 if finishes else share) * problem.score_scale
    # Its iterations are so cheap that ten count as one.
    limit = jnp.minimum(10 * now.solver.max_iter, BUDGETS[Algorithm.ADMM].steps)
    start = admm.begin(problem, majorant, point)
    end, found = admm.advance(problem, majorant, point, start, jnp.maximum(wanted, enough), limit)
    close = (wanted <= enough) & (end.iterations < limit)
    handover = Handover(start=choose(close, lagrangian.FROM_DUALS, now.start))
    return Proposal(found, end.iterations, None, close, handover)


def _by_multipliers(now: Situation, memory: lagrangian.Memory) -> Proposal:
    given = now.problem, now.majorant, now.point
    memory = choose(now.attempts == 0, lagrangian.begin(*given, now.start), memory)
    memory, found, steps = lagrangian.advance(*given, memory, now.iterations_left)
    return Proposal(found, steps, memory)


STEPS = {
    Algorithm.SIMPLEX: Step(_by_simplex, lambda _, __, point: _Programme(point.coef, point.value)),
    Algorithm.QUASI_NEWTON: Step(_by_quasi_newton),
    Algorithm.PROXIMAL_GRADIENT: Step(_by_proximal_gradient),
    Algorithm.SMOOTHED_NEWTON: Step(_by_smoothed_newton, _begin_smoothing),
    Algorithm.ADMM: Step(_by_admm),
    Algorithm.AUGMENTED_LAGRANGIAN: Step(_by_multipliers, lagrangian.blank),
}
