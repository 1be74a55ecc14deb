"""Which rows are grossly wrong, for `loss="auto"`.

A row is set aside only if a pilot fit contradicts it, and that pilot is fitted without the rows
that are far in `X`, as in the rank estimator of Chang, McKean, Naranjo and Sheather (1999). Being
far and contradicted is not enough, as the tail of a skewed column often is both. There must also be
a gap between the row and the bulk, or a much better fit without it.
"""

from typing import NamedTuple

import numpy as np

from jaxrank._selection.winsorising import GROSS
from jaxrank.estimators._pilot import (
    MOSTLY,
    Pilot,
    choose_columns,
    fit_pilot,
    median,
    quantile,
    spread,
    standardised,
)

LEAST_ROWS = 12  # with fewer, a robust scale is too uncertain to judge by
FAR = 3.0  # robust scales of a column
CONTRADICTED = 3.5  # scales of the pilot's residuals
SIGNIFICANT = 2.0  # standard errors
MOST_SUSPECTS = 0.2  # of the rows, beside those with a gross cell
BISQUARE = 3.5  # scales, at which the bounded loss levels off
GAIN = 1.2  # the factor by which that loss must fall, if there is no gap
BROKEN = 3  # spreads of y; a fit whose residuals are larger has broken down
LEAST_GROUP = 3  # far rows that a column marks; fewer may be a wrong cell in a rare level


class Gap(NamedTuple):
    """What parts a few large sizes, in robust scales, from the others."""

    least: float  # of those beyond it
    ratio: float  # of the sizes on either side
    odds: float  # against it, in a tail as heavy as Cauchy's
    share: float = 0.5  # of the rows, which those beyond it are fewer than


GROSS_CELLS = Gap(least=GROSS, ratio=2, odds=10)
STRAY_CELLS = GROSS_CELLS._replace(share=MOST_SUSPECTS)  # more may be a second population
GLARING_CELLS = STRAY_CELLS._replace(least=50, ratio=5)
DETACHED_RESPONSES = GROSS_CELLS._replace(ratio=5)
OUTLYING_RESIDUALS = Gap(least=CONTRADICTED, ratio=1.5, odds=150)


class Screening(NamedTuple):
    set_aside: np.ndarray  # for each row
    evidence: np.ndarray  # for each of those rows, the column that gave it away, or -1 for y


def screen(X: np.ndarray, y: np.ndarray, counts: np.ndarray) -> Screening:
    """The rows to set aside. Each stands for `counts` rows."""
    if counts.sum() < LEAST_ROWS or np.ptp(y) == 0:
        return Screening(np.zeros(len(y), bool), np.zeros(0, int))
    columns, unexplained = choose_columns(X, y, counts)
    Z = np.column_stack([standardised(X[:, j], counts) for j in columns])
    distances = np.abs(Z)
    farthest = distances.max(axis=1)

    gross = _cells_beyond(GROSS_CELLS, distances, counts) > 0
    if counts @ ~gross < max(LEAST_ROWS, 2 * len(columns)):  # too few are left to contradict them
        gross[:] = False
    far = gross | (farthest > max(FAR, quantile(farthest, counts * ~gross, 1 - MOST_SUSPECTS)))
    far &= ~_have_own_column(far, Z, counts)

    pilot = _unbroken_pilot(Z, y, counts * ~far)
    sizes = np.abs(pilot.residuals) / pilot.scale
    glaring_cells = _cells_beyond(GLARING_CELLS, distances, counts)
    needed = _standard_errors_needed(distances, glaring_cells > 0, counts)
    sizes[far & (sizes <= needed * np.sqrt(1 + pilot.leverages))] = 0
    # Two glaring cells may cancel by chance, so a good prediction does not clear them.
    contradicted = far & ((sizes > CONTRADICTED) | (glaring_cells > 1))

    outlying = _beyond(OUTLYING_RESIDUALS, sizes, counts)
    outlying |= ~far & (sizes > GROSS)
    outlying &= far | ~unexplained
    if 3 * counts @ outlying > counts.sum():  # so many are a part of the model, unless absurdly far
        outlying &= sizes > GROSS**2

    wrong = outlying | (gross & contradicted)
    doubtful = contradicted & ~wrong
    is_tail = _is_bent_tail(doubtful, Z, pilot, counts)
    if not is_tail and _fits_better_without(doubtful, Z, y, counts * ~wrong):
        wrong |= doubtful
    evidence = np.where(contradicted, columns[distances.argmax(axis=1)], -1)
    return Screening(wrong, evidence[wrong])


def _unbroken_pilot(Z: np.ndarray, y: np.ndarray, counts: np.ndarray) -> Pilot:
    """Huber's fit runs after a code that fills about 30% of `y`, and is then made without it."""
    pilot = fit_pilot(Z, y, counts)
    if pilot.scale <= BROKEN * spread(y, counts):
        return pilot
    detached = _beyond(DETACHED_RESPONSES, np.abs(standardised(y, counts)), counts)
    are_many = counts @ detached > MOST_SUSPECTS * counts.sum()
    return fit_pilot(Z, y, counts * ~detached) if are_many else pilot


def _standard_errors_needed(
    distances: np.ndarray, glaring: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """By how many a far row must be missed, since the pilot's own error grows with the distance.

    The less plausible a row is in itself, the less the pilot need be sure of.
    """
    far_throughout = np.median(distances, axis=1) > FAR
    stray = _cells_beyond(STRAY_CELLS, distances, counts) > 0
    return np.select([glaring | far_throughout, stray], [0, SIGNIFICANT], CONTRADICTED)


def _cells_beyond(gap: Gap, distances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many of each row's cells lie beyond such a gap in their column."""
    reaching = distances.T[distances.max(axis=0) > gap.least]
    return sum((_beyond(gap, cells, counts) for cells in reaching), np.zeros(len(counts), int))


def _beyond(gap: Gap, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The largest minority that such a gap parts from the other sizes.

    In a Cauchy tail, the k-th largest is over r times the next with probability `r**-k` (Renyi).
    """
    order = np.argsort(-sizes)
    falling = sizes[order]
    k = np.cumsum(counts[order])[:-1]
    ratios = np.maximum(falling[:-1] / np.maximum(falling[1:], 1), 1)
    parted = (ratios > gap.ratio) & (k * np.log(ratios) > np.log(gap.odds))
    parted &= (falling[:-1] > gap.least) & (k < gap.share * counts.sum())
    return sizes >= falling[:-1].min(initial=np.inf, where=parted)


def _have_own_column(far: np.ndarray, Z: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Groups of far rows that a column marks, as a level does. The others cannot predict them."""
    near = Z[~far]
    marked = (np.ptp(near, axis=0) == 0) & (near[0] != Z)
    return marked[:, counts @ marked >= LEAST_GROUP].any(axis=1)


def _is_bent_tail(rows: np.ndarray, Z: np.ndarray, pilot: Pilot, counts: np.ndarray) -> bool:
    """A relation that bends is missed in a column's tail, but y still moves the way it predicts."""
    predicted = np.where(np.abs(Z) > FAR, Z, 0) @ pilot.coef
    follows = np.sign(pilot.residuals + predicted) == np.sign(predicted)
    return counts @ (rows & follows) >= MOSTLY * (counts @ rows)


def _fits_better_without(
    rows: np.ndarray, Z: np.ndarray, y: np.ndarray, counts: np.ndarray
) -> bool:
    """By a bounded loss over all rows, these too, in which Mallows's weights discount the far."""
    with_them = fit_pilot(Z, y, counts)
    without = fit_pilot(Z, y, counts * ~rows)
    remoteness = np.abs(Z).mean(axis=1)
    usual = 2 * median(remoteness, counts)
    weights = counts * (usual / np.maximum(remoteness, usual)) ** 2 if usual else counts

    def bisquare(pilot: Pilot) -> float:
        sizes = np.minimum(np.abs(pilot.residuals) / (BISQUARE * without.scale), 1)
        return weights @ (1 - (1 - sizes**2) ** 3)

    return bisquare(with_them) > GAIN * bisquare(without)
