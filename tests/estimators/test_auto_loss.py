"""The default loss, on tables with wrong cells, wrong rows and tied responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from jaxrank.estimators import RobustRegressor
from jaxrank.estimators._screening import screen
from jaxrank.solvers import Exact

SLOPES = np.array([2.0, 1, 0, 0, -1, 0])


def table(seed, n=400, p=6):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return rng, X, X[:, :6] @ SLOPES + rng.normal(size=n)


def flagged(X, y):
    return screen(X, y, np.ones(len(y))).set_aside


def codes_in_a_column(rng, X, y):
    X[:3, 0] = -999


def other_units(rng, X, y):
    X[:, 0] += 17
    X[7, 0] *= 100


def codes_in_every_effect(rng, X, y):
    X[(rng.random(X.shape) < 0.1) & (SLOPES != 0)] = -999


def codes_in_the_response(rng, X, y):
    y[rng.random(len(y)) < 0.4 / (1 + np.exp(-1.5 * X[:, 2]))] = -999


def moved_rows(rng, X, y):
    X[:40] += 5
    y[:40] = -15 + 0.3 * y[:40]


def huge_cells(rng, X, y):
    X[3, 1], y[9] = 1e300, -1e300


@pytest.mark.parametrize(
    "spoil",
    [
        codes_in_a_column,
        other_units,
        codes_in_every_effect,
        codes_in_the_response,
        moved_rows,
        huge_cells,
    ],
)
def test_wrong_rows_are_set_aside_and_the_rest_get_the_rank_fit(spoil):
    rng, X, y = table(0)
    before = X.copy(), y.copy()
    spoil(rng, X, y)
    changes = X - before[0]
    wrong = (np.abs(changes - np.median(changes, axis=0)) > 1).any(axis=1) | (y != before[1])
    model = RobustRegressor().fit(X, y)
    np.testing.assert_array_equal(model.outliers_, wrong)
    np.testing.assert_allclose(model.coef_, SLOPES, atol=0.2)
    rest = RobustRegressor("rank").fit(X[~wrong], y[~wrong])
    np.testing.assert_allclose(model.coef_, rest.coef_, atol=1e-7)
    assert (model.loss_, rest.loss_, rest.outliers_) == ("rank", "rank", None)


def test_the_summary_names_what_gave_the_rows_away():
    rng, X, y = table(1)
    frame = pd.DataFrame(X[:, :5], columns=["height", "age", "c", "d", "e"])
    frame.insert(0, "site", rng.choice(list("pqr"), 400))
    frame.loc[:2, "age"], frame.loc[10, "height"], y[20:22] = 9999, 170, 5000
    weights = np.where(np.arange(400) == 0, 0, rng.uniform(0.5, 2, 400))
    model = RobustRegressor().fit(frame, y, weights, groups=np.arange(400) // 4)
    assert np.flatnonzero(model.outliers_).tolist() == [1, 2, 10, 20, 21]
    expected = "5 rows were set aside as grossly wrong, given away by age (2), the response (2), "
    for summary in (pickle.loads(pickle.dumps(model)).summary(), model.summary(debiased=True)):
        assert f"{expected}height (1)" in str(summary)
        assert "loss: rank" in summary.title and "n: 394" in summary.title


def test_a_wide_table_survives_wrong_rows():
    _, X, y = table(2, 70, 600)
    X[:3, 0] = -999
    X[3:8] += 6
    y[3:8] = -10
    model = RobustRegressor().fit(X, y)
    assert np.flatnonzero(model.outliers_).tolist() == list(range(8))
    np.testing.assert_allclose(model.coef_, np.pad(SLOPES, (0, 594)), atol=0.45)


@pytest.mark.parametrize(("n", "p"), [(20, 6), (40, 15), (100, 8), (1000, 6), (60, 300)])
@pytest.mark.parametrize("skewed", [False, True])
def test_clean_rows_are_seldom_set_aside(n, p, skewed):
    shares = []
    for seed in range(40):
        rng, X, _ = table(seed, n, p)
        X = np.exp(X) if skewed else X
        shares.append(flagged(X, X[:, :6] @ SLOPES + rng.normal(size=n)).mean())
    assert np.mean(shares) < (0.02 if skewed else 0.005)


@pytest.mark.parametrize("seed", range(5))
def test_the_tail_of_a_bent_relation_stays(seed):
    rng, X, _ = table(seed)
    skewed = np.column_stack([np.exp(1.5 * X[:, 0]), X[:, 1:]])
    assert flagged(skewed, X[:, 0] + X[:, 1] + 0.3 * rng.normal(size=400)).mean() < 0.01


def test_a_rating_that_is_mostly_fitted_exactly_keeps_its_other_rows():
    rng, X, _ = table(8)
    X = 1.0 * (X > 0)
    assert not flagged(X, np.round(2 + 2 * X[:, 0] + 0.5 * rng.normal(size=400))).any()
    assert not flagged(X, 1.0 * (rng.random(400) < 0.05 + 0.75 * X[:, 0])).any()


def test_two_codes_that_cancel_are_still_set_aside():
    _, X, y = table(3)
    X[0, [1, 4]] = -99
    assert np.flatnonzero(flagged(X, y)).tolist() == [0]


@pytest.mark.parametrize("seed", range(10))
def test_a_pilot_that_knows_no_slope_contradicts_no_second_population(seed):
    """Two fifths of the rows are hundreds of scales out, in a column that the rest hardly vary."""
    rng, X, y = table(seed, 40)
    X[:24, 2] *= 0.01
    X[24:, 2] = rng.uniform(7, 20, 16)
    assert not flagged(X, y).any()


def test_a_third_of_a_column_in_other_units_is_set_aside():
    _, X, y = table(3)
    X[:, 0] += 17
    X[:130, 0] *= 100
    found = flagged(X, y)
    assert found[:130].all() and found[130:].mean() < 0.005


@pytest.mark.parametrize("share", [0.32, 0.45])
def test_a_code_in_many_responses_is_set_aside(share):
    rng = np.random.default_rng(21)
    X = rng.normal(size=(200, 4))
    coded = rng.permutation(200) < share * 200
    y = np.where(coded, 9999, 50 + X @ [4, -1, 0, 2] + rng.normal(size=200))
    np.testing.assert_array_equal(screen(X, y, np.ones(200)).set_aside, coded)
    # A group that a column explains is no code.
    X[:, 2] = coded
    assert not screen(X, y + coded * rng.normal(size=200), np.ones(200)).set_aside.any()


def test_far_rows_that_agree_with_the_others_stay():
    _, X, y = table(3)
    X[:5, 0] += 20
    y[:5] += 20 * SLOPES[0]
    assert not flagged(X, y).any()
    assert not flagged(X, X @ SLOPES).any()


@pytest.mark.parametrize("shift", [0, 8, 1000])
def test_a_small_group_with_its_own_column_stays(shift):
    _, X, y = table(4)
    X[:, 2] = np.arange(400) < 12
    X[:12, 0] += shift
    y[:12] += 500
    assert not flagged(X, y).any()


def test_levels_that_outnumber_the_pilot_s_columns_stay():
    rng, X, y = table(5, 300)
    firms = np.arange(300) % 100
    y += 30 * rng.standard_t(3, 100)[firms]
    assert not flagged(np.column_stack([X, np.eye(100)[firms]]), y).any()
    signal = 50.0 * (np.arange(100) < 20) + rng.normal(size=100)
    assert not flagged(np.eye(100), signal).any()


@pytest.mark.parametrize("seed", range(10))
def test_the_verdict_ignores_units_and_order_and_takes_counts_for_copies(seed):
    rng, X, y = table(seed, 60, [6, 90][seed % 2])
    X[:2, 0], y[5:8] = 50, 40
    counts = rng.integers(1, 4, 60)
    found = screen(X, y, 1.0 * counts).set_aside
    copies = rng.permutation(np.repeat(np.arange(60), counts))
    units = rng.choice([-1e-6, 1e8], X.shape[1])
    np.testing.assert_array_equal(flagged(((X + 3) * units)[copies], 7 - y[copies]), found[copies])
    assert found[:2].all()


def rating(rng, X):
    return np.clip(np.round(3 + 0.6 * X[:, 0] + 0.9 * rng.normal(size=400)), 1, 5)


def half_zeros(rng, X):
    return (rng.random(400) < 0.37 + 0.3 * X[:, 0]) * rng.lognormal(5, 0.6, 400)


def mostly_zeros(rng, X):
    return (rng.random(400) < 0.04 + 0.25 * X[:, 0]) * rng.normal(100, 10, 400)


def yes_or_no(rng, X):
    return 1.0 * (rng.random(400) < 0.1 + 0.3 * X[:, 0])


@pytest.mark.parametrize("draw", [rating, half_zeros, mostly_zeros, yes_or_no])
def test_ties_do_not_empty_the_model(draw):
    rng, X, _ = table(6)
    X = 1.0 * (X > 0)
    y = draw(rng, X)
    expected = sm.OLS(y, sm.add_constant(X[:, 0])).fit()
    assert expected.tvalues[1] > 4
    model = RobustRegressor().fit(X, y)
    assert (model.loss_, model.outliers_.any()) == ("huber", False)
    assert model.coef_[0] == pytest.approx(expected.params[1], rel=0.25)
    assert "Much of y is tied" in str(model.summary())

    y[:8] = -99999
    coded = RobustRegressor().fit(X, y)
    assert np.flatnonzero(coded.outliers_).tolist() == list(range(8))
    assert coded.coef_[0] == pytest.approx(model.coef_[0], rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"lam": "tuning_free"}, {"lam": 0.01, "solver": Exact()}])
def test_what_needs_the_rank_loss_keeps_it(options):
    rng, X, _ = table(7)
    model = RobustRegressor(penalty="lasso", **options).fit(X, rating(rng, X))
    assert (model.loss_, model.converged_) == ("rank", True)


@pytest.mark.slow
def test_a_rank_loss_that_must_be_kept_still_warns_of_ties():
    rng, X, _ = table(6)
    X = 1.0 * (X > 0)
    with pytest.warns(UserWarning, match="of y is one value"):
        RobustRegressor(penalty="lasso", lam="tuning_free").fit(X, mostly_zeros(rng, X))
