"""Losses on their own: formulas, contracts and custom ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data, pairwise_loss
from sklearn.isotonic import isotonic_regression

import jaxrank
from jaxrank import losses, penalties
from jaxrank.losses import _isotonic, _smoothed
from jaxrank.testing import check_loss

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
R, W = np.round(RNG.standard_t(2, 24), 1), RNG.exponential(size=24)
GAPS = np.abs(R[:, None] - R)
mean = lambda values: np.average(values, weights=W)
rounded = lambda d: np.abs(d) + 0.3 * np.exp(-np.abs(d) / 0.3)
least_pinball = lambda tau: min(mean((R - at) * (tau - (at > R))) for at in R)
TAUS = np.linspace(0.1, 0.9, 24)
name = lambda piece: type(piece).__name__

LOSSES = [
    (losses.Rank(), pairwise_loss(R, W)),
    (0.5 * losses.Rank(), pairwise_loss(R, W) / 2),
    (losses.Rank("sign"), min(mean(np.abs(R - centre)) for centre in R)),
    (losses.LAD(), mean(np.abs(R))),
    (losses.Quantile(0.2), mean(np.maximum(0.2 * R, -0.8 * R))),
    (losses.Quantile(TAUS), mean(np.maximum(TAUS * R, (TAUS - 1) * R))),
    (losses.CompositeQuantile([0.2, 0.5]), (least_pinball(0.2) + least_pinball(0.5)) / 2),
    (losses.LeastSquares(), mean(R**2) / 2),
    (losses.Huber(0.75), mean(np.where(abs(R) < 0.75, R**2 / 2, 0.75 * (abs(R) - 0.375)))),
    (losses.SmoothedLAD(0.3), mean(rounded(R))),
    (losses.SmoothedQuantile(0.3, 0.2), mean(rounded(R) / 2 - 0.3 * R)),
    (losses.SmoothedRank(0.3), W @ (rounded(GAPS) - 0.3) @ W / (2 * W.sum() ** 2)),
]


@pytest.mark.parametrize(("loss", "expected"), LOSSES, ids=name)
def test_loss_formula_and_contract(loss, expected):
    assert jax.jit(lambda r: loss(r, 7 * W))(R) == pytest.approx(expected, rel=1e-12)
    check_loss(loss)


def test_gradients_at_ties_are_symmetric():
    np.testing.assert_allclose(
        jax.grad(losses.Rank())(jnp.array([1.0, 1, 5])), np.r_[-1, -1, 2] / 9
    )
    assert not jax.grad(losses.LAD())(jnp.zeros(3)).any()


@pytest.mark.parametrize("pool", [_isotonic.pool_in_turn, _isotonic.pool_at_once])
def test_isotonic_regression(pool):
    fitted = jax.jit(lambda v: _isotonic.block_mean(v, W, pool(v, W)))
    for values in (R, np.sort(R), -np.sort(R), R + np.arange(24) / 3):
        np.testing.assert_allclose(fitted(values), isotonic_regression(values, sample_weight=W))


@pytest.mark.parametrize("recur", [_smoothed.recur_in_turn, _smoothed.recur_by_doubling])
def test_recurrence_of_the_smoothed_rank_loss(recur):
    expected = [0]
    for decay, gain in zip(W / W.max(), R, strict=True):
        expected.append(decay * expected[-1] + gain)
    np.testing.assert_allclose(jax.jit(recur)(W[None] / W.max(), R[None])[0], expected[1:])


def test_custom_pieces_match_their_built_in_twins():
    X, y = make_data(40, 5)
    absolute = losses.Nonsmooth(jnp.abs, lambda v, step: v - jnp.clip(v, -step, step))
    arctangent = lambda t, lam, g: lam * (g + 2 / jnp.pi) * jnp.arctan(t / g)
    own = jaxrank.fit_path(X, y, absolute, penalties.Concave(function=arctangent, params=(0.5,)))
    built_in = jaxrank.fit_path(X, y, losses.LAD(), penalties.Atan(gamma=0.5), own.lams)
    assert not own.coef[0].any()
    np.testing.assert_allclose(own.objective, built_in.objective, rtol=1e-7)
    np.testing.assert_array_equal(jaxrank.select(own, X, y).coef != 0, [1, 1, 0, 0, 1])


def test_objective_is_what_a_fit_reports():
    X, y = make_data(24, 5)
    loss, penalty = losses.Huber(1.0), penalties.MCP(0.2) + penalties.Fused(0.1)
    fit = jaxrank.fit(X, y, loss, penalty, sample_weight=W)
    value = jaxrank.Objective(loss, penalty)(
        fit.coef, X, y, intercept=fit.intercept, sample_weight=W
    )
    assert float(value) == pytest.approx(float(fit.objective), rel=1e-12)


def test_rank_scores_in_numpy_are_refused_in_words():
    loss = losses.Rank(lambda level: np.asarray(level) ** 3)
    with pytest.raises(TypeError, match="scores must be traceable"):
        jax.jit(loss)(R)
