"""The default estimator beside its rivals, on public data and on the papers' sparse designs.

Usage: python benchmarks/accuracy.py {tall, wide, deep, simulated} [--reserved] [--folder PATH]
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from datasets import tall, wide
from harness import MissingPeer, clock, make_data, markdown, require, true_coef
from sklearn.linear_model import HuberRegressor, LassoCV, lasso_path
from sklearn.model_selection import GridSearchCV, RepeatedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Quantile, Rank
from jaxrank.penalties import L1, SCAD

NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
}
CORRUPTED = 0.1  # of the training responses, each moved up or down by ten standard deviations


def timed_error(model, X, y, seen, train, test):
    began = time.perf_counter()
    model.fit(X.iloc[train], seen)
    seconds = time.perf_counter() - began
    return np.abs(y[test] - model.predict(X.iloc[test])).mean(), seconds


def held_out(loss, frame, y, repeats):
    """Our error over LassoCV's with clean and corrupted training rows, and both sides' seconds."""
    coded, rng = pd.get_dummies(frame, drop_first=True).astype(float), np.random.default_rng(0)
    models = (RobustRegressor(loss), frame), (make_pipeline(StandardScaler(), LassoCV()), coded)
    found = []
    for train, test in RepeatedKFold(n_splits=5, n_repeats=repeats, random_state=0).split(y):
        hit = rng.permutation(len(train)) < CORRUPTED * len(train)
        moves = hit * rng.choice([-10, 10], len(train)) * y.std()
        responses = y[train], y[train] + moves
        found.append(
            [[timed_error(*at, y, seen, train, test) for at in models] for seen in responses]
        )
    errors, seconds = np.moveaxis(found, -1, 0)
    errors = errors.sum(axis=0)
    return [*errors[:, 0] / errors[:, 1], *np.median(seconds[:, 0], axis=0)]


def real(loss, sets, repeats):
    print(f"Mean absolute error over standardised LassoCV's, in {repeats} x 5 folds\n")
    print(markdown(["Data", "Clean", "Corrupted", "Our seconds", "LassoCV's"], []))
    found = []
    for name, (frame, y) in sets.items():
        found.append(held_out(loss, frame, y, repeats))
        cells = " | ".join(f"{at:.3f}" for at in found[-1])
        print("| {}, {} x {} |".format(name, *frame.shape), cells, "|", flush=True)
    means = np.exp(np.log(found).mean(axis=0))
    print("| Geometric mean |", " | ".join(f"{at:.3f}" for at in means), "|\n")


def deep_paths(sets):
    rows = []
    for name, (frame, y) in sets.items():
        X, y = StandardScaler().fit_transform(frame), (y - y.mean()) / y.std()
        path, _, ours = clock(partial(jaxrank.fit_path, X, y, Rank(), L1(), min_ratio=1e-3), 2)
        theirs = clock(partial(lasso_path, X, y, alphas=50), 2)[2]
        rows.append([name, f"{path.converged.mean():.0%}", f"{ours:.2f}", f"{ours / theirs:.1f}"])
    print("Rank lasso paths of 50 lams, down to 0.001\n")
    print(markdown(["Data", "Converged", "Seconds", "Over `lasso_path`'s"], rows), "\n")
    fit_path = partial(jaxrank.fit_path, *make_data(150, 300), Rank(), min_ratio=0.1)
    scad, lasso = (clock(partial(fit_path, penalty), 2)[2] for penalty in (SCAD(), L1()))
    print(f"SCAD to 0.1 at 150 x 300: {scad:.2f} s, or {scad / lasso:.1f} lasso paths")


def mcp_by_cv(X, y):
    require("skglm")
    from skglm import MCPRegression

    alphas = np.abs((y - y.mean()) @ X).max() / len(y) * np.geomspace(1, 0.02, 12)
    search = GridSearchCV(MCPRegression(), {"alpha": alphas}, scoring="neg_mean_squared_error")
    return search.fit(X, y).best_estimator_


RIVALS = {
    "LassoCV()": lambda X, y: LassoCV().fit(X, y),
    "HuberRegressor()": lambda X, y: HuberRegressor().fit(X, y),
    "skglm MCP, 5-fold CV": mcp_by_cv,
}


def cell(rival, p, noise, replicates):
    try:
        coefs = np.array(
            [rival(*make_data(100, p, seed, noise)).coef_ for seed in range(replicates)]
        )
    except MissingPeer as reason:
        return f"skipped: {reason}"
    error = np.median(np.sum((coefs - true_coef(p)) ** 2, axis=1))
    return f"{error:.3f}, {np.mean(np.all((coefs != 0) == (true_coef(p) != 0), axis=1)):.0%}"


def support(loss, coef, n, replicates):
    """How often the support is right, with independent columns and normal errors."""
    hits = 0
    for seed in range(replicates):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(n, len(coef)))
        found = RobustRegressor(loss).fit(X, X @ coef + rng.normal(size=n)).coef_
        hits += np.all((found != 0) == (coef != 0))
    return f"{hits / replicates:.0%}"


def simulated(loss, replicates, only):
    rivals = {"RobustRegressor()": lambda X, y: RobustRegressor(loss).fit(X, y)}
    rivals |= {} if only else RIVALS
    rows = [
        [f"100 x {p}, {name}", *(cell(rival, p, noise, replicates) for rival in rivals.values())]
        for p in (8, 400)
        for name, noise in NOISES.items()
    ]
    print(f"Median squared error of the slopes, and exact support, over {replicates} replicates\n")
    print(markdown(["Design", *rivals], rows), "\n")
    print("Empty on pure noise, 100 x 8:", support(loss, np.zeros(8), 100, 4 * replicates))
    for tau in (0.05, 0.95, 0.99):
        share = support(Quantile(tau), np.pad([2, 1], (0, 8)), 1000, 2 * replicates)
        print(f"Exact support at tau = {tau}, 1,000 x 10:", share)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn often on Cauchy errors
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["tall", "wide", "deep", "simulated"])
    parser.add_argument("--reserved", action="store_true", help="the sets that tuned nothing")
    parser.add_argument("--folder", help="of more wide sets, as .npz files of X and y")
    parser.add_argument("--only", nargs="+", help="some sets; or `ours`, in a simulation")
    parser.add_argument("--loss", default="auto")
    parser.add_argument("--replicates", type=int, default=50)
    given = parser.parse_args()
    if given.part == "simulated":
        simulated(given.loss, given.replicates, given.only)
    else:
        is_tall = given.part == "tall"
        sets = tall(given.reserved) if is_tall else wide(given.folder, given.reserved)
        sets = {name: sets[name] for name in given.only or sets}
        if given.part == "deep":
            deep_paths(sets)
        else:
            real(given.loss, sets, 3 if is_tall else 1)
