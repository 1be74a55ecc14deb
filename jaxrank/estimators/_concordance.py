"""Harrell's concordance index, which scores predictions of censored times."""

import numpy as np

from jaxrank._input.accepted import VectorLike
from jaxrank._input.arrays import read_vector
from jaxrank._input.data import read_data
from jaxrank.losses import Gehan

UNCENSORED = (
    "R squared takes censored times for observed ones, so call score(X, y, event=...); in a "
    "search, first call sklearn.set_config(enable_metadata_routing=True)"
)


def score_censored(
    predicted: np.ndarray, y: VectorLike, event: VectorLike | None, sample_weight: VectorLike | None
) -> float:
    y, weights = read_data(predicted[:, None], y, sample_weight)[1:3]
    event = Gehan(read_vector(event, "event", len(y))).event
    weights = np.ones(len(y)) if weights is None else weights
    return concordance(predicted, *map(np.asarray, (y, event, weights)))


def concordance(
    predicted: np.ndarray, times: np.ndarray, event: np.ndarray, weights: np.ndarray
) -> float:
    """Of the pairs whose order is known, the share predicted in that order; a tie counts a half.

    No pair is formed. Two different ranks of the predictions agree on their leading bits and then
    differ at one, where the lower has a zero. So the pairs in the right order are counted bit by
    bit, with one sort for each.
    """
    # At equal times, a censored row is known to have outlasted an event.
    places = 2 * np.unique(times, return_inverse=True)[1] + (event == 0)
    ranks = np.unique(predicted, return_inverse=True)[1]
    span = 2 * len(times)

    def pairs(labels: np.ndarray, early: np.ndarray | bool, late: np.ndarray | bool) -> float:
        """The weight of an `early` event paired with a `late` row of its label that outlasts it."""
        keys = labels * span + places
        order = np.argsort(keys)
        totals = np.append(0, np.cumsum((weights * late)[order]))
        low, high = np.searchsorted(keys[order], [keys + 1, (labels + 1) * span])
        return float((weights * event * early) @ (totals[high] - totals[low]))

    if not (known := pairs(0 * ranks, True, True)):
        raise ValueError("no row is known to outlast an event, so there is no concordance")
    right = 0.0
    for bit in range(int(ranks.max()).bit_length()):
        is_set = (ranks >> bit) & 1 == 1
        right += pairs(ranks >> (bit + 1), ~is_set, is_set)
    return (right + pairs(ranks, True, True) / 2) / known
