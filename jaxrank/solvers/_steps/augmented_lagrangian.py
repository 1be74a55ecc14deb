"""The method of multipliers, with semismooth Newton steps on each augmented Lagrangian.

It needs only the prox or the gradient of the loss, and their derivatives by autodiff. The prox of
a rank loss pools tied residuals, so a block of ties costs the same whatever its size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose, when
from jaxrank._numerics.elementary import eps, exact_fit, resolution, roundoff, slope_of
from jaxrank._numerics.order import quantile
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, size_and_radius
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.line_search import Search
from jaxrank.solvers._steps.splitting import Duals, Ratios, Splitting

# These were tuned on rank and LAD paths: tall, wide, tied and fused. Only the first is delicate.
INNER_ACCURACY = 0.01  # the gradient that is left, relative to the move of the duals
MAX_NEWTON = 40


class Start(NamedTuple):
    step: Numeric  # of the prox, in typical residuals per typical score
    damping: Numeric


FROM_AFAR = Start(0.3, 1)
FROM_DUALS = Start(0.01, 1)  # that are nearly right
FROM_COEF = Start(0.03, 100)  # that are nearly right, with duals that are not


class Memory(NamedTuple):
    coef: Array
    duals: Duals
    step: Array
    damping: Array


class _Line(NamedTuple):
    steps: Array
    origin: Array
    direction: Array
    search: Search
    damping: Array


class _Trial(NamedTuple):
    line: _Line
    coef: Array
    residuals: Array
    duals: Duals  # as they would be updated at `coef`
    solved: Array
    finished: Array


def blank(point: Point) -> Memory:
    """A memory of the right shape, which `advance` fills when it is `fresh`."""
    duals = Duals(point.score, point.neg_gradient, point.multiplier)
    return Memory(point.coef, duals, point.slackness, point.slackness)


def advance(
    problem: Problem,
    majorant: Majorant,
    point: Point,
    memory: Memory,
    fresh: Array,
    initial: Start,
    budget: Numeric,
) -> tuple[Array, Memory, Candidate]:
    """Update the duals once. Also returns the number of Newton steps that it took."""
    radius = size_and_radius(problem, majorant, point)[1]
    natural = radius / problem.score_scale
    duals = Splitting.of(problem, majorant, natural).first_duals(point)
    start = Memory(point.coef, duals, initial.step * natural, jnp.asarray(initial.damping))
    memory = choose(fresh, start, memory)
    ratios = Ratios.at(problem, majorant, point)
    splitting = Splitting.of(problem, majorant, memory.step, ratios)
    end = _minimise(splitting, memory, radius, ratios.coef, jnp.minimum(MAX_NEWTON, budget))
    candidate = splitting.propose(end.residuals, end.coef, memory.duals, end.duals, point)

    # A shorter step speeds the duals up, but stiffens Newton's problem and magnifies rounding.
    step = memory.step / jnp.where(end.solved, jnp.where(end.line.steps > 2, 2, 4), 1)
    violation = memory.step * splitting.distance(memory.duals, end.duals)
    rounding = 16 * eps(radius) * (radius + jnp.abs(end.coef) @ problem.column_scale)
    step = jnp.where(violation < rounding, 4 * memory.step, step)
    step = jnp.clip(step, resolution(radius) * natural, natural)
    duals = choose(end.solved, end.duals, memory.duals)
    return end.line.steps, Memory(end.coef, duals, step, end.line.damping), candidate


def _minimise(
    splitting: Splitting, memory: Memory, radius: Array, ratio: Array, limit: Array
) -> _Trial:
    """Newton's method on the augmented Lagrangian. Each pass tries one point on a line."""
    problem = splitting.problem
    old = memory.duals
    # Residuals are updated by differences, as recomputing them would add fresh rounding each time.
    first_residuals = problem.residuals(memory.coef)
    # Near an exact fit, a shift that the loss cannot see would drown them in its rounding.
    centre = quantile(first_residuals, problem.weights) if problem.offers(Trait.PAIRWISE) else 0
    first_residuals -= centre

    rounding = eps(radius) * problem.score_scale * jnp.sqrt(ratio)

    def try_point(trial: _Trial) -> _Trial:
        line = trial.line
        move = line.origin + line.search.length * line.direction
        coef = memory.coef + move
        residuals = first_residuals - problem.times(move)
        score, hessian_times = splitting.linearise_score(residuals, old.score)
        duals = Duals(score, *splitting.update_penalty(coef, old))
        gradient = splitting.gradient(duals)
        steepness = jnp.linalg.norm(gradient / problem.column_scale) * jnp.sqrt(ratio)
        slope = gradient @ line.direction
        slope = jnp.where(jnp.isfinite(slope), slope, jnp.inf)
        wanted = INNER_ACCURACY * splitting.distance(old, duals) + rounding
        solved = (steepness <= wanted) & (line.steps > 0)
        accepted = line.search.accepts(slope)
        finished = solved | (accepted & (line.steps >= limit))

        def turn(_: _Line) -> _Line:
            # Damping in proportion to the gradient bounds the step along flat directions.
            length = line.search.length
            damping = line.damping * jnp.where(length < 1, jnp.minimum(length**-0.5, 10), 0.25)
            damping = jnp.clip(damping, 1e-2, 1e12)
            ridge = damping * steepness / (radius * ratio)
            direction = -_newton_solver(splitting, hessian_times, coef, old, ridge)(gradient)
            # A failed factorisation, as for a loss that is not convex, calls for more damping.
            usable = jnp.isfinite(gradient @ direction)
            direction = jnp.where(usable, direction, 0)
            damping *= jnp.where(usable, 1, 400)
            search = Search.start(gradient @ direction)
            return _Line(line.steps + 1, move, direction, search, damping)

        narrowed = line._replace(search=line.search.narrow(slope))
        line = when(accepted & ~finished, turn, narrowed)
        return _Trial(line, coef, residuals, duals, solved, finished)

    still = jnp.zeros_like(memory.coef)
    no = jnp.array(False)
    line = _Line(jnp.int32(0), still, still, Search.start(0 * radius), memory.damping)
    start = _Trial(line, memory.coef, first_residuals, old, no, no)
    end = lax.while_loop(lambda trial: ~trial.finished, try_point, start)
    return end._replace(residuals=end.residuals + centre)


def _newton_solver(
    splitting: Splitting, hessian_times: Callable, coef: Array, old: Duals, damping: Array
) -> Callable[[Array], Array]:
    column_scale = splitting.problem.column_scale
    diagonal = jnp.full_like(column_scale, damping + roundoff(column_scale) / splitting.step)

    def restoring(coef: Array) -> Array:
        subgradient, multiplier = splitting.update_penalty(coef, old)
        return subgradient + splitting.majorant.adjoint(multiplier)

    if splitting.majorant.separable:
        diagonal += slope_of(restoring, coef) / column_scale**2
        return splitting.linear_solver(hessian_times, diagonal, None)

    def by_secants(_: Array) -> Array:
        widths = exact_fit(coef) * splitting.problem.residual_scale / column_scale
        rises = lax.map(lambda at: restoring(coef + at) - restoring(coef - at), jnp.diag(widths))
        slopes = rises / (2 * widths[:, None])
        return (slopes + slopes.T) / 2

    coupling = jax.jacfwd(restoring)(coef)
    if splitting.majorant.proxes:  # a user's may have no derivative here, as an SVD has at zero
        coupling = when(~jnp.isfinite(coupling).all(), by_secants, coupling)
    coupling = splitting.problem.standardised(coupling)
    return splitting.linear_solver(hessian_times, diagonal, coupling)
