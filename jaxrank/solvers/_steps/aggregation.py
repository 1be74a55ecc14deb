"""The small programme that keeps the nearest kinks, and sums the rest into one linear term.

A term `abs(d)` is at least `sign * d`, with equality while d keeps that sign. Replacing all the far
kinks so gives a lower bound on the loss. If none of them has changed sides at that bound's minimum,
it is the loss's minimum too (Portnoy and Koenker, 1997).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Scalar, when
from jaxrank._numerics.elementary import divide, eps, irregular, roundoff
from jaxrank._numerics.order import explicit, order, take
from jaxrank.losses._pooling import Pools
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.plan import Plan
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.model import Minimum, Summands, minimise_model


class _Merged(NamedTuple):
    coef: Array
    weights: Array  # each set of equal rows has all its weight on one of them
    leader: Array  # that one, for each row


def solve_near(
    problem: Problem,
    majorant: Majorant,
    coef: Array,
    neg_gradient: Array,
    plan: Plan,
    max_pivots: Scalar,
) -> Minimum:
    """Minimise the bound that keeps the kinks nearest to `coef`.

    The duals of the result are for the rows, and are a subgradient of the whole loss.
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
    if has_levels := len(table) == 2:  # each level of a composite loss has a free intercept
        rows = jnp.hstack([rows, np.eye(table[0], dtype=rows.dtype).repeat(table[1], axis=0)])
        pull = jnp.pad(pull, (0, table[0]))
        sign = jnp.copysign(1, sign)
    # The gradient of the unlisted kinks is that of the whole loss less that of the listed ones.
    linear = (kinks.weight * kinks.sign) @ rows - pull
    listed = Summands(-rows, gaps, kinks.weight, sign)
    found = minimise_model(problem, majorant, coef, neg_gradient, listed, linear, max_pivots)

    # Each listed kink's dual replaces the sign that it had in the subgradient.
    change = found.duals - kinks.weight * kinks.sign
    if has_levels:  # a level's duals are feasible only at its best intercept, where they balance
        excess = change.reshape(table).sum(axis=1)
        mass = kinks.weight.reshape(table).sum(axis=1)
        change *= jnp.repeat(jnp.abs(excess) <= roundoff(mass) * mass, table[1])
    correction = jnp.zeros_like(residuals).at[kinks.first].add(change)
    if kinks.second is not None:
        correction = correction.at[kinks.second].add(-change)
    score = kinks.score + divide(correction, explicit(weights, residuals))
    return found._replace(duals=spread(score))


def _merge_rows(problem: Problem, coef: Array) -> _Merged:
    """Count rows that agree in `y` and on the support as one, or their ties would fill the list."""

    def merge(_: _Merged) -> _Merged:
        # A tiny irregular change parts the residuals that tie only at this vertex. Equal rows stay.
        nudged = coef * (1 + eps(coef) ** 0.8 * irregular(len(coef), coef))
        pools = Pools.of_ties(problem.residuals(nudged), problem.row_weights)
        return _Merged(nudged, pools.sums(problem.row_weights), pools.leader)

    sample = problem.response[:1000]  # enough to show whether it takes few values
    sample = take(sample, order(sample))
    apart = _Merged(coef, problem.row_weights, jnp.arange(problem.n, dtype=jnp.int32))
    return when(jnp.any(sample[1:] == sample[:-1]), merge, apart)
