"""The default criterion."""

import jax
import numpy as np
import pytest
from oracles import make_data
from scipy.special import comb

import jaxrank
from jaxrank.losses import LeastSquares, Quantile, Rank, Smooth
from jaxrank.penalties import SCAD

pytestmark = pytest.mark.usefixtures("x64")


def supports(loss):
    choose = lambda X, y: jaxrank.select(jaxrank.fit_path(X, y, loss, SCAD()), X, y, "auto")
    batch = jax.jit(jax.vmap(lambda X, y: choose(X, y).coef != 0))
    return lambda Xs, ys: np.asarray(batch(Xs, ys))


def test_it_follows_its_formula_for_least_squares():
    X, y = make_data(60, 8)
    path = jaxrank.fit_path(X, y, LeastSquares(), SCAD())
    k = np.count_nonzero(path.coef, axis=1)[1:]
    ratio = np.var(y - np.asarray(path.predict(X)), axis=1)[1:] / y.var()
    log_f = np.log(np.maximum((1 - ratio) / k / (ratio / (59 - k)), 1))
    charge = np.maximum(log_f, np.minimum(2 * log_f - 2, 2 * np.log(60)))
    expected = 60 * np.log(59 * ratio / (59 - k)) + k * charge + 1.25 * np.log(60)
    expected += 2 * (8 / 60) ** 2 * np.log(comb(8, k))
    np.testing.assert_allclose(jaxrank.criteria.auto(path, X, y), [0, *expected], atol=1e-6)


@pytest.mark.parametrize(
    "loss",
    [Rank(), Smooth(lambda r: (1 + r**2) ** 0.5 - 1)],
    ids=lambda loss: type(loss).__name__,
)
@pytest.mark.simulation
def test_it_is_strict_or_lenient_as_the_effects_are(loss):
    Xs, ys = map(np.stack, zip(*(make_data(100, 8, seed) for seed in range(60)), strict=True))
    truth, select = np.array([3, 1.5, 0, 0, 2, 0, 0, 0]), supports(loss)
    noise, wild = ys - Xs @ truth, 1e9 * (np.arange(100) == 5)
    assert (select(Xs, ys + wild) == (truth != 0)).all(axis=1).mean() >= 0.93
    assert select(Xs, noise).any(axis=1).mean() <= 0.1
    assert select(Xs, 0.3 * Xs.sum(axis=2) + noise).sum(axis=1).mean() > 4


@pytest.mark.simulation
def test_a_tail_quantile_is_calibrated_and_a_bare_tail_warns():
    rng = np.random.default_rng(0)
    Xs = rng.normal(size=(40, 1000, 10))
    ys = Xs[..., :2] @ [2, 1] + rng.normal(size=(40, 1000))
    assert (supports(Quantile(0.95))(Xs, ys) == (np.arange(10) < 2)).all(axis=1).mean() >= 0.9
    path = jaxrank.fit_path(Xs[0], ys[0], Quantile(0.99), SCAD())
    with pytest.warns(UserWarning, match="too few rows lie beyond this quantile, about 10"):
        jaxrank.select(path, Xs[0], ys[0], "auto")
