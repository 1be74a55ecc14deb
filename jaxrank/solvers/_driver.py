"""From a problem and a penalty to a certified, differentiable solution."""

from functools import partial
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import choose, in_turn_on_cpu
from jaxrank.losses._base import Loss, Trait
from jaxrank.penalties._base import Penalty
from jaxrank.solvers._derivative import Unknowns, differentiable
from jaxrank.solvers._exact import Exact
from jaxrank.solvers._frame.certificate import Point, starting_point
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver
from jaxrank.solvers._frame.working_set import set_sizes, solve_by_sets
from jaxrank.solvers._lla import LLA
from jaxrank.solvers._newton import Newton


class Outcome(NamedTuple):
    solution: Unknowns
    loss: Array
    gap: Array
    converged: Array


def complete(solver: Solver | LLA | None, loss: Loss) -> tuple[Solver, LLA]:
    """The convex solver and the LLA around it, with defaults for what was left out."""
    lla = solver if isinstance(solver, LLA) else LLA(solver)
    fastest = Exact() if Trait.PIECEWISE_LINEAR in loss.traits else Newton()
    return lla.solver or fastest, lla


def warm_start(problem: Problem, penalty: Penalty, slopes: Array) -> Point:
    problem, penalty, slopes = lax.stop_gradient((problem, penalty, slopes))
    coef = jnp.where(problem.empty, 0, jnp.pad(slopes, (0, problem.p - len(slopes))))
    return starting_point(problem, Linearisation.of(penalty, problem, slopes).majorant, coef)


def for_each_stage(point: Point, lla: LLA, penalty: Penalty) -> Point:
    """A warm start for each of LLA's problems, as each is nearest to its like at the next lam."""
    if penalty.convex:
        return point
    # The tangent at zero gives the lasso, which is a start and so no step.
    from_lasso = isinstance(lla.start, str) and lla.start == "lasso"
    stages = 2 if lla.steps is None else lla.steps + from_lasso
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (stages, *part.shape)), point)


def solve_convex(
    solver: Solver, problem: Problem, linearisation: Linearisation, point: Point
) -> tuple[Point, Outcome]:
    """Solve under one majorant, or until stationary under one that follows the coefficients."""
    majorant = linearisation.majorant
    solver._check(problem.loss, majorant)
    chex.assert_shape([problem.response, point.score], (problem.n,))
    chex.assert_shape([majorant.l1, majorant.excluded, point.coef], (problem.p,))
    # Behind a `jit` of its own it is traced once, however often it is batched.
    point, gap, *_ = in_turn_on_cpu(jax.jit(partial(solve_by_sets)))(
        *lax.stop_gradient((solver, problem, linearisation, point))
    )
    converged = gap <= solver._tolerance(gap)
    solution, loss = differentiable(problem, linearisation, point, converged)
    return point, Outcome(solution, loss, gap, converged)


def solve(
    solver: Solver, lla: LLA, problem: Problem, penalty: Penalty, anchor: Array, warm: Point
) -> tuple[Point, Outcome]:
    """Minimise under any penalty. LLA takes its first tangent at `anchor`."""
    linearisation = Linearisation.of(penalty, problem, anchor)
    if penalty.convex:
        return solve_convex(solver, problem, linearisation, warm)

    def stage(state: tuple[Array, Point], given: tuple[Array, Point]) -> tuple[tuple, tuple]:
        (anchor, before), (follows, stored) = state, given
        tangent = linearisation._replace(anchor=anchor, follows=follows)
        # Starting no higher than the last step ended keeps LLA monotone for any loss.
        heights = [at.value + tangent.majorant.value(at.coef) for at in (stored, before)]
        resume = heights[0] <= heights[1]
        if problem.offers(Trait.GRADIENT) and set_sizes(problem, tangent.majorant):
            # These steps run on the columns that their start picks, so no other lam may pick them.
            resume &= ~follows
        point = choose(resume, stored, before)
        point, outcome = solve_convex(solver, problem, tangent, point)
        return (outcome.solution.coef[: len(anchor)], point), (point, outcome)

    follows = (jnp.arange(len(warm.coef)) > 0) & (lla.steps is None)
    first = jax.tree.map(lambda part: part[0], warm)
    warm, outcomes = lax.scan(stage, (anchor, first), (follows, warm))[1]
    # The estimator is defined by all of its steps, so each must have been solved.
    solution = jax.tree.map(lambda part: part[-1], outcomes.solution)
    converged = outcomes.converged.all()
    gap = jnp.where(converged, outcomes.gap[-1], outcomes.gap.max())
    return warm, Outcome(solution, outcomes.loss[-1], gap, converged)
