"""The default summary: its covariance, joint tests and fitted values, and how often they hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from oracles import make_data
from scipy import stats

import jaxrank
from jaxrank.estimators import RobustRegressor

X, Y = make_data(500, 3)
ROWS = np.arange(500)
FRAME = pd.DataFrame(X * [1, 1e4, 1e-3] + 5, columns=list("abc")).assign(f=list("uvwx") * 125)
TERMS = ["Intercept", "a", "b", "c", "f[T.v]", "f[T.w]", "f[T.x]"]


def least_squares(frame=FRAME, y=Y, groups=None, **options):
    return RobustRegressor("least_squares", "lasso", 0.2, **options).fit(frame, y, groups=groups)


@pytest.mark.parametrize(
    ("cov_type", "groups", "theirs"),
    [
        ("iid", None, {}),
        ("robust", None, {"cov_type": "HC1"}),
        ("robust", ROWS // 5, {"cov_type": "cluster", "cov_kwds": {"groups": ROWS // 5}}),
    ],
    ids=["iid", "robust", "clusters"],
)
def test_least_squares_agrees_with_statsmodels(cov_type, groups, theirs):
    summary = least_squares(groups=groups, cov_type=cov_type).summary()
    peer = smf.ols("y ~ a + b + c + f", FRAME.assign(y=Y)).fit(use_t=True, **theirs)
    np.testing.assert_allclose(summary.covariance, peer.cov_params().loc[TERMS, TERMS], rtol=1e-5)

    contrasts = np.array([[0, 0, 0, 0, 1, -1, 0], [0, 0, 0, 1e-3, 0, 0, 1]])
    named = pd.DataFrame([{"f[w]": -1, "f[v]": 1}])
    for terms, matrix in [
        ("f", np.eye(7)[4:]),
        (["c", "f[w]"], np.eye(7)[[3, 5]]),
        (contrasts[[0, 1, 0]], contrasts),
        (named, contrasts[:1]),
    ]:
        expected = peer.f_test(pd.DataFrame(matrix, columns=TERMS)[peer.params.index].to_numpy())
        statistic, p_value, df = summary.wald_test(terms)
        assert (statistic, p_value) == pytest.approx((expected.fvalue, expected.pvalue), rel=1e-5)
        assert df == (expected.df_num, expected.df_denom)
    assert summary.factors[0]["p-value"] == pytest.approx(summary.wald_test("f").p_value)

    new, found = peer.get_prediction(FRAME[:9]), summary.fitted_intervals(FRAME[:9], 0.9)
    np.testing.assert_allclose(found[:2], (new.predicted, new.se), rtol=1e-5)
    # Its own intervals for predictions ignore the number of clusters.
    expected = stats.t.interval(0.9, df[1], new.predicted, new.se)
    np.testing.assert_allclose(found.intervals.T, expected, rtol=1e-5)


def test_a_test_of_one_term_is_that_of_its_row():
    summary = RobustRegressor(penalty=None).fit(FRAME, Y, groups=ROWS // 50).summary()
    for row in summary.rows:
        assert summary.wald_test(row["term"]).p_value == pytest.approx(row["p-value"])


def test_a_summary_outlives_its_model_and_a_pickle():
    model = least_squares()
    summary = model.summary()
    expected = summary.fitted_intervals(FRAME[:3]).intervals
    model.fit(FRAME.rename(columns={"a": "z"}), -Y)
    stored = pickle.dumps(summary)
    assert b"jaxrank.estimators._" not in stored
    np.testing.assert_allclose(pickle.loads(stored).fitted_intervals(FRAME[:3]).intervals, expected)


def test_a_joint_test_leaves_out_a_level_of_one_row():
    summary = least_squares(FRAME.assign(f=FRAME["f"].mask(ROWS == 0, "a"))).summary()
    assert np.isnan([row["std. error"] for row in summary.rows[4:]]).all()
    expected = least_squares(FRAME[1:], Y[1:]).summary().wald_test("f")
    assert summary.wald_test("f").df[0] == 3
    assert summary.wald_test("f").statistic == pytest.approx(expected.statistic * 499 / 500)


def test_what_cannot_be_tested_is_refused():
    model = least_squares(FRAME.assign(c=2 * FRAME["b"]))
    summary = model.summary()
    assert np.isnan([row["estimate"] for row in summary.rows]).tolist()[1:4] == [False, True, True]
    assert summary.wald_test(["b", "c"]).df[0] == 1
    for terms, message in [
        ("c", "cannot tell the error"),
        (np.eye(7)[2], "cannot tell the error"),
        ("z", "names no term or column"),
        (np.ones(6), "table's 7 rows"),
        ([], "must be names"),
    ]:
        with pytest.raises(ValueError, match=message):
            summary.wald_test(terms)
    with pytest.warns(UserWarning, match="fitted value in row 0"):
        assert np.isnan(summary.fitted_intervals(FRAME[:1]).intervals).all()
    with pytest.raises(ValueError, match="is not in this table"):
        model.summary(debiased=False).wald_test("f")
    with pytest.raises(ValueError, match=r"no covariance, as .* call summary\(X=..., y=...\)"):
        _ = pickle.loads(pickle.dumps(model)).summary().covariance
    with pytest.raises(TypeError, match=r"model\.summary\(\)"):
        jaxrank.covariance(model, FRAME, Y)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_column_that_is_constant_but_for_rounding_gets_no_coefficient(dtype):
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 500).astype(dtype)
    assert np.ptp(shares.sum(axis=1)) > 0
    model = RobustRegressor("least_squares", None).fit(FRAME.assign(c=shares.sum(axis=1)), Y)
    assert model.coef_[2] == 0


@pytest.mark.slow
def test_a_panel_whose_factor_was_dropped_gets_its_within_slope():
    rng, unit = np.random.default_rng(0), np.arange(200) // 4
    own = rng.normal(size=50)[unit]
    frame = pd.DataFrame({"x": own + rng.normal(size=200), "unit": pd.Categorical(unit)})
    y = frame["x"] + 2 * own + rng.normal(size=200)
    model = RobustRegressor(penalty="scad", lam=0.2).fit(frame, y, groups=unit)
    row = model.summary().rows[1]
    assert not model.coef_[1:].any() and row["model coef"] > 1.5
    assert row["2.5%"] < 1 < row["97.5%"] < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clean", "unequal spread", "clusters"])
def test_the_default_summary_covers(design):
    rng, outcomes = np.random.default_rng(0), []
    groups = np.arange(100) // 5 if design == "clusters" else None
    slopes = np.array([2, 0.2, 0, 0, 0, 0])
    for _ in range(600):
        X, noise = rng.normal(size=(100, 6)), rng.standard_t(3, 100)
        if design == "unequal spread":
            noise *= 0.25 + np.abs(X[:, 1])
        elif design == "clusters":
            X[:, 1] = rng.normal(size=20)[groups]
            noise += rng.normal(size=20)[groups]
        model = RobustRegressor(lam=0.15).fit(X, X @ slopes + noise, groups=groups)
        summary = model.summary()
        low, high = np.array([[row["2.5%"], row["97.5%"]] for row in summary.rows[1:]]).T
        rejects = summary.wald_test(["x2", "x3", "x4", "x5"]).p_value < 0.05
        outcomes.append([*((low < slopes) & (slopes < high))[:3], rejects])
    *coverage, size = np.mean(outcomes, axis=0)
    assert min(coverage) >= 0.92 and max(coverage) <= 0.98 and size <= 0.07
