"""The quick robust fit by which `loss="auto"` judges rows. NumPy spares it any compiling."""

from typing import NamedTuple

import numpy as np

from jaxrank._numerics.order import NORMAL_MAD
from jaxrank.losses._huber import EFFICIENT_DELTA

ROWS_PER_COLUMN = 3
MOST_COLUMNS = 200
CENTRAL = 0.8  # the mean size of ranks from -1 to 1, which is 0.5 for a usual row
MOSTLY = 0.75  # of the rows
MOST_STEPS = 30
SETTLED = 0.01  # scales
EXACT = 1e-5  # of the spread of y: smaller residuals may be rounding


class Pilot(NamedTuple):
    residuals: np.ndarray  # of all rows
    coef: np.ndarray
    scale: float  # of the errors
    leverages: np.ndarray  # the variance of each row's fitted value, in squared scales


def median(values: np.ndarray, counts: np.ndarray) -> float:
    """As `np.median` of the repeated values."""
    order = np.argsort(values)
    below = np.cumsum(counts[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]
    return float(values[order[middle]].mean())


def quantile(values: np.ndarray, counts: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share, weights=counts, method="inverted_cdf"))


def spread(values: np.ndarray, counts: np.ndarray) -> float:
    """The robust scale of the values that are off their median, or one if none is."""
    sizes = np.abs(values - median(values, counts))
    counts = counts * (sizes > 0)
    return median(sizes, counts) / NORMAL_MAD if counts.any() else 1.0


def standardised(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        scaled = (values - median(values, counts)) / spread(values, counts)
    return np.clip(scaled, -1e100, 1e100)  # whose squares are finite


def choose_columns(X: np.ndarray, y: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pilot's columns, by rank correlation; and the rows that the others may set apart."""
    if X.shape[1] <= min(counts.sum() // ROWS_PER_COLUMN, MOST_COLUMNS):
        return np.arange(X.shape[1]), np.zeros(len(y), bool)
    table = np.column_stack([X, y])
    distinct = len({row.tobytes() for row in table})  # a copy of a row checks no further column
    most = int(np.clip(distinct // ROWS_PER_COLUMN, 1, MOST_COLUMNS))
    ranks, ties = _ranks_and_ties(table.T, counts)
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


def _resolution(values: np.ndarray, counts: np.ndarray) -> float:
    """The usual step to the next value. On a rating, a miss by one such step is never outlying."""
    distinct, places = np.unique(values, return_inverse=True)
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return median(np.minimum(steps[:-1], steps[1:])[places], counts)


def fit_pilot(Z: np.ndarray, y: np.ndarray, counts: np.ndarray) -> Pilot:
    """Huber's regression, by reweighted least squares from the median."""
    unit = spread(y, counts)
    used = counts > 0
    with np.errstate(over="ignore"):
        response = np.clip((y - median(y, counts)) / unit, -1e100, 1e100)
    design = np.column_stack([np.ones(len(y)), Z])
    lengths = np.maximum(np.abs(design[used]).max(axis=0), 1)
    design /= lengths
    inverse = np.linalg.pinv((design.T * counts) @ design, hermitian=True)
    leverages = np.abs(np.sum(design @ inverse * design, axis=1))

    # A fit of rank p can pass through p rows, so the scale is the median of the other n - p.
    rank = round(counts @ leverages)
    middle = min((1 + rank / counts.sum()) / 2, 1)
    # Where most of y is one value, those rows too are fitted almost exactly, and tell no scale.
    telling = counts * (response != 0) if np.any(response[used]) else counts
    least_scale = max(_resolution(response, counts) / 2, EXACT)

    def scale_of(residuals: np.ndarray) -> float:
        return max(quantile(np.abs(residuals), telling, middle) / NORMAL_MAD, least_scale)

    fitted = np.zeros(len(y))
    for _ in range(MOST_STEPS):
        scale = scale_of(response - fitted)
        sizes = np.abs(response - fitted) / scale
        weighted = design.T * (counts / np.maximum(sizes, EFFICIENT_DELTA))
        coef = np.linalg.lstsq(weighted @ design, weighted @ response)[0]
        last = fitted
        fitted = design @ coef
        if np.abs(fitted - last)[used].max() < SETTLED * scale:
            break
    residuals = response - fitted
    return Pilot(
        unit * residuals, unit * (coef[1:] / lengths[1:]), unit * scale_of(residuals), leverages
    )
