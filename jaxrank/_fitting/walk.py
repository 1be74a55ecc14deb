"""The loop down a grid of lams, each fit starting from the last, and the path's derivatives."""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Pytree, when
from jaxrank._batching.schedule import Schedule
from jaxrank._fitting.basis import Basis
from jaxrank._fitting.intercept import intercept_shift
from jaxrank._fitting.results import Status
from jaxrank._fitting.saturation import is_saturated
from jaxrank._fitting.separation import is_separated
from jaxrank._numerics.elementary import off_zero, own_arithmetic, zero_with_derivative
from jaxrank.losses import Trait
from jaxrank.penalties import Penalty
from jaxrank.solvers import LLA, Solver
from jaxrank.solvers._interface import Driver, Origin, Outcome, Problem, Solution

WORK_AT_LAM = 10  # iterations that take as long as a lam's certificates and report

Report: TypeAlias = dict[str, Any]  # the fields of a `Path` that are `PER_LAM`


class _Solved(NamedTuple):
    stages: Solution
    separated: Array


class _AtLam(NamedTuple):
    """The walk at one lam."""

    lam: Array
    stages: Solution
    is_last: Array  # whether the path ends here
    kept: Any  # its `Report` or, for derivatives, its `_Solved`


class Progress(NamedTuple):
    """How far the walk has come."""

    place: Array  # of the next lam
    work: Array  # about the iterations that it took since it was last resumed
    last: _AtLam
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
    lams: Array
    valid: Array  # whether the input is valid
    pilots_converged: Array
    may_stop: Array  # at a fit that is saturated, or whose support is larger than `max_support`
    max_support: Array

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

    def begin(self, reporting: bool) -> Progress:
        first = self._first()
        count = len(self.lams)
        shapes = jax.eval_shape(partial(self._conclude, reporting=reporting), self.lams[0], first)
        blank = jax.tree.map(jnp.zeros_like, shapes)._replace(lam=jnp.nan * self.lams[0])
        kept = jax.tree.map(lambda part: jnp.zeros((count, *part.shape), part.dtype), blank.kept)
        zero = jnp.int32(0)
        return Progress(zero, zero, blank._replace(stages=first), kept, jnp.zeros(count, bool))

    def resume(
        self, progress: Progress, reporting: bool, most_work: Array | None = None
    ) -> Progress:
        """Walk on to the end, or until a lam has brought the work up to so much."""

        def goes_on(progress: Progress) -> Array:
            has_time = most_work is None or progress.work < most_work
            return (progress.place < len(self.lams)) & has_time

        def step(progress: Progress) -> Progress:
            place, work, last, kept, repeats = progress
            lam = self.lams[place]
            moves = jnp.any(lam != last.lam) & ~last.is_last
            now = when(moves, partial(self._move_to, lam, reporting), last)
            work += moves * (WORK_AT_LAM + now.stages.work.iterations.sum(dtype=work.dtype))
            kept = jax.tree.map(lambda whole, part: whole.at[place].set(part), kept, now.kept)
            return Progress(place + 1, work, now, kept, repeats.at[place].set(last.is_last))

        return lax.while_loop(goes_on, step, progress._replace(work=0 * progress.work))

    def _driver(self, lam: Array) -> Driver:
        return Driver.of(self.solver, self.problem, self.fill(lam)[0], self.anchor)

    def _first(self) -> Solution:
        any_penalty = self.penalty._fill(jnp.ones((), self.lams.dtype))
        return Driver.of(self.solver, self.problem, any_penalty, self.anchor).start(self.start)

    def _solve_at(self, lam: Array, warm: Solution) -> Solution:
        return self._driver(lam).solve(warm.point)

    def _move_to(self, lam: Array, reporting: bool, last: _AtLam) -> _AtLam:
        driver = self._driver(last.lam)
        if self.problem.offers(Trait.REDESCENDING):  # whose start is part of its definition
            stages = self._solve_at(lam, self._first())
        elif self.penalty.convex or driver.lla.steps is not None:
            stages = self._solve_at(lam, last.stages)
        else:
            # Once a concave penalty has let go of every coefficient, lower lams change nothing.
            stays = driver.is_unpenalised(last.stages) & jnp.all(lam < last.lam)
            idle = last.stages._replace(work=jax.tree.map(jnp.zeros_like, last.stages.work))
            stages = when(~stays, partial(self._solve_at, lam), idle)
        return self._conclude(lam, stages, reporting)

    def _conclude(self, lam: Array, stages: Solution, reporting: bool) -> _AtLam:
        problem = self.problem
        driver = self._driver(lam)
        penalty = driver.penalty
        outcome = driver.conclude(stages)
        coef = outcome.solution.coef
        penalised = coef[: len(self.anchor)]
        separated = jnp.array(False)
        if problem.offers(Trait.LIKELIHOOD):
            separated = is_separated(problem, penalty.majorant(penalised), coef) & outcome.converged
        saturated = is_saturated(problem, penalty, penalised, outcome.loss, self.max_support)
        kept = self.report(lam, outcome, separated) if reporting else _Solved(stages, separated)
        return _AtLam(lam, stages, self.may_stop & (separated | saturated), kept)

    def replay(self, solved: _Solved, repeats: Array) -> tuple[Report, Array]:
        """The reports again, now with derivatives."""

        def replay_one(given: tuple[Array, _Solved]) -> Report:
            lam, (stages, separated) = given
            stages = stages._replace(gap=jnp.where(separated, 1, stages.gap))  # so no derivative
            return self.report(lam, self._driver(lam).differentiate(stages), separated)

        return lax.map(replay_one, (until_stop(self.lams, repeats), solved)), repeats

    def report(self, lam: Array, outcome: Outcome, separated: Array) -> Report:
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
    """All lams are scheduled as one, so that no element of a batch waits for another at each."""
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
