"""Losses and penalties on their own: formulas, contracts, proxes and custom pieces."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import make_data, pairwise_loss
from sklearn.isotonic import isotonic_regression
from sklearn.linear_model import Lasso

import jaxrank
from jaxrank import losses, penalties
from jaxrank._order import LONG, hodges_lehmann, order
from jaxrank.losses import _isotonic, _smoothed
from jaxrank.optim import prox, proximal_step, tune
from jaxrank.testing import check_loss, check_penalty

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
R, W = np.round(RNG.standard_t(2, 24), 1), RNG.exponential(size=24)
GAPS = np.abs(R[:, None] - R)
mean = lambda values: np.average(values, weights=W)
rounded = lambda d: np.abs(d) + 0.3 * np.exp(-np.abs(d) / 0.3)
name = lambda piece: type(piece).__name__

LOSSES = [
    (losses.Rank(), pairwise_loss(R, W)),
    (0.5 * losses.Rank(), pairwise_loss(R, W) / 2),
    (losses.Rank("sign"), min(mean(np.abs(R - centre)) for centre in R)),
    (losses.LAD(), mean(np.abs(R))),
    (losses.Quantile(0.2), mean(np.maximum(0.2 * R, -0.8 * R))),
    (losses.LeastSquares(), mean(R**2) / 2),
    (losses.Huber(0.75), mean(np.where(abs(R) < 0.75, R**2 / 2, 0.75 * (abs(R) - 0.375)))),
    (losses.SmoothedLAD(0.3), mean(rounded(R))),
    (losses.SmoothedQuantile(0.3, 0.2), mean(rounded(R) / 2 - 0.3 * R)),
    (losses.SmoothedRank(0.3), W @ (rounded(GAPS) - 0.3) @ W / (2 * W.sum() ** 2)),
]
SLOPES = [
    (penalties.L1(0.5), lambda t: 0.5 + 0 * t),
    (penalties.Ridge(0.5), lambda t: 0.5 * t),
    (penalties.ElasticNet(0.5, 0.2), lambda t: 0.1 + 0.4 * t),
    (penalties.SCAD(0.5), lambda t: np.clip((1.85 - t) / 2.7, 0, 0.5)),
    (penalties.MCP(0.5), lambda t: np.maximum(0.5 - t / 3, 0)),
    (penalties.Hard(0.5), lambda t: 2 * np.maximum(0.5 - t, 0)),
    (penalties.Atan(0.5, 0.1), lambda t: 0.5 * (0.1 + 2 / np.pi) * 0.1 / (0.01 + t**2)),
]


@pytest.mark.parametrize(("loss", "expected"), LOSSES, ids=name)
def test_loss_formula_and_contract(loss, expected):
    assert jax.jit(lambda r: loss(r, 7 * W))(R) == pytest.approx(expected, rel=1e-12)
    check_loss(loss)


@pytest.mark.parametrize(("penalty", "slope"), SLOPES, ids=name)
def test_penalty_formula_contract_and_prox(penalty, slope):
    sizes = np.linspace(0, 4, 40_001)
    curve = np.append(0, np.cumsum(slope(sizes[1:] - 5e-5))) * 1e-4
    assert penalty(-sizes[::5000]) == pytest.approx(curve[::5000].sum(), rel=1e-6)
    check_penalty(penalty)
    values = np.linspace(-3.9, 3.9, 24)
    for step in (0.3, 4.0):
        costs = step * curve + (sizes - np.abs(values)[:, None]) ** 2 / 2
        expected, found = np.sign(values) * sizes[costs.argmin(axis=1)], prox(penalty, values, step)
        np.testing.assert_allclose(found, expected, atol=2e-4)
        np.testing.assert_array_equal(found == 0, expected == 0)


def test_contracts_of_the_other_built_in_pieces():
    for loss in (losses.Rank("normal"), losses.Rank(lambda u: u**3), losses.Huber()):
        check_loss(loss)
    check_penalty(penalties.Fused() + penalties.GroupLasso(groups=np.arange(24) % 5))
    check_penalty(penalties.Adaptive(penalties.L1(weights=[0, 1, np.inf])), size=3)


@pytest.mark.parametrize(
    ("piece", "clause"),
    [
        (losses.Smooth(jnp.abs), "must be continuous"),
        (losses.Smooth(lambda r: jnp.log1p(r**2)), "must be convex"),
        (losses.Smooth(lambda r: r**2 if r > 0 else 0.0), "must be traceable"),
        (losses.Nonsmooth(jnp.abs, lambda v, step: v / (1 + step)), "prox must minimise"),
        (penalties.Concave(function=lambda t, lam: lam * t**2), "must be concave"),
        (penalties.Concave(function=lambda t, lam: lam * jnp.sqrt(t)), "must be finite"),
        (penalties.Concave(function=lambda t, lam: jnp.log1p(t / lam)), "must grow with lam"),
    ],
)
def test_the_checker_names_what_is_broken(piece, clause):
    with pytest.raises(AssertionError, match=clause):
        (check_loss if isinstance(piece, losses.Loss) else check_penalty)(piece)


def test_gradients_at_ties_are_symmetric():
    np.testing.assert_allclose(
        jax.grad(losses.Rank())(jnp.array([1.0, 1, 5])), np.r_[-1, -1, 2] / 9
    )
    assert not jax.grad(losses.LAD())(jnp.zeros(3)).any()


@pytest.mark.parametrize("pool", [_isotonic.pool_in_turn, _isotonic.pool_at_once])
def test_isotonic_regression(pool):
    fitted = jax.jit(lambda v: _isotonic.block_mean(v, W, _isotonic.block_heads(pool(v, W))))
    for values in (R, np.sort(R), -np.sort(R), R + np.arange(24) / 3):
        np.testing.assert_allclose(fitted(values), isotonic_regression(values, sample_weight=W))


@pytest.mark.parametrize("recur", [_smoothed.recur_in_turn, _smoothed.recur_by_doubling])
def test_recurrence_of_the_smoothed_rank_loss(recur):
    expected = [0]
    for decay, gain in zip(W / W.max(), R, strict=True):
        expected.append(decay * expected[-1] + gain)
    np.testing.assert_allclose(jax.jit(recur)(W[None] / W.max(), R[None])[0], expected[1:])


def test_order_of_long_vectors():
    noise = np.random.default_rng(0).standard_cauchy(LONG + 1).astype("f4").astype(float)
    values = np.stack([noise, np.round(noise) + 0.5, np.ones_like(noise), noise * 2.0**600])
    values[1, ::7] = np.inf
    np.testing.assert_array_equal(jax.jit(jax.vmap(order))(values), values.argsort(kind="stable"))


def test_hodges_lehmann_against_all_pairs():
    rng, estimate = np.random.default_rng(1), jax.jit(hodges_lehmann)
    for trial in range(60):
        values = np.round(rng.standard_cauchy(12), trial % 4)
        counts = np.append([1, 1], rng.integers(0, 2 + trial % 3, 10))
        values[0] = 1e12 if trial % 5 == 0 else values[0]
        rows = np.repeat(values, counts)
        expected = np.median(((rows[:, None] + rows) / 2)[np.triu_indices(len(rows), 1)])
        assert estimate(values, counts / counts.sum()) == pytest.approx(expected, abs=1e-12)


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


def test_fused_prox():
    found = prox(penalties.Fused(1.0), np.array([0.0, 0.2, 5.0, 5.4]), 0.5)
    np.testing.assert_allclose(found, [0.35, 0.35, 4.95, 4.95])


def test_proximal_step_solves_the_lasso():
    X, y = make_data(50, 6)
    rate = optax.constant_schedule(0.2)
    optimiser = optax.chain(optax.sgd(rate), proximal_step(penalties.L1(0.3), rate))

    def step(_, state):
        params, memory = state
        gradient = jax.grad(lambda params: losses.LeastSquares()(y - X @ params["w"]))(params)
        change, memory = optimiser.update(gradient, memory, params)
        return optax.apply_updates(params, change), memory

    start = {"w": jnp.ones(6)}
    found = jax.lax.fori_loop(0, 500, step, (start, optimiser.init(start)))[0]["w"]
    expected = Lasso(0.3, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_tuning_one_lam_finds_the_best_of_a_fine_grid():
    (X, y), held_out, loss = make_data(40, 12), make_data(200, 12, seed=1), losses.SmoothedRank(0.5)
    tuned = tune(X, y, loss, penalties.L1(0.005), held_out)
    path = jaxrank.fit_path(X, y, loss, penalties.L1())
    lowest = jax.vmap(loss)(held_out[1][None, :] - path.predict(held_out[0])).min()
    assert tuned.history.min() < lowest + 1e-4 < tuned.history[0]
    with pytest.raises(ValueError, match="SmoothedRank"):
        tune(X, y, losses.Rank(), penalties.L1(0.1), held_out)
