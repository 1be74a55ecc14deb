"""A fitted model as a table, with the tests and intervals that share its errors."""

import html
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxrank._base.tables import html_table, printable, text_table
from jaxrank._base.warnings import warn
from jaxrank._input.accepted import MatrixLike
from jaxrank._input.arrays import read_array, require_finite
from jaxrank._input.frames import column_names
from jaxrank._input.options import require_share
from jaxrank._numerics.sparse import refuse_sparse
from jaxrank.estimators._coding import term_sources
from jaxrank.estimators._columns import read_terms
from jaxrank.estimators._contrasts import UNKNOWN, Joint, WaldTest

INTERCEPT = "(intercept)"


class FittedIntervals(NamedTuple):
    """The result of `Summary.fitted_intervals`, with an entry for each row.

    Attributes:
        fitted: The fitted values.
        standard_errors: Their standard errors.
        intervals: The lower and the upper confidence limit, in two columns.
    """

    fitted: np.ndarray
    standard_errors: np.ndarray
    intervals: np.ndarray


@dataclass(frozen=True, repr=False)
class Summary:
    """A table that prints as text in a terminal and as HTML in a notebook.

    Attributes:
        title: The loss, the penalty, lam and the size of the fit.
        rows: A dict for the intercept and for each term, ready for a data frame. With
            `debiased=False` it lists only the terms that were selected or have no penalty.
        notes: The sentences that are printed under the table, on its assumptions and limits.
        factors: A dict for each factor, with the joint test that its levels do not differ.
    """

    title: str
    rows: list[dict[str, Any]]
    notes: list[str]
    factors: tuple[dict[str, Any], ...] = field(default=(), kw_only=True)
    _level: float = field(default=0.95, kw_only=True, compare=False)
    # A stored `Joint`, or the reason why there is none.
    _joint: dict[str, Any] | str = field(
        default="an earlier release stored it", kw_only=True, compare=False
    )
    _model: Any = field(default=None, kw_only=True, compare=False)  # a copy that holds no data

    def __repr__(self) -> str:
        tables = [text_table(*cells) for cells in self._tables()]
        notes = "\n".join(map(printable, self.notes))
        return "\n\n".join([self.title, *tables, notes]).rstrip()

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{html.escape(text)}</p>" for text in (self.title, *self.notes))
        return "".join([title, *(html_table(*cells) for cells in self._tables()), *notes])

    def _tables(self) -> list[tuple[list[str], list[list[Any]]]]:
        tables = filter(None, (self.rows, self.factors))
        return [(list(rows[0]), [list(row.values()) for row in rows]) for rows in tables]

    @property
    def covariance(self) -> np.ndarray:
        """The covariance matrix of the estimates, in the order of `rows`.

        The row and the column of an estimate that has no standard error are NaN.
        """
        return self._law("covariance").row_covariance()

    def wald_test(self, terms: Any) -> WaldTest:
        """Test that several coefficients, or combinations of them, are all zero.

        Args:
            terms: One or more names, of terms or of columns of `X`; a factor's name stands for
                all its levels. Or a matrix with a row for each contrast, and a column for each of
                `rows`. The columns of a data frame are matched to the terms by name.

        Returns:
            A Wald test, as an F statistic. If the terms are named, it leaves out any combination of
            them that has no standard error, such as a level of one row, and `df` counts the rest.
        """
        joint = self._law("joint test")
        names = column_names(terms)
        listed = np.ravel(np.asarray(terms, object)).tolist()
        if names is None and listed and all(isinstance(term, str) for term in listed):
            marks = np.any([self._marks(term, joint.places) for term in listed], axis=0)
            return joint.wald_test(np.eye(len(marks))[marks], str(listed))
        contrasts = np.atleast_2d(np.asarray(read_array(terms, "terms"), float))
        if names is not None:
            contrasts = contrasts @ np.array(
                [self._marks(name, joint.places, whole=False) for name in names]
            )
        if contrasts.shape[1:] != (len(self.rows),) or not contrasts.any():
            raise ValueError(
                f"terms must be names, or contrasts that are not all zero with a column for each "
                f"of the table's {len(self.rows)} rows, but has shape {contrasts.shape}"
            )
        require_finite(contrasts, "terms")
        contrasts = contrasts[contrasts.any(axis=1)]
        if np.isnan(joint.errors(contrasts)[0]).any() or contrasts[:, joint.is_fixed].any():
            raise ValueError(UNKNOWN.format("a contrast"))
        return joint.wald_test(contrasts, "the contrasts")

    def fitted_intervals(self, X: MatrixLike, level: float | None = None) -> FittedIntervals:
        """Fitted values from the table's estimates, with confidence intervals.

        They are not prediction intervals: a new response also has an error of its own.

        Args:
            X: New rows, as for `predict`.
            level: The confidence level. By default, the table's.
        """
        level = self._level if level is None else level
        require_share(level, "level")
        joint = self._law("intervals for fitted values")
        refuse_sparse(X, "fitted_intervals")
        terms = read_terms(self._model, X)
        contrasts = np.column_stack([terms, np.ones(len(terms))])[:, joint.places]
        joint = joint._replace(influence=joint.influence.without_slight_rows())
        errors, dfs = joint.errors(contrasts)
        if np.isnan(errors).any():
            subject = f"the fitted value in row {np.argmax(np.isnan(errors))}"
            warn(UNKNOWN.format(subject), UserWarning)
        fitted = contrasts @ joint.estimates
        half_widths = stats.t.ppf((1 + level) / 2, dfs) * errors
        intervals = np.column_stack([fitted - half_widths, fitted + half_widths])
        return FittedIntervals(fitted, errors, intervals)

    def _law(self, wanted: str) -> Joint:
        if isinstance(self._joint, str):
            raise ValueError(f"this summary has no {wanted}, as {self._joint}")
        return Joint.restored(self._joint)

    def _marks(self, name: str, places: np.ndarray, whole: bool = True) -> np.ndarray:
        """A mask of the table's rows for a term or, if `whole`, for all the terms of a column."""
        model = self._model
        terms = np.append(model.get_feature_names_out(), INTERCEPT)
        marks = terms == name
        if whole and not marks.any():
            sources = term_sources(model.n_features_in_, *model._coding)
            marks = np.append(np.array(model._column_names)[sources] == name, False)
        if not marks.any():
            raise ValueError(f"{name!r} names no term or column: see the table's first column")
        if marks[places].sum() < marks.sum():
            raise ValueError(f"{name!r} is not in this table, which lists what the fit estimated")
        return marks[places]
