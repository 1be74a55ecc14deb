"""The one search behind the estimator and `methods.auto`, and what criteria judge by."""

import jax
import numpy as np
import pytest
from oracles import linear_programme, make_data

import jaxrank
from jaxrank import criteria, methods
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LeastSquares, Rank
from jaxrank.penalties import L1, SCAD


def dense_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 15))
    return X, X @ np.full(15, 0.3) + rng.normal(size=60)


@pytest.mark.parametrize(
    ("data", "penalty"), [(make_data(100, 8), "scad"), (dense_data(), "ridge")]
)
def test_lam_minimises_the_scores_of_a_path_that_is_there_at_once(data, penalty):
    model = RobustRegressor().fit(*data)
    assert model.penalty_ == penalty
    assert {"coef_path_", "intercept_path_", "scores_"} <= vars(model).keys()
    best = np.argmin(model.scores_)
    assert model.lam_ == model.lams_[best]
    np.testing.assert_array_equal(model.coef_, model.coef_path_[best])


def test_every_fit_of_the_search_s_path_is_exact():
    X, y = make_data(40, 6)
    model = RobustRegressor("rank", "lasso", standardise=False).fit(X, y)
    for lam, coef in list(zip(model.lams_, model.coef_path_, strict=True))[::8]:
        with jax.enable_x64(True):
            found = float(Rank()(y - X @ coef) + L1(lam)(coef))
        assert found == pytest.approx(linear_programme(X, y, l1=lam), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("data", [make_data(100, 8), dense_data()])
def test_the_estimator_and_the_method_share_the_search(data):
    model, fit = RobustRegressor("rank", standardise=False).fit(*data), methods.auto(*data)
    np.testing.assert_allclose(model.coef_, fit.coef, atol=1e-7)
    assert ["scad", "lasso", "ridge"][np.argmax(fit.lam)] == model.penalty_
    assert fit.lam.sum() == pytest.approx(model.lam_)


def test_penalties_are_not_compared_with_many_rows_for_each_column():
    few, many = (str(RobustRegressor().fit(*make_data(n, 8)).summary()) for n in (390, 400))
    assert "held-out error" in few and "held-out error" not in many


def test_a_path_that_stopped_short_of_the_effects_goes_on():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(300, 60))
    slopes = np.pad(rng.uniform(1, 3, 45), (0, 15))
    model = RobustRegressor("least_squares", "scad").fit(X, X @ slopes + rng.normal(size=300))
    np.testing.assert_allclose(model.coef_, slopes, atol=0.25)


def tiny_column():
    X, y = make_data(450, 8)
    return X * np.where(np.arange(8) == 1, 1e-5, 1), y


@pytest.mark.parametrize("lam", ["auto", "bic"])
def test_a_grid_that_is_too_short_is_extended(lam):
    model = RobustRegressor("rank", "scad", lam, standardise=False).fit(*tiny_column())
    assert model.coef_[1] == pytest.approx(1.5e5, rel=0.15)
    assert model.lams_[-1] < 1e-5 * model.lams_[0] and not model.at_edge_


@pytest.mark.slow
def test_a_batch_extends_the_grids_that_need_it(x64):
    tiny, y = tiny_column()
    designs = np.stack([tiny, make_data(450, 8)[0]])
    batch = jax.jit(jax.vmap(lambda X: methods.auto(X, y)))(designs)
    for X, coef in zip(designs, batch.coef, strict=True):
        np.testing.assert_allclose(coef, methods.auto(X, y).coef, rtol=1e-6)
    assert np.all(batch.coef[:, 1] > 1) and not batch.at_edge.any()


def with_outliers(size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 8))
    y = X @ [3, 1.5, 0, 0, 2, 0, 0, 0] + rng.normal(size=100)
    y[:5] += size
    return X, y


@pytest.mark.parametrize("size", [1e3, 1e9])
def test_no_criterion_is_drowned_by_wild_responses(size):
    X, y = with_outliers(size)
    path = jaxrank.fit_path(X, y, Rank(), SCAD())
    assert np.flatnonzero(jaxrank.select(path, X, y).coef).tolist() == [0, 1, 4]
    for name in criteria.__all__:
        assert jaxrank.select(path, X, y, name).coef[[0, 1, 4]].min() > 0.8, name


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "auto",
        # These slopes call for no fusion, so that lam is rightly at the end of its grid.
        pytest.param("fused_rank_lasso", marks=pytest.mark.filterwarnings("ignore:the chosen lam")),
        "huber",
        "lad_atan",
        "lad_lasso",
        "rank_based",
        "rank_lasso",
        "rank_scad",
        "tuning_free",
        "weighted_wilcoxon_scad",
    ],
)
def test_no_robust_method_is_drowned_by_wild_responses(name):
    fit = getattr(methods, name)(*with_outliers(1e6))
    np.testing.assert_allclose(fit.coef, [3, 1.5, 0, 0, 2, 0, 0, 0], atol=0.7)


def test_the_published_formula_is_one_argument_away():
    X, y = with_outliers(1e3)
    path = jaxrank.fit_path(X, y, Rank(), SCAD())
    residuals = y - path.coef @ X.T
    dispersion = np.abs(residuals[:, :, None] - residuals[:, None, :]).sum(axis=(1, 2))
    bic = 100 * np.log(dispersion) + np.count_nonzero(path.coef, axis=1) * np.log(100)
    published = jaxrank.select(path, X, y, "bic", winsorise=False)
    np.testing.assert_array_equal(published.coef, path.coef[np.argmin(bic)])
    assert not published.coef.any()
    assert not methods.rank_scad(X, y, winsorise=False).coef.any()


def test_least_squares_is_judged_by_the_response_as_it_is():
    X, y = with_outliers(30)
    path = jaxrank.fit_path(X, y, LeastSquares(), L1())
    assert jaxrank.select(path, X, y).lam == jaxrank.select(path, X, y, winsorise=False).lam
