"""What the data cannot tell gets no confident number."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
import sklearn
from oracles import make_data
from sklearn.model_selection import GridSearchCV

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.estimators._concordance import concordance
from jaxrank.losses import LeastSquares

X, Y = make_data(100, 3)
NOISE = Y - X @ [3, 1.5, 0]
ROWS = np.arange(100)


@pytest.mark.parametrize("groups", [None, ROWS // 4], ids=["row", "cluster"])
@pytest.mark.parametrize("loss", ["rank", "least_squares"])
def test_a_dummy_on_one_row_or_cluster_has_no_robust_error(loss, groups):
    size, model = 1 if groups is None else 4, RobustRegressor(loss, None, cov_type="robust")
    frame = pd.DataFrame({"x": X[:, 0], "lone": size > ROWS, "common": ROWS >= 60})
    model.fit(frame, Y, groups=groups)
    assert np.isnan(model.standard_errors_).tolist() == [False, True, False]
    assert "['lone'] rest on a single row or group" in str(model.summary())


def test_the_functions_warn_of_it_and_work_in_jaxs_debugging_modes():
    design = np.c_[X[:, :2], ROWS == 7]
    fit = jaxrank.fit(design, Y, LeastSquares())
    with pytest.warns(UserWarning, match=r"columns \[2\] rest on a single row"):
        assert np.isnan(jaxrank.standard_errors(fit, design, Y)[2])
    expected = jaxrank.standard_errors(fit, design, Y, cov_type="iid")
    for mode in (jax.debug_nans(True), jax.disable_jit(), jax.numpy_dtype_promotion("strict")):
        with mode:
            np.testing.assert_allclose(
                jaxrank.standard_errors(fit, design, Y, cov_type="iid"), expected
            )


def test_a_group_with_no_events_is_named():
    frame = pd.DataFrame({"x": X[:, 0], "z": X[:, 1], "spared": ROWS < 20})
    with pytest.warns(UserWarning, match=r"\['spared'\] set apart rows with no events"):
        model = RobustRegressor("gehan", None).fit(frame, Y, event=ROWS >= 20)
    assert np.isnan(model.standard_errors_).tolist() == [False, False, True]


def test_a_median_beyond_the_last_event_is_named():
    end = np.quantile(NOISE, 0.25)
    with pytest.warns(UserWarning, match="censoring hides the median"):
        model = RobustRegressor("gehan", None).fit(
            X / 100, np.minimum(NOISE, end), event=end >= NOISE
        )
    assert np.isnan(model.summary().rows[0]["p-value"])


def test_concordance_against_all_pairs():
    rng = np.random.default_rng(0)
    predicted, times, event, weights = rng.integers(0, [[9], [6], [2], [4]], (4, 40))
    right = known = 0
    for i, j in itertools.product(range(40), repeat=2):
        if event[i] and (times[j], not event[j]) > (times[i], False):
            known += weights[i] * weights[j]
            right += weights[i] * weights[j] * (1 + np.sign(predicted[j] - predicted[i])) / 2
    assert concordance(predicted, times, event, weights) == pytest.approx(right / known)


def test_a_search_scores_censored_times_by_concordance():
    X, y = make_data(200, 3)
    event, model = np.arange(200) % 4 > 0, RobustRegressor("gehan", None)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(model, {"standardise": [True]}, cv=2, refit=False).fit(
            X, y, event=event
        )
    halves = np.arange(200).reshape(2, 100)
    scores = [
        model.fit(X[a], y[a], event=event[a]).score(X[b], y[b], event=event[b])
        for a, b in (halves, halves[::-1])
    ]
    assert search.best_score_ == pytest.approx(np.mean(scores))
    assert 0.85 < search.best_score_ < 1
    with pytest.raises(ValueError, match=r"call score\(X, y, event=...\)"):
        model.score(X, y)


def test_a_response_that_is_mostly_one_value_is_named():
    y = np.where(ROWS % 5, 0, 20 + Y)
    with pytest.warns(UserWarning, match="80% of y is one value.* Use least squares"):
        RobustRegressor("rank", None).fit(X, y)
    with pytest.warns(UserWarning) as said:
        RobustRegressor("mm", None).fit(X, y)
    assert "the robust scale is zero" in str(said[0].message)


def test_mm_keeps_small_levels_and_still_rejects_bad_rows():
    site = ROWS % 14
    for seed in range(4):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": X[:, 0], "site": pd.Categorical(site)})
        truth = X[:, 0] + rng.normal(0, 30, 14)[site]
        y = truth + rng.normal(size=100) + 200 * (3 * seed > ROWS)
        model = RobustRegressor("mm", None).fit(frame, y)
        assert np.abs(model.predict(frame) - truth).max() < 2


def test_a_lone_level_leaves_the_other_levels_their_errors():
    frame = pd.DataFrame({"site": np.where(ROWS == 0, "d", np.array(list("abc"))[ROWS % 3])})
    model = RobustRegressor("least_squares", None, cov_type="robust").fit(frame, Y)
    assert np.isnan(model.standard_errors_).tolist() == [False, False, True]
