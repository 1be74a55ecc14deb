"""The shortcuts that only tall or wide designs take must leave the answer as it is."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from oracles import conic_programme, linear_programme, make_data

import jaxrank
from jaxrank.losses import LAD, Huber, LeastSquares, Rank
from jaxrank.penalties import L1, SCAD, Bounds, GroupLasso
from jaxrank.solvers import ADMM, LLA, ProximalGradient

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

TALL = 2000


@pytest.mark.parametrize(("loss", "tau"), [(Rank(), None), (LAD(), 0.5)], ids=["rank", "lad"])
def test_counts_on_dummies_match_the_programme_on_distinct_rows(loss, tau):
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((TALL, 4)) < [0.5, 0.3, 0.1, 0.5])
    y = 1.0 * rng.poisson(np.exp(X @ [1, 0.7, -1, 0]))
    rows, counts = np.unique(np.c_[X, y], axis=0, return_counts=True)
    path = jaxrank.fit_path(X, y, loss, L1(), [0.03, 0.01, 0.001, 0])
    scale = 1 if tau is None else 2
    for lam, objective in zip(path.lams, path.objective, strict=True):
        optimum = linear_programme(rows[:, :-1], rows[:, -1], tau, lam / scale, counts)
        assert objective == pytest.approx(scale * optimum, rel=1e-8)
    assert np.any(path.coef[-1])


def test_a_tall_concave_path_is_stationary_and_each_lam_is_its_own_fit():
    X, y = make_data(TALL, 4)
    y = y - X @ [2.4, 1.3, -0.1, 0]  # coefficients on the penalty's bend, where LLA is slow
    lams = np.geomspace(0.3, 0.02, 6)
    path = jaxrank.fit_path(X, y, LAD(), SCAD(), lams)
    lasso = jaxrank.fit_path(X, y, LAD(), SCAD(), lams, solver=LLA(steps=1))
    assert np.all(path.objective <= lasso.objective + 1e-9)
    assert np.any(path.objective < lasso.objective - 1e-5)
    for lam, coef, intercept in zip(lams, path.coef, path.intercept, strict=True):
        tangent = np.clip((3.7 * lam - np.abs(coef)) / 2.7, 0, lam)
        value = np.abs(y - X @ coef - intercept).mean() + tangent @ np.abs(coef)
        assert value == pytest.approx(2 * linear_programme(X, y, 0.5, tangent / 2), rel=1e-8)
        alone = jaxrank.fit_path(X, y, LAD(), SCAD(), np.full(6, lam))
        np.testing.assert_allclose(alone.coef[0], coef, atol=1e-7)


@pytest.mark.parametrize(
    ("loss", "twin"),
    [(Huber(1.0), lambda r, w: w @ cp.huber(r) / 2), (LAD(), lambda r, w: w @ cp.abs(r))],
    ids=["huber", "lad"],
)
@pytest.mark.slow
def test_a_working_set_may_cut_through_a_group_or_be_smaller_than_one(loss, twin):
    X, y = make_data(25, 120)
    labels = np.random.default_rng(0).permutation(np.maximum(np.arange(120) // 7, 5))
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    for response in (y, X[:, labels == 5].sum(axis=1) / 3):
        for l1, lam in [(0, 0.25), (0.1, 0.1), (0.01, 0.02)]:
            fit = jaxrank.fit(X, response, loss, L1(l1) + GroupLasso(lam, labels))

            def penalty(coef, l1=l1, lam=lam):
                norms = (len(group) ** 0.5 * cp.norm(coef[group]) for group in members)
                return l1 * cp.norm1(coef) + lam * sum(norms)

            assert fit.objective == pytest.approx(conic_programme(X, response, twin, penalty), 1e-7)
    assert np.any(fit.coef)


@pytest.mark.parametrize(
    ("size", "lower"), [(1, -np.inf), pytest.param(3, 0.0, marks=pytest.mark.slow)]
)
def test_screening_hides_no_column_that_should_enter(size, lower):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 120)) * np.repeat(rng.uniform(0.2, 3, 40), 3)
    X[:, 60:63] = X[:, :3] + 0.01 * rng.normal(size=(40, 3))  # for which the bound is tight
    y = X[:, [0, 4, 8]] @ [3, -2, 1] + 0.1 * rng.normal(size=40)
    weights = rng.random(40)
    penalty = L1() if size == 1 else GroupLasso(groups=np.arange(120) // size) + Bounds(lower)
    path = jaxrank.fit_path(X, y, LeastSquares(), penalty, min_ratio=0.01, sample_weight=weights)
    pull = ((y - path.intercept[:, None] - path.coef @ X.T) * weights / weights.sum()) @ X
    pull = np.where(path.coef == lower, np.maximum(pull, 0), pull)
    keenest = np.linalg.norm(pull.reshape(50, -1, size), axis=2).max(axis=1)
    np.testing.assert_allclose(keenest[1:], path.lams[1:] * size**0.5, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-60, 1, 1e60])
def test_gradient_steps_keep_double_precision_in_any_units(unit):
    X, y = make_data(25, 60)
    columns = np.geomspace(1e-45, 1e45, 60)
    penalty = L1(0.05 * unit, weights=columns)
    fit = jaxrank.fit(X * columns, y * unit, LeastSquares(), penalty, solver=ProximalGradient())
    coef = fit.coef * columns / unit
    gradient = X.T @ (y - X @ coef - fit.intercept / unit) / 25
    np.testing.assert_allclose(gradient[coef != 0], 0.05 * np.sign(coef[coef != 0]), atol=1e-8)
    assert np.abs(gradient).max() == pytest.approx(0.05, abs=1e-8)


@pytest.mark.parametrize("solver", [ProximalGradient(), ADMM()], ids=["gradient", "admm"])
def test_a_row_of_no_weight_may_lie_past_single_precision(solver):
    X, y = make_data(25, 60)
    optimum = conic_programme(X[1:], y[1:], lambda r, w: w @ r**2 / 2, lambda b: cp.norm1(b) / 5)
    X[0, :8] = 1e40
    weights = np.arange(25) > 0
    fit = jaxrank.fit(X, y, LeastSquares(), L1(0.2), sample_weight=weights, solver=solver)
    assert fit.objective == pytest.approx(optimum, 1e-7)


def test_a_gradient_that_overflows_ends_in_a_warning():
    rng = np.random.default_rng(0)
    common = rng.normal(size=(20, 1))
    X = np.float32(common + 0.1 * rng.normal(size=(20, 60)))
    y = np.float32(5e18 * common)
    with pytest.warns(jaxrank.ConvergenceWarning):
        jaxrank.fit(X, y, LeastSquares(), L1(5e17), solver=ProximalGradient(max_iter=100))


def test_more_pairs_than_an_int32_can_count():
    X, y = (part.astype(np.float32) for part in make_data(70_000, 3))
    assert jax.eval_shape(lambda: jaxrank.fit(X, y, Rank(), L1(0.01)).coef).shape == (3,)
