"""Data frames with factors, bounds in the data's units, and what the summary says."""

import datetime
import itertools
import pickle

import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold

import jaxrank
from jaxrank import plots
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LeastSquares
from jaxrank.penalties import SCAD, Bounds, Ridge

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
        (
            [f"2021-{1 + k % 11:02}-{1 + k % 9:02}" for k in range(120)],
            "'colour' .* looks like dates.*to_datetime",
        ),
        ([f"{1 + k % 9} Mar {2000 + k % 11}" for k in range(120)], "looks like dates"),
        ([f"id{k}" for k in range(120)], "looks like an identifier"),
        (["red", "blue", None] * 40, r"row 2, column 'colour' \(40 in .*: drop such rows"),
    ],
)
def test_a_false_factor_is_refused(column, message):
    with pytest.raises(ValueError, match=message):
        RobustRegressor().fit(FRAME.assign(colour=column), Y)


def test_dates_as_text_are_a_factor_only_if_their_type_says_so():
    months = FRAME.assign(colour=[f"2021-0{1 + k % 3}" for k in range(120)])
    model = RobustRegressor("least_squares", None)
    with pytest.raises(ValueError, match=r"'colour' .* looks like dates.*category type"):
        model.fit(months, Y)
    model.fit(months.astype({"colour": "category"}), Y)
    assert "colour[2021-02]" in model.get_feature_names_out()


def test_folds_that_do_not_suit_are_refused():
    with pytest.raises(ValueError, match="folds does not suit these data"):
        RobustRegressor(folds=GroupKFold(3)).fit(FRAME, Y)


def test_labels_out_of_place_are_refused_and_new_ones_are_not():
    plain = pd.DataFrame(FRAME[["dose", "noise"]].to_numpy())
    model = RobustRegressor("least_squares", None).fit(plain, Y)
    with pytest.raises(ValueError, match="column 0 of X is '1', which the fit had in place 1"):
        model.predict(plain.set_axis([1, 2], axis=1))
    renamed = plain.set_axis([2, 3], axis=1)
    np.testing.assert_array_equal(model.predict(renamed), model.predict(plain))


def test_an_unseen_level_predicts_as_the_average_one(model):
    with pytest.warns(UserWarning, match="'region' of X has the level 'unused' in row 0"):
        predicted = model.predict(FRAME.assign(region="unused"))
    shares = FRAME["region"].value_counts(normalize=True)
    each = (shares[name] * model.predict(FRAME.assign(region=name)) for name in REGIONS)
    np.testing.assert_allclose(predicted, sum(each))


def test_a_selector_keeps_whole_columns(model):
    selector = SelectFromModel(
        model, threshold=1e-12, prefit=True, importance_getter="feature_importances_"
    )
    assert selector.get_support().tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    "convert",
    [pa.table, pa.record_batch, narwhals.from_native, lambda at: pl.from_pandas(at).lazy()],
    ids=["pyarrow", "batch", "narwhals", "lazy"],
)
def test_any_frame_that_narwhals_reads(model, convert):
    other = RobustRegressor().fit(convert(FRAME), Y)
    assert list(other.feature_names_in_) == list(FRAME.columns)
    np.testing.assert_allclose(other.predict(convert(FRAME)), model.predict(FRAME), atol=1e-8)
    with pytest.raises(ValueError, match="column 0 of X is 'colour'"):
        other.predict(convert(FRAME[FRAME.columns[::-1]]))


@pytest.mark.parametrize("labels", [[7, 3], [0.5, 1.5], [("a", 1), ("a", 2)]])
def test_reordered_columns_are_refused_whatever_their_labels(labels):
    frame = FRAME[["dose", "noise"]].set_axis(labels, axis=1)
    model = RobustRegressor("least_squares", None).fit(frame, Y)
    np.testing.assert_allclose(model.predict(frame), model.predict(frame.to_numpy()))
    with pytest.raises(ValueError, match="column 0 of X"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("name", ["y", "sample_weight", "groups"])
def test_an_index_in_another_order_is_named(name):
    given = {"y": Y, name: pd.Series(1 + np.arange(120) % 9)[::-1]}
    with pytest.raises(ValueError, match=f"the index of {name} is that of X in another order"):
        RobustRegressor("least_squares", None).fit(FRAME, **given)


def test_dates_are_a_time_axis_in_days():
    days = pd.date_range("2020-02-20", periods=120)
    y, model = 0.25 * np.arange(120), RobustRegressor("least_squares", None)
    forms = [days, days.tz_localize("Asia/Tokyo"), days.to_period("D"), days.date, days - days[0]]
    frames = [pd.DataFrame({"when": form}) for form in forms]
    for frame in [*frames, pl.from_pandas(frames[1]), pl.DataFrame({"when": list(days.date)})]:
        model.fit(frame[:100], y[:100])
        assert model.coef_ == pytest.approx([0.25])
        np.testing.assert_allclose(model.predict(frame[100:]), y[100:])
    with pytest.raises(ValueError, match=r"missing value .* row 0, column 'when'"):
        model.fit(frames[1].shift(), y)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_column_of_another_type_than_the_fits_is_named(convert):
    hours = np.arange(120) % 24
    forms = {
        "numbers": hours / 24,
        "dates": hours.astype("datetime64[h]").astype("datetime64[ms]"),
        "durations": hours.astype("timedelta64[h]").astype("timedelta64[ms]"),
        "times of day": [datetime.time(hour) for hour in hours],
    }
    frames = {kind: convert({"when": form}) for kind, form in forms.items()}
    for old, new in itertools.permutations(frames, 2):
        model = RobustRegressor("least_squares", None).fit(frames[old], hours)
        np.testing.assert_allclose(model.predict(frames[old]), hours, atol=1e-9)
        assert model.coef_ == pytest.approx([24])
        with pytest.raises(ValueError, match=f"'when' of X holds {new}, but the fit had {old}"):
            model.predict(frames[new])


def test_a_fit_and_its_pickle_know_their_columns_types():
    frame = pd.DataFrame({"when": pd.date_range("2020-02-20", periods=120)})
    fit = jaxrank.fit_path(frame, Y, LeastSquares(), Ridge(), [0.1])[0]
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        each.predict(pl.from_pandas(frame))
        with pytest.raises(ValueError, match="'when' of X holds numbers, but the fit had dates"):
            each.predict(frame.astype("int64"))
    assert b"_base" not in pickle.dumps(fit)


def test_integers_of_128_bits_are_numbers():
    frame = pl.DataFrame({"id": pl.Series([k * 10**20 for k in range(120)], dtype=pl.Int128)})
    model = RobustRegressor("least_squares", None).fit(frame, np.arange(120))
    assert model.coef_ * 1e20 == pytest.approx([1])
    with pytest.raises(ValueError, match="row 0, column 'id'"):
        model.predict(frame.shift())


def test_a_response_of_several_columns_is_explained():
    for fit in (RobustRegressor().fit, lambda X, y: jaxrank.fit(X, y, LeastSquares())):
        with pytest.raises(ValueError, match=r"y has 4 columns.* may be swapped"):
            fit(Y, FRAME)
        with pytest.raises(ValueError, match="y has 2 columns, but must have one: fit each"):
            fit(FRAME, np.c_[Y, Y].tolist())


def test_labelled_weights_and_bounds_are_matched_by_name():
    weights = pd.Series({"colour": np.inf, "noise": 0, "dose": 0, "region": 0})
    upper = pd.Series(np.inf, TERMS[::-1]).mask(lambda at: at.index == "dose", 0.1)
    model = RobustRegressor("least_squares", SCAD(weights=weights) + Bounds(upper=upper), 0.1)
    model.set_params(penalty__0__a=3.0).fit(FRAME, Y)
    assert model.coef_[0] == 0.1
    assert np.flatnonzero(model.coef_).tolist() == [0, 1, 2, 3]
    model.set_params(penalty__0__weights=[0, 0, np.inf, 0]).fit(FRAME, Y)
    assert np.flatnonzero(model.coef_ == 0).tolist() == [3]


def test_showing_a_fit_leaves_its_errors_uncomputed():
    model = RobustRegressor("least_squares", None).fit(FRAME, Y)
    assert "RobustRegressor" in model._repr_mimebundle_()["text/html"]
    assert "_inference" not in vars(model)


def test_what_the_fit_never_saw_is_refused(model):
    with pytest.raises(TypeError, match="must be a data frame"):
        model.predict(np.ones((2, 4)))
    with pytest.raises(ValueError, match="cannot treat a factor's levels alike"):
        RobustRegressor(penalty="fused").fit(FRAME, Y)


@pytest.mark.slow
def test_bounds_are_in_the_datas_units_and_spare_the_factors():
    upper = [0.1 + 1 / 7, *[np.inf] * 5]
    model = RobustRegressor("huber", SCAD() + Bounds(upper=upper), positive=True)
    model.fit(FRAME, Y - FRAME["noise"])
    assert (model.coef_[0], model.coef_[3]) == (upper[0], 0)
    assert model.coef_[1] == pytest.approx(-4, abs=1)


def test_the_summary_says_what_it_assumes():
    x = RNG.lognormal(0, 0.7, (128, 1))
    y, weights = 1 + x[:, 0] * (1 + RNG.normal(size=128)), np.full(128, 3)
    plain = str(RobustRegressor("least_squares", None, cov_type="iid").fit(x, y, weights).summary())
    assert all(words in plain for words in ("n: 384", "as counts", "(iid)", "more than a third"))
    robust = RobustRegressor("least_squares", None, weight_kind="relative")
    assert all(
        words in str(robust.fit(x, y, weights).summary()) for words in ("n: 128", "any spread")
    )
