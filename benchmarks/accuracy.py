"""The default estimator's error and support beside LassoCV, HuberRegressor and skglm's MCP.

Usage: python benchmarks/accuracy.py [REPLICATES]
"""

import sys
import warnings

import numpy as np
from harness import MissingPeer, make_data, markdown, require, true_coef
from sklearn.linear_model import HuberRegressor, LassoCV
from sklearn.model_selection import GridSearchCV

from jaxrank.estimators import RobustRegressor

NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t(3)": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
}


def mcp_by_cv(X, y):
    require("skglm")
    from skglm import MCPRegression

    alphas = np.abs((y - y.mean()) @ X).max() / len(y) * np.geomspace(1, 0.02, 12)
    search = GridSearchCV(MCPRegression(), {"alpha": alphas}, scoring="neg_mean_squared_error")
    return search.fit(X, y).best_estimator_


RIVALS = {
    "RobustRegressor()": lambda X, y: RobustRegressor().fit(X, y),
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


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the peers warn often on Cauchy errors
    replicates = int(sys.argv[1]) if sys.argv[1:] else 50
    rows = [
        [f"100 x {p}, {name}", *(cell(rival, p, noise, replicates) for rival in RIVALS.values())]
        for p in (8, 400)
        for name, noise in NOISES.items()
    ]
    print(f"Median squared error of the slopes, and exact support, over {replicates} replicates\n")
    print(markdown(["Design", *RIVALS], rows))
