"""Pairwise and censored losses, proxes, bounds and groups, against cvxpy and finite differences."""

import runpy
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import conic_programme, cvx_gehan, cvx_rank, make_data

import jaxrank
from jaxrank.losses import LAD, Gehan, Huber, LeastSquares, Pairwise, Rank
from jaxrank.penalties import L1, MCP, SCAD, Bounds, Fused, Grouped, GroupLasso, Proximal
from jaxrank.testing import check_loss, check_penalty

pytestmark = pytest.mark.usefixtures("x64")

N = 30
P = 6
EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples/slope.py"))
FALLING = np.linspace(2, 0.5, P)
LABELS = np.array([0, 0, 1, 2, 2, 2])
BOX = np.array([-1, 0.2, 0, -np.inf, -1, -0.1]), np.array([2, np.inf, 1, 0, 1.5, 0.1])
EVENT = np.arange(N) % 3 > 0


def slope(lam=None):
    return Proximal(
        lam, function=EXAMPLE["sorted_l1"], prox=EXAMPLE["sorted_l1_prox"], params=(FALLING,)
    )


def hyperbola(difference, width):
    return jnp.sqrt(difference**2 + width**2)


def cvx_hyperbola(residuals, weights):
    i, j = np.triu_indices(N, 1)
    return (weights[i] * weights[j]) @ cp.norm(
        cp.vstack([residuals[i] - residuals[j], 0 * i + 0.5]), axis=0
    )


def cvx_groups(coef):
    return 0.05 * sum(np.sum(k == LABELS) ** 0.5 * cp.norm(coef[k == LABELS]) for k in range(3))


LOSSES = {
    "rank": (Rank(), cvx_rank),
    "lad": (LAD(), lambda r, w: w @ cp.abs(r)),
    "huber": (Huber(1.0), lambda r, w: w @ cp.huber(r) / 2),
    "gehan": (Gehan(EVENT), cvx_gehan(EVENT)),
    "pairwise": (Pairwise(hyperbola, params=(0.5,)), cvx_hyperbola),
}
PENALTIES = {
    "lasso": (L1(0.05), lambda b: 0.05 * cp.norm1(b), None),
    "slope": (slope(0.05), lambda b: 0.05 * cp.dotsort(cp.abs(b), FALLING), None),
    "box": (L1(0.05) + Bounds(*BOX), lambda b: 0.05 * cp.norm1(b), BOX),
    "groups in a box": (Grouped(L1(0.05), LABELS) + Bounds(*BOX), cvx_groups, BOX),
    "all": (
        slope(0.02) + Fused(0.03) + L1(0.02) + Bounds(0),
        lambda b: 0.02 * (cp.dotsort(cp.abs(b), FALLING) + cp.norm1(b)) + 0.03 * cp.tv(b),
        (0, np.inf),
    ),
}
CASES = [
    *((loss, penalty) for loss in ("rank", "huber") for penalty in ("slope", "box")),
    ("lad", "all"),
    ("gehan", "lasso"),
    ("gehan", "groups in a box"),
    ("pairwise", "lasso"),
]


@pytest.mark.parametrize(("loss", "penalty"), CASES)
def test_the_optimum_is_cvxpys(loss, penalty):
    loss, cvx_loss = LOSSES[loss]
    penalty, cvx_penalty, box = PENALTIES[penalty]
    for seed in range(6):
        X, y = make_data(N, P, seed)
        weights = np.random.default_rng(seed).integers(0, 4, N) * 1.0 if seed % 3 else np.ones(N)
        if seed % 2:
            X = np.round(X)
            y = np.round(y / 2)
        fit = jaxrank.fit(X, y, loss, penalty, sample_weight=weights)
        expected = conic_programme(X, y, cvx_loss, cvx_penalty, weights, box=box)
        assert float(fit.objective) == pytest.approx(expected, rel=1e-7)
        if box is not None:
            distance = np.minimum(fit.coef - box[0], box[1] - fit.coef)
            assert np.all((distance == 0) | (distance > 1e-7))


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        (lambda theta: Gehan(EVENT), lambda theta: L1(0.05)),
        (lambda theta: Pairwise(hyperbola, params=(theta,)), lambda theta: slope(0.2 * theta)),
        (lambda theta: Rank(), lambda theta: L1(0.05) + Bounds(0, 4 * theta)),
        (
            lambda theta: Huber(1.0),
            lambda theta: Grouped(MCP(theta), LABELS) + Bounds(upper=5 * theta),
        ),
    ],
    ids=["gehan", "pairwise slope", "rank in a box", "group mcp in a box"],
)
def test_derivatives_match_finite_differences(loss, penalty):
    X, y = make_data(N, P)

    def summary(theta):
        fit = jaxrank.fit(X, y + theta * X[:, 0] ** 2, loss(theta), penalty(theta))
        return fit.coef @ np.arange(1, P + 1) + fit.intercept + fit.objective

    both = jax.jit(jax.value_and_grad(summary))
    (before, _), (_, derivative), (after, _) = map(both, 0.5 + np.array([-1e-4, 0, 1e-4]))
    np.testing.assert_allclose(derivative, (after - before) / 2e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("penalty", "rest"),
    [
        (slope(), 0),
        (SCAD() + Bounds(BOX[0]), np.maximum(BOX[0], 0)),
        pytest.param(Grouped(SCAD(), LABELS), 0, marks=pytest.mark.slow),
    ],
    ids=["slope", "bounds", "groups"],
)
def test_a_default_grid_starts_where_the_model_does(penalty, rest):
    X, y = make_data(N, P)
    path = jaxrank.fit_path(X, y, Huber(1.0), penalty)
    np.testing.assert_array_equal(path.coef[0], rest)
    assert np.any(path.coef[1] != rest)
    np.testing.assert_allclose(path.coef[-1, 0], jaxrank.fit(X, y, Huber(1.0)).coef[0], rtol=0.1)


def test_group_mcp_thresholds_orthonormal_groups_firmly():
    X = np.linalg.qr(make_data(N, P)[0])[0] * N**0.5
    truth = np.array([1.0, 1.0, 0.2, 3, 2, 1])
    fit = jaxrank.fit(X, X @ truth, LeastSquares(), Grouped(MCP(0.5), LABELS), fit_intercept=False)
    np.testing.assert_allclose(fit.coef, [0.75, 0.75, 0, 3, 2, 1], atol=1e-6)
    assert Grouped(L1(0.3), list("aabccc"))(truth) == pytest.approx(GroupLasso(0.3, LABELS)(truth))


@pytest.mark.slow
def test_the_checkers_pass_these_pieces_and_catch_wrong_ones():
    for loss in ("gehan", "pairwise"):
        check_loss(LOSSES[loss][0])
    check_penalty(Grouped(SCAD(), LABELS) + Bounds(*BOX))
    with pytest.raises(AssertionError, match="prox"):
        check_penalty(
            Proximal(function=lambda b, lam: lam * b @ b, prox=lambda v, t, lam: v / (1 + t * lam))
        )
    with pytest.raises(AssertionError, match="even"):
        check_loss(Pairwise(lambda d: jnp.logaddexp(d, 0)), convex=False)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (Gehan(np.zeros(N)), None), "no events"),
        (lambda: (Gehan(2 * EVENT), None), "0 or 1"),
        (lambda: (Gehan(EVENT[1:]), None), r"event has shape \(29,\), but there are 30 rows"),
        (lambda: (LAD(), Bounds(1, 0)), "lower must not be above"),
        (lambda: (LAD(), Bounds(np.zeros(2))), "for 6 coefficients"),
        (lambda: (LAD(), Bounds(1) + Bounds(upper=0)), "do not overlap"),
        (lambda: (LAD(), Grouped(Fused(1), LABELS)), "one lasso"),
    ],
)
def test_bad_pieces_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        jaxrank.fit(*make_data(N, P), *make())


def test_a_pairwise_loss_never_holds_all_pairs():
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in [(20_000, 5), (20_000,)]]
    size = lambda X, y: jaxrank.fit(X, y, LOSSES["pairwise"][0], L1(0.1)).coef.sum()
    assert jax.jit(size).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 2e8
