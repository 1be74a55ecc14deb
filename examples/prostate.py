"""Prostate cancer data (Stamey et al., 1989): lasso paths and fits with and without outliers.

It follows Figure 1 and the table of Rank-LASSO, and Table 4 of Rank-SCAD, and writes prostate.png.
"""

from functools import partial

import faraway.datasets.prostate
import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxrank
from jaxrank import methods, plots
from jaxrank.losses import LAD, LeastSquares, Rank
from jaxrank.penalties import L1

RANK_LASSO_PAPER = {  # intercept first
    "LSE": [0.669, 0.587, 0.454, -0.020, 0.107, 0.766, -0.105, 0.045, 0.005],
    "LASSO": [0.355, 0.516, 0.345, 0, 0.050, 0.566, 0, 0, 0.001],
    "Rank": [1.191, 0.568, 0.399, -0.019, 0.126, 0.605, -0.078, 0, 0.006],
    "LAD": [0.273, 0.511, 0.492, -0.022, 0.123, 0.760, -0.096, 0.119, 0.004],
}
RANK_SCAD_PAPER = {  # clean, then with two outliers
    "LASSO": ([0.472, 0.187, 0, 0, 0.368, 0, 0, 0], [0] * 8),
    "LAD": ([0.524, 0.480, 0, 0, 0.249, 0, 0, 0], [0.450, 0.516, 0, 0, 0.319, 0, 0, 0]),
    "Rank": ([0.562, 0.350, -0.018, 0.121, 0.529, -0.054, 0, 0.006], [0.244, *[0] * 6, 0.010]),
    "SCAD CV": ([0.552, 0.496, -0.018, 0.102, 0.691, -0.074, 0, 0.005], [0] * 8),
    "SCAD BIC": (
        [0.519, 0.483, -0.009, 0.017, 0.567, 0, 0, 0.004],
        [0.419, 0.698, -0.017, 0, 0.610, 0, 0, 0.004],
    ),
}
METHODS = {
    "LSE": partial(jaxrank.fit, loss=LeastSquares()),
    "LASSO": methods.least_squares,
    "Rank": partial(methods.rank_lasso, winsorise=False),
    "LAD": partial(methods.lad_lasso, winsorise=False),
    "SCAD CV": partial(methods.rank_scad, criterion="cv", winsorise=False),
    "SCAD BIC": partial(methods.rank_scad, winsorise=False),
}

raw = faraway.datasets.prostate.load()
y = raw.pop("lpsa").to_numpy()
X = (raw - raw.mean()) / raw.std()
one_outlier, two_outliers = y.copy(), y.copy()
one_outlier[0], two_outliers[:2] = 10 * np.abs(y).max(), np.array([10, 5]) * np.abs(y).max()


def estimates(name, y):
    """The intercept and slopes, fitted on standardised columns and given in the data's units."""
    fit = METHODS[name](X, y)
    coef = fit.coef / raw.std().to_numpy()
    return np.append(fit.intercept - raw.mean() @ coef, coef)


def show(title, ours, published, rows):
    columns = {(name, "ours"): ours[name] for name in published}
    columns |= {(name, "paper"): values for name, values in published.items()}
    print(f"\n{title}\n{pd.DataFrame(columns, rows)[list(published)].round(3).to_string()}")


clean = {name: estimates(name, y) for name in METHODS}
show("Rank-LASSO's table", clean, RANK_LASSO_PAPER, ["intercept", *X])
spoiled = {name: estimates(name, two_outliers) for name in RANK_SCAD_PAPER}
for k, (title, ours) in enumerate([("clean", clean), ("two outliers", spoiled)]):
    slopes = {name: values[1:] for name, values in ours.items()}
    published = {name: pair[k] for name, pair in RANK_SCAD_PAPER.items()}
    show(f"Rank-SCAD's Table 4, {title}", slopes, published, list(X))

figure, axes = pyplot.subplots(3, 2, figsize=(11, 9), layout="constrained")
for row, loss in zip(axes, [LeastSquares(), LAD(), Rank(intercept="hodges-lehmann")], strict=True):
    for ax, (title, response) in zip(
        row, [("clean", y), ("one outlier", one_outlier)], strict=True
    ):
        plots.coefficient_paths(jaxrank.fit_path(X, response, loss, L1()), ax=ax)
        ax.set_title(f"{type(loss).__name__} lasso, {title}")
figure.savefig("prostate.png", dpi=80)
