"""Fit a Rank-SCAD path to the diabetes data (Efron et al., 2004), and select by BIC."""

from sklearn.datasets import load_diabetes

import jaxrank
from jaxrank.losses import Rank
from jaxrank.penalties import SCAD

data = load_diabetes(scaled=False)
X, y = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0), data.target

path = jaxrank.fit_path(X, y, Rank(), SCAD())
best = jaxrank.select(path, X, y, "bic")

print(f"lam {best.lam:.4f}, duality gap {best.gap:.0e}, converged: {best.converged}")
print("Each slope is for one standard deviation of its column.")
for name, value in [
    ("intercept", best.intercept),
    *zip(data.feature_names, best.coef, strict=True),
]:
    print(f"{name:>10} {value:8.2f}")
