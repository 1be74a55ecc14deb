"""Inputs on which regression tools are known to fail, through the functions and the estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import linear_programme, make_data
from scipy import sparse
from sklearn.base import clone

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LAD, Huber, LeastSquares, Quantile, Rank
from jaxrank.penalties import L1, SCAD, Fused
from jaxrank.solvers import LLA

pytestmark = pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")

X, Y = make_data(32, 5)
ONES, LINE = np.ones(32), np.arange(1.0, 17)
LOSSES = [Rank(), LAD(), LeastSquares(), Huber()]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)


def lasso(X, y, loss, lam=0.0, weights=None, factors=None):
    """A fit padded to one shape, so that most of this file shares a program for each loss."""
    (n, p), pad = np.shape(X), np.pad
    weights = pad(np.ones(n) if weights is None else weights, (0, 32 - n))
    factors = pad(np.ones(p) if factors is None else factors, (0, 5 - p), constant_values=np.inf)
    X, y = pad(X, ((0, 32 - n), (0, 5 - p))), pad(y, (0, 32 - n))
    return jaxrank.fit(X, y, loss, L1(lam, weights=factors), sample_weight=weights)


def estimator(loss, **options):
    return RobustRegressor(loss, "lasso", **options)


@every_loss
def test_timestamps(loss):
    t = 1.7e12 + np.linspace(0, 20_000, 32)
    y = 0.002 * (t - t[0]) + 5
    assert lasso(t[:, None], y, loss).coef[0] == pytest.approx(0.002, rel=1e-9)
    whole = lasso(t.astype(int)[:, None], y.astype(np.float32), loss)
    assert whole.coef[0] == pytest.approx(0.002, rel=1e-4)
    model = estimator(loss).fit(np.c_[t, np.zeros((32, 4))], y)
    assert model.coef_[0] == pytest.approx(0.002, rel=2e-3)  # the grid's last lam still shrinks


def test_timestamps_are_refused_where_float32_would_flatten_them():
    with pytest.raises(ValueError, match="column 0 of X varies too little"):
        jax.grad(lambda lam: jaxrank.fit(1.7e12 + X, Y, Rank(), L1(lam)).objective)(0.1)


@every_loss
def test_an_exact_line_with_and_without_an_outlier(loss):
    for y in (LINE, np.append(LINE[:-1], 1000)):
        fit = lasso(LINE[:, None], y, loss)
        model = estimator(loss).fit(np.c_[LINE, np.zeros((16, 4))], y)
        assert np.isfinite([fit.objective, model.intercept_]).all()
        if isinstance(loss, Rank | LAD):
            assert (fit.coef[0], fit.intercept) == pytest.approx((1, 0), abs=1e-8)
            assert (model.coef_[0], model.intercept_) == pytest.approx((1, 0), abs=1e-8)


@every_loss
def test_constant_y(loss):
    path = jaxrank.fit_path(X, 0.1 * ONES, loss, L1(), sample_weight=ONES)
    assert not path.coef.any()
    assert np.all(path.lams > 0)
    assert jaxrank.select(path, X, 0.1 * ONES, "bic").intercept == pytest.approx(0.1)
    np.testing.assert_allclose(estimator(loss).fit(X, 0.1 * ONES).predict(X), 0.1)


def test_cv_and_gcv_with_constant_y_or_a_column_constant_within_a_fold():
    for lam in ("cv", "gcv"):
        assert not estimator(Rank(), lam=lam).fit(X, 0.1 * ONES).coef_.any()
    model = estimator(Rank(), lam="cv").fit(np.c_[X[:, :4], np.arange(32) == 3], Y)
    assert np.isfinite(model.scores_).all()


@pytest.mark.parametrize("loss", [Rank(), Quantile(0.4)], ids=["rank", "quantile"])
def test_few_distinct_values_in_thousands_of_duplicate_rows(loss):
    X, y = make_data(120, 3)
    X[:, 2] = X[:, 2] > 0
    rows = np.random.default_rng(0).integers(120, size=3000)
    for levels in ([0], [-3, 0, 1, 4]):
        tied = np.digitize(y, levels)
        for lam in (0.0, 0.05, 0.2):
            fit = jaxrank.fit(X[rows], tied[rows], loss, L1(lam))
            optimum = linear_programme(X, tied, getattr(loss, "tau", None), lam, np.bincount(rows))
            assert fit.objective == pytest.approx(optimum, rel=1e-8)


@every_loss
def test_dependent_and_constant_columns(loss):
    base = lasso(X[:, :3], Y, Huber(1.0) if isinstance(loss, Huber) else loss)
    dependent = lasso(np.c_[X[:, :3], X[:, 0], X[:, 1] - X[:, 2] + 9], Y, base.loss)
    assert dependent.objective == pytest.approx(base.objective, rel=1e-9)
    constant = lasso(np.c_[X[:, :3], 0.1 * ONES], Y, base.loss)
    assert constant.coef[3] == 0
    np.testing.assert_allclose(constant.coef, base.coef, atol=1e-8)
    first, second = (estimator(loss).fit(np.c_[X[:, :4], k * ONES], Y) for k in (0, 0.1))
    assert second.coef_[4] == 0
    np.testing.assert_allclose(first.coef_, second.coef_)


@pytest.mark.parametrize("loss", [Rank(), LAD(), Huber()], ids=["rank", "lad", "huber"])
@pytest.mark.parametrize("sign", [1, -1])
def test_one_huge_response(loss, sign):
    large, huge = (np.append(sign * value, Y[1:]) for value in (1e3, 1e12))
    weights = np.random.default_rng(0).uniform(1, 2, 32)
    for lam in (0.0, 0.1):
        fits = [lasso(X, y, loss, lam, weights) for y in (large, huge)]
        np.testing.assert_allclose(fits[0].coef, fits[1].coef, atol=1e-7)
    models = [estimator(loss).fit(X, y) for y in (large, huge)]
    np.testing.assert_allclose(models[0].coef_, models[1].coef_, atol=1e-6)
    assert np.count_nonzero(models[1].coef_) >= 3


@every_loss
def test_whole_and_zero_weights(loss):
    counts = np.r_[[2] * 6, [3] * 3, [1] * 11, [0] * 12]
    rows, y = np.repeat(np.arange(32), counts), np.round(Y)
    weighted = jaxrank.fit_path(X, y, loss, L1(), sample_weight=counts)
    repeated = jaxrank.fit_path(X[rows], y[rows], loss, L1(), sample_weight=ONES)
    np.testing.assert_allclose(weighted.lams, repeated.lams, rtol=1e-7)
    np.testing.assert_allclose(weighted.objective, repeated.objective, rtol=1e-7)
    models = estimator(loss).fit(X, Y, counts), estimator(loss).fit(X[rows], Y[rows])
    np.testing.assert_allclose(models[0].coef_, models[1].coef_, atol=1e-6)


@every_loss
def test_penalty_weights_of_zero_and_inf(loss):
    for lam in (0.0, 1e6):
        coef = lasso(X, Y, loss, lam, factors=[np.inf, 1, 0, 1, 1]).coef
        np.testing.assert_array_equal(coef != 0, [0, lam == 0, 1, lam == 0, lam == 0])


@every_loss
def test_two_rows(loss):
    fit = lasso([[0.0], [2.0]], [1.0, 5.0], loss)
    assert (fit.coef[0], fit.intercept) == pytest.approx((2, 1))
    assert np.isfinite(estimator(loss).fit(X[:2], Y[:2]).predict(X[:1])).all()


def test_smallest_shapes_and_plain_lists():
    path = jaxrank.fit_path([[0], [2]], [[1], [5]], Rank(), Fused(), [1])
    assert path[0].predict([[3]]) == pytest.approx([7])
    assert path[0].predict([3]) == pytest.approx(7)


def test_precision_follows_the_input(x64):
    whole = np.round(X).astype(int)
    for flag in (False, True):
        with jax.enable_x64(flag):
            for X_, y_, dtype in [
                (X, Y, np.float64),
                (whole, Y > 0, np.float64),
                (jnp.asarray(X, jnp.float32), Y.astype(np.float32), np.float32),
            ]:
                fit = jaxrank.fit(X_, y_, Rank(), L1(0.05))
                assert fit.coef.dtype == (fit.predict(X_) + 1).dtype == dtype
                optimum = linear_programme(np.asarray(X_, float), np.asarray(y_, float), l1=0.05)
                assert float(fit.objective) == pytest.approx(
                    optimum, 1e-8 if dtype == np.float64 else 1e-4
                )
            assert flag == jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "loss", [Rank(), Quantile(0.3), Huber(1.0)], ids=["rank", "quantile", "huber"]
)
def test_float32_paths_converge(loss):
    Xs, ys = map(np.stack, zip(*(make_data(100, 8, seed) for seed in range(10)), strict=True))
    paths = jax.jit(jax.vmap(lambda X, y: jaxrank.fit_path(X, y, loss, SCAD())))(Xs, ys)
    assert paths.coef.dtype == np.float32
    assert paths.converged.all()
    assert np.all(
        np.any(
            np.all(
                (np.asarray(paths.coef) != 0) == (np.r_[1, 1, 0, 0, 1, 0, 0, 0] > 0)[None, None], 2
            ),
            1,
        )
    )


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_data_frames(library):
    clean = np.c_[X[:, :3], X[:, 3] > 0, np.round(X[:, 4])]
    frame = pd.DataFrame(clean, columns=list("abcde")).astype(
        {"a": "Float64", "d": "boolean", "e": "Int64"}
    )
    convert = lambda frame: (
        frame
        if library is pd
        else pl.DataFrame(
            {
                name: [None if pd.isna(v) else v for v in column.tolist()]
                for name, column in frame.items()
            }
        )
    )
    for fit in (
        lambda X: jaxrank.fit(X, Y, Rank(), L1(0.05)),
        lambda X: estimator(Rank()).fit(X, Y),
    ):
        model = fit(convert(frame))
        np.testing.assert_allclose(model.predict(convert(frame)), fit(clean).predict(clean))
        with pytest.raises(ValueError, match="column 0 of X is 'b', but the fit had 'a'"):
            model.predict(convert(frame[list("bacde")]))
        for name in "ade":
            with pytest.raises(ValueError, match=f"missing value .* row 3, column '{name}'"):
                fit(convert(frame.assign(**{name: frame[name].mask(frame.index == 3)})))
        with pytest.raises(ValueError, match=r"column 'c' .* text"):
            fit(convert(frame.assign(c="1,5")))


def spoil(values, place, value):
    values = np.array(values)
    values[place] = value
    return values


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"X": spoil(X, (4, 2), np.nan)}, "X has a missing value .* row 4, column 2"),
        ({"X": np.ma.masked_array(X, X[4, 2] == X)}, "X has a missing value .* row 4, column 2"),
        ({"y": spoil(Y, 7, np.inf)}, "y has an infinite value .* position 7"),
        ({"X": spoil(X.astype(object), (1, 3), "a")}, "row 1, column 3, which is text"),
        ({"X": [[1, 2], [3]]}, "unequal length"),
        ({"y": Y[1:]}, r"y has shape \(31,\), but X has 32 rows"),
        ({"X": X[:0], "y": Y[:0]}, "no rows|0 sample"),
        ({"X": sparse.csr_array(spoil(X, (0, 1), np.nan))}, "row 0, column 1"),
        ({"X": sparse.csr_array(spoil(X, np.s_[:, 1], np.nan))}, "column 1 of X is empty"),
        ({"X": np.broadcast_to(0.0, (10**9, 10**4))}, "too large"),
        ({"sample_weight": spoil(ONES, 5, -1)}, "negative in row 5"),
        ({"sample_weight": 0 * ONES}, "zero in every row"),
    ],
)
def test_bad_data_is_named(change, message):
    for fit in (lambda **data: jaxrank.fit(loss=Rank(), **data), RobustRegressor().fit):
        with pytest.raises((ValueError, TypeError), match=message):
            fit(**{"X": X, "y": Y} | change)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: L1(-1), "lam must be finite and at least 0"),
        (lambda: L1([1, 2]), "wrong type"),
        (lambda: L1(1, weights=[1, -1]), "weights must not be negative"),
        (lambda: SCAD(1, a=2), "a must be finite and above 2"),
        (lambda: Quantile(0), "tau must be finite and above 0"),
        (lambda: Quantile(1), "tau must be below 1"),
        (lambda: Rank(lambda u: -u), "non-decreasing"),
        (lambda: -1 * Rank(), "factor must be"),
        (lambda: LLA(start="ridge"), "start must be"),
        (lambda: jaxrank.fit(X, Y, Rank), "loss must be an object"),
        (lambda: jaxrank.fit(X, Y, Rank(), L1()), "L1 has no lam"),
        (lambda: jaxrank.fit(X, Y, Rank(), L1(1, weights=[1, 1])), "2 weights for 5"),
        (lambda: jaxrank.fit(X, Y, Rank(), Fused(1, [(0, 5)])), "edge to column 5"),
        (lambda: jaxrank.fit(np.ones((2, 10_001)), [1, 2], Rank(), Fused(1)), "order 10001"),
        (lambda: jaxrank.fit_path(X, Y, Rank(), L1(1)), "left unset"),
        (lambda: jaxrank.fit_path(X, Y, Rank(), L1(), [1, -1]), "negative at position 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_traced_parameters_out_of_range_get_a_status():
    status = lambda tau, a, w: (
        jaxrank.fit(X, Y, Quantile(tau), SCAD(0.1, a), sample_weight=w * ONES).status
    )
    cases = np.array([[0.5, 3, 1], [1, 3, 1], [0.5, 2, 1], [0.5, 3, -1], [np.nan, 3, 1]])
    np.testing.assert_array_equal(jax.vmap(status)(*cases.T), [0, 2, 2, 2, 2])


def test_new_values_compile_nothing(caplog):
    model = estimator(Rank()).fit(X, Y)
    lasso(X, Y, Rank(), 0.1)
    alive = len(jax.live_arrays())
    with jax.log_compiles():
        clone(model).fit(X[:30] + 1, np.round(Y[:30]))
        lasso(2 * X, np.round(Y), Rank(), 1)
    assert not caplog.records
    assert len(jax.live_arrays()) <= alive
