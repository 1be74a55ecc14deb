"""Criteria for `jaxrank.select`. Each maps `(path, X, y)` to a score for each lam; lowest wins.

In the formulas, `loss` is the path's own loss at a fit, and `scale` is that loss, or its square
root if the loss is quadratic (least squares, Huber, `Smooth`). `df` counts non-zero slopes, a fused
block as one; without fusion, a ridge term shrinks the count to a trace. `n` is the sum of the
sample weights if all are whole numbers, and otherwise the number of rows with weight.

A design is wide if p > 0.9 n. It can then be interpolated, so every criterion but cross-validation
scores fits with more than `n / log(n)` degrees of freedom as infinite.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._cross_validation import CrossValidation, cross_validate
from jaxrank._curvature import estimate_curvature
from jaxrank._fitting import run_on
from jaxrank._inputs import Data
from jaxrank._numerics import divide, eps, tiny
from jaxrank._order import row_counts
from jaxrank._pytree import Numeric
from jaxrank._results import Path
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers._problem import Problem, pose

__all__ = ["aic", "bic", "cv", "cv_1se", "ebic", "gcv", "scale_bic"]

_WIDE = 0.9


def bic(path: Path, X: Any, y: Any) -> Numeric:
    """`n log(loss) + df log(n)`, as in Rank-SCAD and Wilcoxon SCAD. On a wide design, `ebic`."""
    return run_on(_score, path, X, y, name="bic")


def scale_bic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + df log(n)`, as in Rank-LASSO. For rank and LAD it keeps more than `bic`."""
    return run_on(_score, path, X, y, name="scale_bic")


def ebic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + df (log(n) + 2 log(p))`: the extended BIC, for p near or above n."""
    return run_on(_score, path, X, y, name="ebic")


def aic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + 2 df`."""
    return run_on(_score, path, X, y, name="aic")


def gcv(path: Path, X: Any, y: Any, *, curvature: Numeric = None) -> Numeric:
    """`loss / (1 - trace / n)**2`, with the trace of `G @ inv(G + Q / curvature)` on the support.

    `G` is the covariance of the columns, and `Q` holds the penalty's slope over `abs(b)`. With a
    fused penalty, `df` stands in for the trace.

    Args:
        path: The fits to score.
        X: The design that they were fitted to.
        y: The response.
        curvature: The loss's Hessian over `G`. By default it is estimated from the residuals.
            LAD-Atan's paper takes it as 1.
    """
    return run_on(_score, path, X, y, None if curvature is None else 1.0 * curvature, name="gcv")


def cv(path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0) -> Numeric:
    """The mean held-out loss. `folds` and `seed` are as in `jaxrank.cross_validate`."""
    return cross_validate(path, X, y, folds=folds, seed=seed).mean


def cv_1se(path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0) -> Numeric:
    """`cv`, levelled within one standard error of its minimum, so the largest such lam wins."""
    return _within_one_error(cross_validate(path, X, y, folds=folds, seed=seed))


def _within_one_error(result: CrossValidation) -> Numeric:
    xp = result.mean.__array_namespace__()
    best = xp.argmin(xp.where(xp.isnan(result.mean), xp.inf, result.mean))
    return xp.maximum(result.mean, result.mean[best] + result.standard_error[best])


class _Member(NamedTuple):
    coef: Array
    intercept: Array
    lam: Array


@partial(jax.jit, static_argnames="name")
def _score(data: Data, path: Path, curvature: Numeric = None, *, name: str) -> Array:
    problem, _ = pose(*data, path.loss, path._recipe.fit_intercept)
    counts = row_counts(data.sample_weight, data.y)
    outline = path.penalty._outline(data.X[0])
    n, p = (
        counts.sum(),
        jnp.sum(~outline.pinned & ~problem.empty[: data.X.shape[1]], dtype=counts.dtype),
    )
    members = _Member(path.coef, path.intercept, path.lams)

    def residuals(member: _Member) -> Array:
        return data.y - member.intercept - data.X @ member.coef

    def form(member: _Member) -> Form:
        return path.penalty._fill(member.lam)._majorant(member.coef)

    def loss_of(values: Array) -> Array:
        return path.loss._value_and_score(values, problem.shares)[0]

    degree = 2 if problem.offers(Trait.QUADRATIC) else 1
    # All exact fits are equally good, whatever their rounding, and none has a logarithm of -inf.
    exact = eps(n) ** (0.6 * degree) * problem.score_scale * problem.residual_scale + tiny(n)
    loss = jnp.maximum(lax.map(lambda member: loss_of(residuals(member)), members), exact)
    df = jax.vmap(lambda member: _count(form(member), member.coef))(members)

    if outline.edges is None and (name == "gcv" or outline.l2 is not None):
        if curvature is None:
            best = jnp.argmin(jnp.where(2 * df <= n, loss, jnp.inf))
            at = residuals(jax.tree.map(lambda part: part[best], members))
            curvature = estimate_curvature(problem, at, counts, jnp.minimum(df[best], n / 2))
            rough = problem.score_scale / problem.residual_scale
            curvature = jnp.where(curvature > 0, curvature, rough)

        def trace(member: _Member) -> Array:
            stiffness = form(member).stiffness(member.coef) if name == "gcv" else form(member).ridge
            return _trace(problem, member.coef, stiffness / curvature)

        df = lax.map(trace, members)

    log_scale, wide = jnp.log(loss) / degree, p > _WIDE * n
    extended = 2 * n * log_scale + df * (jnp.log(n) + 2 * jnp.log(jnp.maximum(p, 1)))
    scores = {
        "bic": jnp.where(wide, extended, n * jnp.log(loss) + df * jnp.log(n)),
        "scale_bic": 2 * n * log_scale + df * jnp.log(n),
        "ebic": extended,
        "aic": 2 * n * log_scale + 2 * df,
        "gcv": loss / (1 - df / n) ** 2,
    }
    most = jnp.maximum(n / jnp.log(n), jnp.nanmin(df))
    return jnp.where(wide & (df > most), jnp.inf, scores[name])


def _count(form: Form, coef: Array) -> Array:
    counted = coef != 0
    if (edges := form.edges) is not None:
        joined = (edges.differences(coef) == 0) & (edges.weight > 0)
        counted &= edges.components(joined, len(coef)) == jnp.arange(len(coef))
    return jnp.sum(counted, dtype=coef.dtype)


def _trace(problem: Problem, coef: Array, stiffness: Array) -> Array:
    """The trace of the hat matrix on the support, through the smaller of the two Gram matrices."""
    p, spread = len(coef), problem.spread[: len(coef)]
    freedom = divide(coef != 0, jnp.sqrt(stiffness / spread**2 + eps(coef) ** 0.5))
    if problem.gram is None:
        scaled = (
            jnp.sqrt(problem.weights)[:, None] * problem.design[:, :p] * (freedom / spread)[None, :]
        )
        gram = scaled @ scaled.T
    else:
        gram = problem.gram[:p, :p] * jnp.outer(freedom, freedom)
    return jnp.trace(jnp.linalg.solve(gram + jnp.eye(len(gram), dtype=gram.dtype), gram))
