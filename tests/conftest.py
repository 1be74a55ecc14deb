"""Strict JAX settings. Most of the suite's time is compilation, so XLA is told to be quick."""

import gc
import os
import shutil
import tempfile
from importlib.metadata import version

QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if version("jaxlib").startswith("0.10."):
    QUICK += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK)
os.environ.setdefault("MPLBACKEND", "Agg")
# Idle BLAS threads spin, and starve the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Many tests count what is traced, or patch it.
os.environ["JAXRANK_CACHE_DIR"] = "off"
# The workers, and the processes that tests start, inherit one folder of compiled programs.
OWN_CACHE = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.mkdtemp()
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", OWN_CACHE)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_include_full_tracebacks_in_locations", False)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


def pytest_unconfigure():
    if OWN_CACHE:
        shutil.rmtree(OWN_CACHE, ignore_errors=True)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def restore_x64():
    """An example may turn the flag on, which must not reach the tests that follow it."""
    before = jax.config.jax_enable_x64
    yield
    jax.config.update("jax_enable_x64", before)
