"""The compiled programs: one way to make them, and a bound on how many are kept."""

import contextlib
import dataclasses
import functools
import gc
import itertools
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxrank._base import xla
from jaxrank._base.context import holding
from jaxrank._base.devices import placement, platform_of, with_automatic_axes
from jaxrank._base.pytree import Flag, any_in_batch, choose, is_traced, when
from jaxrank._compiling import cache, progress
from jaxrank._compiling.cache import Program

MOST_PROGRAMS = 32  # of up to 50 MB each
MAP_SHARE = 0.5  # of the memory maps that Linux allows a process; past all of them, it aborts

SMALL = 2**10, 2**17  # rows and entries, up to which code that runs once is left unoptimised

Function = TypeVar("Function")
Result = TypeVar("Result")
State = TypeVar("State")

FORKED = (
    "this process was forked after a fit, and JAX's threads do not survive that: start workers "
    'with multiprocessing.get_context("spawn"), or use joblib'
)


@dataclasses.dataclass
class _Slot:
    """A program, which one thread builds while any others wait."""

    program: Any = None
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)


_brief: set[object] = set()
_programs: OrderedDict[Hashable, _Slot] = OrderedDict()
# A call inside a `jit` is only traced. Such calls are kept apart, or they would crowd out programs.
_traces: OrderedDict[Hashable, _Slot] = OrderedDict()
_room = ContextVar("room", default=0)
_lock = threading.Lock()
_alone = threading.Lock()
_first_process = functools.cache(os.getpid)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Settings:
    number: int = dataclasses.field(default_factory=itertools.count().__next__)


@jax.jit
def _probe() -> tuple[jax.Array, _Settings]:
    """JAX traces this anew, and so numbers it anew, for any settings that a program depends on."""
    return jax.numpy.zeros(()), _Settings()


def _context() -> Hashable | None:
    """JAX's settings and default device, or `None` while an outer `jit` or `scan` is traced."""
    if _first_process() != os.getpid():
        raise RuntimeError(FORKED)
    zero, settings = _probe()
    return None if is_traced(zero) else (settings, zero.sharding)


def is_outermost(arguments: object) -> bool:
    """Whether a call with these arguments is outside every JAX transform."""
    return not is_traced(arguments) and _context() is not None


def loop(is_open: Callable[[State], Flag], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop` or, outside every transform, Python's, whose steps keep their programs."""
    if not is_outermost(state):
        return jax.lax.while_loop(is_open, step, state)
    while is_open(state):
        state = step(state)
    return state


def repeat(
    is_open: Callable[[State], Flag], step: Callable[[State], State], state: State, most: int
) -> State:
    """`loop` for at most so many steps, which lets reverse mode pass through it."""
    if is_outermost(state):
        for _ in range(most):
            state = step(state) if is_open(state) else state
        return state

    def step_if_open(_: jax.Array, state: State) -> State:
        wanted = is_open(state)
        return when(any_in_batch(wanted), lambda old: choose(wanted, step(old), old), state)

    return jax.lax.fori_loop(0, most, step_if_open, state)


def runs_once(function: Function) -> Function:
    """Mark a function that has no long loop, so that on small data it is compiled cheaply."""
    _brief.add(function)
    return function


def call(function: Callable[..., Result], *arguments: Any, **settings: Any) -> Result:
    """`function(*arguments, **settings)`, compiled for these shapes and settings.

    JAX keeps a program for as long as its function lives. So each program gets a function of its
    own, and those used longest ago are let go, which leaves the user's caches alone.
    """
    leaves, structure = jax.tree.flatten(arguments)
    context = _context()
    if context is None or is_traced(leaves):
        settings.pop("first_scope", None)
        key: Hashable = function, structure, *map(np.shape, leaves), *settings.items()
        shelf = _traces if context is None else _programs
        return _kept(shelf, key, lambda: jax.jit(_with_settings(function, settings)))(*arguments)
    if "first_scope" in settings:
        return with_fallback(functools.partial(call, function), function, *arguments, **settings)
    key = _key(function, leaves, structure, context, settings)
    program = _kept(_programs, key, functools.partial(_build, function, arguments, settings))
    with _alone if program.runs_alone else contextlib.nullcontext():
        # Unlike reading a result, waiting for it can be interrupted.
        found = jax.block_until_ready(program.executable(*leaves))
    return jax.tree.unflatten(program.results, found)


def with_fallback(
    attempt: Callable[..., Any],
    compiled: Callable[..., Any],
    *arguments: Any,
    first_scope: Hashable,
    **settings: Any,
) -> Any:
    """`attempt(scope=first_scope)` and then, if its result `_gave_up`, the same with no `scope`.

    The first leaves out code that is seldom run, and so compiles sooner. It is skipped if it is
    `None`, or if the function that the attempt has `compiled` is already there in whole.
    """
    if first_scope is not None and not _is_compiled(compiled, *arguments, **settings):
        result = attempt(*arguments, scope=first_scope, **settings)
        if not result._gave_up:
            return result
    return attempt(*arguments, **settings)


def _is_compiled(function: Callable[..., Any], *arguments: Any, **settings: Hashable) -> bool:
    slot = _programs.get(_key(function, *jax.tree.flatten(arguments), _context(), settings))
    return slot is not None and slot.program is not None


def _key(function: Any, leaves: list[Any], structure: Any, context: Any, settings: Any) -> Any:
    return function, structure, context, *map(_type_of, leaves), *settings.items()


def _type_of(leaf: object) -> object:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    if isinstance(leaf, jax.Array):
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), placement(leaf)
    return type(leaf)


def _kept(shelf: OrderedDict[Hashable, _Slot], key: Hashable, build: Callable[[], Any]) -> Any:
    with _lock:
        slot = shelf.setdefault(key, _Slot())
        shelf.move_to_end(key)
        while len(shelf) > max(MOST_PROGRAMS, _room.get()):
            shelf.popitem(last=False)
    with slot.lock:
        if slot.program is None:
            _release_maps()
            slot.program = build()
    return slot.program


def room_for(count: int) -> contextlib.AbstractContextManager[None]:
    """Keep this many programs, for a loop that would otherwise drop each just before its turn."""
    return holding(_room, count)


def _with_settings(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    @functools.wraps(function)
    def program(*arguments: Any) -> Any:
        return with_automatic_axes(functools.partial(function, **settings))(*arguments)

    return program


def _build(function: Callable[..., Any], arguments: tuple, settings: dict[str, Any]) -> Program:
    file = cache.file_for(function, arguments, settings)
    if file and (program := cache.load(file)):
        return program
    name = getattr(function, "__name__", "program") + cache.label(file)
    with progress.compiling():
        program = _compile(function, arguments, settings, name)
    if file:
        cache.store(program, file)
    return program


def _compile(
    function: Callable[..., Any], arguments: tuple, settings: dict[str, Any], name: str
) -> Program:
    """The executable takes and gives leaves alone, so that JAX can store it."""
    leaves, structure = jax.tree.flatten(arguments)
    structures = []

    def flat(*leaves: Any) -> list[Any]:
        found = _with_settings(function, settings)(*jax.tree.unflatten(structure, leaves))
        structures.append(jax.tree.structure(found))
        return jax.tree.leaves(found)

    flat.__name__ = name
    shapes = [np.shape(leaf) or (1,) for leaf in leaves]
    small = all(shape[0] <= SMALL[0] and math.prod(shape) <= SMALL[1] for shape in shapes)
    options = xla.compiler_options(platform_of(leaves), cheaply=small and function in _brief)
    lowered = jax.jit(flat).lower(*leaves)
    return Program(lowered.compile(options), structures[0], xla.factorises_batches(lowered))


def _release_maps() -> None:
    """Each compiled kernel takes a few memory maps, and a program has hundreds of kernels."""
    with _lock, contextlib.suppress(OSError):  # other systems have neither the files nor the limit
        most = MAP_SHARE * int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > most:
            for key in list(_programs)[: len(_programs) // 2]:
                del _programs[key]
            gc.collect()
