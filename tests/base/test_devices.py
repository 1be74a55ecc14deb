"""Where work runs on a machine whose default is an accelerator. Only its name is mocked."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank._base import devices, xla
from jaxrank.losses import LeastSquares
from jaxrank.simulation import Design, _chunks


@pytest.fixture
def gpu_machine(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def platform_for(arguments):
    with devices.on_suitable_device(arguments):
        return devices.platform_of(jax.tree.leaves(arguments))


def test_only_small_work_that_nobody_placed_goes_to_the_cpu(gpu_machine):
    small, large = np.ones((100, 8)), np.ones((2000, 1000), "float32")
    cpu = jax.devices("cpu")[0]
    assert (platform_for(small), platform_for((small, large))) == ("cpu", "gpu")
    assert platform_for(jax.device_put(large, cpu)) == "cpu"
    with jax.default_device(cpu):
        assert platform_for(large) == "cpu"
    with jax.default_device("gpu"):
        assert platform_for(small) == "gpu"


def test_a_small_fit_is_compiled_for_the_cpu(gpu_machine, monkeypatch):
    asked = []
    monkeypatch.setattr(xla, "compiler_options", lambda platform, **_: asked.append(platform))
    assert jaxrank.fit(*make_data(23, 2), LeastSquares()).converged
    assert asked == ["cpu"]


def test_a_studys_chunk_follows_the_memory():
    def size(gigabytes, n):
        device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
        return _chunks.usual_size([Design(n)], SimpleNamespace(size=1, local_devices=[device]))

    assert 20_000 < size(60, 100) < 50_000
    assert size(6, 100) == pytest.approx(size(60, 100) / 10, rel=0.01)
    assert size(1, 10**6) == 2


def test_a_design_draws_in_full_precision():
    text = jax.jit(Design(10).__call__).lower(jax.random.key(0)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
