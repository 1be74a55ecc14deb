"""Running a study."""

import os
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrank._base.pytree import abridged
from jaxrank._base.warnings import warn
from jaxrank._compiling.compiler import room_for
from jaxrank._compiling.progress import bar, tick
from jaxrank._compiling.workers import count_threads
from jaxrank._fitting.reporting import warn_if_unconverged
from jaxrank._fitting.results import ConvergenceWarning
from jaxrank._input.options import require_count, require_flag
from jaxrank.simulation._cells import Cell, describe, read_designs
from jaxrank.simulation._checkpoint import resume, write
from jaxrank.simulation._chunks import AXIS, usual_size
from jaxrank.simulation._designs import Sample, as_argument
from jaxrank.simulation._results import Record, collect
from jaxrank.simulation._study import Study

WRITING_SHARE = 0.05  # checkpoints are skipped so that writing takes at most this share of the time

Functions = Mapping[str, Callable[..., Any]] | Sequence[Callable[..., Any]]


def run_study(
    design: Callable[[Array], Sample] | Mapping[Any, Callable[[Array], Sample]],
    methods: Functions,
    metrics: Functions,
    replicates: int,
    *,
    seed: int = 0,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    dtype: Any = "float64",
    progress: bool = True,
) -> Any:
    """Apply every method to every replicate of a design, and measure each fit.

    Replicate `i` is drawn from `fold_in(key(seed), i)`, whatever the chunks and devices. After
    `jax.distributed.initialize`, make the same call in every process; each gets all the results.

    Args:
        design: A `Design`, or any JAX function from a key to a `Sample`. Or several cells, from
            `vary` or as a mapping from names to designs; each gets the draws it would get alone.
        methods: JAX functions from `(X, y)` to a `Fit`, or to any pytree that the metrics read;
            or `external` ones. A mapping names them; in a list, they go by their own names.
        metrics: JAX functions from `(fit, sample)` to a number, named likewise.
        replicates: How many in each cell. A checkpointed study can be extended by raising it.
        seed: From 0 to 2**32 - 1.
        chunk_size: About how many replicates are in memory at once, over all cores and devices. By
            default 100 on a CPU, and what suits the memory of an accelerator.
        checkpoint: A file to save progress in and to resume from. The first process owns it.
        devices: By default all of `jax.devices()`, or the one that `jax.default_device` names.
        dtype: `"float64"` or `"float32"`.
        progress: Whether a long study shows a bar, on a terminal or in a notebook.

    Returns:
        `Results` for one design, and `GridResults` for cells.

    Raises:
        CheckpointError: If the file is damaged or is another study's.

    Examples:
        >>> from jaxrank import methods
        >>> from jaxrank.simulation import Design, metrics, run_study
        >>> rivals = [methods.least_squares]
        >>> results = run_study(Design(60), rivals, [metrics.mse], 20, progress=False)
        >>> results["least_squares", "mse"].shape
        (20,)
    """
    methods = _named(methods, "methods")
    metrics = _named(metrics, "metrics")
    require_count(replicates, "replicates")
    require_flag(progress, "progress")
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise ValueError(
            f"seed must be a whole number from 0 to 2**32 - 1, but is {abridged(seed)}"
        )
    if (dtype := np.dtype(dtype).name) not in ("float32", "float64"):
        raise ValueError(f"dtype must be float32 or float64, not {dtype}")
    designs = {cell: as_argument(each) for cell, each in read_designs(design).items()}
    path = None if checkpoint is None else Path(checkpoint)
    leads = jax.process_index() == 0

    mesh = Mesh(np.array(_usual_devices() if devices is None else devices), (AXIS,))
    chunk_size = usual_size(designs.values(), mesh) if chunk_size is None else chunk_size
    require_count(chunk_size, "chunk_size")
    on_mesh = partial(jax.default_device, mesh.local_devices[0])
    with on_mesh():
        workers = mesh.size * count_threads()
    # With one replicate a device, XLA would drop the loop and round differently.
    size = mesh.size * max(2, -(-min(chunk_size, replicates) // workers))
    study = Study(designs, methods, metrics, int(replicates), int(seed), dtype, int(size), mesh)
    # In a cell, a method may have programs to pad, fit and measure.
    programs = len(designs) * (3 * len(methods) + 2)
    shown = bar("study", len(designs) * replicates, "replicate", progress and leads)
    with shown, on_mesh(), jax.enable_x64(dtype == "float64"), room_for(programs):
        records = resume(path, study)
        _finish(study, records, path if leads else None)

    records = {cell: record.first(replicates) for cell, record in records.items()}
    for (name, _), complaint in study.complaints.items():
        if isinstance(complaint, Warning):
            warnings.warn(complaint, stacklevel=2)
        else:
            warn(f"the method {name!r} failed where it raised {complaint!r}", ConvergenceWarning)
    warn_if_unconverged(np.stack([record.status for record in records.values()]))
    return collect(list(methods), list(metrics), records)


def _usual_devices() -> Sequence[jax.Device]:
    chosen = jax.default_device.value
    return [chosen] if hasattr(chosen, "platform") else jax.devices(chosen)


def _finish(study: Study, records: dict[Cell, Record], path: Path | None) -> None:
    """Run the fits that are missing or failed. Save them as that goes on, and however it ends."""
    unsaved = False
    next_save = 0.0
    done = sum(int(record.first(study.replicates).counts.min()) for record in records.values())
    tick(done, "replicate")
    try:
        for cell, record in records.items():
            wanted = (~record.done | study.failed(record))[: study.replicates]
            for added in study.fill(cell, record, wanted):
                unsaved = True
                if path and (began := time.monotonic()) >= next_save:
                    write(path, study.settings, records)
                    unsaved = False
                    next_save = began + (time.monotonic() - began) / WRITING_SHARE
                tick(added, "replicate")
    except Exception as error:
        if cell:
            error.add_note(f"This was in the cell {describe(cell)}.")
        raise
    finally:
        if path and unsaved:
            write(path, study.settings, records)


def _named(functions: Functions, what: str) -> dict[str, Callable[..., Any]]:
    if callable(functions) or not functions:
        raise TypeError(f"{what} must be a list or a dict of at least one function")
    if isinstance(functions, Mapping):
        named = {str(name): function for name, function in functions.items()}
    else:
        named = {getattr(function, "__name__", "<lambda>"): function for function in functions}
    for name, function in named.items():
        if not callable(function):
            advice = "; wrap an estimator in external(...)" if hasattr(function, "fit") else ""
            shown = function if name == "<lambda>" else name
            raise TypeError(f"{shown!r} among the {what} is not a function{advice}")
    if len(named) < len(functions) or "<lambda>" in named:
        raise ValueError(f"the {what} need distinct names: pass a dict")
    return named
