"""The estimator's parameters: their checks, nesting, and what they make it keep."""

import numpy as np
import pytest
from oracles import make_data
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV

from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Quantile
from jaxrank.penalties import L1, SCAD, Adaptive, Ridge

X, Y = make_data(100, 8)


@pytest.mark.parametrize("bad", ["no", [object()], -1.5])
@pytest.mark.parametrize("name", RobustRegressor().get_params(deep=False))
def test_every_parameter_is_checked(name, bad):
    with pytest.raises((TypeError, ValueError), match=name):
        RobustRegressor(lam="cv").set_params(**{name: bad}).fit(X, Y)


def test_nested_parameters():
    given = Adaptive(L1()) + Ridge(0.1)
    model = RobustRegressor(penalty=given).set_params(penalty__0__power=2, penalty__1__lam=0.3)
    assert model.penalty == Adaptive(L1(), 2) + Ridge(0.3) != given
    assert clone(model).get_params()["penalty__0__power"] == 2
    assert RobustRegressor().set_params(**RobustRegressor().get_params()).penalty == "auto"
    with pytest.raises(ValueError, match="above 2"):
        RobustRegressor().set_params(penalty__a=1)
    with pytest.raises(ValueError, match="Invalid parameter 'tau'"):
        RobustRegressor().set_params(loss__tau=0.1)

    grid = {"loss__tau": [0.1, 0.5], "penalty__a": [3.0]}
    search = GridSearchCV(RobustRegressor(Quantile(), lam=0.05), grid, cv=2).fit(X, Y)
    assert (search.best_estimator_.loss, search.best_estimator_.penalty) == (Quantile(), SCAD(a=3))


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.parametrize("penalty", ["scad", "l1", pytest.param("fused", marks=pytest.mark.slow)])
def test_select_from_model(penalty):
    model = RobustRegressor("least_squares", penalty)
    assert SelectFromModel(model).fit(X, Y).get_support()[[0, 1, 4]].all()


@pytest.mark.parametrize(("tau", "sign", "noise"), [(0.9, 1, 1), (0.1, -1, 1), (0.9, 1, 0)])
@pytest.mark.slow
def test_an_effect_on_one_tail_is_kept(tau, sign, noise):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(1000, 4))
    jumps = (rng.uniform(size=1000) < 0.2) * (30 + 100 * X[:, 0] + 5 * rng.normal(size=1000))
    model = RobustRegressor(Quantile(tau)).fit(X, sign * jumps + noise * rng.normal(size=1000))
    assert sign * model.coef_[0] == pytest.approx(100, rel=0.1)


def test_the_summary_lists_a_zero_that_no_penalty_made():
    X = np.c_[np.repeat([0.0, 1.0], 21), np.arange(42) % 21 % 2]
    model = RobustRegressor("lad", L1(9, weights=[0, 1])).fit(X, np.tile(np.arange(21.0) ** 2, 2))
    rows = model.summary(debiased=False).rows[1:]
    assert [(row["term"], row["estimate"]) for row in rows] == [("x0", 0)]
