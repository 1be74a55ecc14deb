"""Compiled programs on disk, so that a later process neither traces nor compiles them."""

import contextlib
import functools
import importlib
import math
import os
import pickle
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

from jaxrank._base import xla
from jaxrank._base.warnings import warn
from jaxrank._compiling.fingerprint import fingerprint

VARIABLE = "JAXRANK_CACHE_DIR"
MOST_BYTES = 480 * 10**6
# No file is ever deleted but these.
OURS = "*.jaxrank"
JAXS = "jit_*-cache"


class Program(NamedTuple):
    executable: Any  # from the arguments' leaves to those of the results
    results: Any  # their structure
    runs_alone: bool  # whether it may deadlock beside another of its kind


class _State:
    asked: Path | Literal[False] | None = None  # what `use_cache` last settled
    shared: Path | None = None  # the folder that it gave to JAX
    has_warned = False


def use_cache(directory: str | os.PathLike[str] | bool | None = None) -> Path | None:
    """Choose where compiled programs are kept between processes, or keep none.

    They are kept unasked, in the folder that `JAXRANK_CACHE_DIR` names, or else in the platform's
    user cache. This call also makes that folder JAX's own compilation cache, unless that has one
    already. It then serves your own functions and `jit`s too. Past 480 MB, the programs used
    longest ago are deleted.

    Args:
        directory: Another folder, which is created private. `False` turns the cache off, as does
            `JAXRANK_CACHE_DIR=off` for any call that names no folder.

    Returns:
        The folder, or `None` if the cache is off.

    Raises:
        PermissionError: If another user can write to it, and so could plant a program there.
    """
    folder = _default_folder() if directory in (None, True, "") else directory
    if not isinstance(folder, str | os.PathLike):
        _share_with_jax(None)
        _State.asked = False
        return None
    folder = Path(folder).expanduser().resolve()
    with contextlib.suppress(OSError):  # which the first program to be stored will report
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if folder.is_dir():
        if not _is_private(folder):
            raise PermissionError(
                f"others can write to {folder}, and programs in it would run as you: choose a "
                "folder of your own, with mode 700"
            )
        _share_with_jax(folder)
    _State.asked = folder
    return folder


def _default_folder() -> Path | None:
    named = os.environ.get(VARIABLE) or platformdirs.user_cache_dir("jaxrank")
    return None if named == "off" else Path(os.path.expanduser(named))


def _is_private(path: Path) -> bool:
    status = path.stat()
    is_posix = hasattr(os, "geteuid")
    return not is_posix or (not status.st_mode & 0o022 and status.st_uid in (0, os.geteuid()))


def _share_with_jax(folder: Path | None) -> None:
    current = jax.config.values["jax_compilation_cache_dir"]
    if current not in (None, str(_State.shared)) or not (folder or current):
        return
    _State.shared = folder
    jax.config.update("jax_compilation_cache_dir", folder and str(folder))
    compilation_cache.reset_cache()
    if folder:
        least = 0.05 if os.access(folder, os.W_OK) else math.inf  # or JAX would warn of each entry
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
        with contextlib.suppress(OSError):
            _drop_damaged(folder)


def _drop_damaged(folder: Path) -> None:
    """JAX never replaces an entry that it cannot read. Each is checked once after it changes."""
    for name in ("zlib", "zstandard", "compression.zstd"):  # JAX writes with the last that exists
        with contextlib.suppress(ImportError):
            codec = importlib.import_module(name)
    stamp = folder / "jaxrank-checked"
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    for file in folder.glob(JAXS):
        try:
            if file.stat().st_ctime >= checked:
                codec.decompress(file.read_bytes())
        except Exception:  # each library of compression has an error of its own
            file.unlink(missing_ok=True)


def file_for(function: Any, arguments: tuple, settings: dict[str, Any]) -> Path | None:
    """Where the program is kept, if it may be."""
    folder = _default_folder() if _State.asked is None and xla.loads_quietly() else _State.asked
    if folder and jax.process_count() == 1:
        with _optional():
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder) and (name := fingerprint(function, arguments, settings)):
                return folder / f"{name}.jaxrank"
    return None


def load(file: Path) -> Program | None:
    """`None` if the entry is missing, fails its checksum, or will not load."""
    with contextlib.suppress(Exception):
        if _is_private(file):
            name, stored, platform, ids = pickle.loads(zlib.decompress(file.read_bytes()))
            (content, given, found), *others = stored
            devices = {device.id: device for device in jax.devices(platform)}
            _link_lapack()
            executable = serialize_executable.deserialize_and_load(
                content,
                given,
                found,
                backend=platform,
                execution_devices=[devices[number] for number in ids],
            )
            with contextlib.suppress(OSError):
                file.touch()
            return Program(executable, *others) if name == file.name else None
    return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers one, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2, dtype="float32")).lower(
        lowering_platforms=("cpu",)
    )


def label(file: Path | None) -> str:
    """An end for the name of a program that will be stored, so that JAX's own cache misses it.

    A program from that cache has lost its machine code by the time it is stored.
    """
    return f"_{uuid.uuid4().hex}" if file and os.access(file.parent, os.W_OK) else ""


def store(program: Program, file: Path) -> None:
    """In one step, so that other processes see the whole entry or none."""
    draft = file.with_name(f"{uuid.uuid4().hex}.jaxrank")
    with _optional():
        devices = program.executable.runtime_executable().local_devices()
        content = serialize_executable.serialize(program.executable)
        ids = [device.id for device in devices]
        entry = file.name, (content, *program[1:]), devices[0].platform, ids
        draft.touch(0o600)
        draft.write_bytes(zlib.compress(pickle.dumps(entry), 1))
        draft.replace(file)
    prune(file.parent)


def prune(folder: Path) -> None:
    """Delete the programs used longest ago, until the rest are within the limit."""
    with contextlib.suppress(OSError):  # another process may be deleting them too
        files = [(file.stat(), file) for kind in (OURS, JAXS) for file in folder.glob(kind)]
        excess = sum(status.st_size for status, _ in files) - MOST_BYTES
        for status, file in sorted(files, key=lambda pair: max(pair[0].st_atime, pair[0].st_mtime)):
            if excess > 0:
                file.unlink()
                excess -= status.st_size


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    """A failure is reported once, and only to someone who asked for the cache."""
    try:
        yield
    except Exception as error:
        if _State.asked and not _State.has_warned:
            _State.has_warned = True
            warn(f"the cache of programs failed, which costs only time: {error}", UserWarning)
