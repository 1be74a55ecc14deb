"""Convex problems against HiGHS and cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import conic_programme, cvx_rank, linear_programme, make_data
from random_problems import random_case
from scipy.stats import norm
from sklearn.datasets import load_diabetes

import jaxrank
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, SCAD, ElasticNet, Fused, GroupLasso, Ridge, grid_edges
from jaxrank.solvers import ADMM, Exact, Newton, ProximalGradient

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

LOSSES = {
    "rank": (Rank(), cvx_rank),
    "quantile": (Quantile(0.3), lambda r, w: w @ cp.maximum(0.3 * r, -0.7 * r)),
    "least squares": (LeastSquares(), lambda r, w: w @ r**2 / 2),
    "huber": (Huber(0.7), lambda r, w: w @ cp.huber(r, 0.7) / 2),
}


def assert_optimal(fit, optimum, tol=1e-8):
    assert fit.converged
    assert fit.gap <= tol
    # The conic solver's answer is itself up to 1e-7 too high, so only this side can be tight.
    assert -1e-7 <= 1 - optimum / fit.objective <= fit.gap + 1e-11


def variants(n, p):
    """Data and weights of one shape: plain, weighted with zeros, and with heavy ties in y."""
    X, y = make_data(n, p, seed=n)
    weights = np.random.default_rng(1).exponential(size=n) * (np.arange(n) % 7 > 0)
    return [(X, y, np.ones(n)), (X, y, weights), (X, np.digitize(y, [-2, 2]) * 1.0, np.ones(n))]


def test_diabetes_matches_the_published_rank_fit():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    fit = jaxrank.fit((X - X.mean(0)) / X.std(0), y, Rank())
    published = [-0.88, -12.76, 25.06, 15.99, -37.85, 21.81, 4.44, 8.48, 36.87, 2.40]
    np.testing.assert_allclose(fit.coef, published, atol=0.005)


@pytest.mark.parametrize("shape", [(60, 8), (25, 140)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", LOSSES)
def test_lasso(name, shape):
    loss, twin = LOSSES[name]
    factors = np.r_[0, 2, np.ones(shape[1] - 2)]
    for X, y, weights in variants(*shape):
        for lam in (0.15, 0.02):
            fit = jaxrank.fit(X, y, loss, L1(lam, weights=factors), sample_weight=weights)
            lasso = lambda b, lam=lam: lam * factors @ cp.abs(b)
            assert_optimal(fit, conic_programme(X, y, twin, lasso, weights))
            assert not np.any((fit.coef != 0) & (np.abs(fit.coef) < 1e-7))
    fit = jaxrank.fit(*make_data(*shape), loss, L1(0.15, weights=factors), sample_weight=weights)
    assert 0 < np.count_nonzero(fit.coef) < shape[1]


@pytest.mark.parametrize("shape", [(40, 8), (16, 24)], ids=["tall", "wide"])
@pytest.mark.parametrize("name", LOSSES)
def test_sums_of_penalties(name, shape):
    """Each term alone and all together. A lam of zero switches one off without recompiling."""
    loss, twin = LOSSES[name]
    p = shape[1]
    factors = np.linspace(0.5, 2, p)
    for X, y, weights in variants(*shape)[1:]:
        for a, b, c, d in [*0.05 * np.eye(4)[1:], (0.03, 0, 0.04, 0), (0.02, 0.1, 0.03, 0.02)]:
            penalty = (
                L1(a) + Ridge(b, weights=factors) + Fused(c) + GroupLasso(d, np.arange(p) // 4)
            )

            def convex(coef, a=a, b=b, c=c, d=d):
                groups = 2 * sum(cp.norm(coef[k : k + 4]) for k in range(0, p, 4))
                return a * cp.norm1(coef) + b * factors @ coef**2 / 2 + c * cp.tv(coef) + d * groups

            fit = jaxrank.fit(X, y, loss, penalty, sample_weight=weights)
            assert_optimal(fit, conic_programme(X, y, twin, convex, weights))
            steps = np.abs(np.diff(fit.coef))
            assert not np.any((steps > 0) & (steps < 1e-8))


@pytest.mark.parametrize("name", ["rank", "huber"])
def test_wide_elastic_net(name):
    X, y = make_data(20, 110)
    net = lambda b: 0.1 * (0.3 * cp.norm1(b) + 0.35 * cp.sum_squares(b))
    fit = jaxrank.fit(X, y, LOSSES[name][0], ElasticNet(0.1, 0.3))
    assert_optimal(fit, conic_programme(X, y, LOSSES[name][1], net))
    assert 20 < np.count_nonzero(fit.coef) < 110


@pytest.mark.parametrize("solver", [None, ADMM()], ids=["default", "admm"])
def test_fusion_through_a_constant_column_in_any_units(solver):
    X, y = make_data(40, 6)
    X[:, 3] = 1
    optimum = linear_programme(X, y, 0.5, l1=0.02, fuse=0.1)
    for unit in (1e-15, 1e-9, 1, 1e4, 1e9):
        penalty = L1(0.02 * unit) + Fused(0.1 * unit)
        assert_optimal(jaxrank.fit(X * unit, y, Quantile(), penalty, solver=solver), optimum)


def test_fusion_over_an_image_without_intercept():
    image = np.kron([[0, 2], [1, 0]], np.ones((3, 3))).ravel()
    y = image + 0.3 * np.random.default_rng(0).normal(size=36)
    fit = jaxrank.fit(np.eye(36), y, LAD(), Fused(0.02, grid_edges(6, 6)), fit_intercept=False)

    def variation(coef):
        square = cp.reshape(coef, (6, 6), order="C")
        return 0.02 * sum(cp.sum(cp.abs(cp.diff(square, axis=axis))) for axis in (0, 1))

    absolute = lambda r, w: w @ cp.abs(r)
    assert_optimal(fit, conic_programme(np.eye(36), y, absolute, variation, fit_intercept=False))
    assert fit.intercept == 0
    assert len(np.unique(fit.coef)) < 18


@pytest.mark.parametrize(
    ("scores", "integral"),
    [
        ("sign", lambda u: np.abs(u - 0.5)),
        ("normal", lambda u: -norm.pdf(norm.ppf(u))),
        (lambda u: (u > 0.75) * 1.0, lambda u: np.maximum(u - 0.75, 0) - u / 4),
    ],
    ids=["sign", "normal", "custom"],
)
def test_other_rank_scores(scores, integral):
    X, y = make_data(30, 5)
    rises = np.maximum(np.diff(integral(np.linspace(0, 1, 31)), 2), 0)
    lowest = np.diff(integral(np.array([0, 1 / 30])))[0]

    def dispersion(r, _):
        tops = (rise * cp.sum_largest(r, 29 - k) for k, rise in enumerate(rises) if rise > 1e-12)
        return lowest * cp.sum(r) + sum(tops)

    fit = jaxrank.fit(X, y, Rank(scores), L1(0.05))
    assert_optimal(fit, conic_programme(X, y, dispersion, lambda b: 0.05 * cp.norm1(b)))


@pytest.mark.parametrize(
    ("name", "solver", "tol"),
    [
        ("rank", ADMM(), 1e-9),
        ("quantile", ADMM(), 1e-9),
        ("huber", ADMM(), 1e-9),
        ("huber", ProximalGradient(), 1e-9),
        ("least squares", ProximalGradient(), 1e-9),
        ("rank", Newton(), 1e-9),
    ],
)
def test_each_solver_meets_its_tolerance(name, solver, tol):
    loss, twin = LOSSES[name]
    factors = np.r_[0, np.ones(7)]
    for X, y, weights in variants(40, 8):
        fit = jaxrank.fit(
            X, y, loss, L1(0.1, weights=factors), sample_weight=weights, solver=solver
        )
        assert fit.gap <= tol
        optimum = conic_programme(X, y, twin, lambda b: 0.1 * factors @ cp.abs(b), weights)
        assert_optimal(fit, optimum, tol + 1e-9)


def test_admm_with_fusion_on_a_wide_design():
    X, y = make_data(15, 40)
    fit = jaxrank.fit(X, y, Rank(), L1(0.05) + Fused(0.05), solver=ADMM())
    assert_optimal(fit, linear_programme(X, y, l1=0.05, fuse=0.05))


def test_admm_does_not_drift_in_float32():
    for seed in range(4):
        X, y = make_data(30, 100, seed)
        fit = jaxrank.fit(X.astype("f4"), y.astype("f4"), Quantile(), L1(0.025), solver=ADMM())
        assert fit.objective == pytest.approx(linear_programme(X, y, 0.5, l1=0.025), 1e-3)


def test_admm_on_a_wide_design_beside_a_gross_outlier():
    X, y = make_data(15, 40)
    y[3] = 1e3
    weights = np.arange(15.0)
    fit = jaxrank.fit(X, y, Rank(), L1(0.1), sample_weight=weights, solver=ADMM())
    assert_optimal(fit, linear_programme(X, y, l1=0.1, weights=weights))
    y[3] = 1e12
    moved = jaxrank.fit(X, y, Rank(), L1(0.1), sample_weight=weights, solver=ADMM())
    np.testing.assert_allclose(moved.coef, fit.coef, atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxrank.ConvergenceWarning")
def test_a_few_iterations_of_admm_come_close_under_a_heavy_ridge():
    """The folds that compare the default's penalties take no more."""
    X, y = make_data(15, 40)
    for lam in (10.0, 1e3):
        inexact, exact = (
            jaxrank.fit(X, y, Rank(), Ridge(lam), solver=ADMM(max_iter=most)) for most in (30, 1e4)
        )
        assert exact.converged
        assert np.linalg.norm(inexact.coef - exact.coef) < 0.01 * np.linalg.norm(exact.coef)


def test_denoising_at_a_size_that_the_default_solver_sweeps():
    signal = np.repeat([0, 2, 0, 3], 50)
    X = np.eye(200)
    y = signal + np.random.default_rng(0).standard_t(3, 200)
    for response in (np.round(y), y):
        fit = jaxrank.fit(X, response, Rank(), L1(2e-4) + Fused(4e-3))
        assert_optimal(fit, linear_programme(X, response, l1=2e-4, fuse=4e-3))
    steps = np.abs(np.diff(fit.coef))
    assert np.count_nonzero(steps) == np.sum(steps > 1e-6) < 80


@pytest.mark.parametrize(
    ("name", "solver"), [("rank", Exact), ("rank", ADMM), ("huber", ProximalGradient)]
)
def test_gap_bounds_the_error_of_a_fit_that_was_cut_short(name, solver):
    loss, twin = LOSSES[name]
    X, y = make_data(40, 8)
    for factors in (np.ones(8), np.r_[0, 0, np.ones(6)], np.zeros(8)):
        optimum = conic_programme(X, y, twin, lambda b, f=factors: 0.05 * f @ cp.abs(b))
        for max_iter in (0, 1, 2):
            with pytest.warns(jaxrank.ConvergenceWarning, match="MAX_ITER"):
                fit = jaxrank.fit(
                    X, y, loss, L1(0.05, weights=factors), solver=solver(max_iter=max_iter)
                )
            assert fit.status == jaxrank.Status.MAX_ITER
            assert 1e-9 < 1 - optimum / fit.objective <= fit.gap


@pytest.mark.filterwarnings("ignore::jaxrank.ConvergenceWarning")
@pytest.mark.parametrize(
    "tau", [None, pytest.param(0.3, marks=pytest.mark.slow)], ids=["rank", "quantile"]
)
def test_random_problems_are_optimal_or_flagged(tau):
    flagged = 0
    count = 2000
    for seed in range(count):
        case = random_case(seed)
        loss = Rank() if tau is None else Quantile(tau)
        penalty = L1(1.0, weights=case.l1)
        fit = jaxrank.fit(case.X, case.y, loss, penalty, sample_weight=case.weights)
        flagged += not fit.converged
        X, y, weights, l1 = case.unpadded()
        optimum = pytest.approx(
            linear_programme(X, y, tau, l1, weights), 1e-8, 1e-13 * abs(y).max()
        )
        assert not fit.converged or fit.objective == optimum, seed
    assert flagged < count / 1000


@pytest.mark.parametrize("seed", [5, 27, 37])
def test_a_wide_rank_path_may_interpolate_repeated_rows(seed):
    rng = np.random.default_rng(seed)
    X = rng.random((15, 30))
    y = 1.0 * rng.integers(0, 3, 15)
    rows = np.sort(rng.integers(0, 15, 32))
    path = jaxrank.fit_path(X[rows], y[rows], Rank(), SCAD())
    assert path.converged.all()
    np.testing.assert_allclose(path[-1].predict(X[rows]), y[rows], atol=1e-9)
