"""All that we ask of XLA beyond JAX's interface. It is for known releases, and only for speed."""

import contextlib
import functools
import importlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import threadpoolctl
from jax.sharding import AxisType

RELEASE = jax.__version_info__[:2]

_limits_blas = threading.Lock()


def compiler_options(platform: str, cheaply: bool = False) -> dict[str, Any]:
    """The solvers are hundreds of tiny kernels. A user's own `XLA_FLAGS` come first.

    LLVM's first level compiles them in three quarters of the time, and they run no slower. With no
    level they take a third, and run four times slower. JAX 0.10's older code generator halves the
    time again, and its schedule that saves memory sends fewer kernels to another thread at a loss.
    """
    if RELEASE > (0, 12) or platform != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": 0 if cheaply else 1,
        "xla_cpu_parallel_codegen_split_count": min(count_cores(), 32),
    }
    if RELEASE == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in options.items() if name not in flags}


def count_cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def loads_quietly() -> bool:
    """Earlier releases print errors about the processor's features for each program they load."""
    return jax.__version_info__ >= (0, 10, 2)


@functools.cache
def _blas() -> Any:
    importlib.import_module("scipy.linalg")
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """XLA factorises by SciPy's LAPACK, whose threads spin on a small system if cores are busy.

    That makes a path 30 times slower. The limit is the whole process's, so one thread at a time
    sets it and puts it back, and the others leave it alone.
    """
    with contextlib.ExitStack() as stack:
        if _limits_blas.acquire(blocking=False):
            stack.callback(_limits_blas.release)
            stack.enter_context(_blas().limit(limits=1))
        yield


def factorises_batches(lowered: jax.stages.Lowered) -> bool:
    """Such a kernel holds one of XLA's threads while it waits for others, so two may deadlock."""
    return bool(re.search(r'@lapack_.*num_batch_dims = "[1-9]', lowered.as_text()))


def sorts_faster_bucketed(size: int) -> bool:
    """On JAX 0.10, putting values into buckets first makes a tall rank fit 1.7 times as fast."""
    return RELEASE == (0, 10) and size >= 10_000


def one_kernel(function: Callable[..., Any], otherwise: Callable[..., Any]) -> Callable[..., Any]:
    """The function, loops and all, as one kernel on a CPU, by XLA's mark for its own small loops.

    It may hold no sort, scatter, factorisation or product of two matrices. And the compiler may not
    split its arrays over devices, as a kernel cannot talk to another.
    """
    kinds = set(jax.sharding.get_abstract_mesh().axis_types)
    whole = kinds == {AxisType.Manual} if kinds else jax.device_count() == 1
    if not whole or RELEASE > (0, 12):
        return otherwise
    from jax.experimental.xla_metadata import set_xla_metadata  # a later release may move it

    def marked(*arguments: Any) -> Any:
        found = jax.jit(function)(*arguments)
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    return lambda *given: jax.lax.platform_dependent(*given, cpu=marked, default=otherwise)
