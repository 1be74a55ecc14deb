"""Tables as people type and save them."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import make_data

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.estimators._padding import _shape
from jaxrank.losses import LeastSquares, Quantile
from jaxrank.penalties import L1, differences

X, Y = make_data(60, 2)
ROWS = np.arange(60)
TOWNS = ["Le Mans", "Orl\u00e9ans", "Metz"]
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(town=TOWNS * 20)


def fit(frame, y=Y, *others, **options):
    return RobustRegressor("least_squares", None).fit(frame, y, *others, **options)


def typed(*spellings):
    return FRAME.assign(town=[*spellings, *FRAME["town"][len(spellings) :]])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_stray_spaces_and_other_encodings_are_the_same_level(library):
    messy = library(typed("Le\u00a0 Mans ", "Orle\u0301ans", "\ufeffMetz"))
    clean, model = fit(FRAME), fit(messy)
    assert list(model.get_feature_names_out()) == list(clean.get_feature_names_out())
    np.testing.assert_array_equal(model.coef_, clean.coef_)
    np.testing.assert_array_equal(clean.predict(messy), clean.predict(FRAME))


def test_so_they_are_the_same_group():
    messy = fit(X, groups=typed("Le Mans ")["town"]).standard_errors_
    np.testing.assert_array_equal(messy, fit(X, groups=FRAME["town"]).standard_errors_)


def test_case_tells_levels_apart_only_in_a_category_type():
    frame = typed("le mans")
    with pytest.raises(ValueError, match=r"'town' .* differ only in case"):
        fit(frame)
    assert len(fit(frame.astype({"town": "category"})).coef_) == 5


def test_an_ordered_factor_keeps_its_order_in_arrow():
    table = pa.Table.from_pandas(
        FRAME.assign(town=pd.Categorical(FRAME["town"], TOWNS[::-1], True))
    )
    for frame in table, table.to_pandas(types_mapper=pd.ArrowDtype):
        assert list(fit(frame).get_feature_names_out()[2:]) == [
            f"town[{at}]" for at in TOWNS[1::-1]
        ]


@pytest.mark.parametrize(
    ("frame", "y", "message"),
    [
        (
            typed("Metz", " ").assign(a=FRAME["a"].mask(ROWS > 56)),
            Y,
            "3 in column 'a', 1 in column 'town'",
        ),
        (FRAME.assign(c=np.nan), Y, "column 'c' of X is empty"),
        (
            FRAME,
            np.where(ROWS == 57, "n.a.", Y.astype(str)).astype(object),
            r"'n.a.' at position 57",
        ),
    ],
    ids=["blank", "empty", "text"],
)
def test_what_is_missing_is_counted_and_pointed_to(frame, y, message):
    with pytest.raises(ValueError, match=message):
        fit(frame, y)


def test_a_row_of_weight_zero_may_hold_anything():
    weights, y = 1.0 * (ROWS > 1), np.array(["n.a.", np.inf, *Y[2:]], object)
    frame = typed(None, "LE MANS").assign(a=["?", np.nan, *X[2:, 0]])
    np.testing.assert_allclose(fit(frame, y, weights).coef_, fit(FRAME[2:], Y[2:]).coef_)
    found = jaxrank.fit(frame[["a", "b"]], y, LeastSquares(), sample_weight=weights)
    np.testing.assert_allclose(
        found.coef, jaxrank.fit(X, Y, LeastSquares(), sample_weight=weights).coef
    )


def test_a_factor_is_judged_by_its_dummies_and_not_by_padding():
    shops = pd.DataFrame({"shop": pd.Categorical(np.arange(24_000) % 11_000)})
    with pytest.raises(ValueError, match="column 'shop' has 11,000 levels"):
        fit(shops, np.arange(24_000.0))
    assert max(_shape(9_500, 9_999)) == 10_000


def test_a_name_stays_text_in_the_notes():
    frame = FRAME.rename(columns={"a": "a\x1b[2J"})
    model = RobustRegressor("least_squares", None, cov_type="iid").fit(frame, X[:, 0] ** 3 * Y)
    assert "that of a\\x1b[2J is" in str(model.summary())


@pytest.mark.parametrize(
    "call",
    [
        lambda X, _: jaxrank.fit(X, Y, LeastSquares()),
        lambda X, _: jaxrank.methods.least_squares(X, Y),
        lambda X, _: RobustRegressor("least_squares", None).fit(X, Y),
        lambda X, path: jaxrank.select(path, X, Y, "cv"),
        lambda X, path: jaxrank.debias(path[-1], X, Y),
        lambda X, path: path.predict(X),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
def test_a_lazy_frame_is_collected_once(call):
    runs = []
    frame = pl.from_pandas(FRAME[["a", "b"]])
    query = frame.lazy().map_batches(lambda batch: runs.append(1) or batch)
    call(query, jaxrank.fit_path(frame, Y, LeastSquares(), L1()))
    assert len(runs) == 1


@pytest.mark.parametrize("weights", [-np.ones(500), [-1.0] * 500])
def test_a_message_prints_no_whole_array(weights):
    with pytest.raises(ValueError, match="weights") as caught:
        L1(0.1, weights=weights)
    assert len(str(caught.value)) < 300


def test_what_a_transform_or_a_rule_cannot_take_is_refused_in_words():
    known = 1.7e9 + 1e5 * ROWS
    with pytest.raises(ValueError, match="y - offset varies too little for float32"):
        jax.jit(lambda lam: jaxrank.fit(X, known + Y, LeastSquares(), L1(lam), offset=known))(0.1)
    with pytest.raises(TypeError, match="positions must be concrete"):
        jax.jit(lambda at: differences(3, 2, at))(np.arange(3.0))
    with pytest.raises(TypeError, match="tau has a number for each row"):
        jaxrank.tuning_free_lam(X, Quantile(np.tile([0.25, 0.75], 30)))
