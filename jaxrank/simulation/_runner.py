"""Running a study."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh
from tqdm.auto import tqdm

from jaxrank._base.compiler import room_for
from jaxrank._base.inputs import require_count, require_flag
from jaxrank._fitting.results import warn_if_unconverged
from jaxrank.simulation import _checkpoint
from jaxrank.simulation._checkpoint import CheckpointError, Record
from jaxrank.simulation._chunks import AXIS, run_chunk
from jaxrank.simulation._designs import Sample
from jaxrank.simulation._errors import as_tree
from jaxrank.simulation._results import Results

JITTERS = 12  # tries at tipping a replicate that differs from its checkpoint
WRITING_SHARE = 0.05  # of the time, at most; a long study then skips some checkpoints

Functions = Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]]


def run_study(
    design: Callable[[Array], Sample],
    methods: Functions,
    metrics: Functions,
    replicates: int,
    *,
    seed: int = 0,
    chunk_size: int = 100,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    dtype: Any = "float64",
    progress: bool = True,
) -> Results:
    """Apply every method to every replicate of a design, and measure each fit.

    Replicate `i` is drawn from `fold_in(key(seed), i)`, whatever the chunks and devices. After
    `jax.distributed.initialize`, make the same call in every process; each gets all the results.

    Args:
        design: A `Design`, or any JAX function from a key to a `Sample`.
        methods: JAX functions from `(X, y)` to a `Fit`, or to any pytree that the metrics read.
            A mapping names them; in a list, they go by their own names.
        metrics: JAX functions from `(fit, sample)` to a number, named likewise.
        replicates: How many. A checkpointed study can be extended by raising it.
        seed: From 0 to 2**32 - 1.
        chunk_size: About how many replicates are in memory at once, over all devices.
        checkpoint: A file to save progress in and to resume from. The first process owns it.
        devices: By default all of `jax.devices()`.
        dtype: `"float64"` or `"float32"`.
        progress: Whether to show a progress bar.

    Raises:
        CheckpointError: If the file is damaged or is another study's.
    """
    methods, metrics = _named(methods, "methods"), _named(metrics, "metrics")
    require_count(replicates, "replicates")
    require_count(chunk_size, "chunk_size")
    require_flag(progress, "progress")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise ValueError(f"seed must be a whole number from 0 to 2**32 - 1, but is {seed!r}")
    if (dtype := np.dtype(dtype).name) not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {dtype}")
    path, leads = None if checkpoint is None else Path(checkpoint), jax.process_index() == 0
    study = {"seed": int(seed), "dtype": dtype, "methods": list(methods), "metrics": list(metrics)}

    mesh = Mesh(np.array(jax.devices() if devices is None else devices), (AXIS,))
    # With one replicate a device, XLA would drop the loop and round differently.
    size = mesh.size * max(2, -(-min(chunk_size, replicates) // mesh.size))
    generator, functions = as_tree(design), (tuple(methods.values()), tuple(metrics.values()))

    def compute(start: int, **jitter: Any) -> Record:
        # Each method has a program, and so have its metrics, the design and the jitter.
        with jax.enable_x64(dtype == "float64"), room_for(2 * len(methods) + 2):
            return run_chunk(
                generator, functions[0], functions[1], seed, start, size, mesh, **jitter
            ).first(replicates - start)

    record = Record(
        np.empty((replicates, len(methods), len(metrics))),
        np.empty((replicates, len(methods)), np.int32),
        np.empty((replicates, len(methods) + 1)),
    )
    with tqdm(total=replicates, unit="replicate", disable=not (progress and leads)) as bar:
        # The first chunk is always computed, as it is what identifies a checkpoint's study.
        chunk, done, saved, next_save = compute(0), 0, 0, 0.0
        if path is not None:
            stored = _resume(path, study, chunk, leads)
            jittered = (compute(0, jitter=jitter) for jitter in range(1, JITTERS + 1))
            _checkpoint.require_same_start(path, study, stored, chunk, jittered)
            saved = len(stored.status)
            chunk = stored.first(replicates) if saved >= len(chunk.status) else chunk
        while True:
            count = len(chunk.status)
            for whole, part in zip(record, chunk, strict=True):
                whole[done : done + count] = part
            done += count
            due = done == replicates or time.monotonic() >= next_save
            if path is not None and leads and done > saved and due:
                began = time.monotonic()
                _checkpoint.write(path, study, record.first(done))
                next_save = began + (time.monotonic() - began) / WRITING_SHARE
            bar.update(count)
            if done == replicates:
                break
            chunk = compute(done)
    warn_if_unconverged(record.status)
    return Results(tuple(methods), tuple(metrics), record.values, record.status)


def _named(functions: Functions, what: str) -> dict[str, Callable[..., Any]]:
    if callable(functions) or not functions:
        raise TypeError(f"{what} must be a list or a dict of at least one function")
    if isinstance(functions, Mapping):
        named = {str(name): function for name, function in functions.items()}
    else:
        named = {getattr(function, "__name__", "<lambda>"): function for function in functions}
    if len(named) < len(functions) or "<lambda>" in named:
        raise ValueError(f"the {what} need distinct names: pass a dict")
    for name, function in named.items():
        if not callable(function):
            raise TypeError(f"{name!r} among the {what} is not a function")
    return named


def _resume(path: Path, study: dict[str, Any], fresh: Record, leads: bool) -> Record:
    """The stored replicates, read by the first process and shared with the others."""
    stored, problem = fresh.first(0), None
    try:
        if leads and path.exists():
            stored = _checkpoint.read_study(path, study)
        elif leads and not path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
    except (CheckpointError, OSError) as error:
        problem = error
    if jax.process_count() > 1:
        with jax.enable_x64(True):
            count = int(multihost_utils.broadcast_one_to_all(-1 if problem else len(stored.status)))
            if count < 0:
                raise problem or CheckpointError(f"the first process could not use {path}")
            if count > 0:
                parts = stored if leads else [np.zeros((count, *part.shape[1:])) for part in fresh]
                stored = Record(
                    *multihost_utils.broadcast_one_to_all([p.astype(float) for p in parts])
                )
    if problem:
        raise problem
    return stored
