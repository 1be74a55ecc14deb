"""Large real tables: the default estimator beside `LassoCV`, and whole default paths.

Usage: python benchmarks/large.py default|paths [--reserved] [NAME ...]
"""

import argparse
import time
import warnings

import datasets
import jax
import pandas as pd
from harness import clock, markdown
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import scale

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LAD, Rank
from jaxrank.penalties import L1, SCAD

HEADINGS = {
    "default": ["Loss", "Converged", "Warm", "Over `LassoCV`'s", "First call's extra CPU time"],
    "paths": ["Rank lasso", "Rank-SCAD", "LAD lasso", "LAD-SCAD"],
}


def default(frame, X, y):
    times = []
    for _ in range(2):
        began = time.perf_counter(), time.process_time()
        model = RobustRegressor().fit(frame, y)
        times.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    (_, cold_cpu), (warm, warm_cpu) = times
    ratio = warm / clock(lambda: LassoCV().fit(X, y).coef_, most=3)[2]
    cells = f"{warm:.3g} s", f"{ratio:.0f}", f"{cold_cpu - warm_cpu:.0f} s"
    return model.loss_, str(model.converged_), *cells


def paths(_, X, y):
    """Each path once, with its compiling, and how many of its 50 fits converged."""
    for loss in (Rank(), LAD()):
        for penalty in (L1(), SCAD()):
            began = time.perf_counter()
            path = jax.block_until_ready(jaxrank.fit_path(X, y / y.std(), loss, penalty))
            yield f"{path.converged.sum()}, {time.perf_counter() - began:.0f} s"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=HEADINGS)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--reserved", action="store_true", help="the sets that tuned nothing")
    given = parser.parse_intermixed_args()
    jaxrank.use_cache(False)
    warnings.simplefilter("ignore")
    sets = datasets.large(given.reserved)
    print(markdown(["Table", "Rows x dummies", *HEADINGS[given.kind]], []))
    for name in given.names or sets:
        frame, y = sets[name]
        X = scale(pd.get_dummies(frame, drop_first=True).to_numpy(float))
        cells = {"default": default, "paths": paths}[given.kind](frame, X, y)
        print("| {} | {:,} x {} |".format(name, *X.shape), " | ".join(cells), "|", flush=True)
