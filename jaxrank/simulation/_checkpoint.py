"""A study's progress on disk: one NumPy archive, with no pickle. The docs describe its format."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrank.simulation._results import Results

FORMAT = "jaxrank-study"
VERSION = 1
TOLERANCE = {"float64": 1e-6, "float32": 1e-3}


class CheckpointError(ValueError):
    """A checkpoint is damaged, or belongs to another study. It has been left as it is."""


class Record(NamedTuple):
    """Finished replicates, from the first on."""

    values: np.ndarray
    status: np.ndarray
    signatures: np.ndarray  # a number that depends on the data, then one for each method's fit

    def first(self, count: int) -> "Record":
        return Record(*(part[:count] for part in self))


def _digest(study: dict[str, Any], record: Record) -> str:
    digest = hashlib.sha256(json.dumps(study, sort_keys=True).encode())
    for part in record:
        digest.update(np.ascontiguousarray(part, "<f8").tobytes())
    return digest.hexdigest()


def write(path: Path, study: dict[str, Any], record: Record) -> None:
    """Replace the file in one step, so that a kill leaves either the old one or the new."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "study": study,
        "sha256": _digest(study, record),
    }
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as file:
            np.savez(file, header=json.dumps(header), **record._asdict())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path) -> tuple[dict[str, Any], Record]:
    with path.open("rb") as file:
        try:
            archive = dict(np.load(file, allow_pickle=False))
            header = json.loads(str(archive["header"]))
            known = (header["format"], header["version"]) == (FORMAT, VERSION)
            if known:
                record = Record(*(archive[name] for name in Record._fields))
                intact = header["sha256"] == _digest(header["study"], record)
        # What a broken archive raises depends on where it is broken.
        except Exception as error:
            raise CheckpointError(f"{path} is damaged or is not a study checkpoint") from error
    if not known:
        raise CheckpointError(
            f"{path} has format {header['format']!r} version {header['version']}, and this release "
            f"reads {FORMAT!r} version {VERSION}"
        )
    if not intact:
        raise CheckpointError(f"{path} is damaged: its contents do not match their checksum")
    return header["study"], record


def read_study(path: Path, study: dict[str, Any]) -> Record:
    """The stored replicates, if they have this study's settings."""
    stored, record = read(path)
    for key, value in study.items():
        if stored[key] != value:
            raise CheckpointError(
                f"{path} is from another study: its {key} is {stored[key]}, not {value}"
            )
    return record


def require_same_start(
    path: Path, study: dict[str, Any], stored: Record, fresh: Record, jittered: Iterator[Record]
) -> None:
    """Refuse stored replicates that do not start as the `fresh` ones of this study do.

    Functions cannot be compared across processes and releases, but what they compute can. Sums in
    another order may tip a fit that is poised between two answers. So a number may differ if it
    also changes in `jittered`, which are the same replicates on data that are moved by rounding.
    """
    count, methods = min(len(fresh.status), len(stored.status)), study["methods"]
    names = ["design", *(f"method {name!r}" for name in methods)]
    names += [f"metric {name!r}" for _ in methods for name in study["metrics"]]
    tolerance = TOLERANCE[study["dtype"]]

    def differs(record: Record) -> np.ndarray:
        """Replicates by `names`."""
        theirs, ours = (
            np.column_stack(
                [at.signatures, at.values.reshape(count, len(names) - len(methods) - 1)]
            )
            for at in (record.first(count), fresh.first(count))
        )
        size = np.abs(np.nan_to_num(ours, posinf=0, neginf=0)).sum(axis=0) / max(count, 1)
        return ~np.isclose(theirs, ours, tolerance, tolerance * size, equal_nan=True)

    unexplained = differs(stored)
    fits = unexplained[:, : len(methods) + 1]
    if not fits[:, 0].any() and np.all(2 * fits.sum(axis=0) <= count):
        while unexplained.any() and (record := next(jittered, None)) is not None:
            unexplained &= ~differs(record)
    for place in np.flatnonzero(unexplained.any(axis=0)):
        raise CheckpointError(
            f"{path} is from another study: its {names[place]} gave other numbers"
        )


def load_results(path: str | os.PathLike[str]) -> Results:
    """The replicates that a checkpoint holds, whether or not its study has finished."""
    study, record = read(Path(path))
    return Results(tuple(study["methods"]), tuple(study["metrics"]), record.values, record.status)
