"""Long work as a host loop over short, compiled chunks: on every core, and open to Ctrl-C."""

import contextlib
import contextvars
import itertools
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrank._base.devices import on_suitable_device, platform_of
from jaxrank._base.xla import count_cores, one_blas_thread
from jaxrank._batching.schedule import ALWAYS_LOCKSTEP
from jaxrank._compiling.compiler import is_outermost

CHUNK_SECONDS = 0.25
MOST_GROWTH = 16

Item = TypeVar("Item")
Result = TypeVar("Result")

# What a `with` can set for one thread alone, such as `jax.enable_x64` or `jax.default_device`.
_SETTINGS: list[Any] = [
    item for item in vars(jax).values() if isinstance(item, type(jax.debug_nans))
]
_cancelled = contextvars.ContextVar[threading.Event | None]("cancelled", default=None)


def count_threads() -> int:
    """One for each core that the process may use, unless it is a worker or uses other devices.

    Programs that span devices wait for each other, and could deadlock if threads reordered them.
    """
    has_one_cpu = platform_of() == "cpu" and jax.device_count("cpu") == 1
    if _cancelled.get() or not has_one_cpu or not jax.sharding.get_abstract_mesh().empty:
        return 1
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(count_cores(), int(limit) or 1) if limit.isdecimal() else count_cores()


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result, None, None]:
    """`map`, on threads that have the caller's settings. Closing it ends the work."""
    threads = count_threads()
    with one_blas_thread():
        yield from map(function, items) if threads == 1 else _in_pool(function, items, threads)


def _in_pool(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    settings = [(setting, setting.value) for setting in (*_SETTINGS, ALWAYS_LOCKSTEP)]
    cancelled = threading.Event()

    def work(item: Item) -> Result:
        _cancelled.set(cancelled)
        with contextlib.ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(item)

    pool = ThreadPoolExecutor(threads, "jaxrank")
    futures = (pool.submit(contextvars.copy_context().run, work, item) for item in items)
    try:
        ahead = deque(itertools.islice(futures, 2 * threads))
        while ahead:
            yield ahead.popleft().result()
            ahead.extend(itertools.islice(futures, 1))
    finally:
        cancelled.set()
        pool.shutdown(cancel_futures=True)


def map_chunks(function: Callable[[Any], Result], chunks: Any, others: Any) -> Result:
    """`in_parallel` over a leading axis, or `lax.map` if the `others` it reads are traced."""
    if not is_outermost((chunks, others)):
        return jax.lax.map(function, chunks)
    leaves, structure = jax.tree.flatten(jax.device_get(chunks))
    each = (jax.tree.unflatten(structure, parts) for parts in zip(*leaves, strict=True))
    with on_suitable_device(others):
        return jax.tree.map(_stack, *in_parallel(function, each))


def _stack(*parts: Any) -> Any:
    """On the host, as JAX would compile anew for each count."""
    stacked = np.stack(parts)
    return jax.device_put(stacked) if isinstance(parts[0], jax.Array) else stacked


class Pace:
    """How much of a sequential job to do in one chunk. It must not change the job's results."""

    def __init__(self, first: int) -> None:
        self.amount = max(first, 1)

    def begin(self) -> float:
        """The time, unless this is a worker whose caller has given up."""
        if (cancelled := _cancelled.get()) and cancelled.is_set():
            raise CancelledError
        return time.perf_counter()

    def end(self, began: float, done: int) -> None:
        apt = done * CHUNK_SECONDS / (time.perf_counter() - began)
        self.amount = int(max(min(apt, MOST_GROWTH * self.amount, 2**30), 1))
