"""The scikit-learn estimator, its summary and the plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from oracles import linear_programme, make_data, pairwise_loss
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import jaxrank
from jaxrank import plots
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Quantile
from jaxrank.penalties import L1, SCAD
from jaxrank.solvers import Exact

X, Y = make_data(100, 8)
TRUTH = np.array([1, 1, 0, 0, 1, 0, 0, 0], bool)
FRAME = pd.DataFrame(X, columns=["<b>dose</b>", "$age^$", *"cdefgh"])


# The checks fit noise and tiny samples, where a choice at the grid's edge is to be expected.
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks([RobustRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("p", "df", "replicates", "share"), [(8, 1e6, 100, 0.85), (8, 3, 100, 0.85), (400, 3, 15, 0.8)]
)
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.simulation
def test_defaults_find_the_exact_support(p, df, replicates, share):
    fits = (RobustRegressor().fit(*make_data(100, p, seed, df)) for seed in range(replicates))
    assert np.mean([np.flatnonzero(fit.coef_).tolist() == [0, 1, 4] for fit in fits]) >= share


def test_units_do_not_matter():
    model, scales = (
        RobustRegressor().fit(X, Y),
        10.0 ** np.arange(-9, 10, 2.5) * (-1) ** np.arange(8),
    )
    for factor in (1e-9, -3, 1e9):
        other = RobustRegressor().fit((X + 100) * scales, (Y - 50) * factor)
        np.testing.assert_allclose(other.coef_ * scales / factor, model.coef_, rtol=1e-7)
        np.testing.assert_allclose(
            other.predict((X + 100) * scales) / factor + 50, model.predict(X), atol=1e-6
        )
        np.testing.assert_allclose(
            other.standard_errors_ * abs(scales / factor), model.standard_errors_, rtol=1e-6
        )


@pytest.mark.parametrize(
    "options",
    [
        {"lam": "cv_1se"},
        {"lam": "tuning_free"},
        {"lam": 0.2, "intercept": "hodges-lehmann"},
        {"leverage": True},
        {"loss": Quantile(0.4), "penalty": SCAD(a=3.0)},
    ],
    ids=lambda options: "-".join(options),
)
def test_options_find_the_signal(options):
    model = RobustRegressor(**options).fit(X, Y)
    np.testing.assert_array_equal(model.coef_ != 0, TRUTH)
    assert model.coef_.dtype == model.coef_path_.dtype == np.float64
    np.testing.assert_array_equal(
        model.coef_path_[list(model.lams_).index(model.lam_)], model.coef_
    )


def test_without_standardising_it_fits_the_stated_objective():
    model = RobustRegressor(penalty=L1(), lam=0.1, standardise=False).fit(X, Y)
    objective = pairwise_loss(Y - model.predict(X)) + 0.1 * np.abs(model.coef_).sum()
    assert objective == pytest.approx(linear_programme(X, Y, l1=0.1), rel=1e-8)


def test_it_works_inside_scikit_learn():
    pipeline = make_pipeline(StandardScaler(), RobustRegressor())
    search = GridSearchCV(pipeline, {"robustregressor__lam": [5.0, "bic"]}, cv=3).fit(X, Y)
    assert search.best_params_ == {"robustregressor__lam": "bic"}
    selector = SelectFromModel(RobustRegressor(), threshold=1e-12).fit(FRAME, Y)
    assert list(selector.get_feature_names_out()) == list(FRAME.columns[TRUTH])
    model = clone(RobustRegressor(penalty=SCAD(a=3.0))).fit(FRAME, Y)
    copy = pickle.loads(pickle.dumps(model))
    assert repr(copy.summary(debiased=False)) == repr(model.summary(debiased=False))


def test_summary():
    model = RobustRegressor(penalty=None).fit(FRAME, Y)
    fit = jaxrank.fit(X, Y, jaxrank.losses.Rank())
    table = pd.DataFrame(model.summary(0.9).rows)
    np.testing.assert_allclose(
        table[["5%", "95%"]][1:], jaxrank.confidence_intervals(fit, X, Y, 0.9)
    )
    assert "<b>dose</b>" in str(model.summary())
    assert "<td>&lt;b&gt;dose&lt;/b&gt;</td>" in model.summary()._repr_html_()
    dependent = RobustRegressor(penalty=None).fit(FRAME.assign(h=2 * FRAME["c"]), Y)
    assert "['c', 'h'] are linearly dependent" in str(dependent.summary())


def test_it_warns_when_it_does_not_converge():
    with pytest.warns(ConvergenceWarning):
        model = RobustRegressor(penalty=None, solver=Exact(max_iter=1)).fit(X, Y)
    assert "did not converge" in str(model.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l3"}, "loss must be"),
        ({"lam": "best"}, "lam must be"),
        ({"lam": -1}, "lam must be"),
        ({"lam": 1, "penalty": L1(2)}, "twice"),
        ({"loss": "lad", "intercept": "median"}, "only a rank loss"),
    ],
)
def test_a_refused_fit_leaves_the_last_one_whole(options, message):
    model = RobustRegressor().fit(FRAME, Y)
    before = model.predict(FRAME)
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(X[:, :3], Y)
    np.testing.assert_array_equal(model.predict(FRAME), before)


def test_labels_of_mixed_types_leave_the_last_fit_whole():
    model = RobustRegressor().fit(FRAME, Y)
    before = model.predict(FRAME)
    with pytest.raises(TypeError, match="string names"):
        model.fit(FRAME.rename(columns={FRAME.columns[0]: 0}), -Y)
    np.testing.assert_array_equal(model.predict(FRAME), before)
    assert not hasattr(model.fit(X, Y), "feature_names_in_")


def test_plots_draw_the_model():
    y = Y + 40 * (np.arange(100) == 7)
    model = RobustRegressor(lam="cv_1se").fit(FRAME, y)
    figure, (left, middle, right) = pyplot.subplots(1, 3)
    assert plots.coefficient_paths(model, ax=left) is left
    assert left.get_legend().get_texts()[0].get_text() == "<b>dose</b>"
    np.testing.assert_allclose(
        plots.criterion_curve(model, ax=middle).lines[-1].get_ydata(), model.scores_
    )
    assert plots.residuals_against_leverage(model, FRAME, y, ax=right).texts[0].get_text() == "7"
    relabelled = FRAME.set_axis(FRAME.index + 500)
    plots.residuals_against_leverage(model, relabelled, y, ax=left)
    assert "507" in [label.get_text() for label in left.texts]
    figure.canvas.draw()
    pyplot.close(figure)


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
def test_a_wide_ridge_path_leaves_the_empty_model():
    X, y = make_data(20, 30)
    model = RobustRegressor(penalty="ridge").fit(X, y)
    assert np.abs(model.coef_path_[-1]).max() > 0.5
