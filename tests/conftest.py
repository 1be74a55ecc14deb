"""Strict JAX settings. Most of the suite's time is compilation, so that is not optimised."""

import jax
import pytest

jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def release_programs():
    """Each compiled kernel maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()
