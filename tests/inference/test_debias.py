"""Debiased estimates, from the function and from the estimator."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from oracles import make_data
from statsmodels.stats.multitest import multipletests

import jaxrank
from jaxrank import plots
from jaxrank._compiling import progress
from jaxrank._inference import nodewise
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import (
    LAD,
    Bisquare,
    Gehan,
    Huber,
    LeastSquares,
    Logistic,
    Poisson,
    Quantile,
    Rank,
    SmoothedRank,
)
from jaxrank.penalties import L1, SCAD, Fused, GroupLasso, Linear, Ridge
from jaxrank.solvers import ProximalGradient

TALL, WIDE = make_data(60, 6), make_data(40, 50)
SOLVER = ProximalGradient()  # which is quick to compile


def lasso(X, y, lam=0.4, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    return jaxrank.fit(X, y, LeastSquares(), L1(lam), sample_weight=weights, solver=SOLVER)


def assert_same(ours, theirs, atol=1e-6):
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own, other, atol=atol)


def table_of(fit, level=0.95):
    parts = fit.params, fit.bse, fit.pvalues, fit.conf_int(1 - level)
    return [np.asarray(part)[1:] for part in parts]


def test_a_tall_lasso_is_debiased_to_least_squares():
    X, y = TALL
    fit, model = lasso(X, y), sm.OLS(y, sm.add_constant(X))
    assert 0 < np.count_nonzero(fit.coef) < 6
    assert_same(jaxrank.debias(fit, X, y, level=0.9, cov_type="iid"), table_of(model.fit(), 0.9))


@pytest.mark.parametrize(
    "groups",
    [None, pytest.param(np.arange(60) // 3, marks=pytest.mark.slow)],
    ids=["hc1", "groups"],
)
def test_robust_errors_are_those_of_statsmodels(groups):
    X, y = TALL
    options = {"cov_type": "HC1"}
    if groups is not None:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    theirs = sm.OLS(y, sm.add_constant(X)).fit(use_t=True, **options)
    ours = jaxrank.debias(lasso(X, y), X, y, groups=groups)
    assert_same(ours[:2], table_of(theirs)[:2])
    assert np.all(ours.p_values >= table_of(theirs)[2] - 1e-9)


@pytest.mark.parametrize(
    "loss",
    [
        Rank(),
        *(
            pytest.param(loss, marks=pytest.mark.slow)
            for loss in (LAD(), Quantile(0.3), Huber(1.0), SmoothedRank(0.3), Bisquare(5.0))
        ),
    ],
    ids=lambda loss: type(loss).__name__,
)
def test_a_tall_fit_is_debiased_to_that_with_no_penalty(loss):
    X, y = make_data(40, 5)
    fit, shrunk = jaxrank.fit(X, y, loss), jaxrank.fit(X, y, loss, L1(0.15))
    found = jaxrank.debias(shrunk, X, y)
    assert np.abs(shrunk.coef - fit.coef).max() > 0.1
    assert_same(found[:2], (fit.coef, jaxrank.standard_errors(fit, X, y)))
    np.testing.assert_allclose(found.intervals, jaxrank.confidence_intervals(fit, X, y), atol=1e-6)


@pytest.mark.parametrize(
    ("loss", "family"),
    [
        (Logistic(), sm.families.Binomial()),
        pytest.param(Poisson(), sm.families.Poisson(), marks=pytest.mark.slow),
    ],
    ids=["logistic", "poisson"],
)
def test_a_tall_likelihood_is_debiased_to_its_maximum(loss, family):
    X, y = TALL[0], 1.0 * (TALL[1] + 4 * np.random.default_rng(1).normal(size=60) > 0)
    fit = jaxrank.fit(X, y, loss, L1(0.06), solver=SOLVER)
    assert 0 < np.count_nonzero(fit.coef) < 6
    theirs = sm.GLM(y, sm.add_constant(X), family).fit(tol=1e-12, cov_type="HC0")
    assert_same(jaxrank.debias(fit, X, y), table_of(theirs), atol=1e-5)


@pytest.mark.slow
def test_a_likelihood_with_no_maximum_takes_a_step():
    X, y = TALL[0], 1.0 * (TALL[0][:, 0] > 0)
    found = jaxrank.debias(jaxrank.fit(X, y, Logistic(), L1(0.1), solver=SOLVER), X, y)
    assert np.isfinite(found.intervals).all() and np.argmin(found.p_values) == 0


@pytest.mark.slow
def test_a_wide_start_that_missed_a_strong_dummy_is_mended():
    X, y = WIDE[0].copy(), np.random.default_rng(1).standard_t(3, 40)
    X[:, 7] = np.arange(40) % 2
    y = y + 50 * X[:, 7]
    empty = jaxrank.fit(X, y, Rank(), L1(1.0))
    assert not empty.coef.any()
    low, high = jaxrank.debias(empty, X, y, columns=[7]).intervals[0]
    assert low < 50 < high < low + 10


def test_wide_least_squares_agrees_with_hidimstat():
    from hidimstat import DesparsifiedLasso
    from sklearn.linear_model import Lasso, LassoCV

    # With no effect beyond chance and our nodewise lam, the two methods are the same.
    X, y = np.split(np.random.default_rng(0).normal(size=(40, 51)), [50], axis=1)
    X, y = (X - X.mean(axis=0)) / X.std(axis=0), y[:, 0] - y.mean()
    fit, lam = lasso(X, y, 0.2), 0.25 * np.sqrt(np.log(50) / 40)
    assert fit.coef.any()
    options = {"model_x": Lasso(lam), "preconfigure_model_x_path": False, "dof_ajdustement": True}
    ours = jaxrank.debias(fit, X, y, cov_type="iid")
    theirs = DesparsifiedLasso(LassoCV(alphas=[0.2]), **options)
    with warnings.catch_warnings(action="ignore"):
        theirs.fit(X, y).importance()
    assert np.median(np.abs(theirs.importances_ - ours.coef) / ours.standard_errors) < 0.02
    widths = theirs.confidence_bound_max_ - theirs.confidence_bound_min_
    # It counts the fit's degrees of freedom in the errors' variance as well as in the step.
    errors = widths / (2 * 1.96) * np.sqrt(1 - np.count_nonzero(fit.coef) / 40)
    assert np.median(ours.standard_errors / errors) == pytest.approx(1, abs=0.03)


def test_the_shrinkage_of_clear_effects_is_undone_and_costs_no_width():
    X, y = WIDE[0], WIDE[0][:, [10, 30]] @ [40, -30] + np.random.default_rng(1).normal(size=40)
    light, heavy = (lasso(X, y, lam) for lam in (1.0, 3.0))
    assert np.abs(light.coef - heavy.coef).max() > 1
    assert_same(*(jaxrank.debias(fit, X, y, cov_type="iid") for fit in (light, heavy)))


def test_copies_and_constants_get_no_number():
    for X, y in TALL, WIDE:
        X = X.copy()
        X[:, 2], X[:, 3], X[:, 5] = 7.3, 1 - 2 * X[:, 0], X[:, 0]
        with pytest.warns(UserWarning, match=r"columns \[0, 2, 3, 5\] are constant or cannot"):
            found = jaxrank.debias(lasso(X, y), X, y)
        for part in found:
            assert np.isnan(part[[0, 2, 3, 5]]).all()
            assert np.isfinite(np.delete(part, [0, 2, 3, 5], axis=0)).all()


def test_a_near_copy_gets_a_wide_interval():
    X, y = WIDE[0].copy(), WIDE[1]
    X[:, 20] = X[:, 0] + 1e-3 * np.random.default_rng(1).normal(size=40)
    errors = jaxrank.debias(lasso(X, y), X, y).standard_errors
    assert errors[[0, 20]].min() > 100 * np.median(errors)


def test_a_column_on_one_row_has_no_robust_error():
    X, y = np.c_[TALL[0][:, :5], np.arange(60) == 9], TALL[1]
    with pytest.warns(UserWarning, match=r"columns \[5\] rest mostly on a single row"):
        found = jaxrank.debias(lasso(X, y), X, y, cov_type="robust")
    np.testing.assert_array_equal(np.isnan(found.p_values), np.arange(6) == 5)


def test_counts_are_repeated_rows_and_rows_of_no_weight_are_absent():
    X, y = WIDE
    counts = np.r_[np.full(10, 2.0), np.ones(20), np.zeros(10)]
    rows, wild = np.repeat(np.arange(40), counts.astype(int)), np.where(counts > 0, 1, 1e6)
    given = X * wild[:, None], y * wild
    repeated = jaxrank.debias(lasso(X[rows], y[rows]), X[rows], y[rows])
    assert_same(jaxrank.debias(lasso(*given, weights=counts), *given), repeated, atol=0.01)


def test_batches_of_columns_give_the_same_and_show_a_bar(monkeypatch, capsys):
    X, y = WIDE
    fit, columns = lasso(X, y), np.r_[np.arange(50)[::-1], np.arange(49)]
    whole = jaxrank.debias(fit, X, y)
    assert not capsys.readouterr().err
    monkeypatch.setattr(nodewise, "BATCH_ELEMENTS", 50 * X.size)
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    assert_same(jaxrank.debias(fit, X, y, columns=columns), [part[columns] for part in whole])
    assert "nodewise lassos" in capsys.readouterr().err


def test_columns_are_numbers_names_or_a_mask():
    X, y = pd.DataFrame(TALL[0], columns=list("abcdef")), TALL[1]
    fit = lasso(X, y)
    expected = [part[[1, 5]] for part in jaxrank.debias(fit, X, y)]
    for columns in [1, -1], ["b", "f"], X.columns.isin(["b", "f"]):
        assert_same(jaxrank.debias(fit, X, y, columns=columns), expected)
    for columns in [6], ["g"], [], [0.5]:
        with pytest.raises(ValueError, match="column"):
            jaxrank.debias(fit, X, y, columns=columns)


def test_refusals_say_why():
    X, y = WIDE
    fit = lasso(X, y)
    for bad, reason in [
        (fit._replace(penalty=Fused(0.1)), "ties coefficients"),
        (fit._replace(penalty=Linear(L1(0.1), np.ones((1, 50)))), "ties coefficients"),
        (fit._replace(loss=Gehan(np.ones(40))), "censored"),
        (fit._replace(status=fit.status + 1), "did not converge"),
        (lasso(X, y, 0.0), "as many coefficients"),
    ]:
        with pytest.raises(ValueError, match=reason):
            jaxrank.debias(bad, X, y)


@pytest.mark.slow
def test_a_float32_batch_matches_single_calls_and_a_bad_member_fails_alone(monkeypatch):
    monkeypatch.setattr(nodewise, "BATCH_ELEMENTS", 2 * WIDE[0].size)
    Xs, ys = map(np.stack, zip(*(make_data(40, 50, seed) for seed in range(3)), strict=True))
    ys[2, 0] = np.nan

    def one(X, y, columns):
        return jaxrank.debias(lasso(X, y), X, y, columns=columns)

    columns = np.array([0, 3, 9])
    found = jax.jit(jax.vmap(one, (0, 0, None)))(Xs.astype("f4"), ys.astype("f4"), columns)
    assert found.coef.dtype == np.float32
    for k in range(2):
        assert_same([part[k] for part in found], one(Xs[k], ys[k], columns), atol=0.02)
    assert all(np.isnan(part[2]).all() for part in found)


@pytest.mark.slow
@pytest.mark.parametrize("data", [TALL, WIDE], ids=["tall", "wide"])
def test_derivatives_match_finite_differences(data, x64, monkeypatch):
    monkeypatch.setattr(nodewise, "GAP", 1e-12)
    rng = np.random.default_rng(0)
    moves = [rng.normal(size=part.shape) for part in data]

    def upper_limits(step):
        X, y = (part + step * move for part, move in zip(data, moves, strict=True))
        fit = jaxrank.fit(X, y, Huber(2.0), L1(0.3))
        return jaxrank.debias(fit, X, y, columns=[0, 2]).intervals[:, 1].sum()

    both = jax.jit(jax.value_and_grad(upper_limits))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-5)[0] - both(-1e-5)[0]) / 2e-5, rtol=1e-3)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("loss", "penalty", "cov_type"),
    [
        (Rank(), SCAD(0.18), "iid"),
        (Rank(), L1(0.18), "robust"),
        (LAD(), L1(0.25), "iid"),
        (Huber(1.345), GroupLasso(0.2, groups=np.arange(120) // 3), "robust"),
        (LeastSquares(), L1(0.3) + Ridge(0.05), "iid"),
    ],
    ids=["scad", "rank-robust", "lad", "grouped", "elastic-net"],
)
def test_wide_intervals_cover(loss, penalty, cov_type):
    columns, truth, covered = [0, 1, 8, 12, 2, 9], np.array([3, 1.5, 0.2, -0.2, 0, 0]), []
    for seed in range(400):
        X, y = make_data(100, 120, seed)
        y += X[:, [8, 12]] @ truth[2:4]
        fit = jaxrank.fit(X, y, loss, penalty)
        low, high = jaxrank.debias(fit, X, y, columns=columns, cov_type=cov_type).intervals.T
        covered.append((low < truth) & (truth < high))
    shares = np.reshape(covered, (-1, 3, 2)).mean(axis=(0, 2))
    assert np.all((shares >= 0.92) & (shares <= 0.98)), shares


FRAME = pd.DataFrame(TALL[0][:, :4] * [1, 1e3, 1e-3, 1] + 5, columns=list("abcd"))
FRAME = FRAME.assign(f=list("uvwuu") * 12, flat=2.0)
WEIGHTS = np.arange(60) % 3


@pytest.fixture(scope="module")
def model():
    model = RobustRegressor("least_squares", "lasso", 0.2, solver=SOLVER, cov_type="iid")
    return model.fit(FRAME, 10 * TALL[1], WEIGHTS)


def test_the_summary_lists_every_term_in_the_datas_units(model):
    assert "ignore selection; see summary(debiased=True)" in str(model.summary(debiased=False))
    summary = model.summary()
    table = pd.DataFrame(summary.rows).set_index("term")
    assert list(table.index) == ["(intercept)", *model.get_feature_names_out()]
    assert list(table["model coef"]) == [model.intercept_, *model.coef_]
    assert (model.coef_[:-1] == 0).any()
    rows = FRAME.assign(y=10 * TALL[1]).loc[np.repeat(FRAME.index, WEIGHTS)]
    theirs = smf.ols("y ~ f + a + b + c + d", rows).fit()
    ours = table.loc[["f[v]", "f[w]", *"abcd"]]
    expected = np.column_stack(
        [*table_of(theirs), multipletests(theirs.pvalues[1:], 0.05, "holm")[1]]
    )
    names = ["estimate", "std. error", "p-value", "2.5%", "97.5%", "Holm p-value"]
    np.testing.assert_allclose(ours[names], expected, rtol=1e-4)
    assert table.loc["flat", names].isna().all()
    assert "['flat'] are constant" in str(summary)


def test_a_pickle_holds_no_data_and_asks_for_them(model):
    stored = pickle.dumps(model)
    assert model._training.data.y[:4].tobytes() not in stored
    copy, given = pickle.loads(stored), {"X": FRAME, "y": 10 * TALL[1]}
    with pytest.raises(ValueError, match=r"X=\.\.\., y=\.\.\., sample_weight=\.\.\."):
        copy.summary(debiased=True, **given)
    alone = copy.summary()
    assert np.isnan([row["p-value"] for row in alone.rows]).all()
    assert "call summary(X=..., y=..., sample_weight=...)" in str(alone)
    again = copy.summary(sample_weight=WEIGHTS, **given)
    assert repr(again) == repr(model.summary(debiased=True))
    with pytest.raises(ValueError, match="do not give the same fit"):
        copy.summary(debiased=True, sample_weight=WEIGHTS[::-1], **given)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["scad", "ridge"])
def test_a_wide_summary_with_a_factor_finds_the_effects(penalty):
    X, y = make_data(96, 110)
    frame = pd.DataFrame(X).add_prefix("x").assign(f=list("uvw") * 32)
    model = RobustRegressor("least_squares", penalty, 0.15).fit(frame, y + 5 * (frame.f == "w"))
    summary = model.summary(debiased=True)
    table = pd.DataFrame(summary.rows).set_index("term")
    assert len(table) == 112 and table.notna().all(axis=None)
    assert (
        {"x0", "f[w]"}
        <= set(table.index[table["Holm p-value"] < 0.05])
        <= {"x0", "x1", "x4", "f[w]"}
    )
    assert table["2.5%"]["f[w]"] < 5 < table["97.5%"]["f[w]"]
    assert "only if the effects are few" in str(summary)
    assert table["model coef"][: np.count_nonzero(model.coef_)].all()
    with pytest.raises(ValueError, match="no joint test, as with p over n / 2"):
        summary.wald_test("f")
    assert ("start from SCAD's" in str(summary)) == (penalty == "ridge")


def test_the_plot_draws_either_summary_or_the_record(model):
    for summary in model.summary(debiased=False), model.summary():
        rows = [row for row in summary.rows if row["term"] != "(intercept)"]
        ax = plots.intervals(summary)
        assert [text.get_text() for text in ax.get_yticklabels()] == [row["term"] for row in rows]
        ends = ax.collections[0].get_segments()[0][:, 0]
        np.testing.assert_allclose(ends, [rows[0]["2.5%"], rows[0]["97.5%"]])
    ax = plots.intervals(jaxrank.debias(lasso(*WIDE), *WIDE))
    assert ax.get_xlabel() == "coefficient (the 30 clearest of 50)"
    assert ax.get_yticklabels()[0].get_text() == "0"
    pyplot.close("all")


def test_the_plot_shows_every_interval_in_mixed_units(model):
    ax = plots.intervals(model.summary(debiased=False))
    ax.figure.draw_without_rendering()
    widths = [np.ptp(ax.transData.transform(at)[:, 0]) for at in ax.collections[0].get_segments()]
    assert min(widths) > 0.01 * ax.bbox.width
    assert ax.child_axes[0].get_yticklabels()[0].get_text() == "29.1 (23.85, 34.35)"
    pyplot.close("all")


def test_mapie_gives_intervals_for_predictions():
    from mapie.regression import SplitConformalRegressor

    X, y = make_data(3000, 6)
    X = pd.DataFrame(X).add_prefix("x").assign(f=list("uvw") * 1000)
    model = RobustRegressor("least_squares", "lasso", 0.05, solver=SOLVER)
    conformal = SplitConformalRegressor(model, confidence_level=0.9, prefit=False)
    conformal.fit(X[:100], y[:100]).conformalize(X[100:1000], y[100:1000])
    low, high = conformal.predict_interval(X[1000:])[1][..., 0].T
    assert np.mean((low < y[1000:]) & (y[1000:] < high)) == pytest.approx(0.9, abs=0.03)
    assert np.mean(high - low) == pytest.approx(2 * 2.353, rel=0.15)  # t(3)'s own quantiles
