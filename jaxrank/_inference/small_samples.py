"""What a sandwich must allow for where a few rows or groups have much of the leverage.

A row of leverage h draws the fit towards itself, which leaves about 1 - h of its squared
subgradient. And a coefficient that rests on a few rows can be judged only by the subgradients and
curvatures of those rows, which may all be near zero by chance.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._inference.sample import Sample
from jaxrank._numerics.elementary import divide, irregular, noticeable

MOST_LEVERAGE = 0.9  # at one a row has no subgradient left, and no factor could restore it
MOST_BORROWED = 0.5  # of the mean squared subgradient
SERIES_TERMS = 8  # the series is then at most 3.3, about `(1 - MOST_LEVERAGE)**-0.5`
POWERS = 40  # an eigenvalue of 0.9 then falls to 0.015


class Adjustment(NamedTuple):
    """Each field has an entry for each row."""

    borrowed: Array  # the least share of the mean squared subgradient that the row is given
    added_curvature: Array  # what raises its curvature to the floor
    curvature: Array  # after that, and divided by the mean curvature
    inflation: Array  # the factor `1 / (1 - h)` for its squared subgradient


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


def restored_totals(sample: Sample, rows: Array, curvature: Array) -> Array:
    """The groups' totals of `rows`, with the part restored that the fit took from each.

    This is CR2 (Bell and McCaffrey, 2002): a group's subgradients times `(1 - H)**-0.5`, where H is
    its block of the hat matrix. The binomial series `1 + H / 2 + 3 * H**2 / 8 + ...` forms no
    block, and stays finite under a dummy for each group, which gives H an eigenvalue of one.
    """
    whitened = curvature[:, None] * (sample.design @ sample.inverse_gram(curvature))

    def add_term(power: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, term = state
        fitted = jnp.sum(whitened * term[sample.groups], axis=1, keepdims=True)
        term = sample.group_totals(sample.design * fitted) * (2 * power + 1) / (2 * power + 2)
        return total + term, term

    first = sample.group_totals(rows)
    return lax.fori_loop(0, SERIES_TERMS, add_term, (first, first))[0]


def lone_directions(sample: Sample) -> tuple[Array, Array]:
    """The part of the inverse Gram matrix that lies along leverages of one, and the whole of it.

    One row or group alone determines such a direction. The fit matches it whatever its error, so
    its subgradient is zero there and says nothing of the variance.
    """
    design = sample.design
    totals = sample.group_totals
    spread = sample.inverse_gram()
    whitened = design @ spread
    full = 1 - noticeable(design)
    sizes = jnp.sum(whitened * design, axis=1)
    leverage = sample.unit_weights * sizes
    moves = whitened * (leverage > full)[:, None]
    if sample.groups is not None:

        def times_own_block(_: int, rows: Array) -> Array:
            return jnp.sum(design * totals(whitened * rows)[sample.groups], axis=1, keepdims=True)

        # Powers of a group's block of the hat matrix leave only its eigenvalues of one. There can
        # be none unless the trace of some block reaches one.
        possible = sample.group_sums(leverage * sample.counts).max() > full
        probe = design @ irregular(len(spread), spread)[:, None]
        rows = lax.fori_loop(0, POWERS * possible, times_own_block, probe * possible)
        sizes = totals(rows**2)[:, 0]
        kept = totals(rows * times_own_block(0, rows))[:, 0]
        moves = totals(whitened * rows) * (kept > full * sizes)[:, None]
    return moves.T @ divide(moves, sizes[:, None]), spread
