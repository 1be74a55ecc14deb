"""Published methods and their rivals, each one call from data to a `Fit`, and safe to `vmap`.

They fit `X` and `y` as given, as the papers do. Each is a few lines of the public API, so copy one
to vary it. `lams` and `criterion` are as in `fit_path` and `select`.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrank import criteria
from jaxrank._fitting import fit, fit_path
from jaxrank._leverage import leverage_weights
from jaxrank._pytree import Numeric, is_traced
from jaxrank._results import Fit
from jaxrank._selection import Criterion, select, tuning_free_lam
from jaxrank.losses import LAD, Huber, LeastSquares, Loss, Rank
from jaxrank.losses._scores import Scores
from jaxrank.penalties import L1, SCAD, Atan, Fused, Penalty
from jaxrank.solvers import LLA

__all__ = [
    "fused_rank_lasso",
    "huber",
    "lad_atan",
    "lad_lasso",
    "least_squares",
    "oracle",
    "rank_based",
    "rank_lasso",
    "rank_scad",
    "tuning_free",
    "weighted_wilcoxon_scad",
]

_UNIT_GCV = partial(criteria.gcv, curvature=1.0)


def rank_lasso(X: Any, y: Any, *, lams: Any = None, criterion: Criterion = "scale_bic") -> Fit:
    """Rank-LASSO: the rank loss and the lasso, with the Hodges-Lehmann intercept."""
    return select(fit_path(X, y, Rank(intercept="hodges-lehmann"), L1(), lams), X, y, criterion)


def fused_rank_lasso(
    X: Any, y: Any, *, edges: Any = None, lams: Any = None, criterion: Criterion = "scale_bic"
) -> Fit:
    """Fused Rank-LASSO, over a 10 x 10 grid or over `lams` with columns (lasso, fusion)."""
    loss, penalty = Rank(intercept="hodges-lehmann"), L1() + Fused(edges=edges)
    return select(fit_path(X, y, loss, penalty, lams, num_lams=(10, 10)), X, y, criterion)


def rank_scad(X: Any, y: Any, *, lams: Any = None, criterion: Criterion = "bic") -> Fit:
    """Rank-SCAD: two LLA steps from the unpenalised rank fit. The paper also uses `"cv"`."""
    path = fit_path(X, y, Rank(), SCAD(), lams, solver=LLA(steps=2, start="unpenalised"))
    return select(path, X, y, criterion)


def weighted_wilcoxon_scad(
    X: Any, y: Any, *, weights: Any = None, lams: Any = None, criterion: Criterion = "bic"
) -> Fit:
    """Weighted Wilcoxon SCAD: one LLA step, with pair weights `weights[i] * weights[j] / n**2`.

    `weights` default to `leverage_weights(X)`. Ones give the plain Wilcoxon SCAD.
    """
    weights = leverage_weights(X) if weights is None else weights
    loss = (jnp if is_traced(weights) else np).mean(weights) ** 2 * Rank()
    solver = LLA(steps=1, start="unpenalised")
    return select(
        fit_path(X, y, loss, SCAD(), lams, sample_weight=weights, solver=solver), X, y, criterion
    )


def rank_based(
    X: Any,
    y: Any,
    penalty: Penalty = SCAD(),
    *,
    scores: Scores = "wilcoxon",
    lams: Any = None,
    criterion: Criterion = "gcv",
) -> Fit:
    """Rank-based selection: Jaeckel's dispersion, from the unpenalised fit, tuned by GCV.

    The paper's penalties are `SCAD()`, `Hard()`, `L1()`, `Adaptive(L1())` and `L1() + Ridge()`.
    Its Wilcoxon scores are `rank / (n + 1) - 1/2`, which is `Rank() * n / (2 * (n + 1))`.
    """
    loss = (len(y) / (2 * (len(y) + 1)) if scores == "wilcoxon" else 1.0) * Rank(scores)
    return _from_unpenalised(X, y, loss, penalty, lams, criterion)


def lad_atan(X: Any, y: Any, *, lams: Any = None, criterion: Criterion = _UNIT_GCV) -> Fit:
    """LAD-Atan: LLA from the unpenalised LAD fit, tuned by GCV with a curvature of one."""
    return _from_unpenalised(X, y, LAD(), Atan(), lams, criterion)


def tuning_free(
    X: Any,
    y: Any,
    penalty: Penalty | None = SCAD(),
    *,
    criterion: Criterion = "ebic",
    seed: Numeric = 0,
) -> Fit:
    """The rank lasso at `tuning_free_lam`; then, unless `penalty` is `None`, one LLA step from it."""
    lasso = fit(X, y, Rank(), L1(tuning_free_lam(X, seed=seed)))
    if penalty is None:
        return lasso
    path = fit_path(X, y, Rank(), penalty, solver=LLA(steps=1, start=lasso.coef))
    best = select(path, X, y, criterion)
    return best._replace(status=best.status + (best.status == 0) * lasso.status)


def lad_lasso(X: Any, y: Any, *, lams: Any = None, criterion: Criterion = "scale_bic") -> Fit:
    """LAD-LASSO."""
    return select(fit_path(X, y, LAD(), L1(), lams), X, y, criterion)


def least_squares(
    X: Any, y: Any, penalty: Penalty = L1(), *, lams: Any = None, criterion: Criterion = "bic"
) -> Fit:
    """Penalised least squares. A concave penalty starts from the unpenalised fit."""
    return _from_unpenalised(X, y, LeastSquares(), penalty, lams, criterion)


def huber(
    X: Any, y: Any, penalty: Penalty = L1(), *, lams: Any = None, criterion: Criterion = "bic"
) -> Fit:
    """Penalised Huber regression. A concave penalty starts from the unpenalised fit."""
    return _from_unpenalised(X, y, Huber(), penalty, lams, criterion)


def oracle(
    X: Any, y: Any, support: Any, loss: Loss = LeastSquares(), *, sample_weight: Any = None
) -> Fit:
    """The unpenalised fit on the columns where `support`, a mask or the true slopes, is not zero."""
    xp: Any = jnp if is_traced(support) else np
    only = L1(0.0, weights=xp.where(xp.asarray(support) != 0, 0, np.inf))
    return fit(X, y, loss, only, sample_weight=sample_weight)


def _from_unpenalised(
    X: Any, y: Any, loss: Loss, penalty: Penalty, lams: Any, criterion: Criterion
) -> Fit:
    num_lams = (25, 4) if len(penalty._unset._terms) == 2 else 50
    # With p >= n there is no unpenalised fit to start from.
    solver = LLA(start="unpenalised" if len(X) > np.shape(X)[1] else "lasso")
    return select(
        fit_path(X, y, loss, penalty, lams, num_lams=num_lams, solver=solver), X, y, criterion
    )
