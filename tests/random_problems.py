"""Small, nasty problems, padded with zero weights and excluded columns to one compiled shape."""

from typing import NamedTuple

import numpy as np

ROWS, COLUMNS = 24, 6


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    l1: np.ndarray

    def unpadded(self):
        rows, columns = self.weights > 0, np.isfinite(self.l1)
        return Case(self.X[rows][:, columns], self.y[rows], self.weights[rows], self.l1[columns])


def random_case(seed):
    """Ties, duplicate rows and columns, scales from 1e-9 to 1e9, and weights, at random."""
    rng = np.random.default_rng(seed)
    chance = lambda probability: rng.random() < probability
    n, p = rng.integers(2, ROWS + 1), rng.integers(1, COLUMNS + 1)
    X = rng.standard_t(4, (ROWS, COLUMNS))
    if chance(0.4):
        X = np.where(rng.random(COLUMNS) < 0.7, np.round(X), X)
    if chance(0.2):
        X[:, rng.integers(p)] = X[:, 0]
    if chance(0.1):
        X[:, rng.integers(p)] = 3.0
    y = X[:, :p] @ rng.integers(-2, 3, p) + rng.choice([0, 0.1, 1, 1, 1]) * rng.standard_t(2, ROWS)
    if chance(0.4):
        y = np.clip(np.round(y), -2, 2)
    if chance(0.3):
        rows = rng.integers(n, size=ROWS)
        X, y = X[rows], y[rows]
    weights = [np.ones(ROWS), rng.integers(1, 4, ROWS), rng.exponential(size=ROWS)][rng.integers(3)]
    scales = 10.0 ** rng.integers(-9, 10, COLUMNS + 1) if chance(0.5) else np.ones(COLUMNS + 1)
    l1 = rng.choice([0, 1e-3, 0.03, 0.1, 0.5]) * rng.choice([0, 1, 1, 1, 2], COLUMNS) * scales[1:]
    return Case(
        X * scales[1:],
        y * scales[0],
        weights * (np.arange(ROWS) < n) * 1.0,
        np.where(np.arange(COLUMNS) < p, l1, np.inf),
    )
