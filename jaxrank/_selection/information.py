"""The information criteria and GCV, which score a path from its own fit.

For a likelihood, the deviance stands in for each criterion's first term.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.identification import require_weight_kind
from jaxrank._fitting.results import Path
from jaxrank._input.data import Data
from jaxrank._selection.profile import take_profile, unless_miscounted, without_rejected
from jaxrank.losses import Trait


def bic(path: Path, X: Any, y: Any) -> Numeric:
    """`n log(loss) + df log(n)`, as in Rank-SCAD and Wilcoxon SCAD. On a wide design, `ebic`."""
    return _judge(path, X, y, "bic")


def scale_bic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + df log(n)`, as in Rank-LASSO. For rank and LAD it keeps more than `bic`."""
    return _judge(path, X, y, "scale_bic")


def ebic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + df (log(n) + 2 log(p))`: the extended BIC, for p near or above n."""
    return _judge(path, X, y, "ebic")


def aic(path: Path, X: Any, y: Any) -> Numeric:
    """`2n log(scale) + 2 df`."""
    return _judge(path, X, y, "aic")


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
    return _judge(path, X, y, "gcv", None if curvature is None else 1.0 * curvature)


def _judge(path: Path, X: Any, y: Any, name: str, curvature: Numeric = None) -> Numeric:
    values, miscounted = run_on(_criterion, path, X, y, curvature, name=name)
    require_weight_kind(path, y)
    return unless_miscounted(values, miscounted)


def _criterion(data: Data, path: Path, curvature: Numeric, name: str) -> tuple[Array, Array | None]:
    profile = take_profile(without_rejected(data, path), path, curvature, by_trace=name == "gcv")
    n = profile.n
    p = profile.p
    loss = profile.loss
    df = profile.df
    of_loss = n * jnp.log(loss)
    deviance = 2 * n * jnp.log(loss) / profile.degree
    if profile.problem.offers(Trait.LIKELIHOOD):
        of_loss = deviance = 2 * n * loss
    extended = deviance + df * (jnp.log(n) + 2 * jnp.log(jnp.maximum(p, 1)))
    scores = {
        "bic": jnp.where(profile.wide, extended, of_loss + df * jnp.log(n)),
        "scale_bic": deviance + df * jnp.log(n),
        "ebic": extended,
        "aic": deviance + 2 * df,
        "gcv": loss / (1 - df / n) ** 2,
    }
    return jnp.where(profile.saturated, jnp.inf, scores[name]), profile.miscounted
