"""The small programme that keeps the nearest kinks, and sums the rest into one term."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Numeric, when
from jaxrank._numerics.elementary import divide, eps, irregular, roundoff
from jaxrank._numerics.order import explicit, order, take
from jaxrank.losses._pooling import Pools
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.plan import Plan
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.model import Minimum, Summands, minimise_model


def solve_near(
    problem: Problem,
    majorant: Majorant,
    coef: Array,
    neg_gradient: Array,
    plan: Plan,
    max_pivots: Numeric,
) -> tuple[Minimum, Array]:
    """Minimise a lower bound that is exact at the kinks nearest to `coef`.

    Also returns the score that goes with it.
    """
    weights = problem.weights
    leader = None
    if plan.merges_ties and not problem.loss._rows_given:
        coef, weights, leader = _merge_rows(problem, coef)

    def spread(score: Array) -> Array:
        return score if leader is None else take(score, leader)

    residuals = problem.residuals(coef)
    kinks = problem.loss.kinks(residuals, weights, plan.kinks)
    table = kinks.first.shape
    kinks = jax.tree.map(jnp.ravel, kinks)
    rows = take(problem.design, kinks.first)
    gaps = take(residuals, kinks.first)
    if kinks.second is not None:
        rows = rows - take(problem.design, kinks.second)
        gaps = gaps - take(residuals, kinks.second)
    pull = problem.neg_gradient(spread(kinks.score))
    sign = kinks.sign
    if has_levels := len(table) == 2:
        rows = jnp.hstack([rows, np.eye(table[0], dtype=rows.dtype).repeat(table[1], axis=0)])
        pull = jnp.pad(pull, (0, table[0]))
        sign = jnp.copysign(1, sign)
    linear = (kinks.weight * kinks.sign) @ rows - pull
    listed = Summands(-rows, gaps, kinks.weight, sign)
    found = minimise_model(problem, majorant, coef, neg_gradient, listed, linear, max_pivots)

    change = found.duals - kinks.weight * kinks.sign
    if has_levels:  # short of its best intercept, a level's duals make no score
        excess, mass = (part.reshape(table).sum(axis=1) for part in (change, kinks.weight))
        change *= jnp.repeat(jnp.abs(excess) <= roundoff(mass) * mass, table[1])
    correction = jnp.zeros_like(residuals).at[kinks.first].add(change)
    if kinks.second is not None:
        correction = correction.at[kinks.second].add(-change)
    return found, spread(kinks.score + divide(correction, explicit(weights, residuals)))


def _merge_rows(problem: Problem, coef: Array) -> tuple[Array, Array, Array]:
    """Rows that agree in `y` and in every column in use count as one, lest they fill the list.

    Returns the coefficients, the rows' new weights, and the row that stands for each.
    """

    def merge(_: tuple) -> tuple[Array, Array, Array]:
        # This parts the ties that a vertex has made, and no others.
        nudged = coef * (1 + eps(coef) ** 0.8 * irregular(len(coef), coef))
        pools = Pools.of_ties(problem.residuals(nudged), problem.row_weights)
        return nudged, pools.sums(problem.row_weights), pools.leader

    sample = problem.response[:1000]  # enough to show whether it takes few values
    sample = take(sample, order(sample))
    apart = coef, problem.row_weights, jnp.arange(problem.n, dtype=jnp.int32)
    return when(jnp.any(sample[1:] == sample[:-1]), merge, apart)
