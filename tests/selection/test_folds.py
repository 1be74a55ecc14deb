"""Every way to give folds, and what becomes of a fold that fails."""

from functools import partial

import jax
import numpy as np
import pytest
from oracles import make_data
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, KFold, TimeSeriesSplit

import jaxrank
from jaxrank._numerics.data import Data
from jaxrank._selection.folds import stratify
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LeastSquares
from jaxrank.penalties import L1
from jaxrank.solvers import ProximalGradient

pytestmark = pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")

X, Y = make_data(61, 5)
GROUPS = np.array(list("abcdefghi"))[np.arange(61) % 9]
LASSO = {"loss": "least_squares", "penalty": "l1", "lam": "cv", "standardise": False}


@pytest.mark.parametrize(
    ("folds", "groups"),
    [
        (KFold(3), None),
        (TimeSeriesSplit(3), None),
        (GroupKFold(3), GROUPS),
        (list(KFold(3, shuffle=True, random_state=0).split(X)), None),
    ],
    ids=["blocks", "time", "groups", "indices"],
)
def test_folds_are_those_of_scikit_learn(folds, groups):
    pairs = folds if isinstance(folds, list) else list(folds.split(X, Y, groups))
    model = RobustRegressor(**LASSO, folds=folds).fit(X, Y, groups=groups)
    peer = LassoCV(alphas=model.lams_, cv=pairs, tol=1e-12, max_iter=10**5).fit(X, Y)
    expected = np.average(peer.mse_path_, 1, [len(test) for _, test in pairs]) / 2
    np.testing.assert_allclose(model.scores_, expected, rtol=1e-6)
    path = jaxrank.fit_path(X, Y, LeastSquares(), L1(), model.lams_)
    found = jaxrank.criteria.cv(path, X, Y, folds=folds, groups=groups)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_labels_follow_the_rows_past_zero_weights_and_padding():
    labels, kept = np.arange(61) % 3, np.arange(61) % 7 > 0
    weighted = RobustRegressor(**LASSO, folds=labels).fit(X, Y, kept)
    dropped = RobustRegressor(**LASSO, folds=labels[kept]).fit(X[kept], Y[kept])
    np.testing.assert_allclose(weighted.scores_, dropped.scores_)


def test_random_folds_keep_groups_whole():
    thirds = np.arange(61) % 3
    dealt = RobustRegressor(**LASSO | {"lam": jaxrank.criteria.cv}, folds=3).fit(
        X, Y, groups=10 * thirds
    )
    np.testing.assert_allclose(
        dealt.scores_, RobustRegressor(**LASSO, folds=thirds).fit(X, Y).scores_
    )


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        (1, "folds must be"),
        ("5", "folds must be"),
        (2.5, "folds must be"),
        (np.arange(60), "there are 61 rows"),
        ([([0, 1], [61])], "row numbers below 61"),
        ([([], [1, 2])], "no rows to train on"),
        (np.where(np.arange(61) == 4, np.nan, np.arange(61) % 2), "missing label in row 4"),
    ],
)
def test_bad_folds_are_refused(folds, message):
    with pytest.raises(ValueError, match=message):
        RobustRegressor(**LASSO, folds=folds).fit(X, Y)


@pytest.mark.filterwarnings("ignore::jaxrank.ConvergenceWarning")
def test_a_choice_under_a_transform_carries_its_folds_failures(x64):
    path = jaxrank.fit_path(X, Y, LeastSquares(), L1(), num_lams=5)
    hasty = jaxrank.fit_path(X, Y, LeastSquares(), L1(), [1e3], solver=ProximalGradient(max_iter=1))
    path = path._replace(_spec=hasty._spec)
    rules = "cv", partial(jaxrank.criteria.cv_1se, folds=5), lambda *at: jaxrank.criteria.cv(*at)
    assert path.converged.all()
    assert all(jax.jit(lambda y: [jaxrank.select(path, X, y, rule).status for rule in rules])(Y))


def test_the_default_penaltys_folds_part_equal_sizes_but_not_copies(x64):
    X = 2.0 * (np.arange(64)[:, None] >> np.arange(6) & 1) - 1
    rows = np.tile(np.arange(64), 2)
    test = np.asarray(stratify(Data(X[rows], 1.0 * (rows % 3)), 5).test)
    assert set(test.sum(axis=1)) == {24, 26}
    np.testing.assert_array_equal(test[:, :64], test[:, 64:])
