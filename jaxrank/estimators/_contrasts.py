"""Linear combinations of a table's rows: their errors, and joint tests of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from jaxrank._inference.sandwich import is_unknown
from jaxrank._inference.satterthwaite import Influence
from jaxrank._numerics.elementary import resolution

BLOCK = 2**22  # the most entries, fitted rows times contrasts, that are held at once
UNKNOWN = (
    "the data cannot tell the error of {}: it involves a column that was left out, is constant or "
    "depends on others, or that rests on a single row or group"
)


class WaldTest(NamedTuple):
    """The result of `Summary.wald_test`.

    Attributes:
        statistic: Approximately F-distributed if all that was tested is zero.
        p_value: The probability of a larger statistic under that distribution.
        df: The F distribution's two degrees of freedom.
    """

    statistic: float
    p_value: float
    df: tuple[int, float]


class Joint(NamedTuple):
    """The joint law of a table's estimates, in the coordinates of the sandwich.

    A pickled `Summary` holds these fields by name.
    """

    places: np.ndarray  # of the table's rows among the terms, with -1 for the intercept
    estimates: np.ndarray
    report: np.ndarray  # the matrix from those coordinates to the estimates
    is_fixed: np.ndarray  # whether a row's estimate is held at zero or at a bound
    covariance: np.ndarray
    unknown: np.ndarray  # as in an `Analysis`
    influence: Influence

    def stored(self) -> dict[str, Any]:
        """As plain dicts, so that a pickle names no private class."""
        return self._asdict() | {"influence": self.influence._asdict()}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Joint":
        return cls(**stored)._replace(influence=Influence(**stored["influence"]))

    def errors(self, contrasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each combination of the rows, its standard error and degrees of freedom."""
        rows, sizes = _of_size_one(contrasts @ self.report)
        errors = sizes * np.sqrt(np.abs(np.sum(rows @ self.covariance * rows, axis=1)))
        is_lost = is_unknown(np.sum(rows @ self.unknown * rows, axis=-1)).any(axis=0)
        is_lost |= ~np.any(contrasts[:, ~self.is_fixed], axis=1)
        blocks = np.array_split(rows, 1 + len(rows) * len(self.influence.loadings) // BLOCK)
        dfs = np.concatenate([self.influence.t_df(block) for block in blocks])
        return np.where(is_lost, np.nan, errors), dfs

    def row_errors(self) -> tuple[np.ndarray, np.ndarray]:
        return self.errors(np.eye(len(self.places)))

    def is_dependent(self) -> np.ndarray:
        """Which rows have an estimate that linearly dependent columns leave arbitrary."""
        rows, _ = _of_size_one(self.report)
        return is_unknown(np.sum(rows @ self.unknown[:1] * rows, axis=-1))[0]

    def row_covariance(self) -> np.ndarray:
        is_lost = np.isnan(self.row_errors()[0])
        found = self.report @ self.covariance @ self.report.T
        return np.where(is_lost[:, None] | is_lost[None, :], np.nan, (found + found.T) / 2)

    def testable(self, contrasts: np.ndarray) -> np.ndarray:
        """A basis for those combinations of the contrasts whose errors the data can tell.

        For each cause in `unknown`, the contrasts are whitened under the whole covariance, so that
        no unit of measurement matters. The null space of the lost part is then kept.
        """
        contrasts = contrasts[~np.any(contrasts[:, self.is_fixed], axis=1)]
        rows, sizes = _of_size_one(contrasts @ self.report)
        contrasts = contrasts / sizes[:, None]
        for lost, whole in self.unknown[self.unknown[:, 1].any(axis=(1, 2))]:
            spans, axes = np.linalg.eigh(rows @ whole @ rows.T)
            is_real = spans > resolution(spans) ** 1.5 * spans.max(initial=0)
            axes = axes[:, is_real] / np.sqrt(spans[is_real])
            shares, turns = np.linalg.eigh(axes.T @ rows @ lost @ rows.T @ axes)
            kept = (axes @ turns[:, shares < resolution(shares)]).T
            rows = kept @ rows
            contrasts = kept @ contrasts
        return contrasts

    def wald_test(self, contrasts: np.ndarray, subject: str) -> WaldTest:
        """The Wald statistic over its number of contrasts, scaled as `satterthwaite.py` derives."""
        contrasts = self.testable(contrasts)
        if not (count := len(contrasts)):
            raise ValueError(UNKNOWN.format(subject))
        if self.influence.groups is not None and count > self.influence.customary:
            raise ValueError(
                f"a joint test of {subject} has {count} degrees of freedom, and so needs more than "
                f"the {self.influence.customary + 1:.0f} groups"
            )
        rows = contrasts @ self.report
        estimates = contrasts @ self.estimates
        df, factor = self.influence.f_df(rows)
        distance = estimates @ linalg.pinvh(rows @ self.covariance @ rows.T) @ estimates
        statistic = float(factor * distance / count)
        return WaldTest(statistic, float(stats.f.sf(statistic, count, df)), (count, df))


def _of_size_one(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row over its largest entry, and those entries: squares in raw units may overflow."""
    sizes = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return rows / sizes[:, None], sizes
