"""Linear combinations of a table's rows: their errors, and joint tests of them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

from jaxrank._inference.sandwich import is_unknown
from jaxrank._inference.satterthwaite import Influence
from jaxrank._numerics.elementary import resolution

BLOCK = 2**22  # entries, of the rows that were fitted by the contrasts that are taken at once
UNKNOWN = (
    "the data cannot tell the error of {}: it involves a column that was left out, is constant or "
    "depends on others, or that rests on a single row or group"
)


class WaldTest(NamedTuple):
    """The result of `Summary.wald_test`.

    Attributes:
        statistic: Approximately F-distributed if all that was tested is zero.
        p_value: Its upper tail.
        df: The F distribution's two degrees of freedom.
    """

    statistic: float
    p_value: float
    df: tuple[int, float]


class Joint(NamedTuple):
    """The joint law of a table's estimates, in the coordinates of the sandwich."""

    places: np.ndarray  # of its rows among the terms, with -1 for the intercept
    estimates: np.ndarray
    report: np.ndarray  # from those coordinates to the estimates
    is_fixed: np.ndarray  # whether the fit holds a row's estimate where it is
    covariance: np.ndarray
    unknown: np.ndarray  # as in an `Analysis`
    influence: Influence

    def stored(self) -> dict[str, Any]:
        """With no private class, for a pickle."""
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
        """Independent combinations of these contrasts, that span all whose errors are known."""
        contrasts = contrasts[~np.any(contrasts[:, self.is_fixed], axis=1)]
        rows, sizes = _of_size_one(contrasts @ self.report)
        contrasts = contrasts / sizes[:, None]
        # The second of each pair weighs the coordinates, so that no unit of measurement matters.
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
    """Each row over its largest entry, as a square in the data's units may overflow."""
    sizes = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)
    return rows / sizes[:, None], sizes
