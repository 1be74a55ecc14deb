"""Newton's method on rounded kinks, which takes over where ties stall the simplex method."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import conic_programme, cvx_gehan, cvx_rank, linear_programme

import jaxrank
from jaxrank import Algorithm
from jaxrank.losses import Gehan, Rank
from jaxrank.penalties import L1, Bounds, ElasticNet, Fused, GroupLasso

RNG = np.random.default_rng(0)
N = 120
X = 1.0 * RNG.integers(0, 3, (N, 6))
Y = np.round(0.7 * X[:, 0] - 0.6 * X[:, 1] + 0.5 * RNG.normal(size=N))
WEIGHTS = RNG.integers(0, 4, N)
EVENT = 1.0 * (RNG.random(N) < 0.7)
LAMS = np.geomspace(0.1, 0.003, 6)


@pytest.mark.parametrize("width", [1e-6, 0.1, 10])
@pytest.mark.parametrize("censored", [False, True])
def test_the_smoothed_score_and_hessian_are_those_of_all_pairs(width, censored, x64):
    values = np.r_[1e12, -1e12, Y[2:] + width * np.random.default_rng(1).normal(size=N - 2)]
    weights = WEIGHTS / WEIGHTS.sum()
    event = EVENT if censored else np.ones(N)
    loss = 3 * (Gehan(event) if censored else Rank())
    score, hessian_times = loss._smoothed(jnp.array(values), width, jnp.array(weights))

    differences = np.subtract.outer(values, values) / width
    kinks = 3 * np.add.outer(event, event) / 2
    linear = -3 * np.subtract.outer(event, event) / 2
    expected = (kinks * np.clip(differences, -1, 1) + linear) @ weights
    np.testing.assert_allclose(score, expected, atol=1e-12)
    close = kinks * (np.abs(differences) < 1) * weights
    expected = close.sum(axis=1)[:, None] * X - close @ X
    np.testing.assert_allclose(width * hessian_times(jnp.array(X)), expected, atol=1e-12)


def groups(coef):
    return 2**0.5 * sum(cp.norm2(coef[j : j + 2]) for j in (0, 2, 4))


CASES = {
    "groups": (Rank(), GroupLasso(groups=np.arange(6) // 2), groups, None),
    "net": (Rank(), ElasticNet(), lambda b: cp.norm1(b) / 2 + cp.sum_squares(b) / 4, None),
    "fused": (Rank(), Fused(), lambda b: cp.norm1(cp.diff(b)), None),
    "bounds": (Rank(), L1() + Bounds(-0.5, 0.5), cp.norm1, (-0.5, 0.5)),
    "censored": (Gehan(EVENT), L1(), cp.norm1, None),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_tied_fits_reach_the_minimum_under_weights(case):
    loss, penalty, cost, box = CASES[case]
    path = jaxrank.fit_path(X, Y, loss, penalty, LAMS, sample_weight=WEIGHTS)
    assert Algorithm.SMOOTHED_NEWTON in path.algorithm
    place = list(path.algorithm).index(Algorithm.SMOOTHED_NEWTON)
    value = cvx_gehan(EVENT) if case == "censored" else cvx_rank
    least = conic_programme(X, Y, value, lambda b: LAMS[place] * cost(b), WEIGHTS, box=box)
    assert path.objective[place] == pytest.approx(least, rel=1e-7)


@pytest.mark.slow
def test_tied_fits_converge_in_a_batch_in_single_precision():
    responses = np.stack([Y, -2 * Y])
    paths = jax.vmap(lambda y: jaxrank.fit_path(X, y, Rank(), L1(), LAMS))(responses)
    assert (paths.coef.dtype, paths.converged.all()) == (np.float32, True)
    assert Algorithm.SMOOTHED_NEWTON in paths.algorithm[0]
    expected = [linear_programme(X, Y, l1=lam) for lam in LAMS]
    np.testing.assert_allclose(paths.objective, np.outer([1, 2], expected), rtol=2e-4)
