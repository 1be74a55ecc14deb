"""`loss="auto"`: which rows it fits, and whether the rank loss can bear their ties."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrank._fitting.results import Specification
from jaxrank._input.factors import Levels
from jaxrank._numerics.data import Data
from jaxrank._numerics.sparse import stays_sparse
from jaxrank._selection.search import TUNING_FREE, Rule
from jaxrank.estimators._pilot import spread
from jaxrank.estimators._screening import screen
from jaxrank.losses import Huber
from jaxrank.solvers._interface import complete

# The rank estimate is a median of pairwise slopes, which ties hold at zero. On real ratings and
# counts, Huber's loss predicts as well or better from this share of tied pairs.
TIED_PAIRS = 0.15
DELTA = 2.0  # spreads of the responses that are off the median, so that few of them are clipped


class SetAside(NamedTuple):
    rows: np.ndarray | None = None  # a mark for each of the user's, if they were screened
    # Each column's name, or None for y, with how many rows it gave away.
    evidence: tuple[tuple[str | None, int], ...] = ()


def set_aside(
    data: Data, levels: Levels, kept: np.ndarray, names: Sequence[str] | None
) -> SetAside:
    """`data` holds the `kept` rows, with each factor as the places of its levels."""
    rows = np.zeros_like(kept)
    if stays_sparse(data.X):  # whose every row has rare values, which a pilot cannot fit
        return SetAside(rows)
    # Every level gets a dummy, so that the verdict does not depend on which is the reference.
    blocks = [
        x[:, None] == np.arange(len(levels[place])) if place in levels else x[:, None]
        for place, x in enumerate(data.X.T)
    ]
    names = names or [f"x{place}" for place in range(len(blocks))]
    sources = [name for name, block in zip(names, blocks, strict=True) for _ in block.T]
    found = screen(np.hstack(blocks, dtype=float), data.y, data.counts)
    evidence = Counter(None if j < 0 else sources[j] for j in found.evidence)
    rows[kept] = found.set_aside
    return SetAside(rows, tuple(evidence.most_common()))


def loss_for_ties(data: Data, spec: Specification, rule: Rule) -> Huber | None:
    """Huber's loss if much of `y` is tied, unless the rule or the solver needs the rank loss."""
    totals = np.bincount(np.unique(data.y, return_inverse=True)[1], data.counts)
    n = totals.sum()
    if np.count_nonzero(totals) < 2 or totals @ (totals - 1) < TIED_PAIRS * n * (n - 1):
        return None
    loss = Huber(DELTA * spread(data.y, data.counts))
    solver = complete(spec.solver, loss)[0]
    return None if rule == TUNING_FREE or solver._needs not in loss.traits else loss
