"""Held-out error after training on spoilt rows, and R squared on tied responses.

Usage: python benchmarks/dirty.py {frames, wide, tied} [--fit NAME] [--reserved] [--folder PATH]
       [--save FILE] [--against FILE]

To compare two fits, run one with `--save`, and the other with `--against` that file.
"""

import argparse
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from datasets import dirty, tied, wide
from sklearn.linear_model import LassoCV
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxrank.estimators import RobustRegressor

KINDS = "clean", "nines", "-999", "times 100", "rows", "wild y"
FOLDS = KFold(5, shuffle=True, random_state=0)
LMROB = """
rows <- read.csv(commandArgs(TRUE)[1]); train <- !is.na(rows$y); set.seed(0)
fit <- robustbase::lmrob(y ~ ., rows[train, ], setting = "KS2014")
cat(suppressWarnings(predict(fit, rows[!train, ])))
"""


def spoil(frame, y, kind, rng):
    """Wrong cells are 2 to 5% of the two columns that matter most. Wrong rows are a tenth."""
    numbers = list(frame.select_dtypes("number"))
    numeric = [name for name in numbers if frame[name].nunique() > 10] or numbers
    frame, y = frame.astype(dict.fromkeys(numeric, float)).reset_index(drop=True), y.copy()
    relations = frame[numeric].rank().corrwith(pd.Series(y).rank())
    strongest = relations.abs().nlargest(2).index

    def some(share):
        return rng.choice(len(y), max(1, round(share * len(y))), replace=False)

    for name in strongest:
        rows = some(rng.uniform(0.02, 0.05))
        if kind == "nines":
            frame.loc[rows, name] = 10 ** np.ceil(np.log10(frame[name].abs().max()) + 1) - 1
        elif kind == "-999":
            frame.loc[rows, name] = -999
        elif kind == "times 100":
            frame.loc[rows, name] *= 100
    rows = some(0.1)
    if kind == "rows":
        frame.loc[rows, numeric] += 6 * frame[numeric].std()
        against = -np.sign(relations[strongest[0]])
        y[rows] = np.median(y) + 3 * against * y.std() + 0.3 * (y[rows] - y.mean())
    elif kind == "wild y":
        y[rows] += rng.choice([-10, 10], len(rows)) * y.std()
    return frame, y


def coded(train, test):
    both = pd.get_dummies(pd.concat([train, test]), drop_first=True).to_numpy(float)
    return both[: len(train)], both[len(train) :]


def lmrob(train, y, test):
    rows = pd.DataFrame(np.vstack(coded(train, test))).assign(y=pd.Series(y))
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(file := Path(folder) / "rows.csv", index=False)
        done = subprocess.run(["Rscript", "-e", LMROB, file], capture_output=True, text=True)
    return np.nan if done.returncode else np.array(done.stdout.split(), float)


def lasso_cv(train, y, test):
    train, test = coded(train, test)
    return make_pipeline(StandardScaler(), LassoCV()).fit(train, y).predict(test)


FITS = {
    "default": lambda train, y, test: RobustRegressor().fit(train, y).predict(test),
    "rank": lambda train, y, test: RobustRegressor("rank").fit(train, y).predict(test),
    "mm": lambda train, y, test: RobustRegressor("mm").fit(train, y).predict(test),
    "lmrob": lmrob,
}


def held_out(fit, frame, y, kind="clean"):
    """Each row's prediction, from the other folds' rows once they are spoilt."""
    rng, predicted = np.random.default_rng(1), np.empty(len(y))
    for train, test in FOLDS.split(y):
        predicted[test] = fit(*spoil(frame.iloc[train], y[train], kind, rng), frame.iloc[test])
    return predicted


def errors(fit, frame, y):
    return {kind: np.abs(y - held_out(fit, frame, y, kind)).mean() for kind in KINDS}


def r_squared(fit, frame, y):
    ours, theirs = (r2_score(y, held_out(each, frame, y)) for each in (fit, lasso_cv))
    return {"R squared": ours, "LassoCV's": theirs, "share": ours / theirs}


def ratios(found, other):
    """Spoilt over the same fit's clean; but clean and wild `y` over the other run's, if given."""
    table = found.div(found["clean"], axis=0)
    if other is not None:
        table[["clean", "wild y"]] = (found / other)[["clean", "wild y"]]
    summary = {"Geometric mean": np.exp(np.log(table).mean()), "Worst": table.max()}
    return pd.concat([table, pd.DataFrame(summary).T])


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # of levels that a fold lacks
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["frames", "wide", "tied"])
    parser.add_argument("--fit", choices=FITS, default="default")
    parser.add_argument("--reserved", action="store_true", help="the sets that tuned nothing")
    parser.add_argument("--folder", help="of more wide sets, as .npz files of X and y")
    parser.add_argument("--save", help="a file for the errors")
    parser.add_argument("--against", help="such a file, from another fit")
    given = parser.parse_args()
    load = {"frames": dirty, "tied": tied, "wide": lambda kept: wide(given.folder, kept)}
    measure = r_squared if given.part == "tied" else errors
    rows = {}
    for name, (frame, y) in load[given.part](given.reserved).items():
        rows[name] = measure(FITS[given.fit], frame, y)
        print(name, "done", flush=True)
        if given.save:
            pd.DataFrame(rows).T.to_csv(given.save)
    found = pd.DataFrame(rows).T
    if given.part != "tied":
        found = ratios(found, pd.read_csv(given.against, index_col=0) if given.against else None)
    print(found.round(3).to_string())
