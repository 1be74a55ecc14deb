"""What a user who asks for it is told during a wait."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_bars: list[Any] = []  # a compiled program ticks from a thread of its own, which has no context


@contextlib.contextmanager
def verbosity(verbose: bool) -> Iterator[None]:
    token = _said.set(set() if verbose else None)
    try:
        yield
    finally:
        _said.reset(token)


def is_verbose() -> bool:
    return _said.get() is not None


def say(message: str) -> None:
    if (said := _said.get()) is not None and message not in said:
        said.add(message)
        print(f"jaxrank: {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def bar(title: str, total: int) -> Iterator[None]:
    """A bar that each `tick` inside it moves on."""
    if not is_verbose():
        yield
        return
    from tqdm.auto import tqdm  # which is slow to import

    with tqdm(desc=title, total=total, unit="lam") as shown:
        _bars.append(shown)
        try:
            yield
            jax.effects_barrier()
        finally:
            _bars.remove(shown)


def tick(*_: Any) -> None:
    for shown in _bars[-1:]:
        shown.update(shown.n < shown.total)
