"""The information criteria and GCV, which score a path from its own fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.inputs import Data
from jaxrank._base.numerics import divide, eps, tiny
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.curvature import estimate_curvature
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Path
from jaxrank.losses._base import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem, pose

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


class _Member(NamedTuple):
    coef: Array
    slopes: Array
    intercept: Array
    lam: Array


def _score(data: Data, path: Path, curvature: Numeric = None, *, name: str) -> Array:
    problem, _ = pose(data, path.loss, path._recipe.fit_intercept)
    counts = data.row_counts
    structure = path.penalty._structure(data.X[0])
    n, p = (
        counts.sum(),
        jnp.sum(~structure.excluded & ~problem.empty[: data.X.shape[1]], dtype=counts.dtype),
    )
    members = _Member(path.coef, path._slopes, path.intercept, path.lams)

    def residuals(member: _Member) -> Array:
        return data.y - member.intercept - data.X @ member.coef

    def majorant(member: _Member) -> Majorant:
        return path.penalty._fill(member.lam).majorant(member.slopes)

    def loss_of(values: Array) -> Array:
        return path.loss._value_and_score(values, problem.weights)[0]

    degree = 2 if problem.offers(Trait.QUADRATIC) else 1
    # All exact fits are equally good, whatever their rounding, and none has a logarithm of -inf.
    exact = eps(n) ** (0.6 * degree) * problem.score_scale * problem.residual_scale + tiny(n)
    loss = jnp.maximum(lax.map(lambda member: loss_of(residuals(member)), members), exact)
    df = jax.vmap(lambda member: _count(majorant(member), member.slopes))(members)

    if structure.edges is None and (name == "gcv" or structure.l2 is not None):
        if curvature is None:
            best = jnp.argmin(jnp.where(2 * df <= n, loss, jnp.inf))
            at = residuals(jax.tree.map(lambda part: part[best], members))
            curvature = estimate_curvature(problem, at, counts, jnp.minimum(df[best], n / 2))
            rough = problem.score_scale / problem.residual_scale
            curvature = jnp.where(curvature > 0, curvature, rough)

        def trace(member: _Member) -> Array:
            shrinkage = (
                majorant(member).quadratic_weights(member.slopes)
                if name == "gcv"
                else majorant(member).ridge
            )
            return _trace(problem, member.slopes, shrinkage / curvature)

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


def _count(majorant: Majorant, coef: Array) -> Array:
    counted = coef != 0
    if (edges := majorant.edges) is not None:
        joined = (edges.differences(coef) == 0) & (edges.weight > 0)
        counted &= edges.components(joined, len(coef)) == jnp.arange(len(coef))
    return jnp.sum(counted, dtype=coef.dtype)


def _trace(problem: Problem, coef: Array, shrinkage: Array) -> Array:
    """The trace of the hat matrix on the support, through the smaller of the two Gram matrices."""
    p, column_scale = len(coef), problem.column_scale[: len(coef)]
    freedom = divide(coef != 0, jnp.sqrt(shrinkage / column_scale**2 + eps(coef) ** 0.5))
    if problem.gram is None:
        scaled = (
            jnp.sqrt(problem.mass)[:, None]
            * problem.design[:, :p]
            * (freedom / column_scale)[None, :]
        )
        gram = scaled @ scaled.T
    else:
        gram = problem.gram[:p, :p] * jnp.outer(freedom, freedom)
    return jnp.trace(jnp.linalg.solve(gram + jnp.eye(len(gram), dtype=gram.dtype), gram))
