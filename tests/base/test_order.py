"""Sorting and order statistics."""

import jax
import numpy as np
import pytest

from jaxrank._numerics.order import hodges_lehmann, order

pytestmark = pytest.mark.usefixtures("x64")


def test_order_of_long_vectors():
    noise = np.random.default_rng(0).standard_cauchy(10_001).astype("f4").astype(float)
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


def test_hodges_lehmann_of_sums_that_tie_only_up_to_rounding():
    rng, estimate = np.random.default_rng(3), jax.jit(hodges_lehmann)
    for _ in range(2000):
        values, kept = rng.integers(0, 6, 12) / 10, np.append([True, True], rng.random(10) < 0.5)
        rows = values[kept]
        expected = np.median(((rows[:, None] + rows) / 2)[np.triu_indices(len(rows), 1)])
        assert abs(float(estimate(values, kept / kept.sum())) - expected) < 1e-12


def test_hodges_lehmann_of_many_values_with_no_ties():
    for values in np.random.default_rng(2).standard_t(2, (10, 201)):
        kept = values[:150]
        expected = np.median(((kept[:, None] + kept) / 2)[np.triu_indices(150, 1)])
        found = jax.jit(hodges_lehmann)(values, (np.arange(201) < 150) / 150)
        assert found == pytest.approx(expected, abs=1e-12)
