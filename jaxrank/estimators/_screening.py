"""Which rows are grossly wrong, for `loss="auto"`. It runs in NumPy, so nothing more is compiled.

A row is set aside only if a pilot fit contradicts it, and that pilot is fitted without the rows
that are far in `X`, as in the rank estimator of Chang, McKean, Naranjo and Sheather (1999). Being
far and contradicted is not enough, as the tail of a skewed column often is both. There must also be
a gap between the row and the bulk, or a much better fit without it.
"""

from typing import NamedTuple

import numpy as np

from jaxrank._base.order import NORMAL_MAD
from jaxrank._selection.winsorising import GROSS
from jaxrank.losses._huber import EFFICIENT_DELTA

LEAST_ROWS = 12  # with fewer, a robust scale is too uncertain to judge by
ROWS_PER_COLUMN = 3  # of the pilot, which takes the columns most related to y
MOST_COLUMNS = 200
CENTRAL = 0.8  # the mean size of ranks from -1 to 1, which is 0.5 for a usual row
FAR = 3.0  # robust scales of a column
CONTRADICTED = 3.5  # scales of the pilot's residuals
MOST_SUSPECTS = 0.3  # of the rows, beside those with a gross cell
BISQUARE = 3.5  # scales, at which the bounded loss levels off
GAIN = 1.2  # the factor by which that loss must fall, if there is no gap
MOSTLY = 0.75  # of the rows
LEAST_GROUP = 3  # far rows that a column marks; fewer may be a wrong cell in a rare level
PILOT_STEPS = 30
SETTLED = 0.01  # scales
EXACT = 1e-5  # of the spread of y: smaller residuals may be rounding


class Gap(NamedTuple):
    """What parts a few large sizes, in robust scales, from the others."""

    least: float  # of those beyond it
    ratio: float  # of the sizes on either side
    odds: float  # against it, in a tail as heavy as Cauchy's


CELL_GAP = Gap(least=GROSS, ratio=2, odds=10)
RESIDUAL_GAP = Gap(least=CONTRADICTED, ratio=1.5, odds=150)


class Screening(NamedTuple):
    set_aside: np.ndarray  # for each row
    evidence: np.ndarray  # for each of those rows, the column that gave it away, or -1 for y


class Pilot(NamedTuple):
    residuals: np.ndarray  # of all rows
    slopes: np.ndarray
    scale: float  # that those of new rows would have


def screen(X: np.ndarray, y: np.ndarray, counts: np.ndarray) -> Screening:
    """The rows to set aside. Each stands for `counts` rows."""
    if counts.sum() < LEAST_ROWS or np.ptp(y) == 0:
        return Screening(np.zeros(len(y), bool), np.zeros(0, int))
    columns, unexplained = _choose_columns(X, y, counts)
    Z = np.column_stack([_standardised(X[:, j], counts) for j in columns])
    distances = np.abs(Z)
    farthest = distances.max(axis=1)

    gross_cells = np.sum([_beyond(CELL_GAP, cells, counts) for cells in distances.T], axis=0)
    gross = gross_cells > 0
    if counts @ ~gross < max(LEAST_ROWS, 2 * len(columns)):  # too few are left to contradict them
        gross[:] = False
    limit = np.quantile(farthest, 1 - MOST_SUSPECTS, weights=counts * ~gross, method="inverted_cdf")
    far = gross | (farthest > max(FAR, limit))
    far &= ~_have_own_column(far, Z, counts)

    pilot = _fit_pilot(Z, y, counts * ~far)
    sizes = np.abs(pilot.residuals) / pilot.scale
    # Two gross cells may cancel by chance, so a good prediction does not clear them.
    contradicted = far & ((sizes > CONTRADICTED) | (gross & (gross_cells > 1)))
    wild = _beyond(RESIDUAL_GAP, sizes, counts)
    wild |= ~far & (sizes > GROSS)
    wild &= far | ~unexplained
    if 3 * counts @ wild > counts.sum():  # so many are a part of the model, unless absurdly far
        wild &= sizes > GROSS**2

    wrong = wild | (gross & contradicted)
    doubtful = contradicted & ~wrong
    # A relation that bends is missed in a column's tail, but y still moves the way it predicts.
    predicted = np.where(distances > FAR, Z, 0) @ pilot.slopes
    follows = np.sign(pilot.residuals + predicted) == np.sign(predicted)
    is_tail = counts @ (doubtful & follows) >= MOSTLY * (counts @ doubtful)
    if not is_tail and _fits_better_without(doubtful, Z, y, counts * ~wrong):
        wrong |= doubtful
    evidence = np.where(far & contradicted, columns[distances.argmax(axis=1)], -1)
    return Screening(wrong, evidence[wrong])


def _median(values: np.ndarray, counts: np.ndarray) -> float:
    """As `np.median` of the repeated values."""
    order = np.argsort(values)
    below = np.cumsum(counts[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())


def spread(values: np.ndarray, counts: np.ndarray) -> float:
    """The robust scale of the values that are off their median, or one if none is."""
    sizes = np.abs(values - _median(values, counts))
    counts = counts * (sizes > 0)
    return _median(sizes, counts) / NORMAL_MAD if counts.any() else 1.0


def _standardised(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        scaled = (values - _median(values, counts)) / spread(values, counts)
    return np.clip(scaled, -1e100, 1e100)  # whose squares are finite


def _choose_columns(X: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pilot's columns, by rank correlation; and the rows that the others may set apart."""
    most = int(np.clip(counts.sum() // ROWS_PER_COLUMN, 1, MOST_COLUMNS))
    if X.shape[1] <= most:
        return np.arange(X.shape[1]), np.zeros(len(y), bool)
    ranks, ties = _ranks_and_ties(np.vstack([X.T, y]), counts)
    # Rows that are extreme in every column would pick the columns that suit them.
    counts = counts * (np.abs(ranks[:-1]).mean(axis=0) <= CENTRAL)
    ranks -= (ranks @ counts / counts.sum())[:, None]
    lengths = np.sqrt(ranks[:-1] ** 2 @ counts)
    relations = np.abs(ranks[:-1] @ (counts * ranks[-1])) / np.maximum(lengths, EXACT)
    order = np.argsort(-relations.round(9), kind="stable")
    left_out = ties[order[most:]].round(9)
    is_rare = (left_out <= MOSTLY) & (left_out.max(axis=1, keepdims=True) > MOSTLY)
    return order[:most], is_rare.any(axis=0)


def _ranks_and_ties(table: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis: each value's mid-rank from -1 to 1, and the share that equals it."""
    order = np.argsort(table)
    rises = np.diff(np.take_along_axis(table, order, axis=1)) > 0
    totals = np.cumsum(counts[order], axis=1)[:, :-1] / counts.sum()
    below = np.pad(np.where(rises, totals, 0), ((0, 0), (1, 0)))
    above = np.pad(np.where(rises, 1 - totals, 0), ((0, 0), (0, 1)))
    np.put_along_axis(below, order, np.maximum.accumulate(below, axis=1), axis=1)
    np.put_along_axis(above, order[:, ::-1], np.maximum.accumulate(above[:, ::-1], axis=1), axis=1)
    return below - above, 1 - below - above


def _beyond(gap: Gap, sizes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The largest minority that such a gap parts from the other sizes.

    In a Cauchy tail, the k-th largest is over r times the next with probability `r**-k` (Renyi).
    """
    order = np.argsort(-sizes)
    falling, k = sizes[order], np.cumsum(counts[order])[:-1]
    ratios = np.maximum(falling[:-1] / np.maximum(falling[1:], 1), 1)
    parted = (ratios > gap.ratio) & (k * np.log(ratios) > np.log(gap.odds))
    parted &= (falling[:-1] > gap.least) & (2 * k < counts.sum())
    return sizes >= falling[:-1].min(initial=np.inf, where=parted)


def _have_own_column(far: np.ndarray, Z: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Groups of far rows that a column marks, as a level does. The others cannot predict them."""
    near = Z[~far]
    marked = (np.ptp(near, axis=0) == 0) & (near[0] != Z)
    return marked[:, counts @ marked >= LEAST_GROUP].any(axis=1)


def _resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """The usual step to the next value. On a rating, a miss by one such step is never wild."""
    distinct, places = np.unique(values, return_inverse=True)
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return _median(np.minimum(steps[:-1], steps[1:])[places], counts)


def _fit_pilot(Z: np.ndarray, y: np.ndarray, counts: np.ndarray) -> Pilot:
    """Huber's regression, by reweighted least squares from the median."""
    unit, used = spread(y, counts), counts > 0
    with np.errstate(over="ignore"):
        response = np.clip((y - _median(y, counts)) / unit, -1e100, 1e100)
    design = np.column_stack([np.ones(len(y)), Z])
    lengths = np.maximum(np.abs(design[used]).max(axis=0), 1)
    design /= lengths
    # Where most of y is one value, those rows are fitted almost exactly, and tell no scale.
    telling = counts * (response != 0) if np.any(response[used]) else counts
    least_scale = max(_resolution(response, counts) / 2, EXACT)

    def scale_of(residuals: np.ndarray) -> float:
        return max(_median(np.abs(residuals), telling) / NORMAL_MAD, least_scale)

    fitted = np.zeros(len(y))
    for _ in range(PILOT_STEPS):
        scale = scale_of(response - fitted)
        sizes = np.abs(response - fitted) / scale
        weighted = design.T * (counts / np.maximum(sizes, EFFICIENT_DELTA))
        coef, _, rank, _ = np.linalg.lstsq(weighted @ design, weighted @ response)
        last, fitted = fitted, design @ coef
        if np.abs(fitted - last)[used].max() < SETTLED * scale:
            break
    # Fitting shrinks the residuals of these rows by as much as it swells those of others.
    inflation = counts.sum() / max(counts.sum() - rank, 1)
    residuals = response - fitted
    slopes = coef[1:] / lengths[1:]
    return Pilot(unit * residuals, unit * slopes, unit * inflation * scale_of(residuals))


def _fits_better_without(
    rows: np.ndarray, Z: np.ndarray, y: np.ndarray, counts: np.ndarray
) -> bool:
    """By a bounded loss over all rows, these too, in which Mallows's weights discount the far."""
    with_them, without = _fit_pilot(Z, y, counts), _fit_pilot(Z, y, counts * ~rows)
    remoteness = np.abs(Z).mean(axis=1)
    usual = 2 * _median(remoteness, counts)
    weights = counts * (usual / np.maximum(remoteness, usual)) ** 2 if usual else counts

    def bisquare(pilot: Pilot) -> float:
        sizes = np.minimum(np.abs(pilot.residuals) / (BISQUARE * without.scale), 1)
        return weights @ (1 - (1 - sizes**2) ** 3)

    return bisquare(with_them) > GAIN * bisquare(without)
