"""The simplex method on blocks of ties, which must finish with no fallback to hide a fault."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import conic_programme, linear_programme, make_data

import jaxrank
from jaxrank import Algorithm
from jaxrank.losses import CompositeQuantile, Rank
from jaxrank.penalties import L1, SCAD, Linear, differences

N = 24
P = 30


def awkward(seed):
    """Each kind of degenerate input, with a chance of one in three."""
    rng = np.random.default_rng(seed)
    X, y = make_data(N, P, seed)
    weights = np.ones(N)
    factors = np.ones(P)
    ties, dummies, copies, counts, uneven, free, twins = rng.random(7) < 1 / 3
    y = np.round(y / 3) if ties else y
    X = 1.0 * (X > 0.5) if dummies else X
    if copies:
        X[:6] = X[6:12]
        y[:4] = y[6:10]
    weights *= rng.integers(0, 3, N) if counts else 1
    weights *= rng.lognormal(size=N) if uneven else 1
    factors[:3] = 0 if free else 1
    X[:, 1] = X[:, 0] if twins else X[:, 1]
    units = 10 ** rng.uniform(-2, 2, P)
    return X * units, y, weights, factors * units


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 2e-4)])
def test_degenerate_problems_match_the_programme_on_all_pairs(dtype, tolerance):
    lams = np.array([0.1, 0.03, 0.003])
    algorithms = []
    for seed in range(30):
        X, y, weights, factors = awkward(seed)
        given = X.astype(dtype), y.astype(dtype), Rank(), L1(weights=factors), lams
        path = jaxrank.fit_path(*given, sample_weight=weights)
        least = [linear_programme(X, y, l1=lam * factors, weights=weights) for lam in lams]
        assert path.objective == pytest.approx(least, rel=tolerance, abs=tolerance / 100)
        algorithms.extend(path.algorithm.tolist())
    assert set(algorithms) <= {Algorithm.SIMPLEX, Algorithm.NONE}


def test_an_outlying_response_on_a_light_row_and_an_excluded_column_change_nothing():
    penalty = L1(weights=np.r_[np.inf, np.ones(P - 1)])
    lams = [0.1, 0.05, 0.04]
    for seed in range(10):
        X, y = make_data(N, P, seed)
        paths = []
        weights = np.r_[1e-3, np.ones(N - 1)]
        for y[0] in (1e3, 1e12):
            paths.append(jaxrank.fit_path(X, y, Rank(), penalty, lams, sample_weight=weights))
        np.testing.assert_allclose(paths[1].coef, paths[0].coef, atol=1e-9)
        assert paths[1].coef.any() and not paths[1].coef[:, 0].any()
        assert Algorithm.AUGMENTED_LAGRANGIAN not in paths[1].algorithm


def test_a_score_function_of_ones_own_is_followed():
    X, y = make_data(N, P)
    own, named = (jaxrank.fit(X, y, loss, L1(0.05)) for loss in (Rank(lambda u: 2 * u), Rank()))
    assert own.objective == pytest.approx(named.objective, rel=1e-6)
    assert own.algorithm == Algorithm.SIMPLEX


def test_step_scores_times_a_factor_match_the_stacked_problem():
    X, y = make_data(N, P)
    fit = jaxrank.fit(X, y, 3 * CompositeQuantile([0.3, 0.6]), L1(0.05))

    def stacked(residuals, weights):
        shifted = {tau: residuals - cp.Variable() for tau in (0.3, 0.6)}
        return 1.5 * sum(weights @ (cp.abs(r) / 2 + (tau - 0.5) * r) for tau, r in shifted.items())

    least = conic_programme(X, y, stacked, lambda b: 0.05 * cp.norm1(b))
    assert fit.objective == pytest.approx(least, rel=1e-7)
    assert fit.algorithm == Algorithm.SIMPLEX


def test_columns_that_only_rounding_keeps_apart_converge():
    """SCAD frees them all, and the minimum then lies a million units along their difference."""
    X, y = make_data(40, P)
    X[:, 2] = X[:, 0] + X[:, 1]
    X = X.astype(np.float32).astype(float)
    path = jaxrank.fit_path(X, y, Rank(), SCAD(weights=1.0 * (np.arange(P) > 2)), num_lams=10)
    assert path.converged.all()
    assert np.abs(path.coef[:, 2]).max() > 1e4
    assert Algorithm.AUGMENTED_LAGRANGIAN not in path.algorithm


def test_a_response_of_two_values_makes_no_cycle():
    X, y = make_data(120, 200)
    path = jaxrank.fit_path(X, 1.0 * (y > 5), Rank(), L1())
    assert set(path.algorithm.tolist()) <= {Algorithm.SIMPLEX, Algorithm.NONE}
    assert path.converged.all() and path.iterations.max() < 1000


@pytest.mark.slow
def test_a_long_trend_of_order_three_converges():
    t = np.linspace(0, 1, 300)
    matrix = differences(300, 3)
    y = np.sin(9 * t) + 0.3 * np.random.default_rng(0).standard_t(3, 300)
    path = jaxrank.fit_path(np.eye(300), y, Rank(), Linear(L1(), matrix), num_lams=10)
    assert path.converged.all() and path.algorithm[-1] == Algorithm.SIMPLEX
    assert np.abs(path[5].predict(np.eye(300)) - np.sin(9 * t)).mean() < 0.1
