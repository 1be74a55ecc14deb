"""Where a guess could give a wrong answer, nothing is guessed."""

import jax
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank import methods
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Rank
from jaxrank.penalties import L1, SCAD

X, y = make_data(100, 8)
SURVEY = np.round(np.random.default_rng(0).lognormal(7, 0.6, 100))


def test_large_whole_weights_need_their_kind_wherever_the_sample_size_counts():
    path = jaxrank.fit_path(X, y, Rank(), SCAD(), sample_weight=SURVEY)
    for call in (
        lambda: RobustRegressor().fit(X, y, SURVEY),
        lambda: jaxrank.select(path, X, y),
        lambda: jaxrank.select(path, X, y, "bic"),
        lambda: jaxrank.standard_errors(path[20], X, y),
        lambda: jaxrank.debias(path[20], X, y),
        lambda: jaxrank.bootstrap(path[20], X, y),
        lambda: methods.sparse_lts(X, y, sample_weight=SURVEY),
    ):
        with pytest.raises(ValueError, match=r"or the 100 rows: fit with weight_kind"):
            call()


def test_the_kind_of_weights_settles_the_sample_size():
    for kind, n in (("relative", 100), ("counts", SURVEY.sum())):
        model = RobustRegressor(weight_kind=kind).fit(X, y, SURVEY)
        assert f"n: {n:.0f}," in model.summary().title
    whole = methods.rank_scad(X, y, sample_weight=SURVEY, weight_kind="relative")
    scaled = methods.rank_scad(X, y, sample_weight=SURVEY / SURVEY.mean())
    np.testing.assert_allclose(whole.coef, scaled.coef, atol=1e-8)


def test_attributes_can_first_be_read_inside_jit():
    model, twin = (RobustRegressor("least_squares", "lasso").fit(X, y) for _ in range(2))
    for name in ("coef_path_", "standard_errors_"):
        found = jax.jit(lambda factor, name=name: factor * getattr(model, name))(2.0)
        np.testing.assert_allclose(found, 2 * getattr(twin, name), atol=1e-5)


def test_a_fit_does_not_follow_later_changes_to_its_penalty_s_weights():
    wide, response = make_data(100, 16)
    weights = np.ones(16)
    model, twin = (
        RobustRegressor("least_squares", L1(weights=given)).fit(wide, response)
        for given in (weights, weights.copy())
    )
    weights[0] = np.inf
    for name in ("coef_path_", "standard_errors_"):
        np.testing.assert_array_equal(getattr(model, name), getattr(twin, name))
