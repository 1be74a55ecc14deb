"""Standard errors, intervals, tests and the bootstrap."""

import jax
import numpy as np
import pytest
from oracles import make_data
from scipy import stats
from sklearn.datasets import load_diabetes

import jaxrank
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank, SmoothedRank
from jaxrank.penalties import L1, Fused


def test_diabetes_matches_rfit():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    fit = jaxrank.fit(X, y, Rank())
    rfit = [3.01, 3.08, 3.35, 3.29, 20.97, 17.06, 10.70, 8.13, 8.65, 3.32]
    np.testing.assert_allclose(jaxrank.standard_errors(fit, X, y, cov_type="iid"), rfit, rtol=0.03)
    assert jaxrank.asymptotic_scale(fit, X, y) == pytest.approx(57.305, rel=0.03)


def test_least_squares_gives_the_classical_answers():
    X, y = make_data(40, 5)
    design = np.c_[X, np.ones(40)]
    coef, (full,), *_ = np.linalg.lstsq(design, y)
    errors = np.sqrt(full / 34 * np.diag(np.linalg.inv(design.T @ design)))[:5]
    intervals = jaxrank.confidence_intervals(
        jaxrank.fit(X, y, LeastSquares()), X, y, 0.9, cov_type="iid"
    )
    np.testing.assert_allclose(intervals.T, stats.t.interval(0.9, 34, coef[:5], errors))
    statistic = (np.linalg.lstsq(design[:, [0, 1, 4, 5]], y)[1][0] - full) / 2 / (full / 34)
    test = jaxrank.drop_in_dispersion_test(X, y, [2, 3], LeastSquares())
    assert (test.statistic, test.p_value) == pytest.approx(
        (statistic, stats.f.sf(statistic, 2, 34))
    )


@pytest.mark.parametrize(
    ("loss", "weighted"),
    [
        (Rank(), False),
        (Rank(), True),
        (Rank("normal"), False),
        (LAD(), False),
        (Quantile(0.25), False),
        (Huber(1.0), False),
        (SmoothedRank(0.3), False),
    ],
    ids=["rank", "weighted", "normal", "lad", "quantile", "huber", "smoothed"],
)
@pytest.mark.simulation
def test_intervals_cover(loss, weighted, x64):
    Xs, ys = map(np.stack, zip(*(make_data(100, 5, seed) for seed in range(400)), strict=True))

    def intervals(X, y):
        weights = 1 / (1 + (X**2).mean(axis=1)) if weighted else None
        fit = jaxrank.fit(X, y, loss, sample_weight=weights)
        return [
            jaxrank.confidence_intervals(fit, X, y, cov_type=kind) for kind in ("iid", "robust")
        ]

    low, high = np.moveaxis(np.asarray(jax.jit(jax.vmap(intervals))(Xs, ys)), -1, 0)
    truth = np.array([3, 1.5, 0, 0, 2])
    iid, robust = np.mean((low < truth) & (truth < high), axis=(1, 2))
    assert 0.92 <= iid <= 0.98
    assert robust >= 0.92  # for a median on so few rows it is conservative, as the manual says


@pytest.mark.simulation
def test_drop_in_dispersion_holds_its_level_and_has_power(x64):
    Xs, ys = map(np.stack, zip(*(make_data(100, 5, seed) for seed in range(400)), strict=True))
    p_values = jax.jit(jax.vmap(lambda X, y: jaxrank.drop_in_dispersion_test(X, y, [2, 3]).p_value))
    assert 0.02 <= np.mean(p_values(Xs, ys) < 0.05) <= 0.08
    assert np.mean(p_values(Xs, ys + 0.6 * Xs[..., 2]) < 0.05) > 0.9


@pytest.mark.slow
def test_the_drop_test_takes_large_counts_for_repeated_rows():
    X, y = make_data(30, 5)
    counts = np.arange(11, 41)
    found = jaxrank.drop_in_dispersion_test(X, y, [2, 3], LeastSquares(), sample_weight=counts)
    X, y = np.column_stack([np.ones(30), X]).repeat(counts, axis=0), y.repeat(counts)
    full, reduced = (np.linalg.lstsq(X[:, kept], y)[1][0] for kept in (range(6), [0, 1, 2, 5]))
    assert found.statistic == pytest.approx((reduced - full) / 2 / (full / (len(y) - 6)))


@pytest.mark.slow
def test_bootstrap_agrees_with_the_sandwich():
    X, y = make_data(200, 5)
    fit = jaxrank.fit(X, y, Rank(), L1(0.1, weights=[0, 0, 9, 9, 0]))
    errors, draws = jaxrank.standard_errors(fit, X, y), jaxrank.bootstrap(fit, X, y, draws=400)
    np.testing.assert_array_equal(np.isnan(errors), fit.coef == 0)
    np.testing.assert_allclose(draws.coef.std(axis=0), np.nan_to_num(errors), rtol=0.3)
    assert draws.coef.shape == (400, 5)


def test_undefined_errors_say_why():
    X, y = make_data(40, 5)
    exact = X @ np.arange(5)
    with pytest.raises(ValueError, match="tied"):
        jaxrank.standard_errors(jaxrank.fit(X, exact, Rank()), X, exact)
    with pytest.raises(ValueError, match="bootstrap"):
        jaxrank.standard_errors(jaxrank.fit(X, y, LeastSquares(), Fused(0.1)), X, y)


@pytest.mark.parametrize("cov_type", ["robust", "iid"])
def test_a_redundant_column_costs_only_the_errors_that_it_touches(cov_type):
    X, y = make_data(40, 5)
    X[:, 4] = X[:, 1] + X[:, 2]
    with pytest.warns(UserWarning, match=r"columns \[1, 2, 4\] are linearly dependent"):
        errors = jaxrank.standard_errors(jaxrank.fit(X, y, Rank()), X, y, cov_type=cov_type)
    assert np.isnan(errors[[1, 2, 4]]).all()
    X[:, 4] = 0
    expected = jaxrank.standard_errors(jaxrank.fit(X, y, Rank()), X, y, cov_type=cov_type)
    np.testing.assert_allclose(errors[[0, 3]], expected[[0, 3]], rtol=1e-6)


def test_quantile_errors_do_not_depend_on_the_order_of_rows():
    X, y = make_data(100, 5)
    errors = [
        jaxrank.standard_errors(
            jaxrank.fit(X[rows], y[rows] + k, Quantile(0.9)), X[rows], y[rows] + k
        )
        for k, rows in enumerate(np.random.default_rng(0).permuted([range(100)] * 4, axis=1))
    ]
    np.testing.assert_allclose(errors[1:], errors[:-1], rtol=1e-6)


def test_a_draw_that_misses_a_level_says_nothing_of_it():
    X, y = make_data(40, 2)
    level = np.minimum(np.arange(40) // 2, 2 + np.arange(40) % 2)  # 0 and 1 have two rows each
    design = np.c_[X, np.eye(4)[level][:, 1:]]
    draws = jaxrank.bootstrap(jaxrank.fit(design, y, LeastSquares()), design, y, draws=300)
    lost, no_reference = np.isnan(draws.coef), np.isnan(draws.intercept)
    assert not lost[:, :2].any() and not (draws.coef == 0).any()
    np.testing.assert_array_equal(lost[:, 3], no_reference)
    missed = 0.95**40
    assert no_reference.mean() == pytest.approx(missed, abs=0.06)
    assert lost[:, 2].mean() == pytest.approx(2 * missed - 0.9**40, abs=0.07)
