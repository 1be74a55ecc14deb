"""The method of multipliers, with semismooth Newton steps (Li, Sun and Toh, 2018).

Each advance minimises the augmented Lagrangian of `splitting.py` over the coefficients, updates the
duals, and shortens the step. It needs only the prox or the gradient of the loss, and their
derivatives by autodiff. The prox of a rank loss pools tied residuals, so a block of ties costs the
same whatever its size.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose, when
from jaxrank._numerics.elementary import eps, exact_fit, resolution, roundoff, slope_of
from jaxrank._numerics.linalg import cholesky_solve
from jaxrank._numerics.order import quantile
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, extent
from jaxrank.solvers._frame.plan import solves_by_rows
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.line_search import Search
from jaxrank.solvers._steps.splitting import Duals, Ratios, Splitting

# These were tuned on rank and LAD paths: tall, wide, tied and fused. Only the first is delicate.
INNER_ACCURACY = 0.01  # the gradient that is left, relative to the move of the duals
MAX_NEWTON = 40


class Start(NamedTuple):
    step: Scalar  # of the prox, in typical residuals per typical subgradient
    damping: Scalar


FROM_AFAR = Start(0.3, 1)
FROM_DUALS = Start(0.01, 1)  # when the duals are nearly right
FROM_COEF = Start(0.03, 100)  # when the coefficients are nearly right, but the duals are not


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


def blank(problem: Problem, majorant: Majorant, point: Point) -> Memory:
    """A memory of the right shape, which costs nothing if this method never gets its turn."""
    duals = Duals(point.score, point.neg_gradient, point.multiplier)
    return Memory(point.coef, duals, point.slackness, point.slackness)


def begin(problem: Problem, majorant: Majorant, point: Point, start: Start) -> Memory:
    natural = extent(problem, majorant, point).radius / problem.score_scale
    duals = Duals.of(majorant, point)
    return Memory(point.coef, duals, start.step * natural, jnp.asarray(start.damping))


def advance(
    problem: Problem, majorant: Majorant, point: Point, memory: Memory, budget: Array
) -> tuple[Memory, Candidate, Array]:
    """Update the duals once. Also returns the number of Newton steps that it took."""
    radius = extent(problem, majorant, point).radius
    natural = radius / problem.score_scale
    ratios = Ratios.of(problem, majorant, point)
    splitting = Splitting.of(problem, majorant, memory.step, ratios)
    end = _minimise(splitting, memory, radius, ratios.coef, jnp.minimum(MAX_NEWTON, budget))
    candidate = splitting.propose(end.residuals, end.coef, memory.duals, end.duals, point)

    # A shorter step speeds the duals up, but stiffens Newton's problem and magnifies rounding.
    shortening = jnp.where(end.line.steps > 2, 2, 4)
    step = memory.step / jnp.where(end.solved, shortening, 1)
    violation = memory.step * splitting.distance(memory.duals, end.duals)
    rounding = 16 * eps(radius) * (radius + jnp.abs(end.coef) @ problem.column_scale)
    step = jnp.where(violation < rounding, 4 * memory.step, step)
    step = jnp.clip(step, resolution(radius) * natural, natural)
    duals = choose(end.solved, end.duals, memory.duals)
    return Memory(end.coef, duals, step, end.line.damping), candidate, end.line.steps


def _minimise(
    splitting: Splitting, memory: Memory, radius: Array, ratio: Scalar, limit: Array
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
        duals = splitting.update(score, coef, old)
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
            direction = -_solve_newton(splitting, hessian_times, coef, old, ridge, gradient)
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


def _solve_newton(
    splitting: Splitting,
    hessian_times: Callable[[Array], Array],
    coef: Array,
    old: Duals,
    damping: Array,
    gradient: Array,
) -> Array:
    """Solve with the Hessian `X.T @ W @ H @ X + D`, for the weights W and the loss's Hessian H.

    D is the damping plus the Hessian of the penalty's terms. If D is diagonal and X is wide,
    Woodbury's identity gives the inverse through an n x n system. With `S = inverse(D)` it is

        S - S @ X.T @ W @ inverse(I + H @ X @ S @ X.T @ W) @ H @ X @ S.
    """
    problem = splitting.problem
    majorant = splitting.majorant
    scale = problem.column_scale
    diagonal = jnp.full_like(scale, damping + roundoff(scale) / splitting.step)

    def penalty_gradient(coef: Array) -> Array:
        duals = splitting.update(old.score, coef, old)
        return duals.subgradient + majorant.adjoint(duals.multiplier)

    def by_secants(_: Array) -> Array:
        widths = exact_fit(coef) * problem.residual_scale / scale
        rises = lax.map(
            lambda move: penalty_gradient(coef + move) - penalty_gradient(coef - move),
            jnp.diag(widths),
        )
        secants = rises / (2 * widths[:, None])
        return (secants + secants.T) / 2

    coupling: Scalar = 0
    if majorant.separable:
        diagonal += slope_of(penalty_gradient, coef) / scale**2
    else:
        jacobian = jax.jacfwd(penalty_gradient)(coef)
        if majorant.proxes:  # a user's prox may have no derivative here, like an SVD at zero
            jacobian = when(~jnp.isfinite(jacobian).all(), by_secants, jacobian)
        coupling = problem.standardised(jacobian)

    if majorant.separable and solves_by_rows(problem.n, problem.p):
        softness = 1 / (diagonal * scale**2)
        kernel = (problem.design * softness[None, :]) @ problem.design.T
        system = hessian_times(kernel) * problem.row_weights[None, :]
        system += jnp.eye(problem.n, dtype=system.dtype)
        fitted = problem.design @ (softness * gradient)
        factors = jax.scipy.linalg.lu_factor(system)
        score = jax.scipy.linalg.lu_solve(factors, hessian_times(fitted[:, None])[:, 0])
        return softness * (gradient - problem.neg_gradient(score))
    hessian = problem.standardised(problem.cross(hessian_times(problem.design)))
    return cholesky_solve(hessian + jnp.diag(diagonal) + coupling, gradient / scale) / scale
