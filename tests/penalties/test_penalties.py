"""Penalties on their own: formulas, contracts and proxes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrank import penalties
from jaxrank.optim import prox
from jaxrank.testing import check_penalty

pytestmark = pytest.mark.usefixtures("x64")
name = lambda piece: type(piece).__name__
SLOPES = [
    (penalties.L1(0.5), lambda t: 0.5 + 0 * t),
    (penalties.Ridge(0.5), lambda t: 0.5 * t),
    (penalties.ElasticNet(0.5, 0.2), lambda t: 0.1 + 0.4 * t),
    (penalties.SCAD(0.5), lambda t: np.clip((1.85 - t) / 2.7, 0, 0.5)),
    (penalties.MCP(0.5), lambda t: np.maximum(0.5 - t / 3, 0)),
    (penalties.Hard(0.5), lambda t: 2 * np.maximum(0.5 - t, 0)),
    (penalties.Atan(0.5, 0.1), lambda t: 0.5 * (0.1 + 2 / np.pi) * 0.1 / (0.01 + t**2)),
]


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


def test_fused_prox():
    found = prox(penalties.Fused(1.0), np.array([0.0, 0.2, 5.0, 5.4]), 0.5)
    np.testing.assert_allclose(found, [0.35, 0.35, 4.95, 4.95])


def test_prox_of_a_concave_subclass_with_no_lam():
    class Log(penalties.Penalty):
        def value(self, coef):
            return jnp.log1p(jnp.abs(coef)).sum()

        def majorant(self, coef):
            return penalties.tangent(coef, l1=1 / (1 + jnp.abs(coef)))

    values = np.array([-3.0, 0.3, 0.8, 2.0])
    # Off zero, the size solves t + 0.5 / (1 + t) = abs(v), which is a quadratic.
    sizes = (abs(values) - 1 + np.sqrt(np.maximum((abs(values) + 1) ** 2 - 2, 0))) / 2
    expected = np.sign(values) * np.where(abs(values) > 0.5, sizes, 0)
    np.testing.assert_allclose(prox(Log(), values, 0.5), expected, atol=1e-6)


@pytest.mark.parametrize(
    "build",
    [lambda edges: penalties.Fused(edges=edges), lambda edges: penalties.GroupLasso(1.0, edges[0])],
    ids=["edges", "groups"],
)
def test_a_traced_structure_is_refused_in_words(build):
    with pytest.raises(TypeError, match="must be concrete"):
        jax.jit(build)(np.array([[0, 1]]))
