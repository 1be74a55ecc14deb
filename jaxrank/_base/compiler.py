"""The compiled programs: one way to make them, and a bound on how many are kept."""

import contextlib
import functools
import gc
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrank._base import cache, progress, xla
from jaxrank._base.devices import with_automatic_axes
from jaxrank._base.fingerprint import fingerprint
from jaxrank._base.pytree import choose, for_any_member, is_traced, when

MOST_PROGRAMS = 32  # of up to 50 MB each
MAP_SHARE = 0.5  # of the memory maps that Linux allows a process; past all of them, it aborts

SMALL = 2**10, 2**17  # rows and entries, up to which code that runs once is left unoptimised

Function = TypeVar("Function")

_brief: set[Any] = set()
_programs: OrderedDict[Hashable, Any] = OrderedDict()
# A call inside a `jit` is only traced. Such calls are kept apart, or they would crowd out programs.
_traces: OrderedDict[Hashable, Any] = OrderedDict()
_room = ContextVar("room", default=0)
_lock = threading.Lock()


def is_outermost(arguments: Any) -> bool:
    """Whether a call with these arguments is outside every JAX transform."""
    return not is_traced(arguments) and not is_traced(_probe())


@jax.jit
def _probe() -> jax.Array:
    """A tracer if, and only if, an outer `jit` or `scan` is being traced."""
    return jax.numpy.zeros(())


def loop(is_open: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` or, outside every transform, Python's, whose steps keep their programs."""
    if not is_outermost(state):
        return jax.lax.while_loop(is_open, step, state)
    while is_open(state):
        state = step(state)
    return state


def repeat(is_open: Callable[[Any], Any], step: Callable[[Any], Any], state: Any, most: int) -> Any:
    """`loop` for at most so many steps, which lets reverse mode pass through it."""
    if is_outermost(state):
        for _ in range(most):
            state = step(state) if is_open(state) else state
        return state

    def step_if_open(_: jax.Array, state: Any) -> Any:
        wanted = is_open(state)
        return when(for_any_member(wanted), lambda at: choose(wanted, step(at), at), state)

    return jax.lax.fori_loop(0, most, step_if_open, state)


def runs_once(function: Function) -> Function:
    """Mark a function that has no long loop, so that on small data it is compiled cheaply."""
    _brief.add(function)
    return function


def call(
    function: Callable[..., Any], *arguments: Any, first_scope: Any = None, **settings: Hashable
) -> Any:
    """`function(*arguments, **settings)`, compiled for these shapes and settings.

    Outside every transform, `scope=first_scope` is tried first. That leaves out code which is
    seldom run, and the whole function is compiled only once a result says that it `_gave_up`.

    JAX keeps a program for as long as its function lives. So each program gets a function of its
    own, and those used longest ago are let go, which leaves the user's caches alone.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
    staged = is_traced(_probe())
    kept, outermost = _traces if staged else _programs, not staged and not is_traced(leaves)
    key = function, structure, outermost, *types, *settings.items()
    with _lock:
        program = kept.pop(key, None)
        if program is not None:
            kept[key] = program
    if program is not None:
        return program(*arguments)
    if outermost and first_scope is not None:
        result = call(function, *arguments, scope=first_scope, **settings)
        if not result._gave_up:
            return result

    folder = cache.current_folder() if outermost else None
    with progress.compiling(cached=folder is not None) if outermost else contextlib.nullcontext():
        program = _jit(function, arguments, settings, outermost, folder)
        result = program(*arguments)
    if folder is not None:
        cache.prune(folder)
    with _lock:
        kept[key] = program
        while len(kept) > max(MOST_PROGRAMS, _room.get()):
            kept.popitem(last=False)
    _release_maps()
    return result


@contextlib.contextmanager
def room_for(count: int) -> Iterator[None]:
    """Keep this many programs, for a loop that would otherwise drop each just before its turn."""
    token = _room.set(count)
    try:
        yield
    finally:
        _room.reset(token)


def _jit(
    function: Callable, arguments: tuple, settings: dict, outermost: bool, folder: Path | None
) -> Any:
    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        return with_automatic_axes(functools.partial(function, **settings))(*arguments)

    if not outermost:  # only the outermost `jit` of a program may carry options
        return jax.jit(program)
    shapes = [np.shape(leaf) or (1,) for leaf in jax.tree.leaves(arguments)]
    small = all(shape[0] <= SMALL[0] and math.prod(shape) <= SMALL[1] for shape in shapes)
    options = xla.compiler_options(cheaply=small and function in _brief)
    # A progress bar is moved by a call to Python, which no file can hold.
    storable = not settings.get("ticks") and jax.process_count() == 1
    if folder and storable and (name := fingerprint(function, arguments, settings)):
        on_disk = cache.stored(program, arguments, folder / f"{name}.jaxrank")
        return jax.jit(_at_first(on_disk, program), compiler_options=options)
    return jax.jit(program, compiler_options=options)


def _at_first(on_disk: Any, program: Any) -> Any:
    """JAX traces again if a setting or a sharding changes, and the stored program then is stale."""
    traces = itertools.count()
    return functools.wraps(program)(lambda *given: (program if next(traces) else on_disk)(*given))


def _release_maps() -> None:
    """Each compiled kernel takes a few memory maps, and a program has hundreds of kernels."""
    with _lock, contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        most = MAP_SHARE * int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > most:
            for key in list(_programs)[: len(_programs) // 2]:
                del _programs[key]
            gc.collect()
