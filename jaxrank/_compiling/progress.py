"""What a user is told during a wait."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from jaxrank._base.context import holding

PATIENCE = 2.0  # seconds

_told = threading.Event()
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


def verbosity(verbose: bool) -> contextlib.AbstractContextManager[None]:
    return holding(_said, set() if verbose else None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say so if asked to; and unasked, once, to someone who has watched it for some seconds."""

    def tell(again: bool = False) -> None:
        if _told.is_set() and not again:
            return
        message = "compiling for data of this size, which takes a few seconds the first time"
        print(f"jaxrank: {message}", file=sys.stderr, flush=True)
        _told.set()

    if (said := _said.get()) is not None and "compiling" not in said:
        said.add("compiling")
        tell(again=True)
    timer = threading.Timer(PATIENCE, tell)
    if _is_watched():
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


class _Bar:
    """It is drawn once it is due. Any thread may move it."""

    def __init__(self, due: float, options: dict[str, Any]) -> None:
        self.due = due
        self.options = options
        self.done = 0
        self.drawn: Any = None
        self.lock = threading.Lock()

    def move(self, count: int) -> None:
        total = self.options["total"] or sys.maxsize
        with self.lock:
            self.done = min(self.done + count, total)
            if self.drawn is not None:
                self.drawn.update(self.done - self.drawn.n)
            elif self.done < total and time.monotonic() >= self.due:
                from tqdm import tqdm  # which is slow to import

                self.drawn = tqdm(initial=self.done, **self.options)


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


@contextlib.contextmanager
def bar(title: str, total: int | None, unit: str, wanted: bool = True) -> Iterator[None]:
    """A bar that each `tick` of this unit moves on. One inside another is not drawn."""
    if _bar.get() is not None:
        yield
        return
    verbose = _said.get() is not None
    wait = 0 if verbose else PATIENCE if wanted and _is_watched() else float("inf")
    options = {"desc": title, "total": total, "unit": unit, "leave": verbose}
    own = _Bar(time.monotonic() + wait, options)
    try:
        with holding(_bar, own):
            own.move(0)
            yield
    finally:
        if own.drawn is not None:
            own.drawn.close()


def tick(count: int, unit: str) -> None:
    if (current := _bar.get()) is not None and current.options["unit"] == unit:
        current.move(count)
