"""Saving a study's progress, and resuming from it after checking that it is the same study's.

A checkpoint is one NumPy archive, with no pickle. The reference describes its format.
"""

import hashlib
import io
import json
import os
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxrank._base.stored import cells_of_checkpoint_1
from jaxrank.simulation._cells import Cell, describe
from jaxrank.simulation._results import Record, collect
from jaxrank.simulation._study import Study

FORMAT = "jaxrank-study"
VERSION = 2
ARRAYS = "values", "status", "signatures"
# How many stored replicates are fitted again, in all and at least in each cell. With a probability
# of 99%, they detect a change to a twentieth of a study's fits, or to a third of one cell's.
CHECKS = 100
LEAST_IN_CELL = 12
TOLERANCE = {"float64": 1e-6, "float32": 1e-3}
JITTERS = 12  # tries at changing, by rounding alone, a fit that differs from its checkpoint
# What the first process broadcasts in place of the file's length.
ABSENT = -1
UNUSABLE = -2


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another study. It has been left as it is."""


def _digest(study: dict[str, Any], arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(study, sort_keys=True).encode())
    for part in arrays:
        digest.update(np.ascontiguousarray(part, "<f8").tobytes())
    return digest.hexdigest()


def write(path: Path, settings: dict[str, Any], records: dict[Cell, Record]) -> None:
    """Replace the file in one step, so that a kill leaves either the old one or the new."""
    records = {cell: record.first(record.counts.max()) for cell, record in records.items()}
    cells = [
        {"labels": cell, "replicates": record.counts.tolist()} for cell, record in records.items()
    ]
    study = settings | {"cells": cells}
    values, status, signatures, _ = map(np.concatenate, zip(*records.values(), strict=True))
    digest = _digest(study, [values, status, signatures])
    header = json.dumps({"format": FORMAT, "version": VERSION, "study": study, "sha256": digest})
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            np.savez(file, values=values, status=status, signatures=signatures, header=header)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def parse(path: Path, content: bytes) -> tuple[dict[str, Any], dict[Cell, Record]]:
    """The study's settings, and the record of each cell that has begun."""
    try:
        archive = dict(np.load(io.BytesIO(content), allow_pickle=False))
        header = json.loads(str(archive["header"]))
        kind = header["format"]
        version = header["version"]
        if known := kind == FORMAT and version in (1, VERSION):
            study = header["study"]
            arrays = [archive[name] for name in ARRAYS]
            intact = header["sha256"] == _digest(study, arrays)
            intact &= ("cells" in study) == (version == VERSION)
    # What a broken archive raises depends on where it is broken.
    except Exception as error:
        raise CheckpointError(f"{path} is damaged or is not a study checkpoint") from error
    if not known:
        raise CheckpointError(
            f"{path} has format {kind!r} version {version}, and this release reads {FORMAT!r} up "
            f"to version {VERSION}"
        )
    if not intact:
        raise CheckpointError(
            f"{path} is damaged: its contents do not match their checksum, or version {version}"
        )
    cells = cells_of_checkpoint_1(study, len(arrays[0])) if version == 1 else study.pop("cells")
    records = {}
    start = 0
    for cell in cells:
        if count := max(cell["replicates"]):
            values, status, signatures = (part[start : start + count] for part in arrays)
            done = np.arange(count)[:, None] < cell["replicates"]
            records[tuple(map(tuple, cell["labels"]))] = Record(values, status, signatures, done)
        start += count
    return study, records


def load_results(path: str | os.PathLike[str]) -> Any:
    """The replicates that a checkpoint holds, whether or not its study has finished.

    They are `Results` or `GridResults`, as from `run_study`. A cell that has not begun is left out,
    and so is a method that was added to a cell and has not yet caught up with the others.
    """
    settings, records = parse(Path(path), Path(path).read_bytes())
    return collect(settings["methods"], settings["metrics"], records)


def resume(path: Path | None, study: Study) -> dict[Cell, Record]:
    """A record for each cell, holding any stored replicates, with the methods in this order."""
    records = {cell: study.blank(study.replicates) for cell in study.designs}
    if path is None or (content := _read_for_all(path)) is None:
        return records
    settings, stored = parse(path, content)
    if reason := _other_settings(study, settings, list(stored)):
        raise CheckpointError(f"{path} is from another study: {reason}")
    places = [list(study.methods).index(name) for name in settings["methods"]]
    for cell, record in stored.items():
        records[cell] = study.blank(max(study.replicates, count := len(record.done)))
        records[cell].fill(0, record, places)
        if changed := _what_changed(study, cell, records[cell].first(count)):
            where = f" in the cell {describe(cell)}" if cell else ""
            error = CheckpointError(
                f"{path} is from another study: its {changed} gave other numbers{where}"
            )
            for (name, _), complaint in study.complaints.items():
                error.add_note(f"The method {name!r} raised {complaint!r}.")
            raise error
    study.complaints.clear()  # they are about fits that are not kept
    return records


def _read_for_all(path: Path) -> bytes | None:
    """The file as the first process finds it, in every process."""
    content = None
    problem = None
    leads = jax.process_index() == 0
    try:
        if leads and path.exists():
            content = path.read_bytes()
        elif leads and not path.parent.is_dir():
            raise FileNotFoundError(f"the checkpoint's folder {path.parent} does not exist")
    except OSError as error:
        problem = error
    if jax.process_count() > 1:
        with jax.enable_x64(True):
            length = ABSENT if content is None else len(content)
            length = int(multihost_utils.broadcast_one_to_all(UNUSABLE if problem else length))
            if length == UNUSABLE:
                raise problem or CheckpointError(f"the first process could not use {path}")
            if length != ABSENT:
                own = np.frombuffer(content or bytes(length), np.uint8)
                shared = multihost_utils.broadcast_one_to_all(own) if length else own
                content = shared.astype(np.uint8).tobytes()
    if problem:
        raise problem
    return content


def _other_settings(study: Study, settings: dict, cells: list[Cell]) -> str | None:
    """Why these are not the study's settings, if they are not.

    A study may add cells and methods. It may not drop any, as it could not check their results.
    """
    for key in ("seed", "dtype", "metrics"):
        if settings[key] != study.settings[key]:
            return f"its {key} is {settings[key]}, not {study.settings[key]}"
    for name in settings["methods"]:
        if name not in study.methods:
            return f"it has the method {name!r}, which is not among the methods {[*study.methods]}"
    for cell in cells:
        if cell not in study.designs:
            held = f"the cell {describe(cell)}" if cell else "one design with no name"
            return f"it has {held}, which this study lacks"
    return None


def _to_check(study: Study, cell: Cell, stored: Record) -> np.ndarray:
    """A mask of the stored fits to repeat.

    Cells share their random draws, so each cell checks different replicates. Failed fits are left
    out, since they are run again anyway.
    """
    share = max(LEAST_IN_CELL, -(-CHECKS // len(study.designs)))
    usable = stored.done & ~study.failed(stored)
    places = np.cumsum(usable, axis=0) - 1 - share * list(study.designs).index(cell)
    return usable & (places % np.maximum(usable.sum(axis=0), 1) < share)


def _what_changed(study: Study, cell: Cell, stored: Record) -> str | None:
    """The design, method or metric that no longer reproduces the cell's replicates, if any.

    Functions cannot be compared across processes and releases, but their results can. A different
    order of summation may decide between two equally good fits. So a difference is excused if that
    number also changes when the data are perturbed at the level of rounding.
    """

    def refit(record: Record, wanted: np.ndarray, jitter: int = 0) -> Record:
        list(study.fill(cell, record, wanted, jitter))
        return record

    def differs(record: Record) -> np.ndarray:
        return _differ(record.outcomes, fresh.outcomes, study.dtype) & fresh.done[..., None]

    checked = _to_check(study, cell, stored)
    fresh = refit(study.blank(len(checked)), checked)
    rows = checked.any(axis=1)
    if _differ(stored.signatures[rows, 0], fresh.signatures[rows, 0], study.dtype).any():
        return "design"
    refit(fresh, study.failed(fresh))
    unexplained = differs(stored)
    if np.all(2 * unexplained[..., 0].sum(axis=0) <= checked.sum(axis=0)):
        for jitter in range(1, JITTERS + 1):
            moved = refit(study.blank(len(checked)), unexplained.max(axis=2), jitter)
            unexplained &= ~differs(moved) | study.failed(moved)[..., None]
    for outcome, place in np.argwhere(unexplained.any(axis=0).T):
        method = f"method {list(study.methods)[place]!r}"
        return f"metric {list(study.metrics)[outcome - 1]!r} of {method}" if outcome else method
    return None


def _differ(theirs: np.ndarray, ours: np.ndarray, dtype: str) -> np.ndarray:
    """Where two arrays differ by more than rounding, relative to the mean size over replicates."""
    finite = np.isfinite(ours)
    tolerance = TOLERANCE[dtype]
    size = np.abs(ours).sum(axis=0, where=finite) / np.maximum(finite.sum(axis=0), 1)
    return ~np.isclose(theirs, ours, tolerance, tolerance * size, equal_nan=True)
