"""A study's results, and their summaries."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrank._base.tables import text_table
from jaxrank.simulation._cells import NAME, Cell, as_cell, describe, label


class Estimate(NamedTuple):
    """A summary of the replicates, with its Monte Carlo standard error."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Every replicate's metrics. Summaries include unconverged fits, and are NaN if a value is.

    `results[method, metric]` is the vector over replicates, and printing gives the table.

    Attributes:
        methods: The names of the methods.
        metrics: The names of the metrics.
        values: An array of replicates by methods by metrics.
        status: Each fit's `jaxrank.Status`, as an array of replicates by methods.
    """

    methods: tuple[str, ...]
    metrics: tuple[str, ...]
    values: np.ndarray
    status: np.ndarray

    def __getitem__(self, names: tuple[str, str]) -> np.ndarray:
        method, metric = names
        if method not in self.methods or metric not in self.metrics:
            raise KeyError(f"{names} is not a pair from {self.methods} and {self.metrics}")
        return self.values[:, self.methods.index(method), self.metrics.index(metric)]

    def mean(self, method: str, metric: str, *, minus: str | None = None) -> Estimate:
        """The mean over replicates, or that of the difference from another method's value.

        Methods see the same draws, so the standard error of a difference is the paired one.
        """
        values = self[method, metric]
        if minus is not None:
            values = values - self[minus, metric]
        error = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
        return Estimate(float(values.mean()), float(error))

    def median(self, method: str, metric: str, *, relative_to: str | None = None) -> Estimate:
        """The median over replicates, or that of the ratio to another method's value.

        The quantiles at `1/2 +- 1.96 / (2 sqrt(replicates))` bound a distribution-free 95% interval
        for the median. The standard error is the length of that interval over `2 * 1.96`.
        """
        values = self[method, metric]
        if relative_to is not None:
            values = values / self[relative_to, metric]
        half_width = min(0.98 / len(values) ** 0.5, 0.5)
        low, middle, high = np.quantile(values, [0.5 - half_width, 0.5, 0.5 + half_width])
        return Estimate(float(middle), float(high - low) / 3.92 if len(values) > 1 else np.nan)

    def table(self) -> list[dict[str, Any]]:
        """One row for each method and metric, ready for a pandas or polars `DataFrame`."""
        return [
            {
                "method": method,
                "metric": metric,
                "mean": (mean := self.mean(method, metric)).value,
                "mean_se": mean.standard_error,
                "median": (median := self.median(method, metric)).value,
                "median_se": median.standard_error,
                "replicates": len(status),
                "unconverged": int(np.count_nonzero(status)),
            }
            for method, status in zip(self.methods, self.status.T, strict=True)
            for metric in self.metrics
        ]

    def __repr__(self) -> str:
        return _as_text(self.table())


@dataclass(frozen=True, eq=False, repr=False)
class GridResults(Mapping[Any, Results]):
    """Each cell's `Results`, under the key that its design had. Printing gives the table."""

    _cells: dict[Cell, Results]

    @property
    def fields(self) -> tuple[str, ...]:
        """The names of the varied fields, or `("design",)` for designs that have names."""
        return tuple(dict(next(iter(self._cells))))

    def cell(self, **fields: Any) -> Results:
        """One cell's results, by each field's value or label: `cell(n=50, errors=StudentT(3))`."""
        if fields.keys() != set(self.fields):
            raise TypeError(f"a cell needs a value for each of {self.fields}, not {tuple(fields)}")
        return self[tuple((field, label(fields[field])) for field in self.fields)]

    def table(self) -> list[dict[str, Any]]:
        """The rows of every cell's table, with a column for each of `fields` in front."""
        return [dict(cell) | row for cell, own in self._cells.items() for row in own.table()]

    def __getitem__(self, key: Any) -> Results:
        if (cell := as_cell(key)) not in self._cells:
            known = "; ".join(map(describe, self._cells))
            raise KeyError(f"there is no cell {describe(cell)}, only {known}")
        return self._cells[cell]

    def __iter__(self) -> Iterator[Any]:
        return (dict(cell)[NAME] if self.fields == (NAME,) else cell for cell in self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __repr__(self) -> str:
        return _as_text(self.table())


def _as_text(rows: list[dict[str, Any]]) -> str:
    return text_table(list(rows[0]), [list(row.values()) for row in rows])


class Record(NamedTuple):
    """Consecutive replicates of one cell, along the first axis."""

    values: np.ndarray
    status: np.ndarray
    signatures: np.ndarray  # a number that depends on the data, then one for each method's fit
    done: np.ndarray  # which methods have run; the others' numbers mean nothing

    @property
    def counts(self) -> np.ndarray:
        """How many replicates each method has done."""
        return self.done.sum(axis=0)

    @property
    def outcomes(self) -> np.ndarray:
        """Replicates by methods by the fit's signature and the metrics."""
        return np.concatenate([self.signatures[:, 1:, None], self.values], axis=2)

    def first(self, count: int) -> "Record":
        return Record(*(part[:count] for part in self))

    def fill(self, start: int, chunk: "Record", places: list[int] | None = None) -> None:
        """Copy in the fits that a chunk has done. `places` maps its methods to ours."""
        rows, columns = np.nonzero(chunk.done)
        methods = columns if places is None else np.array(places)[columns]
        self.values[start + rows, methods] = chunk.values[rows, columns]
        self.status[start + rows, methods] = chunk.status[rows, columns]
        self.signatures[start + rows, 0] = chunk.signatures[rows, 0]
        self.signatures[start + rows, 1 + methods] = chunk.signatures[rows, 1 + columns]
        self.done[start + rows, methods] = True


def collect(
    methods: list[str], metrics: list[str], records: dict[Cell, Record]
) -> Results | GridResults:
    """Each cell's results, for the methods that have done all of its replicates."""
    cells = {}
    for cell, record in records.items():
        places = np.flatnonzero(record.done.all(axis=0))
        values, status = (part.take(places, axis=1) for part in (record.values, record.status))
        cells[cell] = Results(
            tuple(methods[place] for place in places), tuple(metrics), values, status
        )
    return cells[()] if () in cells else GridResults(cells)
