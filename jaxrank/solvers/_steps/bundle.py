"""The proximal bundle method, in the metric of the Gram matrix.

Any score of a piecewise-linear loss gives a cut: a linear function that lies below the loss. Each
step minimises the largest cut, plus the majorant and a square that keeps it near the best point.
A block of ties is only one more kink here, and the step's duals mix the scores into a feasible one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.linalg import add_ridge
from jaxrank._base.numerics import divide, resolution
from jaxrank._base.pytree import Numeric, choose
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, infeasibility, size_and_radius
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.model import Minimum, Summands, minimise_model

SERIOUS, GOOD = 0.1, 0.75  # shares of the predicted gain: to move the centre, and to step further


class _Cuts(NamedTuple):
    scores: Array
    neg_gradients: Array
    errors: Array  # how far each lies below the loss at the centre


class _State(NamedTuple):
    steps: Array
    centre: Array
    score: Array  # at the centre
    curvature: Array
    cuts: _Cuts
    found: Minimum
    is_open: Array


def descend(
    problem: Problem,
    majorant: Majorant,
    point: Point,
    tol: Array,
    max_steps: Numeric,
) -> tuple[Candidate, Array]:
    """Step until the gap is likely to be within `tol`. Also returns the number of steps."""
    p, weights, unit = problem.p, problem.row_weights, problem.score_scale
    count, (size, radius) = 2 * p + 8, size_and_radius(problem, majorant, point)
    gram = add_ridge(problem.full_gram(), resolution(size))
    squares = lax.linalg.cholesky(gram, symmetrize_input=False).T * problem.column_scale[None, :]
    # One more unknown is the height of the largest cut, and a hinge keeps it above each.
    is_cut = (jnp.arange(count + p) < count).astype(size.dtype)

    def minimise(state: _State) -> Minimum:
        cuts, shares = state.cuts, state.found.duals[:count] / unit
        rates = jnp.column_stack([jnp.vstack([-cuts.neg_gradients / unit, squares]), -is_cut])
        below, hinge = jnp.pad(-cuts.errors / unit, (0, p)), unit * is_cut
        terms = Summands(rates, below, hinge, -1, hinge, state.curvature * (1 - is_cut))
        start = state.centre, shares @ cuts.neg_gradients
        height = jnp.append(0 * state.centre, unit)
        return minimise_model(problem, majorant, *start, terms, height, curved=True)

    def penalty(coef: Array) -> Array:
        return majorant.value(coef) + infeasibility(problem, majorant, coef)

    def step(state: _State) -> _State:
        steps, centre, score, curvature, cuts, *_ = state
        found = minimise(state)
        coef, shares = found.coef, found.duals[:count] / unit
        move, residuals = coef - centre, problem.residuals(coef)
        new = problem.loss._value_and_score(residuals, problem.weights)[1]
        neg_gradient = problem.neg_gradient(new)
        # Differences of scores ignore a wild response, which would swamp those of the values.
        error = jnp.maximum((weights * (score - new)) @ (residuals + problem.times(move)), 0)
        rise = -error - neg_gradient @ move
        errors = jnp.maximum(cuts.errors + rise + cuts.neg_gradients @ move, 0)
        gain, slackness = penalty(centre) - penalty(coef) - rise, shares @ errors
        gap = slackness + 2 * radius * curvature * jnp.linalg.norm(squares @ move)

        serious = gain > SERIOUS * (gain + slackness)
        factor = jnp.where(gain > GOOD * (gain + slackness), 0.25, jnp.where(serious, 1, 2))
        curvature = jnp.minimum(factor * curvature, 100 * unit / radius)
        place = jnp.argmax(jnp.where(shares > 0, -1, errors))
        cuts = _Cuts(
            cuts.scores.at[place].set(new),
            cuts.neg_gradients.at[place].set(neg_gradient),
            jnp.where(serious, errors.at[place].set(0), cuts.errors.at[place].set(error)),
        )
        centre, score = choose(serious, (coef, new), (centre, score))
        is_open = gap > tol * size / 2
        return _State(steps + 1, centre, score, curvature, cuts, found, is_open)

    # The first cut is the point's own. Its copies lie too low to matter until they are replaced.
    residuals = problem.residuals(point.coef)
    own = problem.loss._value_and_score(residuals, problem.weights)[1]
    first = jnp.arange(count + p) == 0
    errors = jnp.where(first[:count], jnp.abs((weights * (own - point.score)) @ residuals), size)
    copies = (count, 1)
    cuts = _Cuts(jnp.tile(point.score, copies), jnp.tile(point.neg_gradient, copies), errors)
    blank = Minimum(point.coef, unit * first, point.multiplier, size, jnp.int32(0))
    start = _State(jnp.int32(0), point.coef, own, unit / radius, cuts, blank, jnp.array(True))
    end = lax.while_loop(lambda state: state.is_open & (state.steps < max_steps), step, start)
    coef, shares, multiplier, *_ = end.found
    shares = jnp.maximum(shares[:count], 0)
    score = divide(shares, shares.sum()) @ end.cuts.scores
    found = Candidate(coef, score, 0 * score, multiplier, point.curvature, shares.any())
    return found, end.steps
