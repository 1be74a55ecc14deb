"""Deep paths on nearly dependent columns, where a path ends, and the default penalty."""

import pickle

import jax
import numpy as np
import pytest
from faraway.datasets import meatspec
from matplotlib import pyplot
from oracles import linear_programme, make_data
from sklearn.linear_model import LassoCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxrank
from jaxrank import plots
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, SCAD, ElasticNet, Ridge

TABLE = meatspec.load().to_numpy(float)[np.random.default_rng(1).permutation(215)]
SPECTRA, FAT = TABLE[:, :-1], TABLE[:, -1]
X, Y = StandardScaler().fit_transform(SPECTRA[:40, :80]), FAT[:40]  # too few columns for a set


@pytest.mark.parametrize(
    ("loss", "tau"), [(Rank(), None), (Quantile(0.3), 0.3)], ids=["rank", "quantile"]
)
def test_a_deep_path_on_spectra_is_the_linear_programmes(loss, tau):
    path = jaxrank.fit_path(X, Y, loss, L1(), num_lams=10, min_ratio=1e-5)
    assert path.converged.all() and not path.stopped_early
    assert path.lams[-1] == pytest.approx(1e-5 * path.lams[0])
    for fit in (path[5], path[9]):
        assert fit.objective == pytest.approx(linear_programme(X, Y, tau, float(fit.lam)), rel=1e-7)


@pytest.mark.parametrize(("penalty", "most"), [(L1(), 19), (SCAD(), 10)], ids=["lasso", "scad"])
def test_a_saturated_path_stops_and_says_so_in_a_batch(penalty, most, x64):
    X, y = make_data(20, 30)
    narrow = X * (np.arange(30) < 15)
    paths = jax.jit(jax.vmap(lambda X: jaxrank.fit_path(X, y, Rank(), penalty)))(
        np.stack([X, narrow])
    )
    assert paths.stopped_early.tolist() == [True, False]
    assert paths.converged.all() and np.all(np.diff(paths.lams[1]) < 0)
    lams, sizes = np.asarray(paths.lams[0]), np.count_nonzero(paths.coef[0], axis=1)
    last = np.argmin(lams)
    assert sizes[:last].max() < most <= sizes[last]
    assert np.all(paths.coef[0, last:] == paths.coef[0, last][None, :])

    path = jax.tree.map(lambda part: part[0], paths)
    with pytest.warns(jaxrank.GridEdgeWarning):
        assert jaxrank.select(path, X, y, lambda path, X, y: path.lams).at_edge


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.parametrize("penalty", [Ridge(), ElasticNet()], ids=["ridge", "elastic net"])
def test_the_criterion_finds_the_good_fit_on_a_dense_path(penalty):
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(240, 14))
    X = factors @ rng.normal(size=(14, 80)) / 4 + 0.1 * rng.normal(size=(240, 80))
    y = factors.sum(axis=1) + 0.3 * rng.normal(size=240)
    path = jaxrank.fit_path(X[:40], y[:40], LeastSquares(), penalty)
    errors = np.abs(path.predict(X[40:]) - y[40:]).mean(axis=1)
    best = jaxrank.select(path, X[:40], y[:40], "auto")
    assert np.abs(best.predict(X[40:]) - y[40:]).mean() < 1.3 * errors.min() < errors[0] / 3


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["rank", "mm"])
@pytest.mark.slow
def test_the_default_predicts_spectra_better_than_a_clean_lasso_even_beside_wild_rows(loss):
    error = lambda model: np.abs(model.predict(SPECTRA[70:]) - FAT[70:]).mean()
    peer = make_pipeline(StandardScaler(), LassoCV(cv=3))
    peer = error(peer.fit(SPECTRA[:70], FAT[:70]))
    assert error(RobustRegressor(loss).fit(SPECTRA[:70], FAT[:70])) < peer
    wild = FAT[:70] + 130 * np.r_[[1, -1] * 3, 1, [0] * 63]
    assert error(RobustRegressor(loss).fit(SPECTRA[:70], wild)) < 1.15 * peer


def many_weak_effects():
    X, _ = make_data(100, 16)
    return X, X.sum(axis=1) / 5 + 2 * np.random.default_rng(1).normal(size=100)


@pytest.mark.slow
def test_a_dense_choice_says_why_and_claims_no_p_value():
    X, y = many_weak_effects()
    model = pickle.loads(pickle.dumps(RobustRegressor().fit(X, y)))
    assert model.penalty_ == "ridge"
    np.testing.assert_allclose(
        model.coef_, RobustRegressor(penalty="ridge", lam=model.lam_).fit(X, y).coef_, atol=1e-6
    )
    assert model.lams_[np.argmin(model.scores_)] == model.lam_
    summary = model.summary(debiased=False)
    assert "The ridge was taken, as its held-out error is" in str(summary)
    assert np.isnan([[row["p-value"], row["2.5%"]] for row in summary.rows]).all()
    assert plots.criterion_curve(model).get_ylabel() == "held-out loss"
    plots.coefficient_paths(model)
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
def test_any_other_lam_means_scad():
    X, y = many_weak_effects()
    for lam in (0.2, "bic"):
        model = RobustRegressor(lam=lam).fit(X, y)
        assert model.penalty_ == "scad"
        np.testing.assert_array_equal(
            model.coef_, RobustRegressor(penalty="scad", lam=lam).fit(X, y).coef_
        )
    assert RobustRegressor().set_params(penalty__a=3.7).penalty == SCAD()
    assert not RobustRegressor(penalty="scad").fit(X, y).coef_.all()


@pytest.mark.tour
def test_the_method_makes_each_members_own_choice(x64):
    X, dense = many_weak_effects()
    fits = jax.jit(jax.vmap(lambda y: jaxrank.methods.auto(X, y)))(
        np.stack([make_data(100, 16)[1], dense])
    )
    np.testing.assert_array_equal(fits.lam != 0, [[1, 0, 0], [0, 0, 1]])
    assert np.flatnonzero(fits.coef[0]).tolist() == [0, 1, 4]
    assert fits.converged.all()
    ridge = jax.tree.map(lambda part: part[1], fits)
    assert jaxrank.Objective(ridge.loss, ridge.penalty)(ridge.coef, X, dense) == pytest.approx(
        ridge.objective
    )


def test_neither_noise_nor_huge_responses_mislead_the_choice():
    X, y = many_weak_effects()
    noise = np.random.default_rng(0).normal(size=(10, 100))
    assert sum(RobustRegressor().fit(X, each).coef_.any() for each in noise) <= 2
    y += X.sum(axis=1) / 5
    wild = np.r_[-5:0, 1:6, [0] * 90]  # apart, as rounding near 1e12 would hide a tie between two
    large, huge = (RobustRegressor().fit(X, y + size * wild) for size in (1e3, 1e12))
    assert large.penalty_ == huge.penalty_ == "ridge"
    np.testing.assert_allclose(large.coef_, huge.coef_, atol=1e-5)
