"""One warm-started walk down a grid of lams, and its derivatives."""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, Pytree, when
from jaxrank._batching.schedule import Schedule
from jaxrank._fitting.basis import Basis
from jaxrank._fitting.grid import is_saturated
from jaxrank._fitting.intercept import intercept_shift
from jaxrank._fitting.results import Status
from jaxrank._fitting.separation import is_separated
from jaxrank._numerics.elementary import off_zero, own_arithmetic, zero_with_derivative
from jaxrank.losses import Trait
from jaxrank.penalties import Penalty
from jaxrank.solvers import LLA, Solver
from jaxrank.solvers._interface import Origin, Problem, Solution, _driver

WORK_AT_LAM = 10  # iterations, that its certificates and its report are worth

Report: TypeAlias = dict[str, Any]  # the fields of a `Path` that are `PER_LAM`


class _Solved(NamedTuple):
    stages: Solution
    separated: Array


class _Stop(NamedTuple):
    """The walk at one lam."""

    lam: Array
    stages: Solution
    is_last: Array  # whether the path ends here
    kept: Any  # its `Report` or, for derivatives, its `_Solved`


class Journey(NamedTuple):
    """How far the walk has come."""

    place: Array  # of the next lam
    work: Array  # about the iterations that it took since it was last resumed
    last: _Stop
    kept: Any  # for every lam
    repeats: Array  # whether the path had ended before it


class Task(Pytree):
    """A path to be fitted."""

    problem: Problem
    origin: Origin
    penalty: Penalty
    solver: Solver | LLA | None
    anchor: Array  # where LLA takes its first tangent
    start: Array  # where the solver begins
    constant: Array | None  # coefficients that stand in for the intercept of a pairwise loss
    basis: Basis | None  # in which all of these are given, if it is not that of the columns
    lams: Numeric = None
    valid: Numeric = None  # whether the input is valid
    pilots_converged: Numeric = None
    may_stop: Numeric = None  # at a fit that is saturated, or has more than `max_support`
    max_support: Numeric = None

    def fill(self, lam: Array) -> tuple[Penalty, Array]:
        usable = self.valid & jnp.all(jnp.isfinite(lam) & (lam >= 0))
        return self.penalty._fill(jnp.where(usable, lam, 1)), usable

    def solve(self, reporting: bool) -> tuple[Any, Array]:
        """For each lam, its report or all that its derivatives need; and if the path had ended."""
        if len(self.lams) == 1:
            lam = self.lams[0]
            stop = self._conclude(lam, self._solve_at(lam, self._first()), reporting)
            return jax.tree.map(lambda part: part[None], (stop.kept, jnp.array(False)))
        end = self.resume(self.begin(reporting), reporting)
        return end.kept, end.repeats

    def begin(self, reporting: bool) -> Journey:
        first = self._first()
        count = len(self.lams)
        shapes = jax.eval_shape(partial(self._conclude, reporting=reporting), self.lams[0], first)
        blank = jax.tree.map(jnp.zeros_like, shapes)._replace(lam=jnp.nan * self.lams[0])
        kept = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), blank.kept)
        zero = jnp.int32(0)
        return Journey(zero, zero, blank._replace(stages=first), kept, jnp.zeros(count, bool))

    def resume(self, journey: Journey, reporting: bool, most_work: Numeric = None) -> Journey:
        """Walk on to the end, or until a lam has brought the work up to so much."""

        def goes_on(journey: Journey) -> Array:
            return (journey.place < len(self.lams)) & (
                most_work is None or journey.work < most_work
            )

        def step(journey: Journey) -> Journey:
            place, work, last, kept, repeats = journey
            lam = self.lams[place]
            moves = jnp.any(lam != last.lam) & ~last.is_last
            now = when(moves, partial(self._move_to, lam, reporting), last)
            work += moves * (WORK_AT_LAM + now.stages.work.iterations.sum(dtype=work.dtype))
            kept = jax.tree.map(lambda whole, part: whole.at[place].set(part), kept, now.kept)
            return Journey(place + 1, work, now, kept, repeats.at[place].set(last.is_last))

        return lax.while_loop(goes_on, step, journey._replace(work=0 * journey.work))

    def _first(self) -> Solution:
        _, lla = _driver.complete(self.solver, self.problem.loss)
        any_penalty = self.penalty._fill(jnp.ones((), self.lams.dtype))
        warm = _driver.warm_start(self.problem, any_penalty, self.start)
        return _driver.for_each_stage(Solution.unsolved(warm, self.anchor), lla, self.penalty)

    def _solve_at(self, lam: Array, warm: Solution) -> Solution:
        solver, lla = _driver.complete(self.solver, self.problem.loss)
        return _driver.solve(solver, lla, self.problem, self.fill(lam)[0], self.anchor, warm.point)

    def _move_to(self, lam: Array, reporting: bool, last: _Stop) -> _Stop:
        solver, lla = _driver.complete(self.solver, self.problem.loss)
        if self.problem.offers(Trait.REDESCENDING):  # whose start is part of its definition
            stages = self._solve_at(lam, self._first())
        elif self.penalty.convex or lla.steps is not None:
            stages = self._solve_at(lam, last.stages)
        else:
            # Once a concave penalty has let go of every coefficient, lower lams change nothing.
            penalty, _ = self.fill(last.lam)
            stays = _driver.is_unpenalised(solver, self.problem, penalty, last.stages)
            stays &= jnp.all(lam < last.lam)
            idle = last.stages._replace(work=jax.tree.map(jnp.zeros_like, last.stages.work))
            stages = when(~stays, partial(self._solve_at, lam), idle)
        return self._conclude(lam, stages, reporting)

    def _conclude(self, lam: Array, stages: Solution, reporting: bool) -> _Stop:
        problem = self.problem
        penalty, _ = self.fill(lam)
        outcome = _driver.conclude(_driver.complete(self.solver, problem.loss)[0], stages)
        coef = outcome.solution.coef
        slopes = coef[: len(self.anchor)]
        separated = jnp.array(False)
        if problem.offers(Trait.LIKELIHOOD):
            separated = is_separated(problem, penalty.majorant(slopes), coef) & outcome.converged
        saturated = is_saturated(problem, penalty, slopes, outcome.loss, self.max_support)
        kept = self.report(lam, outcome, separated) if reporting else _Solved(stages, separated)
        return _Stop(lam, stages, self.may_stop & (separated | saturated), kept)

    def replay(self, solved: _Solved, repeats: Array) -> tuple[Report, Array]:
        """The reports again, now with derivatives."""
        solver, lla = _driver.complete(self.solver, self.problem.loss)

        def replay_one(given: tuple[Array, _Solved]) -> Report:
            lam, (stages, separated) = given
            stages = stages._replace(gap=jnp.where(separated, 1, stages.gap))  # so no derivative
            found = self.problem, self.fill(lam)[0], self.anchor, stages
            return self.report(lam, _driver.differentiate(solver, lla, *found), separated)

        return lax.map(replay_one, (until_stop(self.lams, repeats), solved)), repeats

    def report(self, lam: Array, outcome: _driver.Outcome, separated: Array) -> Report:
        problem = self.problem
        origin = self.origin
        p = len(self.anchor)
        penalty, usable = self.fill(lam)
        # The solvers hold the coefficient of an empty column at zero, whatever its bounds.
        structure = penalty._structure(self.anchor)
        coef = structure.clip(outcome.solution.coef[:p])
        cost = penalty.value(coef)
        if structure.proxes:
            nearby = penalty.value(off_zero(coef))
            change = jnp.where(jnp.isfinite(nearby), zero_with_derivative(nearby), 0)
            cost = lax.stop_gradient(cost) + change
        objective = outcome.loss + problem.loss._saturated_value(problem.weights) + cost
        if problem.offers(Trait.PAIRWISE):
            location = problem.loss.location(problem.residuals(coef), problem.weights)
        else:
            location = outcome.solution.coef[p:].sum()
        intercept = location + origin.response - origin.columns @ coef
        shift = None
        if self.constant is not None:
            shift = intercept_shift(self.constant, intercept, coef, structure)
            coef = structure.clip(coef + shift)
            intercept = jnp.zeros_like(location)
        sound = jnp.isfinite(objective + outcome.gap)
        if self.basis is not None:
            coef = self.basis.restore(coef)
            sound = sound & self.basis.is_sound
            shift = None if shift is None else self.basis.vectors @ shift
        converged = outcome.converged & self.pilots_converged
        status = jnp.where(converged, Status.CONVERGED, Status.MAX_ITER)
        status = jnp.where(separated, Status.SEPARATION, status)
        status = jnp.where(sound, status, Status.NUMERICAL_FAILURE)
        status = jnp.where(usable, status, Status.INVALID_INPUT).astype(jnp.int32)
        gap = lax.stop_gradient(outcome.gap)
        numbers = {"coef": coef, "intercept": intercept, "objective": objective, "gap": gap}
        numbers = {name: jnp.where(usable, part, jnp.nan) for name, part in numbers.items()}
        return numbers | outcome.work._asdict() | {"status": status, "_shift": shift}


def until_stop(lams: Array, repeats: Array) -> Array:
    """The lams, with the last one that was fitted in place of those after it."""
    return lams[jnp.minimum(jnp.arange(len(lams)), jnp.sum(~repeats) - 1)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def walk(schedule: Schedule, task: Task) -> tuple[Report, Array]:
    """All lams are scheduled as one, so that no member of a batch waits for another at each."""
    return schedule.run(partial(Task.solve, reporting=True), task)


@walk.defjvp
def _walk_jvp(schedule: Schedule, primals: tuple[Task], tangents: tuple[Task]) -> tuple[Any, Any]:
    with own_arithmetic():
        solved, repeats = schedule.run(partial(Task.solve, reporting=False), *primals)
        found, changes = jax.jvp(lambda task: task.replay(solved, repeats), primals, tangents)
    # Under `vmap`, JAX takes it on trust that a rule puts the batch on the axis that its function
    # does, which is the first. A choice by one of the schedule's results moves it there.
    any_flag = solved.stages.gap.max() > 0
    return jax.tree.map(lambda part: jnp.where(any_flag, part, part), found), changes
