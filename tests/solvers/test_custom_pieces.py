"""Users' own losses and penalties, badly scaled ones too: what says converged is optimal."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from oracles import conic_programme, linear_programme, make_data
from scipy.special import comb

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LAD, LeastSquares, Loss, Rank, Smooth
from jaxrank.penalties import L1, Fused, Grouped, GroupLasso, Proximal
from jaxrank.testing import check_loss

pytestmark = [
    pytest.mark.usefixtures("x64"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]

N = 30
P = 4
X, Y = make_data(N, P)


def family(r, kind, height, width, centre):
    """LINEX, a fourth power and a power of 1.5, in one program."""
    z = (r - centre) / width
    linex = jnp.exp(jnp.where(kind == 0, z, 0)) - z - 1
    return height * jnp.select([kind == 0, kind == 1], [linex, z**4], jnp.abs(z) ** 1.5)


TWINS = [lambda z: cp.exp(z) - z - 1, lambda z: z**4, lambda z: cp.abs(z) ** 1.5]


def norm(coef, lam):
    return lam * jnp.linalg.norm(coef)


def norm_prox(values, step, lam):
    return jnp.maximum(1 - step * lam / jnp.linalg.norm(values), 0) * values


@pytest.mark.filterwarnings("ignore::jaxrank.ConvergenceWarning")
@pytest.mark.parametrize(
    ("penalty", "twin"),
    [(L1, cp.norm1), (lambda lam: Proximal(lam, function=norm, prox=norm_prox), cp.norm2)],
    ids=["lasso", "textbook prox"],
)
def test_what_says_converged_is_at_cvxpys_optimum(penalty, twin):
    converged = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        kind = seed % 3
        X, y = make_data(N, P, seed)
        y *= 10 ** rng.uniform(-1, 0.7)
        height, width, lam = 10 ** rng.uniform([-6, -4, -2], [6, 4, 0])
        loss = Smooth(family, params=(kind, height, width, width * rng.choice([0, 300])))
        fit = jaxrank.fit(X, y * width, loss, penalty(lam * height / width))
        best = conic_programme(
            X, y, lambda r, w, f=TWINS[kind]: w @ f(r), lambda b, k=lam: k * twin(b)
        )
        assert not fit.converged or fit.objective / height == pytest.approx(best, rel=2e-6), seed
        converged += fit.converged
    assert converged >= 28


class Poisson(Loss):
    counts: jax.Array

    row_fields = ("counts",)

    def value(self, residuals, weights):
        log_mean = self.counts - residuals
        saturated = jax.scipy.special.xlogy(self.counts, self.counts) - self.counts
        return jnp.average(jnp.exp(log_mean) - self.counts * log_mean + saturated, weights=weights)


@pytest.mark.parametrize("typical", [0.5, 15, 400])
def test_a_loss_of_unbounded_curvature_is_that_of_statsmodels(typical):
    counts = 1.0 * np.random.default_rng(0).poisson(typical * np.exp(X[:, 0] / 2))
    fit = jaxrank.fit(X, counts, Poisson(counts))
    peer = sm.GLM(counts, sm.add_constant(X), sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(np.append(fit.intercept, fit.coef), peer.params, atol=1e-6)


def test_a_textbook_prox_has_a_finite_gradient_at_zero():
    size = lambda lam: (
        jaxrank.fit(X, Y, LeastSquares(), Proximal(lam, function=norm, prox=norm_prox)).objective
    )
    slope = jax.jit(jax.grad(size))
    assert slope(100.0) == pytest.approx(0)
    assert slope(1e-6) == pytest.approx(
        np.linalg.norm(np.linalg.lstsq(np.c_[X, X[:, 0] * 0 + 1], Y)[0][:-1]), rel=1e-4
    )


def test_a_penalty_that_excludes_zero_gets_a_default_grid():
    def value(coef, lam):
        return jnp.where(coef[3] >= 1, lam * jnp.abs(coef).sum(), jnp.inf)

    def prox(values, step, lam):
        return (jnp.sign(values) * jnp.maximum(jnp.abs(values) - step * lam, 0)).at[3].max(1)

    path = jaxrank.fit_path(X, Y, LeastSquares(), Proximal(function=value, prox=prox), num_lams=8)
    np.testing.assert_allclose(path.coef[0], [0, 0, 0, 1], atol=1e-9)
    assert path.coef[1, :3].any()
    box = ([-np.inf] * 3 + [1], np.inf)
    squares = lambda r, w: w @ r**2 / 2
    best = conic_programme(X, Y, squares, lambda b: float(path.lams[-1]) * cp.norm1(b), box=box)
    assert path.objective[-1] == pytest.approx(best, rel=1e-7)
    assert 1e-4 < path.lams[-1] < 0.05


@pytest.mark.parametrize(("loss", "tau"), [(Rank(), None), (LAD(), 0.5)], ids=["rank", "lad"])
def test_fusing_columns_of_very_different_scale(loss, tau):
    for seed in range(4):
        X, y = make_data(N, 12, seed)
        X *= 10 ** np.random.default_rng(seed).uniform(-3, 3, 12)
        for lam in (0.5, 0.005):
            half = 1 if tau is None else 0.5
            best = linear_programme(X, y, tau, fuse=lam * half) / half
            assert jaxrank.fit(X, y, loss, Fused(lam)).objective == pytest.approx(best, rel=1e-7)


def test_a_cubic_trend_in_a_basis_of_powers():
    times = np.arange(80)[:, None]
    X = np.c_[times, comb(np.maximum(times - np.arange(78), 0), 2)]
    y = np.cos(times[:, 0] / 9) + make_data(80, 1)[0][:, 0] / 5
    path = jaxrank.fit_path(X, y, LAD(), Fused(edges=np.c_[2:78, 3:79]), [0.5, 0.002])
    for lam, objective in zip(path.lams, path.objective, strict=True):
        curve = cp.Variable(80)
        cost = cp.norm1(y - curve) / 80 + float(lam) * cp.norm1(cp.diff(curve, 4))
        assert objective == pytest.approx(cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rel=1e-6)


class Weighted(Loss):
    spreads: jax.Array

    def value(self, residuals, weights):
        return jnp.average((residuals / self.spreads) ** 2, weights=weights)


class Declared(Weighted):
    row_fields = ("spreads",)


def test_the_estimator_never_pads_a_losss_own_rows():
    spreads = 1 + np.arange(N) / 10
    model = RobustRegressor(penalty=None)
    expected = sm.WLS(Y, sm.add_constant(X), spreads**-2).fit().params[1:]
    np.testing.assert_allclose(
        model.set_params(loss=Declared(spreads)).fit(X, Y).coef_, expected, atol=1e-6
    )
    with pytest.raises(ValueError, match="name its field in `row_fields`"):
        model.set_params(loss=Weighted(spreads)).fit(X, Y, np.arange(N) % 3)


@pytest.mark.parametrize(
    ("pieces", "advice"),
    [
        (
            lambda: [Smooth(lambda r, s: (r / s) ** 2, params=(1 + Y**2,))],
            "subclass Loss .* `row_fields`",
        ),
        (lambda: [Smooth(lambda r: np.abs(r) ** 3)], "use jax.numpy"),
        (lambda: [Smooth(lambda r, delta: delta * r**2)], r"function\(r, \*params\) was given 0"),
        (
            lambda: [LAD(), Proximal(1.0, function=lambda b, lam: abs(b), prox=norm_prox)],
            "must return one number",
        ),
        (lambda: [LAD(), GroupLasso(1.0, [[0, 1, 2], [3]])], "one label for each column"),
        (lambda: [LAD(), Grouped(L1(1.0), [[0, 1], [2, 3]])], "one label for each column"),
    ],
)
def test_a_natural_mistake_is_told_what_to_write(pieces, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        jaxrank.fit(X, Y, *pieces())


@pytest.mark.parametrize(
    "function",
    [
        lambda r: jnp.expm1(r) - r,
        lambda r: jnp.expm1(r**2),
        lambda r: 1e9 * r**4,
        lambda r: 1e-9 * jnp.abs(r) ** 1.2,
    ],
    ids=["linex", "overflowing", "huge", "nearly kinked"],
)
def test_the_checker_accepts_valid_losses_but_not_with_a_kink(function):
    check_loss(Smooth(function))
    with pytest.raises(AssertionError, match="continuous"):
        check_loss(Smooth(lambda r: function(r) + function(0.5) * jnp.abs(r)))
