"""A study's cells, methods and metrics, and how any chunk of its replicates is computed."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrank._compiling.compiler import call
from jaxrank._compiling.workers import Pace, count_threads, in_parallel
from jaxrank.simulation import _chunks
from jaxrank.simulation._cells import Cell
from jaxrank.simulation._designs import Sample
from jaxrank.simulation._external import External
from jaxrank.simulation._padding import ignores_padding, padded_rows, shape_of
from jaxrank.simulation._results import Record


@dataclass
class Study:
    designs: dict[Cell, Callable[[Array], Sample]]
    methods: dict[str, Callable[..., Any]]
    metrics: dict[str, Callable[..., Any]]
    replicates: int
    seed: int
    dtype: str
    chunk_size: int
    mesh: Mesh
    # The first of each kind of exception or warning from each external method.
    complaints: dict[tuple[str, type], Exception] = field(default_factory=dict)
    paces: dict[tuple[str, Cell], Pace] = field(default_factory=dict)

    @property
    def settings(self) -> dict[str, Any]:
        names = {"methods": list(self.methods), "metrics": list(self.metrics)}
        return {"seed": self.seed, "dtype": self.dtype, **names}

    def blank(self, replicates: int) -> Record:
        fits = replicates, len(self.methods)
        values = np.full((*fits, len(self.metrics)), np.nan)
        signatures = np.full((replicates, 1 + len(self.methods)), np.nan)
        return Record(values, np.zeros(fits, np.int32), signatures, np.zeros(fits, bool))

    def failed(self, record: Record) -> np.ndarray:
        """The external fits that gave no answer, perhaps for a reason that has passed."""
        external = [isinstance(method, External) for method in self.methods.values()]
        return record.done & np.isnan(record.signatures[:, 1:]) & external

    def fill(self, cell: Cell, into: Record, wanted: np.ndarray, jitter: int = 0) -> Iterator[int]:
        """Run the `wanted` fits (replicates by methods), and yield the rows each chunk adds."""
        starts: list[int] = []
        for start in np.flatnonzero(wanted.any(axis=1)).tolist():
            if not starts or start >= starts[-1] + self.chunk_size:
                starts.append(start)
        external = [name for name, method in self.methods.items() if isinstance(method, External)]
        ours = [name for name in self.methods if name not in external]
        threads = count_threads()

        def run(index: int) -> tuple[Record, Sample]:
            record = self.blank(self.chunk_size)
            own = wanted[starts[index] :][: self.chunk_size]
            record.done[: len(own)] = own
            given = self.designs[cell], np.uint32(self.seed), np.int32(starts[index])
            samples, signatures = call(_chunks.draw, *given, size=self.chunk_size, mesh=self.mesh)
            record.signatures[:, 0] = signatures
            if jitter:
                samples = call(_chunks.jitter, samples, np.uint32(jitter), mesh=self.mesh)
            # Each thread begins at another method, so that they are compiled side by side.
            first = -(-(index % threads) * len(ours) // threads)
            for name in ours[first:] + ours[:first]:
                self._enter(record, name, cell, samples)
            return record, samples

        with contextlib.closing(in_parallel(run, range(len(starts)))) as chunks:
            for start, (record, samples) in zip(starts, chunks, strict=True):
                # A user's Python may not be safe in threads, so it runs here, and in order.
                for name in external:
                    self._enter(record, name, cell, samples)
                before = into.counts.min()
                into.fill(start, record)
                yield int(into.counts.min() - before)

    def _enter(self, record: Record, name: str, cell: Cell, samples: Sample) -> None:
        """Run one method on a chunk's wanted replicates, and enter the results in the record.

        Where unwanted replicates cost nothing, it runs a few at a time, so that Ctrl-C is heard.
        """
        place = list(self.methods).index(name)
        left = record.done[:, place].copy()
        is_paced = _chunks.skips_unwanted(self.mesh) and jax.process_count() == 1
        is_paced &= not isinstance(self.methods[name], External)
        pace = self.paces.setdefault((name, cell), Pace(2 * self.mesh.size))
        while left.any():
            began = pace.begin()
            rows = np.flatnonzero(left)
            # A device holds neighbouring rows, so each gets its share of these.
            rows = rows[np.argsort(rows % (self.chunk_size // self.mesh.size), kind="stable")]
            now = np.isin(np.arange(len(left)), rows[: pace.amount]) if is_paced else left.copy()
            found = self._fit(name, cell, samples, now)
            record.status[now, place] = found[:, 0]
            record.signatures[now, 1 + place] = found[:, 1]
            record.values[now, place] = found[:, 2:]
            left &= ~now
            pace.end(began, len(found))

    def _fit(self, name: str, cell: Cell, samples: Sample, wanted: np.ndarray) -> np.ndarray:
        """For each wanted replicate: the status, the fit's signature and the metrics."""
        method = self.methods[name]
        mesh = self.mesh
        rows = len(self.designs) > 1 and ignores_padding(method) and self._padded_rows.get(cell)
        seen = Sample(samples.X, samples.y, sample_weight=samples.sample_weight)
        if isinstance(method, External):
            fits = method.fit_chunk(seen, wanted, mesh, functools.partial(self._complain, name))
        else:
            seen = call(_chunks.pad, seen, rows=rows, mesh=mesh) if rows else seen
            fits = call(_chunks.apply, seen, wanted, method=method, mesh=mesh)
        settings = {"metrics": tuple(self.metrics.values()), "padded": bool(rows), "mesh": mesh}
        # Each result is fetched before the next is begun, so devices never queue two collectives.
        found = np.asarray(call(_chunks.measure, fits, samples, wanted, **settings))[wanted]
        if isinstance(method, External):  # a user's metric might count NaN coefficients as non-zero
            found[np.isnan(found[:, 1]), 2:] = np.nan
        return found

    def _complain(self, name: str, complaint: Exception) -> None:
        self.complaints.setdefault((name, type(complaint)), complaint)

    @functools.cached_property
    def _padded_rows(self) -> dict[Cell, int]:
        shapes = {cell: shape_of(design) for cell, design in self.designs.items()}
        return padded_rows(shapes, self.replicates)
