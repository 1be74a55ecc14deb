"""Implicit derivatives against central differences."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from oracles import make_data

import jaxrank
from jaxrank.losses import (
    LAD,
    Huber,
    LeastSquares,
    Nonsmooth,
    Quantile,
    Rank,
    Smooth,
    SmoothedQuantile,
    SmoothedRank,
)
from jaxrank.penalties import (
    L1,
    MCP,
    SCAD,
    Adaptive,
    Atan,
    ElasticNet,
    Fused,
    GroupLasso,
    Hard,
    Ridge,
)
from jaxrank.solvers import ADMM, LLA, Exact, Newton

pytestmark = pytest.mark.usefixtures("x64")

FACTORS = np.linspace(0.8, 1.2, 6)
TIGHT = Newton(tol=1e-12)


def tube(r, width):
    return jnp.maximum(jnp.abs(r) - width, 0)


def tube_prox(v, step, width):
    return v - jnp.sign(v) * jnp.clip(jnp.abs(v) - width, 0, step)


def cauchy(r, c):
    return c**2 / 2 * jnp.log1p((r / c) ** 2)


# A sum exercises each of its terms, so few programs cover the table of losses and penalties.
CONCAVE = SCAD(0.1, 30.0, weights=FACTORS) + MCP(0.05, 40.0) + Atan(0.02, 0.5) + Hard(0.03)
CONVEX = ElasticNet(0.05, 0.7, weights=FACTORS) + Fused(0.04) + GroupLasso(0.02, [0, 0, 1, 1, 2, 2])
CASES = {
    "rank lasso": (Rank(), L1(0.08, weights=FACTORS), None),
    "rank convex": (0.7 * Rank(intercept="hodges-lehmann"), CONVEX, TIGHT),
    "rank concave": (Rank(), CONCAVE, None),
    "normal scores fused": (Rank("normal"), L1(0.08) + Fused(0.1), TIGHT),
    "quantile convex": (Quantile(0.37), CONVEX, TIGHT),
    "lad concave": (LAD(), CONCAVE + Fused(0.03), TIGHT),
    "squares convex": (LeastSquares(), CONVEX, TIGHT),
    "squares concave": (LeastSquares(), CONCAVE, TIGHT),
    "squares two steps": (LeastSquares(), SCAD(0.6), LLA(steps=2, start="unpenalised")),
    "huber concave": (Huber(1.1), CONCAVE + Fused(0.03), TIGHT),
    "huber pilots": (Huber(), Adaptive(L1(0.05), 1.2), TIGHT),
    "smoothed rank": (SmoothedRank(0.4), MCP(0.15, 20.0), TIGHT),
    "smoothed quantile": (SmoothedQuantile(0.4, 0.3), CONVEX, TIGHT),
    "custom smooth": (Smooth(cauchy, params=(3.0,)), L1(0.1), TIGHT),
    "custom nonsmooth": (Nonsmooth(tube, tube_prox, params=(0.2,)), L1(0.1), TIGHT),
}


def assert_matches_differences(function, point, step=1e-6):
    """Forward mode, along a random direction in each leaf in turn."""
    rng = np.random.default_rng(0)
    leaves, tree = jax.tree.flatten(jax.tree.map(lambda leaf: np.asarray(leaf, float), point))
    forward = jax.jit(
        lambda point, along: jax.jvp(lambda a: function(tree.unflatten(a)), [point], [along])
    )
    moved = 0
    for k in range(len(leaves)):
        along = [rng.normal(size=leaf.shape) * (j == k) for j, leaf in enumerate(leaves)]
        along = jax.tree.map(np.asarray, along)
        shifted = lambda h: [np.asarray(a + h * b) for a, b in zip(leaves, along, strict=True)]  # noqa: B023
        expected = (forward(shifted(step), along)[0] - forward(shifted(-step), along)[0]) / (
            2 * step
        )
        np.testing.assert_allclose(
            forward(leaves, along)[1], expected, 1e-5, 1e-5, err_msg=f"leaf {k}"
        )
        moved += np.abs(expected).max() > 1e-3
    assert moved >= 2


def estimates(result):
    values = jnp.concatenate(
        [result.coef.ravel(), result.intercept.ravel(), result.objective.ravel()]
    )
    return jnp.where(result.converged.all(), values, jnp.inf)


@pytest.mark.parametrize("name", CASES)
def test_every_input(name):
    loss, penalty, solver = CASES[name]
    weights = np.random.default_rng(1).uniform(0.5, 2, 31)

    def function(given):
        X, y, weights, loss, penalty = given
        return estimates(jaxrank.fit(X, y, loss, penalty, sample_weight=weights, solver=solver))

    assert_matches_differences(function, (*make_data(31, 6, seed=2), weights, loss, penalty))


def test_wide_design():
    function = lambda given: estimates(jaxrank.fit(given[0], given[1], Rank(), L1(given[2])))
    assert_matches_differences(function, (*make_data(20, 40), 0.15))


@pytest.mark.slow
def test_admm_ends_near_enough_to_the_vertex_to_differentiate():
    @partial(jax.jit, static_argnames="admm")
    def tangent(X, y, admm):
        coef = lambda y: jaxrank.fit(X, y, Rank(), L1(0.03), solver=ADMM() if admm else None).coef
        return jax.jvp(coef, [y], [jnp.cos(jnp.arange(100.0) ** 2)])[1]

    for data in (make_data(100, 8, seed) for seed in range(30)):
        np.testing.assert_allclose(tangent(*data, True), tangent(*data, False), 1e-5, 1e-5)


def test_large_design_with_few_columns_in_use_and_with_many():
    X, y = make_data(250, 200)

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def slope_in_y(y, lam):
        coef = jaxrank.fit(X, y, LeastSquares(), L1(lam)).coef
        return coef.sum(), coef

    for lam, counts in [(0.2, range(4, 20)), (0.03, range(60, 200))]:
        found, coef = slope_in_y(y, lam)
        used = (X - X.mean(axis=0))[:, coef != 0]
        assert used.shape[1] in counts
        np.testing.assert_allclose(found, np.linalg.pinv(used).sum(axis=0), atol=1e-9)


def test_path_with_its_default_grid():
    def function(data):
        path = jaxrank.fit_path(*data, LeastSquares(), L1(), num_lams=5)
        return jnp.append(estimates(path), path.lams)

    assert_matches_differences(function, make_data(30, 4))


@pytest.mark.parametrize(
    ("loss", "order"),
    [(Nonsmooth(tube, tube_prox, params=(0.5,)), 1), (LeastSquares(), 2)],
    ids=["tube", "squares"],
)
def test_a_criterion_whose_best_level_is_on_no_row(loss, order):
    X, y = make_data(31, 4)
    path = jaxrank.fit_path(X, 0.9 * y, loss, L1(), [0.3])  # so that no residual is on a kink
    score = jax.jit(lambda y: jaxrank.criteria.auto(path, X, y))
    check_grads(score, (y,), order, modes=["fwd"], eps=1e-6)


@pytest.mark.parametrize("loss", [Rank(), Quantile(0.37)], ids=["rank", "quantile"])
@pytest.mark.slow
def test_a_criterion_and_standard_errors_with_outlying_responses(loss):
    X, y = make_data(31, 4)
    y[:2] += 100
    used = np.array([0, 1])  # the true effects; a dropped column's error is rightly NaN

    def function(data):
        path = jaxrank.fit_path(*data, loss, L1(), [0.1, 0.01])
        errors = jaxrank.standard_errors(path[1], *data)[used]
        return jnp.append(jaxrank.criteria.auto(path, *data), errors)

    assert_matches_differences(function, (X, y), step=1e-5)


@pytest.mark.parametrize("loss", [Rank(), LeastSquares()], ids=["kinked", "smooth"])
def test_dependent_columns_get_the_least_norm_derivative(loss):
    """Moving y along a duplicated column must move each of its copies by a half."""
    X, y = make_data(500, 5)
    X[:, 3] = X[:, 0]
    X[:, 4] = 0
    coef = lambda X, y: jaxrank.fit(X, y, loss).coef
    moves = jax.jit(lambda X, y, *along: jax.jvp(coef, (X, y), along)[1])
    np.testing.assert_allclose(moves(X, y, 0 * X, X[:, 0]), [0.5, 0, 0, 0.5, 0], atol=1e-6)
    with jax.enable_x64(False):
        assert np.abs(moves(X, y, X[::-1], 0 * y)).max() < 100


@pytest.mark.parametrize(
    "loss",
    [Rank(), pytest.param(SmoothedRank(0.5), marks=pytest.mark.slow)],
    ids=["kinked", "smooth"],
)
def test_reverse_mode_and_second_order(loss):
    X, y = make_data(25, 4)
    bump = np.random.default_rng(0).normal(size=X.shape)

    def summary(theta):
        penalty = ElasticNet(theta[0]) + MCP(0.1, 20.0)
        return jnp.sum(jaxrank.fit(X + theta[1] * bump, y, loss, penalty, solver=TIGHT).coef ** 3)

    theta = np.array([0.1, 0.05])
    steps = 1e-5 * np.r_[np.eye(2), -np.eye(2)]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(summary)))(
        np.r_[theta + steps, [theta]]
    )
    np.testing.assert_allclose(gradients[4], (values[:2] - values[2:4]) / 2e-5, 1e-5, 1e-5)
    hessian = jax.jit(jax.hessian(summary))(theta)
    np.testing.assert_allclose(hessian, (gradients[:2] - gradients[2:4]) / 2e-5, 1e-5, 1e-5)


@pytest.mark.parametrize("loss", [Rank(), Huber(1.0)], ids=["kinked", "smooth"])
def test_degenerate_and_unconverged_fits(loss):
    X, y = make_data(30, 4)
    kind = Exact if isinstance(loss, Rank) else Newton

    @jax.jit
    def jacobians(X, lam, max_iter):
        coef = lambda X, y, lam: (
            jaxrank.fit(X, y, loss, L1(lam), solver=kind(max_iter=max_iter)).coef
        )
        return jnp.concatenate([j.ravel() for j in jax.jacrev(coef, (0, 1, 2))(X, y, lam)])

    assert np.all(jacobians(X, 100.0, 500) == 0)
    for lam in (0.0, 0.05):
        duplicated = jacobians(X[:, [0, 0, 1, 2]], lam, 500)
        assert np.isfinite(duplicated).all()
        assert 0 < np.abs(duplicated).max() < 1e3
    assert np.isnan(jacobians(X, 0.05, 1)).any()


def test_a_nan_replicate_leaves_a_shared_gradient_finite():
    Xs, ys = map(np.stack, zip(*(make_data(30, 4, seed) for seed in range(3)), strict=True))

    @jax.jit
    @jax.grad
    def gradient(lam, ys, keep):
        fits = jax.vmap(lambda X, y: jaxrank.fit(X, y, Huber(1.0), L1(lam)))(Xs, ys)
        return jnp.sum(jnp.where((fits.converged & keep)[:, None], fits.coef, 0))

    expected = float(gradient(0.1, ys, np.array([True, False, True])))  # before `ys` is changed
    ys[1, 5] = np.nan
    assert gradient(0.1, ys, np.ones(3, bool)) == expected != 0


@pytest.mark.parametrize("loss", [Rank(), LeastSquares()], ids=["kinked", "smooth"])
def test_float32_derivatives_are_right(loss):
    """Moving y along the sum of the columns must move every slope by one."""
    with jax.enable_x64(False):
        move = jax.jit(
            lambda X, y: jax.jvp(lambda y: jaxrank.fit(X, y, loss).coef, [y], [X.sum(1)])[1]
        )
        data = [make_data(500, 5, seed) for seed in range(10)]
        moves = np.array([move(X, y) for X, y in data] + [move(data[0][0], data[0][0][:, 0])])
    np.testing.assert_allclose(moves, 1, atol=0.02)


@pytest.mark.slow
def test_a_large_batch_has_the_gradients_of_its_elements():
    X, y = make_data(200, 196)
    size = lambda y: (jaxrank.fit(X, y, LeastSquares(), L1(0.5)).coef ** 2).sum()
    ys = np.stack([y, 2 * y])
    gradient = jax.jit(jax.grad(lambda ys: jax.vmap(size)(ys).sum()))(ys)
    for element, y in zip(gradient, ys, strict=True):
        assert float(element @ y) == pytest.approx(
            (size(1.0001 * y) - size(0.9999 * y)).item() / 2e-4, rel=1e-4
        )


def test_a_ridge_fit_goes_on_to_its_ties_however_soon_the_gap_closes():
    X, y = make_data(1000, 3)
    fit = lambda lam: jaxrank.fit(X, y, Rank(), Ridge(lam), solver=Exact(tol=1e-4)).coef
    # Three ties pin the three coefficients. With none, the derivative would be about -coef / lam.
    assert np.abs(jax.jacfwd(fit)(0.01)).max() < 1e-3
