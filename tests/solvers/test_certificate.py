"""`converged` means optimal, on awkward designs and whatever the candidate."""

import itertools
import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import cvx_rank

import jaxrank
from jaxrank._numerics.data import Data
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, Bounds, ElasticNet, Fused, GroupLasso
from jaxrank.solvers._frame.certificate import duality_gap, starting_point
from jaxrank.solvers._frame.problem import problem_of

N = 40
P = 12
SITES = 3
LABELS = np.r_[np.arange(P - SITES) // 3, 3 + np.arange(SITES)]
LOSSES = {
    "rank": (Rank(), lambda r: cvx_rank(r, np.full(N, 1 / N))),
    "lad": (LAD(), lambda r: cp.norm1(r) / N),
    "quantile": (Quantile(0.8), lambda r: cp.sum(cp.maximum(0.8 * r, -0.2 * r)) / N),
    "huber": (Huber(1.0), lambda r: cp.sum(cp.huber(r)) / (2 * N)),
    "squares": (LeastSquares(), lambda r: cp.sum_squares(r) / (2 * N)),
}


def group_norms(coef, weights):
    groups = [(label == LABELS) & (weights > 0) for label in np.unique(LABELS)]
    return sum(
        np.linalg.norm(weights[group]) * cp.norm2(coef[group]) for group in groups if group.any()
    )


PENALTIES = {
    "lasso": (lambda lam, w: L1(lam, weights=w), lambda b, w: w @ cp.abs(b)),
    "groups": (lambda lam, w: GroupLasso(lam, LABELS, weights=w), group_norms),
    "net": (
        lambda lam, w: ElasticNet(lam, weights=w),
        lambda b, w: w @ cp.abs(b) / 2 + w @ b**2 / 4,
    ),
    "fused": (
        lambda lam, w: L1(lam, weights=w) + Fused(lam),
        lambda b, w: w @ cp.abs(b) + cp.norm1(cp.diff(b)),
    ),
    "bounded": (lambda lam, w: L1(lam, weights=w) + Bounds(-1e4), lambda b, w: w @ cp.abs(b)),
}


def awkward(seed):
    """A free dummy for every site; and at random, dependent, constant, free or rescaled columns."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P - SITES))
    site = rng.permutation(N) % SITES
    y = X[:, :3] @ [2, -1, 1] + site + rng.standard_t(2, N)
    first, second, third, fourth, fifth = rng.permutation(P - SITES)[:5]
    has = rng.random(6) < 0.4
    if has[0]:
        X[:, first] = X[:, second]
    if has[1]:
        X[:, third] = X[:, second] - 2 * X[:, fourth]
    if has[2]:
        X[:, fifth] = 3
    if has[3]:
        X *= 10 ** rng.uniform(-2, 2, P - SITES)[None, :]
    if has[4]:
        y = y.round()
    weights = np.r_[rng.random(P - SITES) > 0.4 * has[5], np.zeros(SITES)]
    return np.c_[X, np.eye(SITES)[site]], y, weights, 10 ** rng.uniform(-3, -0.5)


def judged(loss, penalty, seed):
    """Whether the fit converged, and its objective's relative excess over Clarabel's."""
    X, y, weights, lam = awkward(seed)
    coef = cp.Variable(P)
    intercept = cp.Variable()
    goal = LOSSES[loss][1](y - X @ coef - intercept) + lam * PENALTIES[penalty][1](coef, weights)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # either side may fall short, which the caller is told
        fit = jaxrank.fit(X, y, LOSSES[loss][0], PENALTIES[penalty][0](lam, weights))
        limits = [coef >= -1e4] if penalty == "bounded" else []
        cp.Problem(cp.Minimize(goal), limits).solve("CLARABEL")
    least = goal.value
    coef.value = fit.coef
    intercept.value = float(fit.intercept)
    return bool(fit.converged), goal.value / least - 1


QUICK = [("rank", "groups"), ("lad", "groups"), ("huber", "groups"), ("lad", "lasso")]
SLOW = [("rank", "fused"), ("quantile", "net"), ("quantile", "bounded"), ("squares", "fused")]
PAIRS = QUICK + [pytest.param(*pair, marks=pytest.mark.slow) for pair in SLOW]


@pytest.mark.parametrize(("loss", "penalty"), PAIRS)
def test_awkward_designs_converge_to_the_minimum(loss, penalty):
    for seed in range(12):
        converged, excess = judged(loss, penalty, seed)
        assert converged and excess < 1e-8, seed


@pytest.mark.parametrize("loss", LOSSES)
def test_a_wrong_point_is_refused_however_far_it_has_run(loss, x64):
    X, y, weights, lam = awkward(0)
    penalty = L1(lam, weights=weights)
    fit = jaxrank.fit(X, y, LOSSES[loss][0], penalty)
    problem, origin = problem_of(Data(jnp.array(X), jnp.array(y), None), fit.loss, True)
    best = np.append(fit.coef, fit.intercept + origin.columns @ fit.coef - origin.response)
    best = best[: problem.p]
    majorant = penalty.majorant(jnp.zeros(P)).pad(problem.p)
    rng = np.random.default_rng(0)
    null = np.pad(weights == 0, (0, problem.p - P))
    for miss in (1e-3, 1, 1e8, 1e16, 1e30, 1e100, 1e200):
        for run in (0, 1e4, 1e8, 1e12, 1e16, 1e30, 1e150):
            coef = jnp.array(best + miss * rng.normal(size=problem.p) + run * null)
            point = starting_point(problem, majorant, coef)
            assert not duality_gap(problem, majorant, point) < 1e-6, (miss, run)


@pytest.mark.simulation
def test_two_thousand_awkward_designs():
    cases = itertools.product(LOSSES, PENALTIES, range(100, 180))
    converged, excess = np.array([judged(*case) for case in cases]).T
    assert np.all(excess[converged == 1] < 1e-8)
    assert converged.mean() >= 0.995
