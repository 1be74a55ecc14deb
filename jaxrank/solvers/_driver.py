"""From a problem and a penalty to a certified, differentiable solution."""

from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose, when
from jaxrank._batching.schedule import Schedule
from jaxrank._numerics.order import quantile
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import Penalty
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers import LLA, Exact, Newton
from jaxrank.solvers._derivative import Unknowns, differentiable
from jaxrank.solvers._frame.certificate import (
    Candidate,
    Point,
    duality_gap,
    measure,
    starting_point,
)
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.lla import until_stationary
from jaxrank.solvers._frame.loop import Solution, minimise
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver, Work
from jaxrank.solvers._frame.working_set import by_working_sets
from jaxrank.solvers._steps import quasi_newton


class Outcome(NamedTuple):
    solution: Unknowns
    loss: Array
    gap: Array
    converged: Array
    work: Work


def complete(solver: Solver | LLA | None, loss: Loss) -> tuple[Solver, LLA]:
    """The convex solver and the LLA around it, with defaults for what was left out."""
    lla = solver if isinstance(solver, LLA) else LLA(solver)
    fastest = Exact() if Trait.PIECEWISE_LINEAR in loss.traits else Newton()
    return lla.solver or fastest, lla


def first_penalty(
    lla: LLA, problem: Problem, penalty: Penalty, p: int, wanted: Numeric = True
) -> Penalty:
    """The penalty whose tangent starts LLA. Fixed `steps` define an estimator, which is kept."""
    if penalty.convex or lla.steps is not None or not lla._from_lasso:
        return penalty
    scale = problem.column_scale[:p]
    curvature = problem.score_scale / problem.residual_scale * scale**2
    return penalty._softened(problem.residual_scale / scale, curvature, wanted)


def warm_start(problem: Problem, penalty: Penalty, slopes: Array) -> Point:
    problem, penalty, slopes = lax.stop_gradient((problem, penalty, slopes))
    coef = jnp.where(problem.empty, 0, jnp.pad(slopes, (0, problem.p - len(slopes))))
    if problem.offers(Trait.REDESCENDING) and problem.p > len(slopes):
        coef = coef.at[-1].set(quantile(problem.residuals(coef), problem.weights))
    return starting_point(problem, Linearisation.of(penalty, problem, slopes).majorant, coef)


def for_each_stage(start: Solution, lla: LLA, penalty: Penalty) -> Solution:
    """A warm start for each of LLA's problems, as each is nearest to its like at the next lam."""
    if penalty.convex:
        return start
    # The tangent at zero gives the lasso, which is a start and so no step.
    stages = 2 if lla.steps is None else lla.steps + lla._from_lasso
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (stages, *part.shape)), start)


class _Fixed(Penalty):
    bound: Majorant

    convex = True

    def majorant(self, coef: Array) -> Majorant:
        return self.bound


def solve_afresh(problem: Problem, majorant: Majorant, tol: float | None = None) -> Outcome:
    """One convex problem, by the default solver and from zero, with derivatives."""
    penalty = _Fixed(majorant)
    zeros = jnp.zeros_like(majorant.l1)
    solver, lla = complete(None, problem.loss)
    given = solver._replace(tol=tol), lla, problem, penalty, zeros
    found = Schedule.current().run(solve, *given, warm_start(problem, penalty, zeros))
    return differentiate(*given, found)


def solve(
    solver: Solver, lla: LLA, problem: Problem, penalty: Penalty, anchor: Array, warm: Point
) -> Solution:
    """Minimise under any penalty, without derivatives. LLA takes its first tangent at `anchor`.

    For a concave penalty, `warm` and the result have a leading axis over LLA's stages.
    """
    staged = partial(first_penalty, lla, problem, penalty, len(anchor))
    linearisation = Linearisation.of(staged(), problem, anchor)
    solver._check(problem.loss, majorant := linearisation.majorant)
    chex.assert_shape([majorant.l1, majorant.excluded], (problem.p,))
    plan = problem.plan(majorant)
    loops = until_stationary, by_working_sets
    outer, inner = loops[::-1] if plan.smooth else loops
    descend = partial(outer, partial(inner, minimise), solver, problem)
    if penalty.convex:
        return descend(linearisation, Solution.unsolved(warm, anchor))

    def solve_stage(tangent: Linearisation, stored: Point, last: Solution) -> Solution:
        before = last.point
        if lla.steps is None and plan.inexact_lla:
            solved = duality_gap(problem, tangent.majorant, stored) <= solver._tolerance(anchor)
            negligible = solver._negligible_gradient(problem, tangent.majorant, before)
            move = partial(_approximate_lla, problem, tangent, negligible)
            moved, before = when(tangent.iterates & ~solved, move, (tangent.anchor, before))
            tangent = tangent.anchored(moved)
        # Starting no higher than the last step ended keeps LLA monotone for any loss.
        objectives = [at.value + tangent.majorant.value(at.coef) for at in (stored, before)]
        resume = objectives[0] <= objectives[1]
        if plan.smooth and plan.working_sets:
            # These steps run on the columns that their start picks, so no other lam may pick them.
            resume &= ~tangent.iterates
        return descend(tangent, Solution.unsolved(choose(resume, stored, before), tangent.anchor))

    def stage(state: tuple[Array, Solution], given: tuple[Array, Point]) -> tuple[tuple, Solution]:
        (anchor, last) = state
        (iterates, stored) = given
        tangent = linearisation._replace(
            penalty=staged(~iterates), anchor=anchor, iterates=iterates
        )
        # If the tangent is still the first, the last stage has found its minimum.
        same = jax.tree.map(jnp.array_equal, tangent.majorant, majorant)
        moved = ~(iterates & jnp.all(jnp.array(jax.tree.leaves(same))))
        found = when(moved, partial(solve_stage, tangent, stored), last._replace(work=Work.of()))
        return (found.point.coef[: len(anchor)], found), found

    first = Solution.unsolved(jax.tree.map(lambda part: part[0], warm), anchor)
    return lax.scan(stage, (anchor, first), (_iterates(lla, warm), warm))[1]


def _approximate_lla(
    problem: Problem, tangent: Linearisation, negligible: Array, start: tuple[Array, Point]
) -> tuple[Array, Point]:
    """An anchor and a point near where LLA will end, by its steps on a quadratic model."""
    _, point = start
    coef = quasi_newton.lla(problem, tangent, point, negligible)
    return tangent.slopes(coef), measure(problem, Candidate.plain(coef, point, point.curvature))


def is_unpenalised(solver: Solver, problem: Problem, penalty: Penalty, stages: Solution) -> Array:
    """Whether LLA ended at the minimum of the loss alone, with the penalty flat around it."""
    tangent = Linearisation.of(penalty, problem, stages.anchor[-1]).majorant
    if tangent.operators:
        return jnp.array(False)
    is_flat = tangent.excluded | (tangent.threshold + tangent.ridge == 0)
    return is_flat.all() & conclude(solver, stages).converged


def _iterates(lla: LLA, stages: Point) -> Array:
    return (jnp.arange(len(stages.coef)) > 0) & (lla.steps is None)


def conclude(solver: Solver, stages: Solution) -> Outcome:
    """The estimator is defined by all of its stages, so each must have been solved."""
    last = stages
    converged = jnp.all(stages.gap <= solver._tolerance(stages.gap))
    if stages.gap.ndim:
        each = [jax.tree.map(itemgetter(k), stages) for k in range(len(stages.gap))]
        last = each[-1]._replace(work=reduce(Work.then, (stage.work for stage in each)))
    point = last.point
    gap = jnp.where(converged, last.gap, stages.gap.max())
    solution = Unknowns(point.coef, point.score, point.multiplier)
    return Outcome(solution, point.value, gap, converged, last.work)


def differentiate(
    solver: Solver, lla: LLA, problem: Problem, penalty: Penalty, anchor: Array, stages: Solution
) -> Outcome:
    """`conclude`, with the derivatives that pass through every stage that the fit depends on."""
    linearisation = Linearisation.of(penalty, problem, anchor)

    def stage(anchor: Array, given: tuple[Array, Solution]) -> tuple[Array, tuple[Unknowns, Array]]:
        iterates, (point, gap, *_) = given
        tangent = linearisation._replace(anchor=anchor, iterates=iterates)
        solution, loss = differentiable(problem, tangent, point, gap <= solver._tolerance(gap))
        return solution.coef[: len(anchor)], (solution, loss)

    if penalty.convex:
        solution, loss = stage(anchor, (linearisation.iterates, stages))[1]
    elif lla.steps is None:  # a stationary point does not move with its start
        last = jax.tree.map(itemgetter(-1), stages)._replace(gap=stages.gap.max())
        solution, loss = stage(anchor, (jnp.array(True), last))[1]
    else:
        found = lax.scan(stage, anchor, (_iterates(lla, stages.point), stages))[1]
        solution, loss = jax.tree.map(lambda part: part[-1], found)
    return conclude(solver, stages)._replace(solution=solution, loss=loss)
