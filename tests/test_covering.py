"""Every pair of features meets at least once, and is checked against cvxpy or refused in words.

A fit must also stay the same in other units, and with its rows and columns in another order.
Pieces that take one route form a kind, whose members take turns.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import pytest
from oracles import covering_cases, cvx_gehan, cvx_rank
from scipy import sparse

import jaxrank
from jaxrank import losses
from jaxrank._numerics import sparse as designs
from jaxrank.estimators import RobustRegressor
from jaxrank.penalties import (
    L1,
    MCP,
    SCAD,
    Adaptive,
    Atan,
    Bounds,
    ElasticNet,
    Fused,
    Grouped,
    GroupLasso,
    Hard,
    Linear,
    Ridge,
    Sum,
    differences,
)

SEED = 0
TIGHT = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-10}
SHAPES = {"tall": (60, 8), "wide": (36, 48), "sparse": (48, 100)}


def pinball(r, tau):
    return cp.abs(r) / 2 + (tau - 0.5) * r


def rounded_sign(r, bandwidth):
    return -np.sign(r) * np.expm1(-np.abs(r) / bandwidth)


class Family(NamedTuple):
    """A loss, and the same for cvxpy; or else its score, which shows if a fit is stationary."""

    build: Callable  # from the unit of y, and the events
    degree: int  # of the loss in that unit
    cost: Callable | None = None  # of the residuals, the weights and the fitted loss
    score: Callable | None = None


LOSSES = {
    "pairwise": {
        "rank": Family(lambda *_: losses.Rank(), 1, lambda r, w, _: cvx_rank(r, w)),
        "composite": Family(
            lambda *_: losses.CompositeQuantile([0.31, 0.77]),
            1,
            lambda r, w, loss: sum(w @ pinball(r - cp.Variable(), at) for at in loss.taus) / 2,
        ),
    },
    "censored": {
        "gehan": Family(
            lambda _, event: losses.Gehan(event), 1, lambda r, w, loss: cvx_gehan(loss.event)(r, w)
        )
    },
    "kinked": {
        "lad": Family(lambda *_: losses.LAD(), 1, lambda r, w, _: w @ cp.abs(r)),
        "quantile": Family(
            lambda *_: losses.Quantile(0.37), 1, lambda r, w, _: w @ pinball(r, 0.37)
        ),
    },
    "quadratic": {
        "squares": Family(lambda *_: losses.LeastSquares(), 2, lambda r, w, _: w @ r**2 / 2),
        "huber": Family(
            lambda *_: losses.Huber(), 2, lambda r, w, loss: w @ cp.huber(r, float(loss.delta)) / 2
        ),
    },
    "smooth": {
        "bisquare": Family(
            lambda *_: losses.Bisquare(),
            2,
            score=lambda r, w, loss: r * np.maximum(1 - (r / loss.c) ** 2, 0) ** 2,
        ),
        "smoothed_rank": Family(
            lambda unit, _: losses.SmoothedRank(unit),
            1,
            score=lambda r, w, _: rounded_sign(r[:, None] - r, 1) @ w,
        ),
        "smoothed_quantile": Family(
            lambda unit, _: losses.SmoothedQuantile(unit, 0.4),
            1,
            score=lambda r, w, _: rounded_sign(r, 1) / 2 - 0.1,
        ),
    },
    "likelihood": {  # as functions of the linear predictor, less the term `y * eta`
        "logistic": Family(lambda *_: losses.Logistic(), 0, lambda eta, w, _: w @ cp.logistic(eta)),
        "poisson": Family(lambda *_: losses.Poisson(), 1, lambda eta, w, _: w @ cp.exp(eta)),
    },
}
FAMILIES = {name: family for kind in LOSSES.values() for name, family in kind.items()}


def pairs(w):
    return np.arange(len(w)) // 2


# Each is built from a weight for each column, and is the same if all of them are reversed.
PENALTIES = {
    "convex": {
        "ridge": lambda w: Ridge(weights=w),
        "lasso": lambda w: L1(weights=w),
        "net": lambda w: ElasticNet(weights=w),
        "group_lasso": lambda w: GroupLasso(groups=pairs(w), weights=w),
    },
    "concave": {
        "scad": lambda w: SCAD(weights=w),
        "mcp": lambda w: MCP(weights=w),
        "atan": lambda w: Atan(gamma=0.5, weights=w),
        "hard": lambda w: Hard(weights=w),
    },
    "adaptive": {
        "adaptive_lasso": lambda w: Adaptive(L1(weights=w)),
        "adaptive_groups": lambda w: Adaptive(Grouped(L1(weights=w), pairs(w))),
    },
    "grouped": {
        "grouped_scad": lambda w: Grouped(SCAD(weights=w), pairs(w)),
        "grouped_net": lambda w: Grouped(ElasticNet(weights=w), pairs(w)),
    },
    "linear": {
        "trend": lambda w: Linear(L1(weights=w[1:-1]), differences(len(w), 2)),
        "steps": lambda w: Linear(MCP(weights=w[1:] + w[:-1]), differences(len(w))),
        "fused": lambda w: Fused(weights=w),
    },
    "sum": {
        "positive": lambda w: ElasticNet(weights=w) + Bounds(0.0),
        "contrast": lambda w: L1(weights=w) + Linear(Bounds(0, 0), np.ones((1, len(w)))),
        "sparse_fused": lambda w: L1(weights=w) + Fused(0.02, weights=w),
    },
}
SLOPES = {
    L1: lambda size, lam: lam + 0 * size,
    SCAD: lambda size, lam: np.clip((3.7 * lam - size) / 2.7, 0, lam),
    MCP: lambda size, lam: np.maximum(lam - size / 3, 0),
    Atan: lambda size, lam: lam * (0.5 + 2 / np.pi) * 0.5 / (0.25 + size**2),
    Hard: lambda size, lam: 2 * np.maximum(lam - size, 0),
}


def tangent(penalty, b, at):
    """A penalty on `b` for cvxpy, or its tangent if concave; and what must not be positive."""
    if isinstance(penalty, Sum):
        parts = [tangent(part, b, at) for part in penalty.parts]
        return sum(cost for cost, _ in parts), [limit for _, each in parts for limit in each]
    if isinstance(penalty, Linear):
        matrix = penalty._stored.to_scipy()[:, : len(at)].toarray().astype(float)
        return tangent(penalty.penalty, matrix @ b, matrix @ at)
    if isinstance(penalty, Bounds):
        return 0, [-b] if np.all(np.isinf(penalty.upper)) else [b, -b]
    lam, weights = float(penalty.lam), np.asarray(penalty.weights, float)[: len(at)]
    barred = np.isinf(weights)
    w, limits = np.where(barred, 0, weights), [cp.multiply(way * barred, b) for way in (1, -1)]
    if isinstance(penalty, Fused):
        return lam * np.minimum(w[1:], w[:-1]) @ cp.abs(cp.diff(b)), limits
    sizes, known = cp.abs(b), np.abs(at)
    if isinstance(penalty, Grouped | GroupLasso):
        sizes = cp.norm(cp.vstack([b[::2], b[1::2]]), axis=0) / 2**0.5
        known, w = (np.hypot(each[::2], each[1::2]) / 2**0.5 for each in (at, 2 * w))
        penalty = getattr(penalty, "penalty", L1())
    if isinstance(penalty, Ridge | ElasticNet):
        share = float(getattr(penalty, "l1_ratio", 0))
        return lam * w @ (share * sizes + (1 - share) * sizes**2 / 2), limits
    return (w * SLOPES[type(penalty)](known, lam)) @ sizes, limits


def require_optimal(family, X, y, weights, fit, coef, intercept, tolerance):
    w = np.ones(len(y)) / len(y) if weights is None else weights / weights.sum()
    fitted = X @ coef + intercept

    def loss(eta):
        if isinstance(fit.loss, losses.Likelihood):
            return family.cost(eta, w, fit.loss) - (w * y) @ eta
        if family.cost:
            return family.cost(y - eta, w, fit.loss)
        slope = w * family.score(y - fitted, w, fit.loss)
        return 1 + w @ (eta - fitted) ** 2 / 2 - slope @ (eta - fitted)

    b, eta = cp.Variable(len(coef)), cp.Variable(len(y))
    cost, limits = tangent(fit.penalty, b, coef)
    holds = [eta == X @ b + cp.Variable(), *(limit <= 0 for limit in limits)]
    least = cp.Problem(cp.Minimize(loss(eta) + cost), holds).solve("CLARABEL", **TIGHT)
    cost, limits = tangent(fit.penalty, cp.Constant(coef), coef)
    found = cp.Problem(cp.Minimize(loss(cp.Constant(fitted)) + cost)).solve("CLARABEL", **TIGHT)
    assert all(np.max(limit.value) <= tolerance for limit in limits)
    assert found == pytest.approx(least, rel=tolerance, abs=tolerance / 10)


class Case(NamedTuple):
    loss: str
    penalty: str
    weights: str
    design: str
    dtype: str
    entry: str


def refusal(case):
    """The two features that do not go together, by their places, and the words that say so."""
    if case.entry == "estimator" and case.loss in ("likelihood", *LOSSES["likelihood"]):
        return (0, 5), "likelihood does not allow"
    dense_only = "linear", *PENALTIES["linear"], "ridge", "contrast", "sparse_fused"
    if case.design == "sparse" and case.penalty in dense_only:
        return (1, 3), "cannot keep X sparse"
    return None


def cases():
    others = ["none", "counts", "relative"], SHAPES, ["float32", "float64"]
    factors = LOSSES, PENALTIES, *others, ["path", "selection", "estimator"]
    turns = {kind: itertools.cycle(members) for kind, members in (LOSSES | PENALTIES).items()}
    for kinds in covering_cases(factors, SEED, lambda at: (refusal(Case(*at)) or [None])[0]):
        members = (Case(next(turns[kinds[0]]), next(turns[kinds[1]]), *kinds[2:]) for _ in range(4))
        yield next(case for case in members if bool(refusal(case)) == bool(refusal(Case(*kinds))))


def draw(case, rng):
    """Columns of variance one, so that the estimator's own units are known."""
    n, p = SHAPES[case.design]
    weights = {"counts": rng.integers(0, 4, n) + 0.0, "relative": rng.uniform(0.3, 2, n)}
    weights = weights.get(case.weights)
    X = rng.normal(size=(n, p)) * (rng.random((n, p)) < (0.4 if case.design == "sparse" else 1))
    X /= np.sqrt(np.cov(X.T, aweights=weights, ddof=0).diagonal())
    eta = X[:, :4] @ [2, 1.5, -1.5, -2]
    y = {
        "logistic": 1.0 * (eta + 2 * rng.logistic(size=n) > 0),
        "poisson": 1.0 * rng.poisson(np.exp(1 + eta / 5)),
    }.get(case.loss, 1 + eta + 0.5 * rng.standard_t(3, n))
    return X, y, weights, rng.random(n) < 0.8


def solve(case, X, y, weights, loss, penalty):
    """The `Fit`, and the slopes and intercept that the user sees."""
    X, y = X.astype(case.dtype), y.astype(case.dtype)
    X = sparse.csr_array(X) if case.design == "sparse" else X
    assert designs.stays_sparse(X) == (case.design == "sparse")
    weights = None if weights is None else weights.astype(case.dtype)
    if case.entry == "estimator":
        model = RobustRegressor(loss, penalty).fit(X, y, weights)
        return model._training.fit, model.coef_, model.intercept_, model.scale_
    options = {"num_lams": 6, "min_ratio": 0.1, "sample_weight": weights}
    path = jaxrank.fit_path(X, y, loss, penalty, **options)
    fit = jax.device_get(path[3] if case.entry == "path" else jaxrank.select(path, X, y, "bic"))
    assert fit.coef.dtype == case.dtype
    return fit, fit.coef.astype(float), float(fit.intercept), 1.0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.filterwarnings("ignore:the weights are")
@pytest.mark.parametrize("case", list(cases()), ids="-".join)
def test_a_combination_is_right_or_is_refused(case, monkeypatch):
    monkeypatch.setattr(designs, "MOST_DENSE", 0)
    monkeypatch.setattr(designs, "FEW_COLUMNS", 0)
    rng, family = np.random.default_rng(SEED), FAMILIES[case.loss]
    build = next(kind[case.penalty] for kind in PENALTIES.values() if case.penalty in kind)
    X, y, weights, event = draw(case, rng)
    factors = rng.uniform(0.8, 1.25, X.shape[1])
    given = X, y, weights, family.build(1.0, event), build(factors)
    if refused := refusal(case):
        with pytest.raises(ValueError, match=refused[1]):
            solve(case, *given)
        return

    is_single = case.dtype == "float32" and case.entry != "estimator"
    fit, coef, intercept, scale = solve(case, *given)
    assert fit.converged
    found = fit, coef / scale, intercept / scale, 1e-3 if is_single else 1e-6
    require_optimal(family, X, y / scale, weights, *found)

    def require_same(other):
        np.testing.assert_allclose(other, coef, atol=2e-2 if is_single else 1e-3)

    rows = rng.permutation(len(y))
    turned = X[rows, ::-1], y[rows], None if weights is None else weights[rows]
    require_same(
        solve(case, *turned, family.build(1.0, event[rows]), build(factors[::-1]))[1][::-1]
    )

    weights = 1e4 * np.pi * weights if case.weights == "relative" else weights
    for unit in (1e-3, 1e3):
        if case.entry == "estimator":
            compares = case.penalty in (*PENALTIES["linear"], *PENALTIES["sum"])
            units = 7.0 if compares else 10 ** rng.uniform(-4, 4, len(coef))
            require_same(solve(case, X * units, y * unit, weights, *given[3:])[1] * units / unit)
            continue
        # The functions take the objective as given, so the penalty must grow as the loss does.
        # A likelihood's criterion takes y for a count, whose unit is fixed.
        x_unit = 1 if case.loss in LOSSES["likelihood"] else unit
        unit = 1 if case.loss == "logistic" or (x_unit, case.entry) == (1, "selection") else unit
        pieces = family.build(unit, event), build(factors * unit**family.degree)
        require_same(solve(case, X * x_unit, y * unit, weights, *pieces)[1])
