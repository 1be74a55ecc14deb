"""Under a penalty on a linear map, a pilot fit must follow the signal and leave the noise."""

import numpy as np
import pytest

import jaxrank
from jaxrank._fitting.entry import pilot_scale
from jaxrank._input.data import read_data
from jaxrank.losses import LAD, Huber, LeastSquares
from jaxrank.penalties import L1, Adaptive, Fused, Linear, differences

N = 60
NOISE = 0.3 * np.random.default_rng(0).normal(size=N)
STEPS, TREND = np.repeat([0.0, 6, 2, 8], 15), 50 * np.abs(np.linspace(0, 1, N) - 0.4)


@pytest.mark.parametrize(
    "penalty", [Linear(Adaptive(L1(0.01)), differences(N)), Adaptive(Fused(0.01))]
)
def test_adaptive_weights_keep_the_jumps(penalty):
    fit = jaxrank.fit(np.eye(N), STEPS + NOISE, LAD(), penalty, fit_intercept=False)
    assert np.abs(fit.coef - STEPS).max() < 0.6


def test_adaptive_weights_do_not_depend_on_the_level_of_a_signal():
    pieces = LeastSquares(), Linear(Adaptive(L1(0.01)), differences(N))
    for level in 0, 20, 1e4:
        fit = jaxrank.fit(np.eye(N), STEPS + NOISE + level, *pieces, fit_intercept=False)
        assert np.flatnonzero(np.abs(np.diff(fit.coef)) > 0.1).tolist() == [14, 29, 44]


def test_adaptive_weights_do_not_depend_on_the_slope_of_a_trend():
    kinked = np.cumsum(np.repeat([0.0, 2, -1, 1], 15)) + NOISE
    penalty = Linear(Adaptive(L1(0.01)), differences(N, 2))
    level, steep = (
        jaxrank.fit(np.eye(N), kinked + line, LeastSquares(), penalty).predict(np.eye(N)) - line
        for line in (0, 10 * np.arange(N))
    )
    np.testing.assert_allclose(steep, level, atol=1e-3)
    assert np.abs(level - (kinked - NOISE)).max() < 0.6


def test_a_map_on_few_of_many_columns_leaves_the_pilot_its_lam():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, N))
    y = X[:, :3] @ [3, -2, 2] + 0.5 * rng.normal(size=40)
    bends = np.diff(np.eye(6, N), 2, axis=0)
    fit = jaxrank.fit(X, y, LeastSquares(), Adaptive(L1(0.05)) + Linear(L1(0.01), bends))
    assert np.flatnonzero(fit.coef).tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("penalty", "signal"),
    [(Linear(L1(0.05), differences(N, 2)), TREND), (Fused(0.01) + L1(1e-4), STEPS)],
)
def test_a_default_delta_is_that_of_the_noise(penalty, signal):
    y = signal + NOISE + 8 * (np.arange(N) % 20 == 10)
    assert 0.25 < jaxrank.fit(np.eye(N), y, Huber(), penalty).loss.delta < 0.65


def test_the_copies_of_rows_that_a_wide_pilot_fits_exactly_do_not_shrink_its_scale():
    X, counts = np.random.default_rng(1).normal(size=(N, 200)), np.arange(N) % 4
    y = X[:, :3] @ [2, -2, 1] + NOISE
    scale = jaxrank.residual_scale(X, y, sample_weight=counts)
    assert 0.15 < scale < 0.6
    repeated = jaxrank.residual_scale(X.repeat(counts, axis=0), y.repeat(counts))
    assert repeated == pytest.approx(scale)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_pilot_of_a_long_trend_converges(dtype):
    noise = 0.3 * np.random.default_rng(0).normal(size=200) + 8 * (np.arange(200) % 20 == 10)
    penalty = Linear(L1(0.05), differences(200, 2))
    for height in (5, 50):
        y = height * np.abs(np.linspace(0, 1, 200) - 0.4) + noise
        data = read_data(np.eye(200, dtype=dtype), y.astype(dtype))
        assert 0.25 < pilot_scale(data, True, penalty) < 0.4  # which would warn otherwise
