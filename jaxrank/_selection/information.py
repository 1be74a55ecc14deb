"""The information criteria and GCV, which judge a path by its fit to the training rows.

For a likelihood, the deviance stands in for each criterion's first term.
"""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import AnyArray, Scalar
from jaxrank._fitting.entry import read_fitted, run_on
from jaxrank._fitting.results import Path
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import require_weight_kind
from jaxrank._numerics.data import Data
from jaxrank._selection.profile import take_profile, unless_miscounted, without_rejected
from jaxrank.losses import Trait


def bic(path: Path, X: MatrixLike, y: VectorLike) -> AnyArray:
    """`n log(loss) + df log(n)`, as in Rank-SCAD and Wilcoxon SCAD. On a wide design, `ebic`."""
    return information(read_fitted(path, X, y), path, "bic")


def scale_bic(path: Path, X: MatrixLike, y: VectorLike) -> AnyArray:
    """`2n log(scale) + df log(n)`, as in Rank-LASSO.

    Under a rank or LAD loss its first term is twice that of `bic`, so it keeps more columns.
    """
    return information(read_fitted(path, X, y), path, "scale_bic")


def ebic(path: Path, X: MatrixLike, y: VectorLike) -> AnyArray:
    """`2n log(scale) + df (log(n) + 2 log(p))`, for p near or above n (Chen and Chen, 2008)."""
    return information(read_fitted(path, X, y), path, "ebic")


def aic(path: Path, X: MatrixLike, y: VectorLike) -> AnyArray:
    """`2n log(scale) + 2 df` (Akaike, 1974)."""
    return information(read_fitted(path, X, y), path, "aic")


def gcv(path: Path, X: MatrixLike, y: VectorLike, *, curvature: Scalar | None = None) -> AnyArray:
    """Generalised cross-validation, `loss / (1 - trace / n)**2`, as in Fan and Li (2001).

    The trace is that of `G @ inv(G + Q / curvature)` on the support, where `G` is the covariance of
    the columns, and `Q` is diagonal with the penalty's derivative divided by `abs(b)`. With a fused
    penalty, `df` stands in for the trace.

    Args:
        path: The fits to judge.
        X: The design that they were fitted to.
        y: The response.
        curvature: The number `c` for which the loss's Hessian is about `c G`. By default it is
            estimated from the residuals. LAD-Atan's paper takes it as 1.
    """
    return information(
        read_fitted(path, X, y), path, "gcv", None if curvature is None else 1.0 * curvature
    )


def information(data: Data, path: Path, name: str, curvature: Scalar | None = None) -> AnyArray:
    values, miscounted = run_on(_criterion, data, path, curvature, name=name)
    require_weight_kind(data, Trait.LIKELIHOOD in path.loss.traits)
    return unless_miscounted(values, miscounted)


def _criterion(
    data: Data, path: Path, curvature: Array | None, name: str
) -> tuple[Array, Array | None]:
    profile = take_profile(without_rejected(data, path), path, curvature, by_trace=name == "gcv")
    n = profile.n
    p = profile.p
    loss = profile.loss
    df = profile.df
    log_loss = n * jnp.log(loss)
    deviance = 2 * n * jnp.log(loss) / profile.degree
    if profile.problem.offers(Trait.LIKELIHOOD):
        log_loss = deviance = 2 * n * loss
    extended = deviance + df * (jnp.log(n) + 2 * jnp.log(jnp.maximum(p, 1)))
    values = {
        "bic": jnp.where(profile.wide, extended, log_loss + df * jnp.log(n)),
        "scale_bic": deviance + df * jnp.log(n),
        "ebic": extended,
        "aic": deviance + 2 * df,
        "gcv": loss / (1 - df / n) ** 2,
    }
    return jnp.where(profile.saturated, jnp.inf, values[name]), profile.miscounted
