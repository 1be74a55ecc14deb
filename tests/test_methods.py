"""The named methods."""

from functools import partial

import jax
import numpy as np
import pytest
from oracles import linear_programme, make_data, pairwise_loss

import jaxrank
from jaxrank import methods
from jaxrank.losses import LAD, Rank
from jaxrank.penalties import L1, SCAD, Ridge

X, Y = make_data(60, 8)
TRUTH = np.array([1, 1, 0, 0, 1, 0, 0, 0], bool)


@pytest.mark.tour
def test_weighted_wilcoxon_scad_is_its_papers_equation_2():
    fit, h = methods.weighted_wilcoxon_scad(X, Y), jaxrank.leverage_weights(X)
    start = jaxrank.fit(X, Y, Rank(), sample_weight=h).coef
    slopes = np.clip((3.7 * fit.lam - np.abs(start)) / 2.7, 0, fit.lam) / h.mean() ** 2
    value = pairwise_loss(Y - X @ fit.coef, h) + slopes @ np.abs(fit.coef)
    assert value == pytest.approx(linear_programme(X, Y, l1=slopes, weights=h), rel=1e-8)
    np.testing.assert_array_equal(fit.coef != 0, TRUTH)


@pytest.mark.slow
def test_weighted_wilcoxon_scad_takes_counts_for_repeated_rows():
    rng = np.random.default_rng(0)
    counts, leverage = rng.integers(2, 9, 60), rng.uniform(0.3, 1, 60)
    y = 0.4 * X[:, 0] + rng.normal(size=60)
    weighted = methods.weighted_wilcoxon_scad(X, y, leverage=leverage, sample_weight=counts)
    rows = np.repeat(np.arange(60), counts)
    repeated = methods.weighted_wilcoxon_scad(X[rows], y[rows], leverage=leverage[rows])
    assert repeated.coef.any()
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-7)


@pytest.mark.parametrize(
    "method",
    [
        methods.rank_lasso,
        methods.fused_rank_lasso,
        methods.rank_scad,
        partial(methods.rank_based, penalty=L1() + Ridge()),
        methods.lad_atan,
        methods.lad_lasso,
        methods.tuning_free,
        partial(methods.least_squares, penalty=SCAD()),
        partial(methods.huber, penalty=SCAD()),
        partial(methods.oracle, support=TRUTH, loss=LAD()),
    ],
    ids=lambda method: getattr(method, "func", method).__name__,
)
@pytest.mark.tour
def test_methods_recover_the_signal_under_vmap(method, x64):
    Xs, ys = map(np.stack, zip(*(make_data(60, 8, seed) for seed in range(4)), strict=True))
    fits = jax.jit(jax.vmap(method))(Xs, ys)
    assert fits.converged.all()
    assert np.abs(np.mean(fits.coef, axis=0) - np.r_[3, 1.5, 0, 0, 2, 0, 0, 0]).max() < 0.45
    assert np.mean(np.asarray(fits.coef)[:, ~TRUTH] == 0) >= 0.25
