"""From a problem and a penalty to a certified, differentiable solution."""

from functools import partial, reduce
from operator import itemgetter
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Pytree, choose, when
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
from jaxrank.solvers._frame.plan import Plan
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


class Driver(Pytree):
    """A problem, its penalty and what solves them.

    A concave penalty is solved in stages, each a convex problem under the tangent at the last
    stage's solution. Solutions and warm starts then have a leading axis over the stages.
    """

    solver: Solver
    lla: LLA
    problem: Problem
    penalty: Penalty
    anchor: Array  # where LLA takes its first tangent

    @classmethod
    def of(
        cls, solver: Solver | LLA | None, problem: Problem, penalty: Penalty, anchor: Array
    ) -> "Driver":
        return cls(*complete(solver, problem.loss), problem, penalty, anchor)

    def first_penalty(self, penalty: Penalty, wanted: Array | bool = True) -> Penalty:
        """That whose tangent starts LLA. Fixed `steps` define an estimator, which is kept."""
        if penalty.convex or self.lla.steps is not None or not self.lla._from_lasso:
            return penalty
        problem = self.problem
        scale = problem.column_scale[: len(self.anchor)]
        curvature = problem.score_scale / problem.residual_scale * scale**2
        return penalty._softened(problem.residual_scale / scale, curvature, wanted)

    def start(self, coef: Array) -> Solution:
        """A warm start for each stage, since each is nearest to its like at the next lam."""
        problem, penalty, coef = lax.stop_gradient((self.problem, self.penalty, coef))
        whole = jnp.where(problem.empty, 0, jnp.pad(coef, (0, problem.p - len(coef))))
        if problem.offers(Trait.REDESCENDING) and problem.p > len(coef):
            whole = whole.at[-1].set(quantile(problem.residuals(whole), problem.weights))
        point = starting_point(problem, Linearisation.of(penalty, problem, coef).majorant, whole)
        start = Solution.unsolved(point, self.anchor)
        if penalty.convex:
            return start
        # The tangent at zero gives the lasso, which is a start and so counts as no step.
        stages = 2 if self.lla.steps is None else self.lla.steps + self.lla._from_lasso
        return jax.tree.map(lambda part: jnp.broadcast_to(part, (stages, *part.shape)), start)

    def solve(self, warm: Point) -> Solution:
        """Minimise, without derivatives."""
        first = Linearisation.of(self.first_penalty(self.penalty), self.problem, self.anchor)
        majorant = first.majorant
        self.solver._check(self.problem.loss, majorant)
        chex.assert_shape([majorant.l1, majorant.excluded], (self.problem.p,))
        plan = self.problem.plan(majorant)
        if self.penalty.convex:
            return self._descend(plan, first, Solution.unsolved(warm, self.anchor))

        def stage(last: _Stage, given: tuple[Array, Point]) -> tuple[_Stage, Solution]:
            iterates, stored = given
            penalty = self.first_penalty(self.penalty, ~iterates)
            tangent = first._replace(penalty=penalty, anchor=last.anchor, iterates=iterates)
            # If the tangent is still the first, the last stage has found its minimum.
            same = jax.tree.map(jnp.array_equal, tangent.majorant, majorant)
            moved = ~(iterates & jnp.all(jnp.array(jax.tree.leaves(same))))
            idle = last.solution._replace(work=Work.of())
            found = when(moved, partial(self._solve_stage, plan, tangent, stored), idle)
            return _Stage(found.point.coef[: len(self.anchor)], found), found

        unsolved = Solution.unsolved(jax.tree.map(itemgetter(0), warm), self.anchor)
        return lax.scan(stage, _Stage(self.anchor, unsolved), (self._iterates(warm), warm))[1]

    def _descend(self, plan: Plan, tangent: Linearisation, start: Solution) -> Solution:
        loops = until_stationary, by_working_sets
        outer, inner = loops[::-1] if plan.smooth else loops
        return outer(partial(inner, minimise), self.solver, self.problem, tangent, start)

    def _solve_stage(
        self, plan: Plan, tangent: Linearisation, stored: Point, last: Solution
    ) -> Solution:
        """From this stage's solution at the last lam, or the last stage's at this one."""
        problem = self.problem
        before = last.point
        if self.lla.steps is None and plan.inexact_lla:
            gap = duality_gap(problem, tangent.majorant, stored)
            solved = gap <= self.solver._tolerance(self.anchor)
            negligible = self.solver._negligible_gradient(problem, tangent.majorant, before)
            move = partial(_approximate_lla, problem, tangent, negligible)
            anchor, before = when(tangent.iterates & ~solved, move, (tangent.anchor, before))
            tangent = tangent.anchored(anchor)

        def objective(point: Point) -> Array:
            return point.value + tangent.majorant.value(point.coef)

        # Starting no higher than the last step ended keeps LLA monotone for any loss.
        resume = objective(stored) <= objective(before)
        if plan.smooth and plan.working_sets:
            # These steps run on the columns that their start picks, so no other lam may pick them.
            resume &= ~tangent.iterates
        start = Solution.unsolved(choose(resume, stored, before), tangent.anchor)
        return self._descend(plan, tangent, start)

    def _iterates(self, stages: Point) -> Array:
        """For each stage, whether its tangent moves until it is stationary."""
        return (jnp.arange(len(stages.coef)) > 0) & (self.lla.steps is None)

    def is_unpenalised(self, stages: Solution) -> Array:
        """Whether LLA ended at the minimum of the loss alone, with the penalty flat around it."""
        tangent = Linearisation.of(self.penalty, self.problem, stages.anchor[-1]).majorant
        if tangent.operators:
            return jnp.array(False)
        is_flat = tangent.excluded | (tangent.threshold + tangent.ridge == 0)
        return is_flat.all() & self.conclude(stages).converged

    def conclude(self, stages: Solution) -> Outcome:
        """The estimator is defined by all of its stages, so each must have been solved."""
        last = stages
        converged = jnp.all(stages.gap <= self.solver._tolerance(stages.gap))
        if stages.gap.ndim:
            each = [jax.tree.map(itemgetter(k), stages) for k in range(len(stages.gap))]
            last = each[-1]._replace(work=reduce(Work.then, (stage.work for stage in each)))
        point = last.point
        gap = jnp.where(converged, last.gap, stages.gap.max())
        solution = Unknowns(point.coef, point.score, point.multiplier)
        return Outcome(solution, point.value, gap, converged, last.work)

    def differentiate(self, stages: Solution) -> Outcome:
        """`conclude`, with the derivatives that pass through every stage that the fit rests on."""
        first = Linearisation.of(self.penalty, self.problem, self.anchor)

        def stage(
            anchor: Array, given: tuple[Array, Solution]
        ) -> tuple[Array, tuple[Unknowns, Array]]:
            iterates, found = given
            tangent = first._replace(anchor=anchor, iterates=iterates)
            converged = found.gap <= self.solver._tolerance(found.gap)
            solution, loss = differentiable(self.problem, tangent, found.point, converged)
            return solution.coef[: len(anchor)], (solution, loss)

        if self.penalty.convex:
            solution, loss = stage(self.anchor, (first.iterates, stages))[1]
        elif self.lla.steps is None:  # a stationary point does not move with its start
            last = jax.tree.map(itemgetter(-1), stages)._replace(gap=stages.gap.max())
            solution, loss = stage(self.anchor, (jnp.array(True), last))[1]
        else:
            each = lax.scan(stage, self.anchor, (self._iterates(stages.point), stages))[1]
            solution, loss = jax.tree.map(itemgetter(-1), each)
        return self.conclude(stages)._replace(solution=solution, loss=loss)


class _Stage(NamedTuple):
    anchor: Array  # of the next tangent
    solution: Solution


def _approximate_lla(
    problem: Problem, tangent: Linearisation, negligible: Array, start: tuple[Array, Point]
) -> tuple[Array, Point]:
    """An anchor and a point near where LLA will end, by its steps on a quadratic model."""
    _, point = start
    coef = quasi_newton.lla(problem, tangent, point, negligible)
    return tangent.without_intercept(coef), measure(
        problem, Candidate.plain(coef, point, point.curvature)
    )


class _Fixed(Penalty):
    bound: Majorant

    convex = True

    def majorant(self, coef: Array) -> Majorant:
        return self.bound


def solve_afresh(problem: Problem, majorant: Majorant, tol: float | None = None) -> Outcome:
    """One convex problem, by the default solver and from zero, with derivatives."""
    zeros = jnp.zeros_like(majorant.l1)
    solver, lla = complete(None, problem.loss)
    driver = Driver(solver._replace(tol=tol), lla, problem, _Fixed(majorant), zeros)
    return driver.differentiate(
        Schedule.current().run(Driver.solve, driver, driver.start(zeros).point)
    )
