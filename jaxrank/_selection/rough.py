"""The criterion `auto` on rough fits, with exact ones only where it chooses."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxrank._base import progress
from jaxrank._base.data import Data
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.entry import report
from jaxrank._fitting.results import PER_LAM, Path, Status
from jaxrank._selection.auto import score_and_winsorise
from jaxrank._selection.choice import Choice, choose_lowest
from jaxrank._selection.fitter import NUM_LAMS, Effort, PathFitter

SLACK = 0.25  # about the error in a rough fit's score, which is on the scale of a chi-squared
FEW_SLOPES = 24  # which the smallest working set holds


class Scored(NamedTuple):
    path: Path
    scores: Numeric
    winsorised: Numeric  # the response that they judge by

    @classmethod
    def of(cls, path: Path, data: Data) -> "Scored":
        scores, winsorised = jax.device_get(score_and_winsorise(path, data.X, data.y))
        return cls(path, np.where(np.isnan(scores), np.inf, scores), winsorised)

    @property
    def leader(self) -> int:
        """The largest lam that may be the best."""
        return int(np.argmax(self.scores <= self.scores.min() + SLACK))


def rough_path(data: Data, fitter: PathFitter) -> Scored:
    """The last fits are by far the dearest, so it stops at twice the slopes of the best."""
    n = np.count_nonzero(data.sample_weight)
    most = max(FEW_SLOPES, n / math.log(n + 1) / 2)
    while True:
        with progress.bar("path", NUM_LAMS):
            path = jax.device_get(fitter.path(data, effort=Effort.ROUGH, most_slopes=most))
        if Status.INVALID_INPUT in path.status:
            report(path, data)
        found, sizes = Scored.of(path, data), np.count_nonzero(path._slopes, axis=1)
        cut_short = path.stopped_early and sizes[-1] > most and found.scores[-1] < np.inf
        if not cut_short or 2 * sizes[found.leader] <= sizes[-1]:
            return found
        most = 2 * max(sizes[found.leader], 0.75 * sizes[-1])


def refine(data: Data, fitter: PathFitter, found: Scored) -> Choice:
    """Solve exactly beside the best score, and wherever other columns may score better."""
    lams, exact = found.path.lams, np.zeros(NUM_LAMS, bool)
    places = np.minimum(np.arange(NUM_LAMS), np.argmax(lams == lams[-1]))
    best = found.leader
    while True:
        scores, slopes = found.scores, found.path._slopes
        chosen = np.abs(places - places[best]) <= 1  # as the end of a plateau is sharp
        supports = np.array([hash(columns.tobytes()) for columns in slopes != 0])
        untried = ~np.isin(supports, supports[exact | chosen])
        better = ~exact & (scores < scores[best] + np.where(untried, SLACK, -SLACK))
        chosen |= better & (places == places[np.argmin(np.where(better, scores, np.inf))])
        if not (wanted := np.flatnonzero(chosen & ~exact)).size:
            break
        solved = jax.device_get(fitter.path(data, lams[wanted], np.nan_to_num(slopes[best])))
        path = with_members(found.path, wanted, solved, np.arange(len(wanted)))
        found, exact = Scored.of(path, data), exact | chosen
        best = np.flatnonzero(exact)[np.argmin(found.scores[exact].round(8))]
    choice = choose_lowest(found.path, data.X, data.y, found.scores + SLACK * ~exact)
    report(choice.fit, data)

    def complete() -> tuple[Path, Numeric]:
        whole, known = jax.device_get(fitter.path(data, lams)), np.flatnonzero(exact)
        report(whole := with_members(whole, known, found.path, known), data)
        return whole, score_and_winsorise(whole, data.X, data.y)[0]

    return choice._replace(completion=complete)


def with_members(path: Path, places: np.ndarray, source: Path, among: np.ndarray) -> Path:
    """The path, with some fits of another at these places."""

    def put(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        old = old.copy()
        old[places] = new[among]
        return old

    mixed = {at: jax.tree.map(put, getattr(path, at), getattr(source, at)) for at in PER_LAM}
    return path._replace(**mixed)
