"""Criteria for `jaxrank.select`. Each maps `(path, X, y)` to a score for each lam; lowest wins.

In the formulas, `loss` is the path's own loss at a fit, and `scale` is that loss, or its square
root if the loss is quadratic (least squares, Huber, `Smooth`). `df` counts non-zero slopes, a fused
block as one and one at a bound as none; without fusion, a ridge term shrinks the count to a trace.
`n` is the sum of the sample weights if they are counts, and otherwise the number of rows with
weight.

A design is wide if p > 0.9 n. It can then be interpolated, so every criterion but cross-validation
scores fits with more than `n / log(n)` degrees of freedom as infinite.
"""

from jaxrank._base.public import publish
from jaxrank._selection.auto import auto
from jaxrank._selection.cross_validation import cv, cv_1se
from jaxrank._selection.information import aic, bic, ebic, gcv, scale_bic

__all__ = ["aic", "auto", "bic", "cv", "cv_1se", "ebic", "gcv", "scale_bic"]
publish(globals())
