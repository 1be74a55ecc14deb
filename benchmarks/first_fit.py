"""The CPU time of a new process's first call, beside skglm's and that of another checkout.

Usage: python benchmarks/first_fit.py [--against CHECKOUT] [--cache] [NAME ...]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import datasets
from harness import clock, make_data
from sklearn.model_selection import cross_val_score

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Rank
from jaxrank.penalties import SCAD


def default(X, y):
    return RobustRegressor().fit(X, y).coef_


def path_and_select(X, y):
    return jaxrank.select(jaxrank.fit_path(X, y, Rank(), SCAD()), X, y, "auto").coef


def skglm_fit(X, y):
    from skglm import MCPRegression

    return MCPRegression(0.1).fit(X, y).coef_


# A title, a call, its data, and the size of a table whose folds train on as many rows or one more.
CASES = {
    "skglm": ("skglm's `MCPRegression`, 400 x 13", skglm_fit, partial(make_data, 400, 13), 0),
    "tall": ("The default, 400 x 13", default, partial(make_data, 400, 13), 501),
    "frame": ("The default, Carseats", default, partial(datasets.table, *datasets.FRAMES[2]), 0),
    "wide": ("The default, 70 x 600", default, partial(make_data, 70, 600), 88),
    "path": ("Path and `select`, 150 x 12", path_and_select, partial(make_data, 150, 12), 0),
    "wide-path": ("Path and `select`, 90 x 500", path_and_select, partial(make_data, 90, 500), 0),
}


def cpu_seconds(function):
    began = time.process_time()
    function()
    return time.process_time() - began


def measure(name, with_folds):
    """In this process, which has compiled nothing yet."""
    warnings.simplefilter("ignore")
    _, function, data, rows = CASES[name]
    if function is skglm_fit:
        __import__("skglm")  # as imports are not timed
    X, y = data()
    call = partial(function, X, y)
    found = {"cold": cpu_seconds(call), "warm": clock(call, most=5)[2]}
    if rows and with_folds:
        folds = partial(cross_val_score, RobustRegressor(), *make_data(rows, X.shape[1], seed=1))
        further = cpu_seconds(folds) - cpu_seconds(folds)
        found["folds"] = 1 + further / (found["cold"] - cpu_seconds(call))
    print(json.dumps(found))


def launch(name, *options, **variables):
    variables.setdefault("JAXRANK_CACHE_DIR", "off")
    command = [sys.executable, __file__, "--child", *options, name]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"some of: {' '.join(CASES)}")
    parser.add_argument("--against", help="a folder that holds another version of jaxrank")
    parser.add_argument("--cache", action="store_true", help="time a second process instead")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--folds", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    for name in given.names or CASES:
        if given.child:
            return measure(name, given.folds)
        if given.cache:
            with tempfile.TemporaryDirectory() as folder:
                first, second = (launch(name, JAXRANK_CACHE_DIR=folder)["cold"] for _ in range(2))
            print(f"| {CASES[name][0]} | first {first:.1f} s | second {second:.1f} s |", flush=True)
            continue
        ours = launch(name, "--folds")
        cells = [CASES[name][0], f"first {ours['cold']:.1f} s", f"warm {ours['warm']:.3g} s"]
        cells += [f"compiling in folds {ours['folds']:.2f}"] if "folds" in ours else []
        if given.against and name != "skglm":
            paths = os.pathsep.join([given.against, os.environ.get("PYTHONPATH", "")])
            theirs = launch(name, PYTHONPATH=paths)
            cells += [f"{at} over theirs {ours[at] / theirs[at]:.2f}" for at in theirs]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
