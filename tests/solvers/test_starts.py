"""Where LLA starts, and where a path may spare it."""

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank.losses import LAD, LeastSquares
from jaxrank.penalties import L1, SCAD, Atan, Concave, Grouped, Linear, differences
from jaxrank.solvers import LLA

SIGNAL = np.array([3, 1.5, 0, 0, 2, 0, 0, 0])


def logarithm(size, lam):
    return lam * jnp.log1p(size / 0.002) / 7


STEEP = {
    "atan": Atan,
    "grouped": lambda lam: Grouped(Atan(lam), [0, 0, 1, 1, 2, 3, 3, 3]),
    "own": lambda lam: Concave(lam, function=logarithm),
}


@pytest.mark.parametrize(
    ("loss", "name"),
    [
        (LAD(), "atan"),
        pytest.param(LeastSquares(), "grouped", marks=pytest.mark.slow),
        pytest.param(LAD(), "own", marks=pytest.mark.slow),
    ],
)
def test_a_steep_penalty_comes_close_to_the_true_columns_objective(loss, name):
    for seed in range(5):
        X, y = make_data(100, 8, seed)
        oracle = jaxrank.methods.oracle(X, y, SIGNAL, loss)
        for lam in (0.01, 0.03, 0.1):
            objective = jaxrank.Objective(loss, STEEP[name](lam))
            rival = objective(oracle.coef, X, y, intercept=oracle.intercept)
            assert jaxrank.fit(X, y, loss, STEEP[name](lam)).objective < 1.1 * rival


@pytest.mark.slow
@pytest.mark.parametrize("other", [None, L1(0.0)], ids=["in a basis", "as an operator term"])
def test_a_steep_penalty_on_differences_keeps_the_jumps(other):
    signal = np.repeat([0, 2, 0, -1.5, 1], 12)
    y = signal + 0.3 * np.random.default_rng(7).normal(size=60)
    penalty = Linear(Atan(0.01), differences(60))
    penalty = penalty if other is None else penalty + other
    fit = jaxrank.fit(np.eye(60), y, LeastSquares(), penalty, fit_intercept=False)
    assert {11, 23, 35, 47} <= set(np.flatnonzero(np.diff(fit.coef)))
    assert fit.objective < 1.5 * jaxrank.Objective(LeastSquares(), penalty)(signal, np.eye(60), y)


@pytest.mark.slow
def test_a_start_of_zeros_takes_the_tangent_there():
    X, y = make_data(100, 8)
    assert not jaxrank.fit(X, y, LAD(), Atan(0.1), solver=LLA(start=np.zeros(8))).coef.any()


def test_a_path_keeps_a_fit_that_is_no_longer_penalised():
    X, y = make_data(100, 8)
    y = y + X @ np.ones(8)
    lams = np.geomspace(0.5, 0.001, 12)
    path = jaxrank.fit_path(X, y, LAD(), SCAD(), lams)
    assert path.converged.all() and not path.iterations[-5:].any()
    for lam, coef, objective in zip(lams, path.coef, path.objective, strict=True):
        alone = jaxrank.fit(X, y, LAD(), SCAD(lam))
        np.testing.assert_allclose(coef, alone.coef, atol=1e-9)
        assert objective == pytest.approx(alone.objective)
