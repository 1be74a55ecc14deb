"""Tables 4 and 5 of Johnson and Peng's rank-based variable selection, beside ours.

The paper reverses the sign of s3; here it is restored.
"""

import numpy as np
from sklearn.datasets import load_diabetes

import jaxrank
from jaxrank.losses import LAD, LeastSquares, Rank
from jaxrank.penalties import L1, SCAD, Adaptive, Hard, Ridge

PUBLISHED = {  # estimates, then standard errors
    "OLS": (
        [-0.48, -11.41, 24.73, 15.43, -37.68, 22.68, 4.81, 8.42, 35.73, 3.22],
        [2.84, 2.91, 3.16, 3.11, 19.80, 16.11, 10.10, 7.67, 8.17, 3.13],
    ),
    "median": (
        [0.46, -15.60, 22.00, 19.49, -40.90, 20.24, 6.79, 12.26, 36.23, 2.41],
        [3.54, 3.77, 4.37, 4.18, 29.19, 23.16, 14.40, 12.50, 10.45, 4.37],
    ),
    "rank": (
        [-0.88, -12.77, 25.07, 15.99, -37.96, 21.88, 4.51, 8.52, 36.91, 2.40],
        [2.94, 3.02, 3.28, 3.22, 20.53, 16.71, 10.47, 7.96, 8.47, 3.25],
    ),
    "scad": (
        [0, -12.77, 25.05, 15.99, -37.81, 21.78, 4.42, 8.48, 36.86, 0],
        [0, 2.95, 3.32, 3.14, 20.06, 15.97, 10.05, 8.02, 7.97, 0],
    ),
    "hard": (
        [0, -12.77, 25.05, 15.99, -37.81, 21.78, 0, 8.48, 36.86, 0],
        [0, 2.95, 3.29, 3.15, 9.14, 10.02, 0, 5.98, 5.55, 0],
    ),
    "lasso": (
        [0, -10.29, 25.11, 14.24, -5.66, 0, -10.10, 0, 25.92, 1.25],
        [0, 2.50, 3.04, 2.76, 2.45, 0, 2.52, 0, 3.27, 1.30],
    ),
    "alasso": (
        [0, -11.87, 25.67, 15.69, -27.04, 13.74, 0, 6.08, 34.01, 0],
        [0, 2.80, 3.26, 3.05, 6.56, 6.60, 0, 3.88, 4.20, 0],
    ),
    "en": (
        [0, -10.45, 26.24, 14.85, -5.36, 0, -10.60, 0, 26.91, 1.09],
        [0, 2.49, 3.10, 2.78, 2.28, 0, 2.48, 0, 3.25, 1.01],
    ),
}

data = load_diabetes(scaled=False)
X, y = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0), data.target
losses = {"OLS": LeastSquares(), "median": LAD(), "rank": Rank()}
penalties = {
    "scad": SCAD(),
    "hard": Hard(),
    "lasso": L1(),
    "alasso": Adaptive(L1()),
    "en": L1() + Ridge(),
}
fits = {name: jaxrank.fit(X, y, loss) for name, loss in losses.items()}
fits |= {
    name: jaxrank.methods.rank_based(X, y, penalty, winsorise=False)
    for name, penalty in penalties.items()
}


def cell(estimate, error):
    return f"{estimate:7.2f} ({error:5.2f})" if estimate else f"{0:7}{'':8}"


for name, fit in fits.items():
    print(f"\nTable {4 if name in losses else 5}, {name:8} ours{'paper':>17}")
    columns = np.column_stack(
        [fit.coef, jaxrank.standard_errors(fit, X, y, cov_type="iid"), *PUBLISHED[name]]
    )
    for label, row in zip(data.feature_names, columns, strict=True):
        print(f"{label:>12}  {cell(*row[:2])}  {cell(*row[2:])}")
