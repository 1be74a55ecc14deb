"""Methods that run on the host."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data
from sklearn.cross_decomposition import PLSRegression
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, PoissonRegressor, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from study_script import DESIGN, METRICS, lstsq, ridge

import jaxrank
from jaxrank import simulation as sim

X, Y = make_data(40, 8)


def run(methods, design=DESIGN, metrics=METRICS, **options):
    return sim.run_study(design, methods, metrics, 8, progress=False, **options)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_estimator_gets_the_draws_and_metrics_of_a_jax_method(dtype):
    def vandal(X, y):
        X[:] = 0
        return np.zeros(3)

    estimator = Ridge(fit_intercept=False)
    results = run([sim.external(vandal), sim.external(estimator), ridge], dtype=dtype)
    assert results.methods == ("vandal", "Ridge", "ridge")
    rounding = 1000 * np.finfo(dtype).eps
    np.testing.assert_allclose(results.values[:, 1], results.values[:, 2], rtol=rounding)
    assert not hasattr(estimator, "coef_")


@pytest.mark.parametrize(
    "model",
    [LassoCV(), make_pipeline(StandardScaler(), Lasso(0.5)), PLSRegression(2)],
    ids=lambda model: type(model).__name__,
)
def test_slopes_are_those_that_the_model_predicts_by(model):
    fit = sim.external(model)(X + 5, Y)
    np.testing.assert_allclose(fit.predict(X), model.fit(X + 5, Y).predict(X).ravel())
    last = model[-1] if hasattr(model, "steps") else model
    np.testing.assert_array_equal(fit.coef == 0, last.coef_.ravel() == 0)


@pytest.mark.parametrize(
    ("model", "y", "link"),
    [
        (LogisticRegression(), Y > 0, lambda model: model.decision_function(X)),
        (PoissonRegressor(), np.abs(Y), lambda model: np.log(model.predict(X))),
    ],
)
def test_a_glm_gives_its_linear_predictor(model, y, link):
    for each in model, make_pipeline(StandardScaler(), model):
        np.testing.assert_allclose(sim.external(each)(X, y).predict(X), link(each.fit(X, y)))


def test_linearity_does_not_depend_on_units_or_origin():
    line = sim.external(make_pipeline(StandardScaler(), Ridge()))
    np.testing.assert_allclose(line(1e-9 * X, Y + 1e7).coef, 1e9 * line(X, Y).coef, rtol=1e-6)
    with pytest.raises(TypeError, match="not linear"):
        sim.external(DecisionTreeRegressor())(X, Y + 1e7)


def test_a_pipeline_takes_weights_as_repeated_rows():
    line, counts = sim.external(make_pipeline(StandardScaler(), Ridge(9))), np.arange(40) % 4
    repeated = line(np.repeat(X, counts, axis=0), np.repeat(Y, counts))
    np.testing.assert_allclose(line(X, Y, counts).coef, repeated.coef)


@pytest.mark.parametrize(
    ("answer", "coef", "intercept"),
    [
        ((1, 2), [1, 2], 0),
        (([1, 2], 3), [1, 2], 3),
        (([[1], [2]], [3]), [1, 2], 3),
        ((1, 2), [1], 2),
    ],
)
def test_a_function_returns_slopes_or_a_pair(answer, coef, intercept):
    fit = sim.external(lambda X, y: answer)(X[:, : len(coef)], Y)
    assert (fit.coef.tolist(), fit.intercept) == (coef, intercept)


def test_a_replicate_that_raises_fails_alone(tmp_path):
    def fragile(X, y):
        if y[0] > 0:
            raise RuntimeError("no luck")
        return lstsq(X, y), 1.0

    metrics = {
        "size": lambda fit, _: jnp.sum(fit.coef != 0),
        "level": lambda fit, sample: fit.predict(0 * sample.X)[0],
    }
    for _ in range(2):
        with pytest.warns(jaxrank.ConvergenceWarning) as said:
            methods = [sim.external(fragile), sim.external(lstsq)]
            results = run(methods, metrics=metrics, checkpoint=tmp_path / "study")
        assert "'fragile' failed where it raised RuntimeError('no luck')" in str(said[0].message)
        failed = results.status[:, 0] == jaxrank.Status.NUMERICAL_FAILURE
        assert 0 < failed.sum() == np.count_nonzero(results.status) < 8
        assert np.isnan(results.values[failed, 0]).all()
        assert (results.values[~failed, 0] == [3, 1]).all()
        assert (results.values[:, 1] == [3, 0]).all()


def test_a_passing_failure_is_mended_on_resuming_and_a_lasting_one_is_refused(tmp_path):
    def resumed(failing):
        calls = itertools.count()
        flaky = lambda X, y: 1 / 0 if next(calls) in failing else lstsq(X, y)
        return run({"it": sim.external(flaky)}, checkpoint=tmp_path / "study").values

    with pytest.warns(jaxrank.ConvergenceWarning):
        assert np.isnan(resumed({1})).any()
    clean = run([sim.external(lstsq)]).values
    np.testing.assert_array_equal(resumed({3}), clean)  # it fails once more, while it is checked
    np.testing.assert_array_equal(sim.load_results(tmp_path / "study").values, clean)
    with pytest.raises(sim.CheckpointError, match="ZeroDivisionError"):
        resumed(range(5, 100))


def test_an_estimator_that_stops_early_counts_as_unconverged():
    with pytest.warns(UserWarning) as said:
        results = run([sim.external(Lasso(1e-3, max_iter=1))])
    assert len(said) == 2
    assert (results.status == jaxrank.Status.MAX_ITER).all()
    assert np.isfinite(results.values).all()


def test_unused_rows_are_dropped_and_other_weights_are_passed():
    def weighted(key):
        return DESIGN(key)._replace(sample_weight=jnp.arange(30.0) % 3)

    methods = [ridge, sim.external(Ridge(fit_intercept=False))]
    values = run(methods, weighted).values
    np.testing.assert_allclose(values[:, 0], values[:, 1])
    with pytest.raises(TypeError, match="lstsq has no sample_weight"):
        run([sim.external(lstsq)], weighted)
    rows = {"rows": sim.external(lambda X, y: np.full(3, len(y)))}
    short, first = dataclasses.replace(DESIGN, used_rows=12), {"first": lambda fit, _: fit.coef[0]}
    assert (run(rows, short, first).values == 12).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sim.external(Lasso), r"such as Lasso\(\)"),
        (lambda: sim.external("glmnet"), "an estimator or a function"),
        (lambda: run([Lasso()]), "wrap an estimator in external"),
        (lambda: jax.jit(sim.external(lstsq))(X, Y), "cannot be traced"),
        (lambda: run([sim.external(DecisionTreeRegressor())]), "not linear"),
        (lambda: run([sim.external(Lasso(-1))]), "'alpha' parameter"),
        (
            lambda: run({"long": sim.external(lambda X, y: np.ones(4))}),
            "must return 3 coefficients",
        ),
        (lambda: sim.external(lambda X, y: None)(X[:, :1], Y), "not None"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
