"""Programs on disk. `jax.export` spares a later process the tracing, and JAX's cache the rest."""

import contextlib
import importlib
import math
import os
import pickle
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxrank._base.warnings import warn

VARIABLE = "JAXRANK_CACHE_DIR"
MOST_BYTES = 2**30
EXPORTED, COMPILED = "*.jaxrank", "jit_*-cache"  # ours and JAX's; no other file is ever deleted


class _State:
    folder: Path | None = None
    has_warned = False


def use_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that a later process neither traces nor compiles them.

    Setting the variable `JAXRANK_CACHE_DIR` does the same. Unless JAX's own compilation cache has a
    folder already, this gives it the same one. Past 1 GB, those used longest ago are deleted.

    Args:
        directory: By default that variable's folder, or else the platform's user cache. It is
            created private.

    Returns:
        The folder.

    Raises:
        PermissionError: If another user can write to it, and so could plant a program there.
    """
    folder = Path(directory or os.environ.get(VARIABLE) or platformdirs.user_cache_dir("jaxrank"))
    folder = folder.expanduser().resolve()
    with _optional():
        folder.mkdir(0o700, parents=True, exist_ok=True)
    if folder.is_dir():
        _require_private(folder)
        _share_with_jax(folder)
    _State.folder = folder
    return folder


def _require_private(folder: Path) -> None:
    status = folder.stat()
    is_posix = hasattr(os, "geteuid")
    if is_posix and (status.st_mode & 0o022 or status.st_uid not in (0, os.geteuid())):
        raise PermissionError(
            f"others can write to {folder}, and programs in it would run as you: choose a "
            "folder of your own, with mode 700"
        )


def _share_with_jax(folder: Path) -> None:
    if jax.config.values["jax_compilation_cache_dir"] not in (None, str(_State.folder)):
        return
    writable = os.access(folder, os.W_OK)  # JAX would warn of each entry that it cannot write
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05 if writable else math.inf)
    compilation_cache.reset_cache()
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
    for file in folder.glob(COMPILED):
        try:
            if file.stat().st_ctime >= checked:
                codec.decompress(file.read_bytes())
        except Exception:  # each library of compression has an error of its own
            file.unlink(missing_ok=True)


def current_folder() -> Path | None:
    if _State.folder is None and os.environ.get(VARIABLE):
        use_cache()
    return _State.folder


def stored(program: Callable[..., Any], arguments: tuple, file: Path) -> Callable[..., Any]:
    """The program as the file holds it, which is written first if it is missing or damaged."""
    leaves, structure = jax.tree.flatten(arguments)
    try:  # an entry that was cut short, or is read too soon, fails its checksum
        content, shape = pickle.loads(zlib.decompress(file.read_bytes()))
    except (OSError, zlib.error):
        shapes = []

        def flat(*leaves: Any) -> list[Any]:
            results, shape = jax.tree.flatten(program(*jax.tree.unflatten(structure, leaves)))
            shapes.append(shape)
            return results

        content, shape = jax.export.export(jax.jit(flat))(*leaves).serialize(), shapes[0]
        with _optional():
            file.write_bytes(zlib.compress(pickle.dumps((content, shape))))
    # Even the first process runs what it stored, so that JAX's cache sees one and the same program.
    exported = jax.export.deserialize(bytearray(content))
    return lambda *given: jax.tree.unflatten(shape, exported.call(*jax.tree.leaves(given)))


def prune(folder: Path) -> None:
    """Delete the programs used longest ago, until the rest are within the limit."""
    with contextlib.suppress(OSError):  # another process may be deleting them too
        files = [(file.stat(), file) for kind in (EXPORTED, COMPILED) for file in folder.glob(kind)]
        excess = sum(status.st_size for status, _ in files) - MOST_BYTES
        for status, file in sorted(files, key=lambda at: max(at[0].st_atime, at[0].st_mtime)):
            if excess > 0:
                file.unlink()
                excess -= status.st_size


@contextlib.contextmanager
def _optional() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not _State.has_warned:
            _State.has_warned = True
            warn(f"the cache of programs failed, which costs only time: {error}", UserWarning)
