"""Gehan's loss on censored times."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data
from scipy import stats

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Gehan, Rank
from jaxrank.penalties import L1


def censored(n, p, seed=0):
    X, times = make_data(n, p, seed)
    limits = np.random.default_rng(seed + 1).normal(3, 4, n)
    return X, np.minimum(times, limits), times <= limits


@pytest.mark.slow
def test_the_published_fit_to_pbc(x64):
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples/survival.py"))
    model, X, y, died = (found[name] for name in ("model", "X", "y", "died"))
    np.testing.assert_allclose(
        model.coef_, [-0.025498, -0.924132, -0.558128, 1.4985, -2.776083], atol=2e-6
    )
    residuals = (y - X @ model.coef_).to_numpy()
    assert Gehan(died)(residuals) == pytest.approx(0.142411644, abs=1e-9)
    curve = stats.ecdf(stats.CensoredData.right_censored(residuals.round(9), ~died.to_numpy())).sf
    assert model.intercept_ == pytest.approx(curve.quantiles[np.argmax(curve.probabilities <= 0.5)])
    draws = jaxrank.bootstrap(jaxrank.fit(X, y, Gehan(died)), X, y, draws=200)
    np.testing.assert_allclose(model.standard_errors_, draws.coef.std(axis=0), rtol=0.25)


def test_without_censoring_it_is_the_rank_loss():
    X, y = make_data(40, 70)
    ours, rank = (jaxrank.fit(X, y, loss, L1(0.05)) for loss in (Gehan(np.ones(40)), Rank()))
    np.testing.assert_allclose(
        [ours.objective, ours.intercept], [rank.objective, rank.intercept], atol=1e-6
    )


@pytest.mark.slow
def test_events_follow_the_rows_through_weights_padding_and_folds():
    X, y, event = censored(120, 8)
    kept, options = np.arange(120) % 9 > 0, {"loss": "gehan", "lam": "cv_1se"}
    weighted = RobustRegressor(**options).fit(X, y, kept, event=event)
    dropped = RobustRegressor(**options).fit(X[kept], y[kept], event=event[kept])
    np.testing.assert_allclose(weighted.coef_, dropped.coef_)
    np.testing.assert_allclose(dropped.coef_, [3, 1.5, 0, 0, 2, 0, 0, 0], rtol=0.25)
    with pytest.raises(ValueError, match="needs the events"):
        RobustRegressor("gehan").fit(X, y)
    with pytest.raises(ValueError, match="ignore the censoring"):
        RobustRegressor().fit(X, y, event=event)


def test_in_a_tie_the_event_comes_first(x64):
    y, event = jnp.array([1.0] * 6 + [2, 3, 4, 5]), np.arange(10) >= 3
    assert Gehan(event).location(y - 1, None) == Gehan(event[::-1]).location(y[::-1] - 1, None) == 2
