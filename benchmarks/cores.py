"""Long work on all of this machine's cores, beside the same on one thread.

Usage: python benchmarks/cores.py
"""

import os
from functools import partial
from unittest.mock import patch

from harness import clock, make_data, markdown

import jaxrank
from jaxrank import methods
from jaxrank.losses import Rank
from jaxrank.penalties import L1, SCAD
from jaxrank.simulation import Design, metrics, run_study


def study():
    return lambda: run_study(Design(100), [methods.rank_scad], [metrics.mse], 500).values


def bootstrap():
    X, y = make_data(2000, 20)
    return partial(jaxrank.bootstrap, jaxrank.fit(X, y, Rank(), SCAD(0.1)), X, y)


def cross_validation(folds):
    X, y = make_data(200, 400)
    path = jaxrank.fit_path(X, y, Rank(), L1(), min_ratio=0.1)
    return partial(jaxrank.cross_validate, path, X, y, folds=folds)


def debias():
    X, y = make_data(200, 600)
    return partial(jaxrank.debias, jaxrank.fit(X, y, Rank(), SCAD(0.2)), X, y)


WORK = {
    "A study of 500 replicates of `rank_scad`, 100 x 8": study,
    "500 bootstrap draws of Rank-SCAD, 2,000 x 20": bootstrap,
    "Five folds of a rank lasso path, 200 x 400": partial(cross_validation, 5),
    "Ten folds of it": partial(cross_validation, 10),
    "`debias` for all columns, 200 x 600": debias,
}

if __name__ == "__main__":
    print(markdown(["Work", "One thread", "All", "Times faster"], []))
    for title, prepare in WORK.items():
        work = prepare()
        with patch.dict(os.environ, OMP_NUM_THREADS="1"):
            alone = clock(work, 3)[2]
        together = clock(work, 3)[2]
        print(
            f"| {title} | {alone:.2f} s | {together:.2f} s | {alone / together:.2f} |", flush=True
        )
