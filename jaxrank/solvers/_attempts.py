"""One attempt by each algorithm: how far it goes before the gap is taken, and when it gives up."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, choose
from jaxrank._numerics.elementary import divide, eps
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, size_and_radius
from jaxrank.solvers._frame.plan import Algorithm, Budget, Plan, budget
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver
from jaxrank.solvers._steps import (
    admm,
    aggregation,
    fista,
    quasi_newton,
    rank_simplex,
    smoothed_newton,
)
from jaxrank.solvers._steps import augmented_lagrangian as lagrangian

REACH = 10  # the smoothed minimum is about this many times nearer the exact one than a width


class Situation(NamedTuple):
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

    def budget(self, algorithm: Algorithm) -> Budget:
        return budget(algorithm, self.problem.n)

    def most_steps(self, algorithm: Algorithm) -> Array:
        allowed = self.solver.max_iter * (10 if algorithm is Algorithm.ADMM else 1)  # being short
        return jnp.minimum(allowed, self.budget(algorithm).steps)

    @property
    def negligible_gradient(self) -> Array:
        return self.solver._negligible_gradient(self.problem, self.majorant, self.point)


class Handover(NamedTuple):
    """What an attempt says of its point.

    One short of the minimum's own ties may well be within the tolerance. But its derivative is
    another, and LLA could step to and fro for ever. So the work goes on above this `slackness`.
    """

    slackness: Numeric = jnp.inf  # relative to the loss
    gap: Numeric = jnp.inf  # above which its algorithm has stalled
    start: lagrangian.Start = lagrangian.FROM_AFAR  # that would suit the method of multipliers

    def like(self, point: Point) -> "Handover":
        return jax.tree.map(lambda number: jnp.asarray(number, point.size.dtype), self)


class Proposal(NamedTuple):
    candidate: Candidate
    iterations: Array
    state: Any = None
    is_exhausted: Numeric = False  # whether more by this algorithm would be in vain
    handover: Handover = Handover()


class Step(NamedTuple):
    attempt: Callable[[Situation, Any], Proposal]
    begin: Callable[[Problem, Majorant, Point], Any] = lambda *_: None  # its first state


def _at_vertex(point: Point) -> float:
    """The relative slackness that rounding leaves."""
    return 64 * eps(point.size)


def _by_quasi_newton(now: Situation, _: None = None) -> Proposal:
    problem = now.problem
    point = now.point
    negligible = now.negligible_gradient
    limit = now.most_steps(Algorithm.QUASI_NEWTON)
    kinked = not problem.offers(Trait.GRADIENT)
    if kinked:
        # A step that moves the gradient by x passes about `kinks * x / score_scale` of them. The
        # last passes a fifth of those that the simplex method lists.
        share = now.plan.kinks / problem.loss.count_kinks(problem.n)
        negligible = jnp.maximum(negligible, 0.2 * share * problem.score_scale)
        limit = jnp.where((now.attempts == 0) & ~now.is_return, limit // 2, 0)
    coef, curvature, steps = quasi_newton.descend(problem, now.majorant, point, negligible, limit)
    handover = Handover(-1, start=lagrangian.FROM_COEF) if kinked else Handover()
    return Proposal(Candidate.plain(coef, point, curvature), steps, None, kinked, handover)


def _by_proximal_gradient(now: Situation, _: None) -> Proposal:
    limits = now.negligible_gradient, now.most_steps(Algorithm.PROXIMAL_GRADIENT)
    coef, curvature, steps = fista.descend(now.problem, now.majorant, now.point, *limits)
    return Proposal(Candidate.plain(coef, now.point, curvature), steps)


class _Programme(NamedTuple):
    """The last that the simplex method solved."""

    base: Array  # the coefficients whose nearest kinks it listed
    gain: Array  # by how much its minimum was lower than those


def _by_simplex(now: Situation, last: _Programme) -> Proposal:
    problem = now.problem
    majorant = now.majorant
    point = now.point
    if now.plan.by_blocks:
        limit = now.most_steps(Algorithm.SIMPLEX)
        return Proposal(*rank_simplex.descend(problem, majorant, point, limit), last)
    near = Proposal(Candidate.plain(point.coef, point, point.curvature), jnp.int32(0))
    base = point.coef
    if now.plan.kinks < problem.loss.count_kinks(problem.n):
        near = _by_quasi_newton(now)
        # The slackness is what the unlisted kinks took back of the last programme's gain. If it
        # grows with the square of the step, this share of that step was too much.
        excess = jnp.clip(1 - divide(last.gain, 2 * point.slackness, 1), 0, 0.95)
        base = near.candidate.coef
        base += jnp.where(now.attempts > 0, excess, 0) * (last.base - base)
    given = base, point.neg_gradient, now.plan, now.solver.max_iter
    found, score = aggregation.solve_near(problem, majorant, *given)
    # The loss is homogeneous, so every score that it can have is a subgradient at zero.
    vertex = Candidate(found.coef, score, 0 * score, found.multiplier, near.candidate.curvature)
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
    radius = size_and_radius(problem, majorant, point)[1]
    stage = smoothed_newton.Stage.first(problem, point.coef, radius)
    return _Smoothing(stage, point.value + majorant.value(point.coef))


def _by_smoothed_newton(now: Situation, state: _Smoothing) -> Proposal:
    problem = now.problem
    majorant = now.majorant
    point = now.point
    stage = state.stage
    is_first = (now.attempts == 0) & ~now.is_return
    here = _begin_smoothing(problem, majorant, point)
    stage = choose(is_first & (here.objective < state.objective), here.stage, stage)

    # If the slackness is low enough, what keeps the gap open is this stage's gradient.
    wanted = now.solver._tolerance(point.size) / 2
    wanted = jnp.where(stage.width > stage.least_width, _at_vertex(point), wanted)
    narrows = ~is_first & ((now.attempts == 0) | (point.slackness > wanted * point.size))
    stage = choose(narrows, stage.following(problem), stage)
    limit = now.most_steps(Algorithm.SMOOTHED_NEWTON)
    found, steps = smoothed_newton.descend(problem, majorant, point, stage, narrows, limit)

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
    wanted = now.negligible_gradient * jnp.where(now.attempts, 0.03, 1)
    # Once a move is small enough to show which kinks tie, a few Newton steps gain what thousands
    # of these iterations would.
    share = min(0.05 / max(problem.loss.count_kinks(problem.n), 1), 1e-5) + 8 * eps(wanted)
    finishes = problem.offers(Trait.GRADIENT) or now.plan.by_blocks
    enough = (0 if finishes else share) * problem.score_scale
    limit = now.most_steps(Algorithm.ADMM)
    start = admm.begin(problem, majorant, point)
    end, found = admm.advance(problem, majorant, point, start, jnp.maximum(wanted, enough), limit)
    close = (wanted <= enough) & (end.iterations < limit)
    handover = Handover(start=choose(close, lagrangian.FROM_DUALS, now.start))
    return Proposal(found, end.iterations, None, close, handover)


def _by_multipliers(now: Situation, memory: lagrangian.Memory) -> Proposal:
    given = memory, now.attempts == 0, now.start, now.iterations_left
    steps, memory, found = lagrangian.advance(now.problem, now.majorant, now.point, *given)
    return Proposal(found, steps, memory)


STEPS = {
    Algorithm.SIMPLEX: Step(_by_simplex, lambda _, __, point: _Programme(point.coef, point.value)),
    Algorithm.QUASI_NEWTON: Step(_by_quasi_newton),
    Algorithm.PROXIMAL_GRADIENT: Step(_by_proximal_gradient),
    Algorithm.SMOOTHED_NEWTON: Step(_by_smoothed_newton, _begin_smoothing),
    Algorithm.ADMM: Step(_by_admm),
    Algorithm.AUGMENTED_LAGRANGIAN: Step(_by_multipliers, lambda _, __, at: lagrangian.blank(at)),
}
