"""Data frames with factors, bounds in the data's units, and what the summary says."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot

from jaxrank import plots
from jaxrank.estimators import RobustRegressor
from jaxrank.penalties import SCAD, Bounds

RNG = np.random.default_rng(0)
REGIONS = ["east", "north", "$<west>$"]
FRAME = pd.DataFrame(
    {
        "dose": RNG.normal(50, 7, 120),
        "region": pd.Categorical(RNG.choice(REGIONS, 120), [*REGIONS, "unused"]),
        "noise": RNG.normal(size=120),
        "colour": RNG.choice(["blue", "green", "red"], 120),
    }
)
Y = 0.3 * FRAME["dose"] - 4.0 * (FRAME["region"] == "north") + RNG.standard_t(4, 120)
TERMS = ["dose", "region[north]", "region[$<west>$]", "noise", "colour[green]", "colour[red]"]


@pytest.fixture(scope="module")
def model():
    return RobustRegressor().fit(FRAME, Y)


def test_a_factor_enters_or_leaves_as_a_whole(model):
    assert list(model.get_feature_names_out()) == TERMS
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2]
    assert np.array_equal(model.coef_path_[:, 4] == 0, model.coef_path_[:, 5] == 0)
    np.testing.assert_allclose(model.coef_[:3], [0.3, -4, 0], atol=0.5)


def test_neither_the_first_level_nor_the_library_matters(model):
    polars = pl.DataFrame({name: FRAME[name].to_list() for name in FRAME})
    turned = polars.cast({"region": pl.Enum(REGIONS[::-1]), "colour": pl.Categorical})
    other = RobustRegressor().fit(turned, Y)
    assert "region[east]" in other.get_feature_names_out()
    np.testing.assert_allclose(other.predict(polars), model.predict(FRAME), atol=1e-9)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_table_is_that_of_statsmodels(fit_intercept):
    frame, groups = (
        FRAME.assign(region=FRAME["region"].cat.remove_unused_categories()),
        np.arange(120) // 4,
    )
    ours = RobustRegressor("least_squares", None, fit_intercept=fit_intercept).fit(
        frame, Y, groups=groups
    )
    formula = f"y ~ {int(fit_intercept)} + dose + region + noise + colour"
    peer = smf.ols(formula, frame.assign(y=Y)).fit("pinv", "cluster", {"groups": groups}, True)
    table = pd.DataFrame(pickle.loads(pickle.dumps(ours)).summary().rows).set_index("term")
    names = [
        name.replace("T.", "").replace("Intercept", "(intercept)") for name in peer.params.index
    ]
    expected = np.c_[peer.params, peer.bse, peer.conf_int(), peer.pvalues]
    np.testing.assert_allclose(table.loc[names], expected, rtol=1e-6, atol=1e-12)
    assert "30 independent groups" in str(ours.summary())


def test_level_names_stay_text(model):
    assert "region[$&lt;west&gt;$]" in model.summary()._repr_html_()
    figure, (left, right) = pyplot.subplots(1, 2)
    texts = plots.coefficient_paths(model, ax=left).get_legend().get_texts()
    assert [text.get_text() for text in texts] == TERMS
    plots.residuals_against_leverage(model, FRAME, Y, ax=right)
    figure.canvas.draw()
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"{k % 7},5" for k in range(120)], "'colour' of X is text that looks like numbers"),
        ([f" {k}" for k in range(119)] + ["n/a"], "beside 'n/a'"),
        ([f"id{k}" for k in range(120)], "looks like an identifier"),
        (["red", "blue", None] * 40, "row 2, column 'colour': drop such rows"),
    ],
)
def test_a_false_factor_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        RobustRegressor().fit(FRAME.assign(colour=column), Y)


def test_what_the_fit_never_saw_is_refused(model):
    with pytest.raises(ValueError, match="'region' of X has the level 'unused' in row 0"):
        model.predict(FRAME.assign(region="unused"))
    with pytest.raises(TypeError, match="must be a data frame"):
        model.predict(np.ones((2, 4)))
    with pytest.raises(ValueError, match="cannot treat a factor's levels alike"):
        RobustRegressor(penalty="fused").fit(FRAME, Y)


def test_bounds_are_in_the_datas_units_and_spare_the_factors():
    upper = [0.1 + 1 / 7, *[np.inf] * 5]
    model = RobustRegressor("huber", SCAD() + Bounds(upper=upper), positive=True)
    model.fit(FRAME, Y - FRAME["noise"])
    assert (model.coef_[0], model.coef_[3]) == (upper[0], 0)
    assert model.coef_[1] == pytest.approx(-4, abs=1)


def test_the_summary_says_what_it_assumes():
    x = RNG.lognormal(0, 0.7, (128, 1))
    y, weights = 1 + x[:, 0] * (1 + RNG.normal(size=128)), np.full(128, 3)
    plain = str(RobustRegressor("least_squares", None).fit(x, y, weights).summary())
    assert all(words in plain for words in ("n: 384", "as counts", "(iid)", "more than a third"))
    robust = RobustRegressor("least_squares", None, weight_kind="relative", cov_type="robust")
    assert all(
        words in str(robust.fit(x, y, weights).summary()) for words in ("n: 128", "any spread")
    )
