"""High-breakdown fits: their error with bad rows, and sparse LTS beside R's robustHD.

Usage: python benchmarks/breakdown.py [errors | race] [REPLICATES]
"""

import sys
import time
import warnings

import numpy as np
from harness import make_data, markdown, run_r, true_coef

import jaxrank
from jaxrank.estimators import RobustRegressor

N = 100


def shifted(X, y, rng):
    return X + 5, rng.normal(-20, 1, len(y))


def cluster(X, y, rng):
    return 2 + 0.1 * rng.normal(size=X.shape), rng.normal(-5, 0.1, len(y))


def responses(X, y, rng):
    return X, y + 15


DESIGNS = {
    "Clean": (shifted, 0),
    "10% moved by 5, y near -20": (shifted, 10),
    "20% moved by 5, y near -20": (shifted, 20),
    "20% in a tight cluster at 2, y near -5": (cluster, 20),
    "20% with y raised by 15": (responses, 20),
}


def spoilt(p, seed, spoil, count):
    X, y = make_data(N, p, seed, lambda rng, n: rng.normal(size=n))
    X[:count], y[:count] = spoil(X[:count], y[:count], np.random.default_rng([seed, 1]))
    return X, y


def median_error(loss, p, design, replicates):
    covariance = 0.5 ** np.abs(np.subtract.outer(*[np.arange(p)] * 2))
    fits = (
        RobustRegressor(loss, "scad").fit(*spoilt(p, seed, *design)) for seed in range(replicates)
    )
    misses = [fit.coef_ - true_coef(p) for fit in fits]
    return f"{np.median([miss @ covariance @ miss for miss in misses]):.3f}"


def errors(replicates=100):
    rows = []
    for name, design in DESIGNS.items():
        cells = [median_error(loss, 8, design, replicates) for loss in ("rank", "mm")]
        rank = "not run" if design[1] else median_error("rank", 400, design, replicates)
        rows.append([name, *cells, rank, median_error("mm", 400, design, replicates)])
        print(rows[-1], file=sys.stderr)
    print(f"Median model error over {replicates} replicates\n")
    print(markdown(["Rows", "Rank, p = 8", "MM, p = 8", "Rank, p = 400", "MM, p = 400"], rows))


def trimmed_objective(X, y, lam, coef, intercept):
    squares = np.sort((y - intercept - X @ coef) ** 2)[: int((N + 1) * 0.75)]
    return squares.mean() / 2 + lam * np.abs(coef).sum()


def duel(X, y, lams):
    """Our trimmed objective over robustHD's at each lam, and both sides' seconds."""
    began = time.perf_counter()
    fits = [jaxrank.methods.sparse_lts(X, y, lams=[lam], reweight=False) for lam in lams]
    ours = time.perf_counter() - began
    theirs, found = run_r("sparseLTS", X, y, lams, most=1)
    ratios = [
        trimmed_objective(X, y, lam, fit.coef, fit.intercept)
        / trimmed_objective(X, y, lam, np.array(coef), level)
        for lam, fit, (level, *coef) in zip(lams, fits, found.reshape(len(lams), -1), strict=True)
    ]
    return ratios, (ours, theirs)


def race(replicates=100):
    """Raw fits at ten lams. robustHD is slow at p = 400, so there each replicate takes one."""
    lams, rows = np.geomspace(1, 0.03, 10), []
    for p, stride in ((8, 1), (400, 10)):
        jaxrank.methods.sparse_lts(*spoilt(p, 0, shifted, 10), lams=[1.0], reweight=False)
        duels = (
            duel(*spoilt(p, seed, shifted, 10), lams[seed % stride :: stride])
            for seed in range(replicates)
        )
        ratios, times = map(np.array, zip(*duels, strict=True))
        shares = (f"{np.mean(ratios <= at):.0%}" for at in (1.01, 0.99))
        seconds = (f"{stride * side:.2f} s" for side in times.mean(axis=0))
        rows.append([f"{N} x {p}", f"{ratios.size:,}", *shares, *seconds])
    header = [
        "Design",
        "Fits",
        "Objective within 1%, or lower",
        "Over 1% lower",
        "Ours",
        "robustHD",
    ]
    print(markdown(header, rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    command, *replicates = sys.argv[1:] or ["errors"]
    {"errors": errors, "race": race}[command](*map(int, replicates))
