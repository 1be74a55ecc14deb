"""ADMM, reflected and drawn back towards an anchor (Halpern, 1967), with restarts.

Let T be one iteration of ADMM on the augmented Lagrangian of `splitting.py`. Under a
piecewise-linear loss its iterates circle the solution and close in very slowly. So iteration k of a
run, counted from zero, takes instead

    z = anchor / (k + 2) + (2 * T(z) - z) * (k + 1) / (k + 2),

where the anchor is the run's start. That averages the circling out, and restarting from the result
makes the convergence linear (Lu and Yang, 2024).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, subtract
from jaxrank._numerics.elementary import divide, eps, resolution
from jaxrank._numerics.linalg import inverse
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, extent
from jaxrank.solvers._frame.plan import solves_by_rows
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.splitting import Duals, Ratios, Splitting

# The copies' steps, relative to the loss's. These suited chains, grids and dense designs alike.
COEF_RATIO = 4.0
OPERATOR_RATIO = 0.4
# A restart is due once the error has fallen enough, or fallen a little and begun to rise, or the
# run has taken this share of all iterations. The figures are those of the PDLP solver.
ENOUGH = 0.2
A_LITTLE = 0.8
LONGEST = 0.36


Solve: TypeAlias = Callable[[Array], Array]


class Iterate(NamedTuple):
    coef: Array
    duals: Duals
    fitted: Array
    gradient: Array  # of the Lagrangian, at those duals

    @classmethod
    def of(cls, splitting: Splitting, coef: Array, duals: Duals) -> "Iterate":
        return cls(coef, duals, splitting.problem.times(coef), splitting.gradient(duals))


class Memory(NamedTuple):
    iterations: Array
    coef: Array
    duals: Duals
    step: Array


class _Run(NamedTuple):
    """The iterations since a restart."""

    iterations: Array
    ahead: Iterate  # where the next iteration starts
    start: Iterate  # of the last iteration
    end: Iterate
    error: Array  # how far it moved, in units of the loss's subgradient
    first_error: Array
    stale: Array  # whether a restart is due


class _State(NamedTuple):
    memory: Memory
    run: _Run  # the last one
    step: Array  # that it took


def begin(problem: Problem, majorant: Majorant, point: Point) -> Memory:
    step = extent(problem, majorant, point).radius / problem.score_scale
    return Memory(jnp.int32(0), point.coef, Duals.of(majorant, point), step)


def advance(
    problem: Problem,
    majorant: Majorant,
    point: Point,
    memory: Memory,
    negligible: Array,
    limit: Scalar,
) -> tuple[Memory, Candidate]:
    """Iterate until one moves the duals by a `negligible` amount, or `limit` have been made."""
    natural = problem.residual_scale / problem.score_scale
    ratio, operator_ratio = Ratios.of(problem, majorant, point)
    ratio = jnp.full_like(point.coef, jnp.maximum(ratio, COEF_RATIO))
    if majorant.l2 is not None:  # with a step above 1 / l2, a copy would lag far behind
        ratio = jnp.minimum(ratio, problem.column_scale**2 / (memory.step * majorant.l2))
    ratios = Ratios(ratio, OPERATOR_RATIO * operator_ratio)
    at_step = partial(Splitting.of, problem, majorant, ratios=ratios)
    solve = _solver(at_step(jnp.ones_like(natural)), ratio)

    def restart(state: _State) -> _State:
        done, coef, duals, step = state.memory
        splitting = at_step(step)
        anchor = Iterate.of(splitting, coef, duals)
        run = lax.while_loop(
            lambda run: ~run.stale & (run.error > negligible) & (done + run.iterations < limit),
            lambda run: _extend(run, anchor, done, splitting, solve),
            _blank_run(anchor),
        )
        # The next step is the geometric mean of this one and the one under which the coefficients
        # and the duals would have travelled equally far (Applegate and others, 2021).
        travel = subtract(run.end, anchor)
        response = splitting.response(travel.coef, travel.fitted)
        balance = divide(splitting.length(response), splitting.length(travel.duals), 1)
        tuned = step * jnp.sqrt(jnp.clip(balance, 0.1, 10))
        tuned = jnp.clip(tuned, resolution(step) * natural, 1e3 * natural)
        return _State(Memory(done + run.iterations, run.end.coef, run.end.duals, tuned), run, step)

    def is_open(state: _State) -> Array:
        return (state.run.error > negligible) & (state.memory.iterations < limit)

    blank = _blank_run(Iterate(memory.coef, memory.duals, point.score, memory.coef))
    memory, run, step = lax.while_loop(is_open, restart, _State(memory, blank, memory.step))
    residuals = problem.response - run.start.fitted
    found = at_step(step).propose(residuals, run.start.coef, run.start.duals, run.end.duals, point)
    return memory, found


def _blank_run(anchor: Iterate) -> _Run:
    unknown = jnp.array(jnp.inf, anchor.coef.dtype)
    return _Run(jnp.int32(0), anchor, anchor, anchor, unknown, unknown, jnp.array(False))


def _extend(run: _Run, anchor: Iterate, done: Array, splitting: Splitting, solve: Solve) -> _Run:
    """One more iteration: update the copies and the duals, and then the coefficients."""
    problem = splitting.problem
    start = run.ahead
    score = splitting.update_score(problem.response - start.fitted, start.duals.score)
    duals = splitting.update(score, start.coef, start.duals)
    gradient = splitting.gradient(duals)
    # With the copies fixed the Lagrangian is a quadratic, whose gradient is that of the duals
    # after a second, equal update.
    shift = solve((2 * gradient - start.gradient) / problem.column_scale)
    shift *= splitting.step / problem.column_scale
    coef = start.coef - shift
    fitted = start.fitted - problem.times(shift)
    end = Iterate(coef, duals, fitted, gradient)

    move = subtract(end, start)
    response = splitting.response(move.coef, move.fitted)
    error = splitting.length(jax.tree.map(jnp.add, move.duals, response))
    first = jnp.where(run.iterations == 0, error, run.first_error)
    iterations = run.iterations + 1
    stale = (error < ENOUGH * first) | ((error < A_LITTLE * first) & (error > run.error))
    stale |= run.iterations > LONGEST * (done + iterations)

    draw = 1 / (iterations + 1).astype(coef.dtype)
    # A full reflection is fastest, but lets rounding pile up, so it fades as the iterations go on.
    reflection = 1 / (1 + eps(coef) ** 0.3 * done.astype(coef.dtype))
    ahead = jax.tree.map(lambda end, move: end + reflection * move, end, move)
    ahead = jax.tree.map(lambda ahead, anchor: ahead + draw * (anchor - ahead), ahead, anchor)
    return _Run(iterations, ahead, start, end, error, first, stale)


def _solver(splitting: Splitting, ratio: Array) -> Solve:
    """Solve with that quadratic's Hessian at a step of one, by Woodbury's identity if X is wide.

    One Hessian serves every iteration, and a product with its inverse is quicker than two
    triangular solves.
    """
    problem = splitting.problem
    majorant = splitting.majorant
    if not majorant.operators and solves_by_rows(problem.n, problem.p):
        roots = jnp.sqrt(ratio)
        factors = jnp.outer(jnp.sqrt(problem.row_weights), roots / problem.column_scale)
        rows = problem.design * factors
        core = inverse(jnp.eye(problem.n, dtype=rows.dtype) + rows @ rows.T)
        return lambda target: ratio * target - roots * (core @ (rows @ (roots * target)) @ rows)

    hessian = problem.full_gram() + jnp.diag(1 / ratio)
    for operator, steps in majorant.by_operator(splitting.operator_step):
        hessian += problem.standardised(operator.gram(1 / steps, problem.p))
    return partial(jnp.matmul, inverse(hessian))
