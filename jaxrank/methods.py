"""Published methods and their rivals, each one call from data to a `Fit`, and safe to `vmap`.

They fit `X` and `y` as given, as the papers do. Most are a few lines of the public API, so copy
one to vary it. `lams`, `sample_weight` and `weight_kind` are as in `fit_path`, and `criterion` and
`winsorise` as in `select`. A paper's own criterion is that with `winsorise=False`.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrank import criteria
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import fit, fit_path, read_lams, read_spec, report, warn_of_choice
from jaxrank._fitting.results import Fit
from jaxrank._high_breakdown.starts import find_start, mm_spec, trimmed_fit
from jaxrank._inference.leverage import leverage_weights
from jaxrank._input.data import count_rows, read_data, refuse_large_counts
from jaxrank._input.frames import column_names
from jaxrank._input.inputs import as_key, read_groups, read_vector, require_flag
from jaxrank._selection.choice import Criterion, select
from jaxrank._selection.folds import read_folds
from jaxrank._selection.penalty_choice import search_penalty
from jaxrank._selection.search import tuning_free_start
from jaxrank.losses import LAD, Bisquare, Huber, LeastSquares, Loss, Rank, Trait
from jaxrank.losses._scores import Scores
from jaxrank.penalties import L1, SCAD, Atan, Fused, Penalty
from jaxrank.solvers import LLA

__all__ = [
    "auto",
    "fused_rank_lasso",
    "huber",
    "lad_atan",
    "lad_lasso",
    "least_squares",
    "mm",
    "oracle",
    "rank_based",
    "rank_lasso",
    "rank_scad",
    "sparse_lts",
    "tuning_free",
    "weighted_wilcoxon_scad",
]

_UNIT_GCV = partial(criteria.gcv, curvature=1.0)


def auto(
    X: Any,
    y: Any,
    loss: Loss | str = Rank(),
    *,
    folds: Any = 5,
    groups: Any = None,
    seed: Numeric = 0,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """The estimator's search: SCAD, unless the lasso or ridge predicts held-out rows better.

    SCAD's lam is that of the criterion `"auto"`, and the others' that of their lowest held-out
    error. The better of them is taken if it beats SCAD by a standard error and `1 / n` of the
    error. The fit's penalty is `SCAD + L1 + Ridge`, so `fit.lam` has three entries, two of them 0.
    With 50 or more rows for each column shrinking has little to gain, and SCAD is taken untried.

    Args:
        X: The design, best with its columns on one scale.
        y: The response, best divided by `jaxrank.residual_scale`.
        loss: Any loss but a likelihood, or `"mm"` for that of `mm`.
        folds: As in `jaxrank.cross_validate`, but a count deals the rows in the order of `y`.
        groups: A label for each row. A count of folds then deals whole groups, at random.
        seed: An integer or a JAX key, for those folds and for MM's starts.
        sample_weight: As in `fit`.
        weight_kind: As in `fit`.
    """
    data = read_data(X, y, sample_weight, weight_kind)
    is_mm = isinstance(loss, str) and loss == "mm"
    spec = read_spec(Bisquare() if is_mm else loss, SCAD(), None, True)
    if Trait.LIKELIHOOD in spec.loss.traits:
        raise ValueError(
            "methods.auto compares penalties by their residuals, so it takes no likelihood: use "
            "jaxrank.select(jaxrank.fit_path(X, y, loss, SCAD()), X, y)"
        )
    if is_mm:
        spec = mm_spec(spec, find_start(data, spec, seed))
    groups = read_groups(groups, len(data.y), X)
    winner = search_penalty(data, spec, seed, read_folds(folds, X, y, groups), groups)
    warn_of_choice(winner.choice.announced().fit, data, column_names(X))
    return winner.summed_fit._named(column_names(X))


def rank_lasso(
    X: Any,
    y: Any,
    *,
    lams: Any = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-LASSO: the rank loss and the lasso, with the Hodges-Lehmann intercept."""
    path = fit_path(
        X,
        y,
        Rank(intercept="hodges-lehmann"),
        L1(),
        lams,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
    )
    return select(path, X, y, criterion, winsorise=winsorise)


def fused_rank_lasso(
    X: Any,
    y: Any,
    *,
    edges: Any = None,
    lams: Any = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Fused Rank-LASSO, over a 10 x 10 grid or over `lams` with columns (lasso, fusion)."""
    loss = Rank(intercept="hodges-lehmann")
    penalty = L1() + Fused(edges=edges)
    path = fit_path(
        X,
        y,
        loss,
        penalty,
        lams,
        num_lams=(10, 10),
        sample_weight=sample_weight,
        weight_kind=weight_kind,
    )
    return select(path, X, y, criterion, winsorise=winsorise)


def rank_scad(
    X: Any,
    y: Any,
    *,
    lams: Any = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-SCAD: two LLA steps from the unpenalised rank fit. The paper also uses `"cv"`."""
    solver = LLA(steps=2, start="unpenalised")
    path = fit_path(
        X,
        y,
        Rank(),
        SCAD(),
        lams,
        solver=solver,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
    )
    return select(path, X, y, criterion, winsorise=winsorise)


def weighted_wilcoxon_scad(
    X: Any,
    y: Any,
    *,
    leverage: Any = None,
    lams: Any = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Weighted Wilcoxon SCAD: one LLA step, with pair weights `leverage[i] * leverage[j] / n**2`.

    `leverage` defaults to `leverage_weights(X)`. Ones give the plain Wilcoxon SCAD.
    """
    data = read_data(X, y, sample_weight, weight_kind)
    given = data.sample_weight
    leverage = leverage_weights(X, sample_weight=given) if leverage is None else leverage
    leverage = read_vector(leverage, "leverage", len(y))
    weights = leverage if given is None else leverage * given
    loss = (weights.sum() / (len(y) if given is None else given.sum())) ** 2 * Rank()
    solver = LLA(steps=1, start="unpenalised")
    path = fit_path(X, y, loss, SCAD(), lams, solver=solver, sample_weight=weights)
    path = path._replace(_counts=data.counts)  # on which the leverage has no bearing
    return select(path, X, y, criterion, winsorise=winsorise)


def rank_based(
    X: Any,
    y: Any,
    penalty: Penalty = SCAD(),
    *,
    scores: Scores = "wilcoxon",
    lams: Any = None,
    criterion: Criterion = "gcv",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-based selection: Jaeckel's dispersion, from the unpenalised fit, tuned by GCV.

    The paper's penalties are `SCAD()`, `Hard()`, `L1()`, `Adaptive(L1())` and `L1() + Ridge()`.
    Its Wilcoxon scores are `rank / (n + 1) - 1/2`, which is `Rank() * n / (2 * (n + 1))`.
    """
    given = read_data(X, y, sample_weight, weight_kind).sample_weight
    n = len(y) if given is None else count_rows(given, weight_kind).sum()
    loss = (n / (2 * (n + 1)) if scores == "wilcoxon" else 1.0) * Rank(scores)
    return _from_unpenalised(
        X, y, loss, penalty, lams, criterion, winsorise, sample_weight, weight_kind
    )


def lad_atan(
    X: Any,
    y: Any,
    *,
    lams: Any = None,
    criterion: Criterion = _UNIT_GCV,
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """LAD-Atan: LLA from the unpenalised LAD fit, tuned by GCV with a curvature of one."""
    return _from_unpenalised(
        X, y, LAD(), Atan(), lams, criterion, winsorise, sample_weight, weight_kind
    )


def tuning_free(
    X: Any,
    y: Any,
    penalty: Penalty | None = SCAD(),
    *,
    criterion: Criterion = "ebic",
    winsorise: bool = True,
    seed: Numeric = 0,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """The rank lasso at `tuning_free_lam`; then, unless `penalty` is `None`, one LLA step on."""
    data = read_data(X, y, sample_weight, weight_kind)
    lasso, onward = tuning_free_start(data, read_spec(Rank(), L1(), None, True), seed)
    if penalty is None:
        return lasso._named(column_names(X))
    path = fit_path(
        X,
        y,
        Rank(),
        penalty,
        solver=onward.solver,
        sample_weight=sample_weight,
        weight_kind=weight_kind,
    )
    return select(path, X, y, criterion, winsorise=winsorise)._resting_on(lasso.status)


def sparse_lts(
    X: Any,
    y: Any,
    *,
    keep: Numeric = 0.75,
    lams: Any = None,
    seed: Numeric = 0,
    reweight: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """The lasso on the rows that it fits best (Alfons, Croux and Gelper, 2013).

    The raw fit minimises the mean of `r**2 / 2` over the best `floor((n + 1) * keep)` rows, plus
    `lam * sum(abs(b))`. `converged` means a stationary point: the exact lasso on a subset that is
    the best for its own coefficients. The search tries 384 starts (1,056 if p > n), and cannot
    promise the global minimum.

    Args:
        X: The design.
        y: The response.
        keep: From 0.5 to 1. The fit survives up to `1 - keep` of the rows being bad in any way.
        lams: Of these, or of ten by default, that with the lowest BIC of the trimmed scale is used.
        seed: An integer or a JAX key, for the starts.
        reweight: Whether to refit on all the rows within 2.24 scales of the raw fit.
        sample_weight: As in `fit`. Rows are trimmed by their share of the weight.
        weight_kind: As in `fit`.
    """
    require_flag(reweight, "reweight")
    lams = None if lams is None else read_lams(lams, 1).reshape(-1)
    data = read_data(X, y, sample_weight, weight_kind)
    refuse_large_counts(data.sample_weight, data.counts)
    result = run(trimmed_fit, data, _read_keep(keep), lams, as_key(seed), reweight=bool(reweight))
    report(result, data)
    return result._named(column_names(X))


def mm(
    X: Any,
    y: Any,
    penalty: Penalty | None = SCAD(),
    *,
    keep: Numeric = None,
    lams: Any = None,
    criterion: Criterion = "auto",
    winsorise: bool = True,
    seed: Numeric = 0,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """The penalised MM estimator: a bisquare fit of 95% efficiency, from a high-breakdown start.

    The start is the S-estimate on the columns that `sparse_lts` keeps, and `fit.loss.c` is 4.685
    times its scale. The criterion leaves out the rows beyond that, so they cannot drive it.
    `converged` means a stationary point. `keep` is 0.75 by default. With no penalty it
    is 0.5, and this is the ordinary MM estimator.
    """
    data = read_data(X, y, sample_weight, weight_kind)
    spec = read_spec(Bisquare(), penalty, None, True, X)
    keep = None if keep is None else _read_keep(keep)
    spec = mm_spec(spec, find_start(data, spec, seed, keep))
    given = X, y, spec.loss, spec.penalty
    if lams is None and not spec.penalty._unset._terms:
        return fit(*given, solver=spec.solver, sample_weight=sample_weight, weight_kind=weight_kind)
    path = fit_path(
        *given, lams, solver=spec.solver, sample_weight=sample_weight, weight_kind=weight_kind
    )
    return select(path, X, y, criterion, winsorise=winsorise)


def _read_keep(keep: Numeric) -> Numeric:
    if not is_traced(keep) and not 0.5 <= keep <= 1:
        raise ValueError(f"keep must be from 0.5 to 1, but is {keep}")
    return 1.0 * keep


def lad_lasso(
    X: Any,
    y: Any,
    *,
    lams: Any = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """LAD-LASSO."""
    path = fit_path(X, y, LAD(), L1(), lams, sample_weight=sample_weight, weight_kind=weight_kind)
    return select(path, X, y, criterion, winsorise=winsorise)


def least_squares(
    X: Any,
    y: Any,
    penalty: Penalty = L1(),
    *,
    lams: Any = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Penalised least squares. A concave penalty starts from the unpenalised fit."""
    return _from_unpenalised(
        X, y, LeastSquares(), penalty, lams, criterion, winsorise, sample_weight, weight_kind
    )


def huber(
    X: Any,
    y: Any,
    penalty: Penalty = L1(),
    *,
    lams: Any = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """Penalised Huber regression. A concave penalty starts from the unpenalised fit."""
    return _from_unpenalised(
        X, y, Huber(), penalty, lams, criterion, winsorise, sample_weight, weight_kind
    )


def oracle(
    X: Any,
    y: Any,
    support: Any,
    loss: Loss = LeastSquares(),
    *,
    sample_weight: Any = None,
    weight_kind: str = "auto",
) -> Fit:
    """The unpenalised fit on the columns where `support` (a mask, or the true slopes) is not 0."""
    xp: Any = jnp if is_traced(support) else np
    only = L1(0.0, weights=xp.where(xp.asarray(support) != 0, 0, np.inf))
    return fit(X, y, loss, only, sample_weight=sample_weight, weight_kind=weight_kind)


def _from_unpenalised(
    X: Any,
    y: Any,
    loss: Loss,
    penalty: Penalty,
    lams: Any,
    criterion: Criterion,
    winsorise: bool,
    weights: Any,
    weight_kind: str,
) -> Fit:
    count = (20, 3) if len(penalty._unset._terms) == 2 else 50
    # With p >= n there is no unpenalised fit to start from.
    solver = LLA(start="unpenalised" if np.shape(X)[:1] > np.shape(X)[-1:] else "lasso")
    path = fit_path(
        X,
        y,
        loss,
        penalty,
        lams,
        num_lams=count,
        solver=solver,
        sample_weight=weights,
        weight_kind=weight_kind,
    )
    return select(path, X, y, criterion, winsorise=winsorise)
