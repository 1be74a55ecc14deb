"""The level of a pairwise loss with no intercept, and how far down a default grid reaches."""

import jax
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Huber, LeastSquares, Rank, SmoothedRank
from jaxrank.penalties import L1, MCP, SCAD, Bounds, Linear, Proximal, differences

X, Y = make_data(60, 5)
DUMMIES = np.eye(3)[np.arange(60) % 3]


@pytest.mark.parametrize("loss", [Rank(), SmoothedRank(0.5)], ids=["rank", "smoothed"])
@pytest.mark.parametrize(
    "columns", [np.outer(np.ones(60), [0, 2, 5]), DUMMIES], ids=["ones", "set"]
)
def test_columns_that_span_the_constant_take_the_level(loss, columns):
    design, y = np.c_[columns, X], Y + 80 + columns @ [0, 1, 3]
    own = jaxrank.fit(design, y, loss, L1(0.05), fit_intercept=False)
    usual = jaxrank.fit(design, y, loss, L1(0.05))
    assert own.intercept == 0
    np.testing.assert_allclose(own.predict(design), usual.predict(design), atol=1e-6)


@pytest.mark.slow
def test_the_columns_that_take_the_level_pass_on_their_derivatives(x64):
    def coef(at, design, change):
        pieces = SmoothedRank(0.5), Bounds(lower=-50.0)
        return jaxrank.fit(design + at * change, Y + 80, *pieces, fit_intercept=False).coef

    both = jax.jit(lambda *given: (coef(*given), jax.jacrev(coef)(*given)))
    for columns, mixed in [(np.c_[np.ones(60), X[:, 1:3] ** 2], 0), (DUMMIES, X[:, 0])]:
        design = np.c_[columns, X]
        change = design * np.arange(1.0, 9)
        change[:, 1] += mixed
        (before, _), (_, derivative), (after, _) = (
            both(at, design, change) for at in (-1e-6, 0.0, 1e-6)
        )
        np.testing.assert_allclose(derivative, (after - before) / 2e-6, 1e-4, 1e-4)


@pytest.mark.slow
def test_the_level_is_not_selected_or_penalised():
    design = np.c_[np.ones(60), X]
    model = RobustRegressor(fit_intercept=False).fit(design, Y + 80)
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 5]
    assert model.coef_[0] == pytest.approx(80, abs=0.5)


def test_a_level_that_nothing_can_take_is_reported():
    with pytest.warns(UserWarning, match="off centre"):
        jaxrank.fit(X, Y + 80, Rank(), fit_intercept=False)
    with pytest.raises(ValueError, match="off centre"):
        RobustRegressor(fit_intercept=False).fit(np.c_[X, X[:, 0] ** 3], Y + 80)
    assert jaxrank.fit(X, Y, Rank(), fit_intercept=False).converged


@pytest.mark.parametrize(("loss", "p"), [(Huber(1e7), 6), (LeastSquares(), 90)])
@pytest.mark.slow
def test_a_huge_effect_leaves_the_others_on_the_grid(loss, p):
    X, y = make_data(80, p, df=30)
    y = y + 1e6 * X[:, 3]
    best = jaxrank.select(jaxrank.fit_path(X, y, loss, SCAD()), X, y, "ebic")
    assert np.flatnonzero(best.coef).tolist() == [0, 1, 3, 4]


def test_a_floor_that_cuts_the_choice_short_is_reported():
    X, y = make_data(80, 6, df=30)
    y = y + 1e6 * X[:, 3]
    path = jaxrank.fit_path(X, y, LeastSquares(), SCAD(), min_ratio=1e-3)
    with pytest.warns(jaxrank.GridEdgeWarning, match="keeps out a column"):
        assert jaxrank.select(path, X, y, "bic").at_edge


@pytest.mark.simulation
def test_a_wide_concave_path_holds_the_fits_of_each_lam():
    for seed in range(4):
        X, y = make_data(40, 120, seed)
        path = jaxrank.fit_path(X, y, LeastSquares(), MCP(), num_lams=12, min_ratio=0.05)
        for lam, coef in zip(path.lams, path.coef, strict=True):
            alone = jaxrank.fit(X, y, LeastSquares(), MCP(lam))
            np.testing.assert_allclose(alone.coef, coef, atol=1e-5)


def own_ridge(weight):
    return Proximal(
        function=lambda coef, lam, weight: lam * weight * coef @ coef / 2,
        prox=lambda values, step, lam, weight: values / (1 + step * lam * weight),
        params=(weight,),
    )


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_the_grid_of_a_prox_has_its_true_derivative(mode, x64):
    def lams(weight):
        return jaxrank.fit_path(X, Y, LeastSquares(), own_ridge(weight), num_lams=2).lams

    # Only the product of lam and the weight matters.
    np.testing.assert_allclose(mode(lams)(2.0), -lams(2.0) / 2, rtol=1e-6)


@pytest.mark.slow
def test_a_prox_on_fewer_rows_than_columns_gets_a_default_grid():
    penalty = Linear(own_ridge(1.0), differences(5))
    path = jaxrank.fit_path(X, Y, LeastSquares(), penalty, num_lams=3)
    assert path.converged.all()
    assert np.ptp(path.coef[0]) < 0.01 * np.ptp(path.coef[-1])
