"""Offsets, against statsmodels and against a response from which they were subtracted."""

import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import make_data
from scipy import sparse

import jaxrank
from jaxrank import criteria
from jaxrank.losses import Bisquare, Logistic, Poisson, Rank
from jaxrank.penalties import L1

N, P = 120, 5
RNG = np.random.default_rng(0)
X, Y = make_data(N, P)[:2]
EXPOSURE = RNG.uniform(0.5, 30, N)
OFFSET, ETA = np.log(EXPOSURE), 0.5 * X[:, 0] - 0.4 * X[:, 1] - 2
COUNTS = 1.0 * RNG.poisson(EXPOSURE * np.exp(ETA))
BINARY = 1.0 * (RNG.logistic(OFFSET + ETA) > 0)


@pytest.mark.parametrize(
    ("loss", "y", "family"),
    [(Poisson(), COUNTS, sm.families.Poisson()), (Logistic(), BINARY, sm.families.Binomial())],
)
def test_a_likelihood_agrees_with_statsmodels(loss, y, family):
    path = jaxrank.fit_path(X, y, loss, L1(), [10.0, 0.0], offset=OFFSET)
    fit, model = path[1], sm.GLM(y, sm.add_constant(X), family, offset=OFFSET)
    full, null = model.fit(tol=1e-12), sm.GLM(y, np.ones(N), family, offset=OFFSET).fit()
    np.testing.assert_allclose(np.append(fit.intercept, fit.coef), full.params, 1e-6)
    for ours, theirs in (("iid", "nonrobust"), ("robust", "HC0")):
        expected = model.fit(tol=1e-12, cov_type=theirs).bse[1:]
        np.testing.assert_allclose(
            jaxrank.standard_errors(fit, X, y, cov_type=ours), expected, 1e-5
        )
    np.testing.assert_allclose(np.diff(criteria.bic(path, X, y)), full.bic_llf - null.bic_llf, 1e-6)
    debiased = jaxrank.debias(fit, X, y, cov_type="iid")
    np.testing.assert_allclose(debiased.standard_errors, full.bse[1:], 1e-4)
    np.testing.assert_allclose(fit.predict(X, offset=OFFSET), full.predict(which="linear"), 1e-5)


@pytest.mark.parametrize("loss", [Rank(), pytest.param(Bisquare(), marks=pytest.mark.slow)])
def test_a_loss_of_residuals_sees_the_response_less_the_offset(loss):
    def analyse(y, **offset):
        path = jaxrank.fit_path(X, y, loss, L1(), [0.1, 0.03, 0.01], **offset)
        fit = pickle.loads(pickle.dumps(path))[1]
        return (
            path.predict(X, offset=0),
            criteria.auto(path, X, y),
            jaxrank.cross_validate(path, X, y).mean,
            jaxrank.standard_errors(fit, X, y),
            jaxrank.bootstrap(fit, X, y, draws=2).coef,
        )

    y = Y + 1e3 * (np.arange(N) == 7)
    for found, expected in zip(
        analyse(y + 50 * OFFSET, offset=50 * OFFSET), analyse(y), strict=True
    ):
        np.testing.assert_allclose(found, expected, 1e-6, 1e-8)


def test_cross_validation_takes_the_offset_of_the_path_unless_given_one():
    labels, lams = np.arange(N) % 2, [10.0, 0.0]
    path = jaxrank.fit_path(X, COUNTS, Poisson(), L1(), lams, offset=OFFSET)
    found = jaxrank.cross_validate(path, X, COUNTS, folds=labels).losses
    family, design = sm.families.Poisson(), sm.add_constant(X)
    fold = sm.GLM(COUNTS[1::2], design[1::2], family, offset=OFFSET[1::2]).fit()
    deviance = family.deviance(COUNTS[::2], fold.predict(design[::2], offset=OFFSET[::2]))
    assert found[0, 1] == pytest.approx(deviance / (N / 2))
    other = jaxrank.fit_path(X, COUNTS, Poisson(), L1(), lams, offset=0 * OFFSET)
    given = jaxrank.cross_validate(other, X, COUNTS, folds=labels, offset=OFFSET)
    np.testing.assert_allclose(given.losses, found)


def test_a_prediction_needs_an_offset_if_the_fit_had_one():
    path = jaxrank.fit_path(X, COUNTS, Poisson(), L1(), [10.0, 0.0], offset=OFFSET)
    plain = path.coef @ X.T + path.intercept[:, None]
    with pytest.raises(ValueError, match="the fit had an offset, so predict needs one"):
        path.predict(X)
    np.testing.assert_allclose(path.predict(X, offset=0), plain)
    np.testing.assert_allclose(path.predict(X, offset=2), plain + 2)
    np.testing.assert_allclose(path.predict(sparse.csr_array(X), offset=OFFSET), plain + OFFSET)
    np.testing.assert_allclose(path.predict(X[0], offset=2.0), plain[:, 0] + 2)
    with pytest.raises(ValueError, match="offset has shape"):
        path.predict(X, offset=OFFSET[1:])
    with pytest.raises(ValueError, match="offset has an infinite value"):
        jaxrank.fit(X, COUNTS, Poisson(), offset=np.append(-np.inf, OFFSET[1:]))


@pytest.mark.slow
def test_batches_and_derivatives(x64):
    def slope(offset):
        return jaxrank.fit(X, COUNTS, Poisson(), L1(0.01), offset=offset).coef[0]

    move = 1e-5 * np.cos(np.arange(N))
    up, down, invalid = jax.vmap(slope)(np.stack([OFFSET + move, OFFSET - move, np.nan * move]))
    np.testing.assert_allclose(jax.grad(slope)(OFFSET) @ move, (up - down) / 2, 1e-4)
    assert np.isnan(invalid)


def test_weights_that_may_be_exposures_need_their_kind():
    rates = COUNTS / EXPOSURE
    path = jaxrank.fit_path(X, rates, Poisson(), L1(), [10.0, 0.0], sample_weight=EXPOSURE)
    for call in (criteria.bic, lambda path, *data: jaxrank.standard_errors(path[1], *data)):
        with pytest.raises(ValueError, match=r"may be exposures.*offset=log\(exposure\)"):
            call(path, X, rates)
    days = np.round(365 * EXPOSURE)
    model = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), exposure=days)
    given = X, COUNTS / days
    fit = jaxrank.fit(*given, Poisson(), sample_weight=days)
    pooled = jaxrank.standard_errors(fit, *given, cov_type="iid")
    np.testing.assert_allclose(pooled, model.fit().bse[1:], 1e-5)
    with pytest.raises(ValueError, match=r'as repeated rows.*weight_kind="relative"'):
        jaxrank.standard_errors(fit, *given, cov_type="robust")
    fit = jaxrank.fit(*given, Poisson(), sample_weight=days, weight_kind="relative")
    robust = jaxrank.standard_errors(fit, *given, cov_type="robust")
    np.testing.assert_allclose(robust, model.fit(cov_type="HC0").bse[1:], 1e-5)
