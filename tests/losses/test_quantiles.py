"""Several quantiles at once: with shared slopes, and with a level for each row."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from oracles import conic_programme, make_data
from scipy import stats

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import CompositeQuantile, Quantile
from jaxrank.penalties import L1, Bounds, Linear, differences

pytestmark = pytest.mark.usefixtures("x64")

TAUS = np.array([0.1, 0.45, 0.5, 0.8])
X, Y = make_data(40, 5)
LEVELS = np.resize(TAUS, 40)
COUNTS = np.arange(40.0) % 3


def pinball(residuals, tau):
    return cp.abs(residuals) / 2 + cp.multiply(tau - 0.5, residuals)


def stacked(residuals, weights):
    return sum(weights @ pinball(residuals - cp.Variable(), tau) for tau in TAUS) / len(TAUS)


@pytest.mark.parametrize(
    ("p", "weights", "dtype"),
    [(5, None, "float64"), (60, COUNTS, "float64"), (5, COUNTS, "float32")],
)
def test_the_composite_fit_solves_the_stacked_problem(p, weights, dtype):
    X, y = (part.astype(dtype) for part in make_data(40, p))
    fit = jaxrank.fit(X, y, CompositeQuantile(TAUS), L1(0.03), sample_weight=weights)
    least = conic_programme(X, y, stacked, lambda coef: 0.03 * cp.norm1(coef), weights)
    assert fit.converged and fit.coef.any() and fit.coef.dtype == dtype
    assert p > 5 or fit.algorithm == jaxrank.Algorithm.SIMPLEX
    assert fit.objective == pytest.approx(least, rel=1e-7 if dtype == "float64" else 1e-4)
    residuals = np.repeat(y - X @ fit.coef, 1 if weights is None else weights.astype(int))
    assert fit.intercept == pytest.approx(np.median(residuals), abs=1e-5)


@pytest.mark.parametrize("rounding", [8, 0], ids=["distinct", "tied"])
def test_a_composite_path_lists_the_kinks_near_each_level(rounding):
    X, y = make_data(200, 5)
    y, weights = y.round(rounding), np.arange(200.0) % 4
    path = jaxrank.fit_path(X, y, 2 * CompositeQuantile(TAUS), L1(), sample_weight=weights)
    assert path.converged.all() and path.algorithm[-1] == jaxrank.Algorithm.SIMPLEX
    for fit in (path[k] for k in (1, 10, 49)):
        least = conic_programme(X, y, stacked, lambda b, at=fit: at.lam / 2 * cp.norm1(b), weights)
        assert fit.objective == pytest.approx(2 * least, rel=1e-7)


def test_the_composite_loss_has_a_derivative_in_its_levels():
    value = lambda taus: CompositeQuantile(taus)(Y)
    ahead = [(value(TAUS + step) - value(TAUS)) / 1e-7 for step in 1e-7 * np.eye(4)]
    np.testing.assert_allclose(jax.grad(value)(TAUS), ahead, atol=1e-6)
    assert CompositeQuantile(3) == CompositeQuantile([0.25, 0.5, 0.75])


@pytest.mark.parametrize("cov_type", ["iid", "robust"])
def test_composite_errors_are_those_of_zou_and_yuan(cov_type):
    rng, n = np.random.default_rng(0), 4000
    x, y = rng.normal(size=(n, 1)), rng.normal(size=n)
    spread = np.sum(np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS)) ** 0.5
    expected = spread / stats.norm.pdf(stats.norm.ppf(TAUS)).sum() / n**0.5
    fit = jaxrank.fit(x, y, CompositeQuantile(TAUS))
    assert jaxrank.standard_errors(fit, x, y, cov_type=cov_type) == pytest.approx(expected, rel=0.1)


def test_quantiles_that_do_not_cross():
    design = np.column_stack([np.ones(40), X[:, 0]])
    corners = np.array([[1, X[:, 0].min()], [1, X[:, 0].max()]])
    rises = np.kron(differences(len(TAUS)), corners)
    rows, y, levels = np.kron(np.eye(4), design), np.tile(Y, 4), np.repeat(TAUS, 40)
    fit = jaxrank.fit(rows, y, Quantile(levels), Linear(Bounds(0.0), rises), fit_intercept=False)

    coef = cp.Variable(8)
    objective = cp.Minimize(cp.mean(pinball(y - rows @ coef, levels)))
    apart, joint = (cp.Problem(objective, at).solve("CLARABEL") for at in ([], [rises @ coef >= 0]))
    assert apart < (1 - 1e-5) * joint
    assert fit.converged and (rises @ fit.coef).min() > -1e-8
    assert fit.objective == pytest.approx(joint, rel=1e-7)


def test_levels_follow_the_rows_that_the_estimator_keeps():
    model = RobustRegressor(Quantile(list(LEVELS)), "lasso", 0.03, standardise=False)
    model.fit(X, Y, sample_weight=COUNTS)
    loss = lambda residuals, weights: weights @ pinball(residuals, LEVELS)
    least = conic_programme(X, Y, loss, lambda coef: 0.03 * cp.norm1(coef), COUNTS)
    found = Quantile(LEVELS)(Y - model.predict(X), COUNTS) + 0.03 * np.abs(model.coef_).sum()
    assert found == pytest.approx(least, rel=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CompositeQuantile(0), "count of at least 1"),
        (lambda: CompositeQuantile(0.5), "sequence of levels"),
        (lambda: CompositeQuantile([]), "sequence of levels"),
        (lambda: CompositeQuantile([0.5, 1]), "between 0 and 1"),
        (lambda: Quantile([0.5, np.nan]), "between 0 and 1"),
        (lambda: Quantile(LEVELS[:, None]), "one for each row"),
        (lambda: jaxrank.fit(X, Y, Quantile(TAUS)), "there are 40 rows.*CompositeQuantile"),
    ],
)
def test_bad_levels_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("cov_type", ["iid", "robust"])
def test_intervals_cover_under_close_levels(cov_type, x64):
    rng = np.random.default_rng(0)

    def intervals(X, y):
        fit = jaxrank.fit(X, y, CompositeQuantile([0.45, 0.5, 0.55]))
        return jaxrank.confidence_intervals(fit, X, y, cov_type=cov_type)

    limits = jax.jit(jax.vmap(intervals))(
        rng.normal(size=(300, 100, 4)), rng.normal(size=(300, 100))
    )
    assert 0.92 <= np.mean(limits.prod(axis=-1) < 0) <= 0.98


@pytest.mark.slow
def test_stacked_levels_get_the_errors_that_each_has_alone():
    rng, taus = np.random.default_rng(0), [0.1, 0.5, 0.9]
    X = np.c_[np.ones(200), rng.normal(size=200)]
    y = X[:, 1] + rng.standard_cauchy(200)
    given = np.kron(np.eye(3), X), np.tile(y, 3)
    joint = jaxrank.fit(*given, Quantile(np.repeat(taus, 200)), fit_intercept=False)
    fits = (jaxrank.fit(X, y, Quantile(tau), fit_intercept=False) for tau in taus)
    alone = np.ravel([jaxrank.standard_errors(fit, X, y) for fit in fits])
    np.testing.assert_allclose(jaxrank.standard_errors(joint, *given), alone, rtol=0.02)
