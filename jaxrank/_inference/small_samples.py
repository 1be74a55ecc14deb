"""What a sandwich must allow for where a few rows or groups have much of the leverage.

A row of leverage h draws the fit towards itself, which leaves it about 1 - h of its squared score.
And a coefficient that rests on a few rows has only their scores and curvatures to judge it by.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._inference.sample import Sample
from jaxrank._numerics.elementary import divide, irregular, noticeable

MOST_LEVERAGE = 0.9  # at one a row has no score left, and no factor could restore it
MOST_BORROWED = 0.5  # of the mean squared score
SERIES_TERMS = 8
POWERS = 40


class Adjustment(NamedTuple):
    """For each row of a robust loss."""

    borrowed: Array  # the least share of the mean squared score that it is given
    added_curvature: Array
    curvature: Array  # with that, and never negative; over the mean
    inflation: Array  # of its squared score


def adjust(sample: Sample, curvatures: Array) -> Adjustment:
    """HC2 (MacKinnon and White, 1985), with each row's leverage taken under its own curvature.

    An outlier has no curvature, and so needs no correction. The floor on the curvatures keeps the
    Hessian regular when the rows are few for the columns, or all those of a rare level are
    outliers. It vanishes as the sample grows.
    """
    plain = sample.leverages(sample.acceptance)
    borrowed = jnp.minimum(plain, MOST_BORROWED)
    floor = jnp.maximum(sample.counts @ plain / sample.n * sample.acceptance, borrowed**2)
    mean = sample.problem.row_weights @ curvatures
    positive = jnp.maximum(curvatures, 0)
    added = jnp.maximum(floor * mean - positive, 0)
    relative = divide(positive + added, jnp.abs(mean), 1)
    inflation = 1 / (1 - jnp.minimum(sample.leverages(relative), MOST_LEVERAGE))
    return Adjustment(borrowed, added, relative, inflation)


def restored_totals(sample: Sample, groups: Array, rows: Array, curvature: Array) -> Array:
    """The groups' totals of `rows`, with the part restored that the fit took from each.

    This is CR2 (Bell and McCaffrey, 2002): a group's scores times `(1 - H)**-0.5`, where H is its
    block of the hat matrix. The binomial series forms no block, and stays finite under a dummy for
    each group, which gives H an eigenvalue of one.
    """
    totals = partial(sample.group_totals, groups)
    whitened = curvature[:, None] * (sample.design @ sample.inverse_gram(curvature))

    def add_term(power: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, term = state
        fitted = jnp.sum(whitened * term[groups], axis=1, keepdims=True)
        term = totals(sample.design * fitted) * (2 * power + 1) / (2 * power + 2)
        return total + term, term

    first = totals(rows)
    return lax.fori_loop(0, SERIES_TERMS, add_term, (first, first))[0]


def lone_directions(sample: Sample, groups: Array | None) -> tuple[Array, Array]:
    """The part of the inverse Gram matrix that lies along leverages of one; and all of it.

    One row or group alone determines such a direction, so its score there is always zero.
    """
    design = sample.design
    spread = sample.inverse_gram()
    whitened = design @ spread
    full = 1 - noticeable(design)
    sizes = jnp.sum(whitened * design, axis=1)
    leverage = sample.unit_weights * sizes
    moves = whitened * (leverage > full)[:, None]
    if groups is not None:
        totals = partial(sample.group_totals, groups)

        def project(_: int, rows: Array) -> Array:
            return jnp.sum(design * totals(whitened * rows)[groups], axis=1, keepdims=True)

        # Powers of a group's block of the hat matrix leave only its eigenvalues of one.
        possible = jax.ops.segment_sum(leverage * sample.counts, groups, len(groups)).max() > full
        probe = design @ irregular(len(spread), spread)[:, None]
        rows = lax.fori_loop(0, POWERS * possible, project, probe * possible)
        sizes = totals(rows**2)[:, 0]
        kept = totals(rows * project(0, rows))[:, 0]
        moves = totals(whitened * rows) * (kept > full * sizes)[:, None]
    return moves.T @ divide(moves, sizes[:, None]), spread
