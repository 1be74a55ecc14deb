"""A study's results, and their summaries."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxrank._base.tables import text_table


class Estimate(NamedTuple):
    """A summary of the replicates, with its Monte Carlo standard error."""

    value: float
    standard_error: float


@dataclass(frozen=True, eq=False, repr=False)
class Results:
    """Every replicate's metrics. Summaries include unconverged fits, and are NaN if a value is.

    `results[method, metric]` is the vector over replicates, and printing gives the table.

    Attributes:
        methods: Their names.
        metrics: Their names.
        values: Replicates by methods by metrics.
        status: Replicates by methods, as in `jaxrank.Status`.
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

    def mean(self, method: str, metric: str) -> Estimate:
        """The mean over replicates."""
        values = self[method, metric]
        error = values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
        return Estimate(float(values.mean()), float(error))

    def median(self, method: str, metric: str, *, relative_to: str | None = None) -> Estimate:
        """The median over replicates, or that of the ratio to another method's value.

        The standard error comes from the order statistics that bound a 95% interval.
        """
        values = self[method, metric]
        if relative_to is not None:
            values = values / self[relative_to, metric]
        half_width = min(0.98 / len(values) ** 0.5, 0.5)
        low, middle, high = np.quantile(values, [0.5 - half_width, 0.5, 0.5 + half_width])
        return Estimate(float(middle), float(high - low) / 3.92 if len(values) > 1 else np.nan)

    def table(self) -> list[dict[str, Any]]:
        """One row for each method and metric, ready for a pandas or polars `DataFrame`."""
        columns = "mean", "mean_se", "median", "median_se"
        return [
            {
                "method": method,
                "metric": metric,
                **dict(
                    zip(
                        columns,
                        self.mean(method, metric) + self.median(method, metric),
                        strict=True,
                    )
                ),
                "replicates": len(status),
                "unconverged": int(np.count_nonzero(status)),
            }
            for method, status in zip(self.methods, self.status.T, strict=True)
            for metric in self.metrics
        ]

    def __repr__(self) -> str:
        rows = self.table()
        return text_table(list(rows[0]), [list(row.values()) for row in rows])
