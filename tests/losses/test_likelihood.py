"""Likelihoods, against statsmodels, cvxpy and finite differences."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import make_data
from sklearn.metrics import log_loss

import jaxrank
from jaxrank import ConvergenceWarning, Status, criteria, testing
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import Likelihood, Logistic, Poisson
from jaxrank.penalties import L1, SCAD, Bounds, Fused, Linear, Ridge

N, P = 120, 5
RNG = np.random.default_rng(0)
X = make_data(N, P)[0] * [1, 100, 1, 0.01, 1] + [0, 0, 50, 0, 0]
ETA = X[:, 0] - 0.008 * X[:, 1]
BINARY, COUNTS = 1.0 * (RNG.logistic(ETA) > 0), 1.0 * RNG.poisson(np.exp(ETA))
WEIGHTS = 1.0 + np.arange(N) % 3


def negative_binomial(y, eta, size):
    return (y + size) * jnp.logaddexp(jnp.log(size), eta) - y * eta


CASES = {
    "logistic": (Logistic(), BINARY, sm.families.Binomial()),
    "poisson": (Poisson(), COUNTS, sm.families.Poisson()),
    "millions": (Poisson(), 1.0 * RNG.poisson(np.exp(14 + ETA)), sm.families.Poisson()),
    "custom": (
        Likelihood(negative_binomial, params=(2.0,)),
        COUNTS,
        sm.families.NegativeBinomial(alpha=0.5),
    ),
}


@pytest.mark.parametrize(
    "name",
    ["logistic", *(pytest.param(name, marks=pytest.mark.slow) for name in list(CASES)[1:])],
)
def test_fits_and_errors_agree_with_statsmodels(name):
    loss, y, family = CASES[name]
    fit = jaxrank.fit(X, y, loss, sample_weight=WEIGHTS)
    rows = np.repeat(np.arange(N), WEIGHTS.astype(int))
    model = sm.GLM(y[rows], sm.add_constant(X[rows], prepend=False), family)
    theirs = model.fit(np.append(fit.coef, fit.intercept) * 0.99, method="newton", tol=1e-12)
    np.testing.assert_allclose(np.append(fit.coef, fit.intercept), theirs.params, rtol=1e-6)
    np.testing.assert_allclose(
        jaxrank.confidence_intervals(fit, X, y, cov_type="iid"), theirs.conf_int()[:P], 1e-5
    )
    robust = model.fit(theirs.params, method="newton", cov_type="HC0").bse[:P]
    np.testing.assert_allclose(jaxrank.standard_errors(fit, X, y, cov_type="robust"), robust, 1e-5)
    with jax.enable_x64(True):
        again = jaxrank.Objective(loss)(
            fit.coef, X, y, intercept=fit.intercept, sample_weight=WEIGHTS
        )
    assert fit.objective == pytest.approx(float(again), rel=1e-12)
    assert pickle.loads(pickle.dumps(fit.loss)) == fit.loss


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_unit_of_a_rate_moves_only_the_intercept(dtype):
    usual, *others = (
        jaxrank.fit(
            X.astype(dtype), (unit * COUNTS).astype(dtype), Poisson(), sample_weight=WEIGHTS / unit
        )
        for unit in (1, 1e-9, 1e-4, 1e9)
    )
    for fit in others:
        np.testing.assert_allclose(fit.coef * X.std(axis=0), usual.coef * X.std(axis=0), atol=1e-4)


def test_a_path_is_optimal_and_is_scored_by_its_deviance():
    path = jaxrank.fit_path(X, COUNTS, Poisson(), L1(), num_lams=8)
    assert not path.coef[0].any() and path.coef[1].any()
    b, level = cp.Variable(P), cp.Variable()
    eta = (X - X.mean(axis=0)) @ b + level
    objective = cp.sum(cp.exp(eta) - cp.multiply(COUNTS, eta)) / N + path.lams[5] * cp.norm1(b)
    assert path.objective[5] == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(), abs=1e-7)
    deviances = [sm.families.Poisson().deviance(COUNTS, np.exp(at)) for at in path.predict(X)]
    expected = deviances + 2 * np.count_nonzero(path.coef, axis=1)
    np.testing.assert_allclose(criteria.aic(path, X, COUNTS), expected, rtol=1e-9)


@pytest.mark.slow
def test_cross_validation_scores_the_held_out_deviance():
    labels, lams = np.arange(N) % 2, [0.05, 0.005]
    path = jaxrank.fit_path(X, BINARY, Logistic(), L1(), lams)
    fold = jaxrank.fit_path(X[1::2], BINARY[1::2], Logistic(), L1(), lams)
    expected = [2 * log_loss(BINARY[::2], 1 / (1 + np.exp(-at))) for at in fold.predict(X[::2])]
    np.testing.assert_allclose(
        jaxrank.cross_validate(path, X, BINARY, folds=labels).losses[0], expected
    )


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.filterwarnings("ignore:.*SEPARATION")
def test_selection_on_a_wide_design(dtype):
    wide = make_data(200, 400)[0].astype(dtype)
    y = np.random.default_rng(1).logistic(2 * wide[:, 0] - 2 * wide[:, 9]) > 0
    path = jaxrank.fit_path(wide, y, Logistic(), SCAD())
    assert set(path.status.tolist()) <= {Status.CONVERGED, Status.SEPARATION}
    for rule in ("auto", "bic"):
        fit = jaxrank.select(path, wide, y, rule)
        assert fit.converged and np.flatnonzero(fit.coef).tolist() == [0, 9]


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_separation_is_never_called_converged(dtype):
    rare = X.copy()
    rare[:, 4] = (np.arange(N) < 9) & (BINARY == 1)
    nearly = 1.0 * (X[:, 0] > 0)
    nearly[np.argsort(X[:, 0])[[30, 90]]] = 1, 0
    for design, y in [
        (X, 1.0 * (X[:, 0] > 0)),
        (rare, BINARY),
        (X, 0 * BINARY),
        (X, 0 * BINARY + 1),
    ]:
        cause = "separate the responses" if np.ptp(y) else "in every row, so the best intercept"
        with pytest.warns(ConvergenceWarning, match=cause):
            fit = jaxrank.fit(
                design.astype(dtype), y.astype(dtype), Logistic(), sample_weight=WEIGHTS
            )
        assert fit.status == Status.SEPARATION
    assert jaxrank.fit(
        X.astype(dtype), nearly.astype(dtype), Logistic(), sample_weight=WEIGHTS
    ).converged


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*SEPARATION")
def test_only_a_direction_that_the_penalty_leaves_free_can_separate():
    design = np.column_stack([X[:, 0], COUNTS == 0])
    for penalty, separated in [
        (None, True),
        (Ridge(1e-6), False),
        (Bounds(-3.0), False),
        (Fused(0.01), False),
        (Ridge(0.1, weights=[1, 0]) + Linear(Bounds(0.0), [[1, -1]]), True),
    ]:
        status = jaxrank.fit(design, COUNTS, Poisson(), penalty).status
        assert status == (Status.SEPARATION if separated else Status.CONVERGED)


def test_a_response_out_of_range_is_refused_by_its_row():
    with pytest.raises(
        ValueError, match="y is 2 in row 7, but for Logistic it must be from 0 to 1"
    ):
        jaxrank.fit(X, np.where(np.arange(N) == 7, 2, BINARY), Logistic(), sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match=r"jaxrank\.fit"):
        RobustRegressor(Poisson()).fit(X, COUNTS)
    with pytest.raises(ValueError, match="fit_path"):
        jaxrank.methods.auto(X, BINARY, Logistic())
    with pytest.raises(TypeError, match="Objective"):
        Poisson()(COUNTS)
    responses = jnp.array([-0.5, 0, 3])
    assert CASES["custom"][0]._in_range(responses).tolist() == [False, True, True]


@pytest.mark.slow
def test_batches_and_derivatives(x64):
    def measure(size, y):
        fit = jaxrank.fit(X, y, Likelihood(negative_binomial, params=(size,)), L1(0.01))
        return fit.coef[0] + fit.objective

    y = jnp.asarray(COUNTS + 0.5)
    batch = jax.jit(jax.vmap(measure))
    sizes, ys = jnp.array([2 + 1e-5, 2 - 1e-5, 2]), jnp.stack([y * (1 + 1e-5), y * (1 - 1e-5), -y])
    up, down, invalid = batch(sizes, ys)
    in_size, in_y = jax.grad(measure, (0, 1))(2.0, y)
    np.testing.assert_allclose(in_size + in_y @ y, (up - down) / 2e-5, rtol=1e-5)
    assert jnp.isnan(invalid)


@pytest.mark.slow
def test_the_checker_reads_likelihoods():
    testing.check_loss(Logistic())
    with pytest.raises(AssertionError, match="convex"):
        testing.check_loss(Likelihood(lambda y, eta: jnp.log1p((y - eta) ** 2)))
