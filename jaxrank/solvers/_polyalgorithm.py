"""The default solvers: attempts by each algorithm of the plan, and then one that is sure."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import divide, eps
from jaxrank._base.pytree import Numeric, choose
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point
from jaxrank.solvers._frame.plan import Algorithm, budget
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver, Work
from jaxrank.solvers._steps import admm, aggregation, bundle, fista, quasi_newton, rank_simplex
from jaxrank.solvers._steps import augmented_lagrangian as lagrangian


class Attempt(NamedTuple):
    """What one attempt leaves for the next, or for the augmented Lagrangian method."""

    number: Array  # among those of its algorithm, from zero
    base: Array  # where the simplex method set out
    gain: Array  # what it expected to gain
    is_last: Numeric  # whether more by this algorithm would be in vain
    start: lagrangian.Start


class _Memory(NamedTuple):
    iterations: Array
    place: Array  # in the plan's list of algorithms
    attempt: Attempt
    lagrangian: lagrangian.Memory


Proposal = tuple[Attempt, Candidate, Array]  # the last is the number of iterations


def _limit(solver: Solver, problem: Problem, algorithm: Algorithm) -> Array:
    allowed = solver.max_iter * (10 if algorithm is Algorithm.ADMM else 1)  # ADMM's are short
    return jnp.minimum(allowed, budget(algorithm, problem.n, problem.p).steps)


def _try_quasi_newton(
    solver: Solver, problem: Problem, majorant: Majorant, point: Point, last: Attempt
) -> Proposal:
    negligible = solver._negligible_gradient(problem, majorant, point)
    limit = _limit(solver, problem, Algorithm.QUASI_NEWTON)
    if not problem.offers(Trait.GRADIENT):
        # A step that moves the gradient by x passes about `kinks * x / score_scale` of them. The
        # last passes a fifth of those that the simplex method lists.
        share = problem.plan(majorant).kinks / problem.loss.count_kinks(problem.n)
        negligible = jnp.maximum(negligible, 0.2 * share * problem.score_scale)
        limit = jnp.where(last.number == 0, limit // 2, 0)
        last = last._replace(is_last=True, start=lagrangian.FROM_COEF)
    coef, curvature, steps = quasi_newton.descend(problem, majorant, point, negligible, limit)
    return last, Candidate.plain(coef, point, curvature), steps


def _try_proximal_gradient(
    solver: Solver, problem: Problem, majorant: Majorant, point: Point, last: Attempt
) -> Proposal:
    negligible = solver._negligible_gradient(problem, majorant, point)
    limit = _limit(solver, problem, Algorithm.PROXIMAL_GRADIENT)
    coef, curvature, steps = fista.descend(problem, majorant, point, negligible, limit)
    return last, Candidate.plain(coef, point, curvature), steps


def _try_simplex(
    solver: Solver, problem: Problem, majorant: Majorant, point: Point, last: Attempt
) -> Proposal:
    plan = problem.plan(majorant)
    if plan.by_blocks:
        limit = _limit(solver, problem, Algorithm.SIMPLEX)
        return last, *rank_simplex.descend(problem, majorant, point, limit)
    base, curvature, steps, again = point.coef, point.curvature, jnp.int32(0), jnp.array(False)
    if plan.kinks < problem.loss.count_kinks(problem.n):
        _, near, steps = _try_quasi_newton(solver, problem, majorant, point, last)
        # The slackness is what the unlisted kinks took back of the last programme's gain. If it
        # grows with the square of the step, this share of that step was too much.
        excess = jnp.clip(1 - divide(last.gain, 2 * point.slackness, 1), 0, 0.95)
        again, curvature = last.number > 0, near.curvature
        base = near.coef + jnp.where(again, excess, 0) * (last.base - near.coef)
    given = base, point.neg_gradient, plan, solver.max_iter
    found, score, tied = aggregation.solve_near(problem, majorant, *given)
    # The loss is homogeneous, so every score that it can have is a subgradient at zero.
    vertex = Candidate(found.coef, score, 0 * score, found.multiplier, curvature)
    vertex = choose(tied & again, Candidate.plain(last.base, point, curvature), vertex)
    attempt = last._replace(base=base, gain=found.fall, is_last=tied & again)
    return attempt, vertex, steps + found.pivots


def _try_bundle(
    solver: Solver, problem: Problem, majorant: Majorant, point: Point, last: Attempt
) -> Proposal:
    limit = _limit(solver, problem, Algorithm.BUNDLE)
    found, steps = bundle.descend(problem, majorant, point, solver._tolerance(point.size), limit)
    return last._replace(start=lagrangian.FROM_DUALS), found, steps


def _try_admm(
    solver: Solver, problem: Problem, majorant: Majorant, point: Point, last: Attempt
) -> Proposal:
    wanted = solver._negligible_gradient(problem, majorant, point) * jnp.where(last.number, 0.03, 1)
    # Once a move is small enough to show which kinks tie, a few Newton steps gain what thousands
    # of these iterations would.
    share = min(0.05 / max(problem.loss.count_kinks(problem.n), 1), 1e-5) + 8 * eps(wanted)
    finishes = problem.offers(Trait.GRADIENT) or problem.plan(majorant, solver._ignored).by_blocks
    enough = (0 if finishes else share) * problem.score_scale
    negligible = jnp.maximum(wanted, enough)
    limit = _limit(solver, problem, Algorithm.ADMM)
    start = admm.begin(problem, majorant, point)
    end, found = admm.advance(problem, majorant, point, start, negligible, limit)
    close = (wanted <= enough) & (end.iterations < limit)
    last = last._replace(is_last=close, start=choose(close, lagrangian.FROM_DUALS, last.start))
    return last, found, end.iterations


TRIES: dict[Algorithm, Callable[[Solver, Problem, Majorant, Point, Attempt], Proposal]] = {
    Algorithm.SIMPLEX: _try_simplex,
    Algorithm.QUASI_NEWTON: _try_quasi_newton,
    Algorithm.PROXIMAL_GRADIENT: _try_proximal_gradient,
    Algorithm.BUNDLE: _try_bundle,
    Algorithm.ADMM: _try_admm,
}


class Polyalgorithm(Solver):
    """Follows the plan. Each attempt counts as one iteration against `max_iter`."""

    def _begin(self, problem: Problem, majorant: Majorant, point: Point) -> _Memory:
        start = lagrangian.Start(*jnp.array(lagrangian.FROM_AFAR, point.coef.dtype))
        zero = place = jnp.int32(0)
        if problem.plan(majorant, self._ignored).by_blocks and majorant.l2 is not None:
            place = jnp.int32(majorant.l2.any())  # a ridge has no vertex
        attempt = Attempt(zero, point.coef, point.value, jnp.array(False), start)
        return _Memory(zero, place, attempt, lagrangian.blank(point))

    def _should_advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: _Memory, is_open: Array
    ) -> Array:
        plan, (done, place, attempt, _) = problem.plan(majorant, self._ignored), memory
        algorithms, by_admm = plan.algorithms, Algorithm.ADMM in plan.algorithms
        if problem.offers(Trait.PIECEWISE_LINEAR) and not (by_admm or plan.by_blocks):
            # A point short of the minimum's own ties may well be within the tolerance. But its
            # derivative is another, and LLA could step to and fro for ever.
            loose = point.slackness > 64 * eps(point.size) * point.size
            loose |= (algorithms[0] is Algorithm.QUASI_NEWTON) & (done == 1)
            tries = sum(algorithm in TRIES for algorithm in algorithms)
            attempting = (done > 0) & ((place < tries) | (attempt.number == 0))
            is_open |= loose & attempting
        return is_open & (done < self.max_iter) & (place < len(algorithms))

    def _advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: _Memory
    ) -> tuple[_Memory, Candidate, Work]:
        done, place, last, kept = memory

        def run(algorithm: Algorithm) -> tuple[_Memory, Candidate, Work]:
            if algorithm is Algorithm.AUGMENTED_LAGRANGIAN:
                given = kept, last.number == 0, last.start, self.max_iter - done
                steps, new, found = lagrangian.advance(problem, majorant, point, *given)
                after = _Memory(done + steps, place, last._replace(number=last.number + 1), new)
                return after, found, Work.of(algorithm, steps)
            attempt, found, steps = TRIES[algorithm](self, problem, majorant, point, last)
            sound = jnp.isfinite(found.coef.sum() + found.score.sum() + found.multiplier.sum())
            found = choose(sound, found, Candidate.plain(point.coef, point, point.curvature))
            attempt = choose(True, attempt, last)  # which gives its numbers their types
            most = budget(algorithm, problem.n, problem.p).attempts
            ends = attempt.is_last | ~sound | (last.number + 1 >= most)
            attempt = attempt._replace(number=(last.number + 1) * ~ends, is_last=ends & False)
            return _Memory(done + 1, place + ends, attempt, kept), found, Work.of(algorithm, steps)

        algorithms = problem.plan(majorant, self._ignored).algorithms
        return lax.switch(place, [partial(run, algorithm) for algorithm in algorithms])
