"""Criteria for `jaxrank.select`. Each maps `(path, X, y)` to one value for each lam; lowest wins.

The formulas use these terms:

- `loss` is the path's own loss at a fit. `scale` is that loss, or its square root if the loss is
  quadratic (least squares, Huber, `Smooth`).
- `df` is the number of non-zero coefficients (Zou, Hastie and Tibshirani, 2007). A fused block
  counts as one, and a coefficient at a bound as none. Without fusion, a ridge term makes `df` the
  trace of the hat matrix.
- `n` is the sum of the sample weights if they are counts, and otherwise the number of rows with a
  positive weight.

Under a penalty that is given by its prox, `df` is the number of distinct non-zero values of
`abs(b)`, as for SLOPE. If the penalty restricts its fits in another way, such as to a low rank,
that count is wrong. Every criterion but cross-validation then raises a `ValueError`, or is NaN
inside a JAX transform.

A design is wide if p > 0.9 n. It can then be interpolated, so every criterion but cross-validation
is infinite for a fit with more than `n / log(n)` degrees of freedom.
"""

from jaxrank._base.public import publish
from jaxrank._selection.auto import auto
from jaxrank._selection.cross_validation import cv, cv_1se
from jaxrank._selection.information import aic, bic, ebic, gcv, scale_bic

__all__ = ["aic", "auto", "bic", "cv", "cv_1se", "ebic", "gcv", "scale_bic"]
publish(globals())
