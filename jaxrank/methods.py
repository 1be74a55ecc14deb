"""Published methods and their rivals. Each is one call from data to a `Fit`, and can be `vmap`ped.

They fit `X` and `y` as given, without standardising, as the papers do. Most call `fit_path` and
then `select`: `lams`, `sample_weight` and `weight_kind` go to the first, and `criterion` and
`winsorise` to the second. For a criterion exactly as its paper defines it, pass `winsorise=False`.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxrank import criteria
from jaxrank._base.pytree import Scalar, is_traced, numpy_for
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import fit, fit_path, read_lams, read_spec
from jaxrank._fitting.reporting import report_choice, report_status
from jaxrank._fitting.results import Fit
from jaxrank._high_breakdown.sparse_lts import trimmed_fit
from jaxrank._high_breakdown.starts import find_start, mm_spec
from jaxrank._inference.leverage import leverage_weights
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_vector
from jaxrank._input.data import read_data, refuse_large_counts
from jaxrank._input.frames import as_frame, column_names
from jaxrank._input.groups import read_groups
from jaxrank._input.options import Seed, as_key, require_flag
from jaxrank._numerics.data import count_rows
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


class _Tuning(NamedTuple):
    """The options that the methods share, as the user gave them."""

    lams: VectorLike | None
    criterion: Criterion
    winsorise: bool
    sample_weight: VectorLike | None
    weight_kind: str

    def best_fit(
        self, X: MatrixLike, y: VectorLike, loss: Loss, penalty: Penalty, **options: Any
    ) -> Fit:
        """Fit a path, with any further `options` of `fit_path`, and choose from it."""
        X = as_frame(X)
        options.update(sample_weight=self.sample_weight, weight_kind=self.weight_kind)
        path = fit_path(X, y, loss, penalty, self.lams, **options)
        return select(path, X, y, self.criterion, winsorise=self.winsorise)

    def from_unpenalised(self, X: MatrixLike, y: VectorLike, loss: Loss, penalty: Penalty) -> Fit:
        """`best_fit`, with LLA started at the unpenalised fit, or at the lasso if p >= n."""
        X = as_frame(X)
        num_lams = (20, 3) if len(penalty._unset._terms) == 2 else 50
        solver = LLA(start="unpenalised" if np.shape(X)[:1] > np.shape(X)[-1:] else "lasso")
        return self.best_fit(X, y, loss, penalty, num_lams=num_lams, solver=solver)


def auto(
    X: MatrixLike,
    y: VectorLike,
    loss: Loss | str = Rank(),
    *,
    folds: Any = 5,
    groups: VectorLike | None = None,
    seed: Seed = 0,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """The default search of `RobustRegressor`: SCAD, unless the lasso or ridge predicts better.

    SCAD's lam is chosen by the criterion `"auto"`, and those of the lasso and ridge by their
    held-out error. The better of these two replaces SCAD if it lowers the held-out error by more
    than a standard error plus `1 / n` of that error. With 50 or more rows for each column,
    shrinking has little to gain, and SCAD is taken without a comparison.

    The fit's penalty is `SCAD + L1 + Ridge`, so `fit.lam` has three entries, two of them zero.

    Args:
        X: The design, best with its columns on one scale.
        y: The response, best divided by `jaxrank.residual_scale`.
        loss: Any loss but a likelihood, or `"mm"` for that of `mm`.
        folds: As in `jaxrank.cross_validate`, except that a number of folds assigns the rows to
            them in rotation, in the order of `y`.
        groups: A label for each row. A number of folds then assigns whole groups at random.
        seed: An integer or a JAX key, for those folds and for MM's starts.
        sample_weight: As in `fit`.
        weight_kind: As in `fit`.
    """
    X = as_frame(X)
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
    winner = search_penalty(data, spec, seed, read_folds(folds, X, data.y, groups), groups)
    report_choice(winner.choice.announced().fit._named(column_names(X)), data)
    return winner.summed_fit._named(column_names(X))


def rank_lasso(
    X: MatrixLike,
    y: VectorLike,
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-LASSO (Kim, Ollila and Koivunen, 2015).

    This is the rank loss with the lasso, and the Hodges-Lehmann estimate as its intercept.
    """
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(X, y, Rank(intercept="hodges-lehmann"), L1())


def fused_rank_lasso(
    X: MatrixLike,
    y: VectorLike,
    *,
    edges: ArrayLike | None = None,
    lams: VectorLike | None = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Fused Rank-LASSO (Kim, Ollila and Koivunen, 2015).

    The default grid has 10 x 10 pairs of lams. Give your own as a table with two columns, for the
    lasso and for fusion. `edges` is as in `jaxrank.penalties.Fused`.
    """
    loss = Rank(intercept="hodges-lehmann")
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(X, y, loss, L1() + Fused(edges=edges), num_lams=(10, 10))


def rank_scad(
    X: MatrixLike,
    y: VectorLike,
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-SCAD (Park and Jung, 2017).

    It takes two steps of the local linear approximation (LLA) from the unpenalised rank fit. The
    paper also tunes it by `criterion="cv"`.
    """
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(X, y, Rank(), SCAD(), solver=LLA(steps=2, start="unpenalised"))


def weighted_wilcoxon_scad(
    X: MatrixLike,
    y: VectorLike,
    *,
    leverage: VectorLike | None = None,
    lams: VectorLike | None = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Weighted Wilcoxon SCAD (Wang and Li, 2009), which also resists outliers in `X`.

    The pair of rows `i` and `j` has the weight `leverage[i] * leverage[j] / n**2`, and the fit is
    one LLA step from the unpenalised one. `leverage` defaults to `leverage_weights(X)`. A vector of
    ones gives the plain Wilcoxon SCAD.
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind)
    given = data.sample_weight
    leverage = leverage_weights(X, sample_weight=given) if leverage is None else leverage
    leverage = read_vector(leverage, "leverage", len(data.y))
    weights = leverage if given is None else leverage * given
    # The rank loss divides by the squared sum of its weights, and the paper by n**2.
    loss = (weights.sum() / (len(data.y) if given is None else given.sum())) ** 2 * Rank()
    solver = LLA(steps=1, start="unpenalised")
    path = fit_path(X, y, loss, SCAD(), lams, solver=solver, sample_weight=weights)
    if given is not None:  # leverage must not change the sample size
        refuse_large_counts(given, data.counts)
        path = path._replace(_counts=count_rows(given, weight_kind))
    return select(path, X, y, criterion, winsorise=winsorise)


def rank_based(
    X: MatrixLike,
    y: VectorLike,
    penalty: Penalty = SCAD(),
    *,
    scores: Scores = "wilcoxon",
    lams: VectorLike | None = None,
    criterion: Criterion = "gcv",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Rank-based variable selection (Johnson and Peng, 2008).

    The loss is Jaeckel's dispersion, LLA starts from the unpenalised fit, and GCV chooses lam. The
    paper's penalties are `SCAD()`, `Hard()`, `L1()`, `Adaptive(L1())` and `L1() + Ridge()`. Its
    Wilcoxon scores are `rank / (n + 1) - 1/2`, which gives the loss `Rank() * n / (2 * (n + 1))`.
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind)
    given = data.sample_weight
    n = len(data.y) if given is None else count_rows(given, weight_kind).sum()
    loss = (n / (2 * (n + 1)) if scores == "wilcoxon" else 1.0) * Rank(scores)
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.from_unpenalised(X, y, loss, penalty)


def lad_atan(
    X: MatrixLike,
    y: VectorLike,
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = _UNIT_GCV,
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """LAD-Atan (Yousif and Ali, 2020).

    LLA starts from the unpenalised LAD fit, and GCV with a curvature of one chooses lam.
    """
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.from_unpenalised(X, y, LAD(), Atan())


def tuning_free(
    X: MatrixLike,
    y: VectorLike,
    penalty: Penalty | None = SCAD(),
    *,
    criterion: Criterion = "ebic",
    winsorise: bool = True,
    seed: Seed = 0,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """The tuning-free rank lasso (Wang, Peng, Bradic, Li and Wu, 2020).

    The lasso is fitted at `tuning_free_lam`. Unless `penalty` is `None`, one LLA step for that
    penalty follows, at the lam that `criterion` chooses.
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind)
    lasso, onward = tuning_free_start(data, read_spec(Rank(), L1(), None, True), seed)
    if penalty is None:
        return lasso._named(column_names(X))
    tuning = _Tuning(None, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(X, y, Rank(), penalty, solver=onward.solver)._resting_on(lasso.status)


def sparse_lts(
    X: MatrixLike,
    y: VectorLike,
    *,
    keep: Scalar = 0.75,
    lams: VectorLike | None = None,
    seed: Seed = 0,
    reweight: bool = True,
    sample_weight: VectorLike | None = None,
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
        lams: The grid, of ten lams by default. The BIC of the trimmed scale chooses among them.
        seed: An integer or a JAX key, for the starts.
        reweight: Whether to refit on all the rows within 2.24 scales of the raw fit.
        sample_weight: As in `fit`. Rows are trimmed by their share of the weight.
        weight_kind: As in `fit`.
    """
    require_flag(reweight, "reweight")
    lams = None if lams is None else read_lams(lams, 1).reshape(-1)
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind)
    refuse_large_counts(data.sample_weight, data.counts)
    result = run(trimmed_fit, data, _read_keep(keep), lams, as_key(seed), reweight=bool(reweight))
    report_status(result, data)
    return result._named(column_names(X))


def mm(
    X: MatrixLike,
    y: VectorLike,
    penalty: Penalty | None = SCAD(),
    *,
    keep: Scalar | None = None,
    lams: VectorLike | None = None,
    criterion: Criterion = "auto",
    winsorise: bool = True,
    seed: Seed = 0,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """The penalised MM estimator: a bisquare fit of 95% efficiency, from a high-breakdown start.

    The start is the S-estimate on the support of sparse LTS, and `fit.loss.c` is 4.685 times its
    scale. The criterion leaves out the rows whose residual at the start exceeds `c`, so that they
    cannot affect the choice of lam. `converged` means that the fit is a stationary point.

    `keep` is as in `sparse_lts`, and 0.75 by default. With `penalty=None` its default is
    `(n + p + 1) / (2 n)`, and this is the ordinary MM estimator (Yohai, 1987).
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind)
    spec = read_spec(Bisquare(), penalty, None, True, X)
    keep = None if keep is None else _read_keep(keep)
    spec = mm_spec(spec, find_start(data, spec, seed, keep))
    given = X, y, spec.loss, spec.penalty
    if lams is None and not spec.penalty._unset._terms:
        return fit(*given, solver=spec.solver, sample_weight=sample_weight, weight_kind=weight_kind)
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(*given, solver=spec.solver)


def _read_keep(keep: Scalar) -> Scalar:
    if not is_traced(keep) and not 0.5 <= keep <= 1:
        raise ValueError(f"keep must be from 0.5 to 1, but is {keep}")
    return 1.0 * keep


def lad_lasso(
    X: MatrixLike,
    y: VectorLike,
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = "scale_bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Least absolute deviations (median regression) with the lasso."""
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.best_fit(X, y, LAD(), L1())


def least_squares(
    X: MatrixLike,
    y: VectorLike,
    penalty: Penalty = L1(),
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Penalised least squares. A concave penalty starts from the unpenalised fit."""
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.from_unpenalised(X, y, LeastSquares(), penalty)


def huber(
    X: MatrixLike,
    y: VectorLike,
    penalty: Penalty = L1(),
    *,
    lams: VectorLike | None = None,
    criterion: Criterion = "bic",
    winsorise: bool = True,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """Penalised Huber regression. A concave penalty starts from the unpenalised fit."""
    tuning = _Tuning(lams, criterion, winsorise, sample_weight, weight_kind)
    return tuning.from_unpenalised(X, y, Huber(), penalty)


def oracle(
    X: MatrixLike,
    y: VectorLike,
    support: VectorLike,
    loss: Loss = LeastSquares(),
    *,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
) -> Fit:
    """The unpenalised fit on a known support, given as a mask or as the true coefficients."""
    xp = numpy_for(support)
    only = L1(0.0, weights=xp.where(xp.asarray(support) != 0, 0, np.inf))
    return fit(X, y, loss, only, sample_weight=sample_weight, weight_kind=weight_kind)
