"""The estimator's standard errors, in the data's units. They wait until they are first read."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxrank._base.data import Data
from jaxrank._fitting.identification import list_columns
from jaxrank._fitting.results import Fit
from jaxrank._inference.debias import DEPENDENT, LONE, find_steps, obstacle
from jaxrank._inference.sandwich import Analysis, analyse, is_unknown
from jaxrank._selection.search import search
from jaxrank.penalties import SCAD

INTERCEPT = "columns {} stand in for the intercept, which is not debiased: use fit_intercept=True"
RESTARTED = "the fit uses too many columns to be corrected, so the estimates start from SCAD's"


class Correction(NamedTuple):
    """What debiasing gives for each term."""

    steps: np.ndarray  # from the fit's slopes to the debiased ones
    errors: np.ndarray
    df: float
    is_tall: bool  # whether it needs no sparsity
    caveats: list[str]


class Pending(NamedTuple):
    fit: Fit
    data: Data
    groups: np.ndarray | None
    cov_type: str
    report: Any  # from the fit's slopes and intercept to those that the user sees
    names: list[str]  # of the fit's columns

    def compute(self) -> dict[str, Any]:
        given = self.fit, self.data.X, self.data.y
        plain, robust = jax.device_get([analyse(*given), analyse(*given, "robust", self.groups)])
        chosen = plain if self.cov_type == "iid" and self.groups is None else robust
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = (self._errors(robust) / self._errors(plain))[:-1]
        return {
            "errors": self._errors(chosen),
            "ratios": ratios,
            "residual_df": float(chosen.df),
            "undefined": chosen.reason(self.names),
            "caveats": chosen.caveats(self.names),
            "listed": self._touched(chosen.listed)[:-1],
            "debiasable": not obstacle(self.fit),
        }

    def debias(self, terms: list[str]) -> Correction:
        """A term is a combination of the fit's slopes, and steps along that of their directions."""
        columns = np.arange(len(self.names))
        start = self._sparse_start()
        found = find_steps(start, self.data.X, self.data.y, columns, self.cov_type, self.groups)
        found = jax.device_get(found)
        rates = jax.device_get(found.moments(found.directions).curvature)
        rates = rates * found.expansion.scales[columns]
        report, lost = self.report[:-1, columns], ~(rates > 0)
        size = np.maximum(abs(report).max(axis=1).toarray().ravel(), np.finfo(float).tiny)
        report = sparse.diags_array(1 / size) @ report  # as a square in these units may overflow
        intercepts = self.report[:-1, [-1]].toarray().ravel() != 0
        dependent = ~intercepts & (abs(report) @ lost > 0)
        known = ~intercepts & ~dependent

        directions = report @ (found.directions / np.where(lost, np.inf, rates)[:, None])
        moments = jax.device_get(found.moments(directions[~intercepts]))
        steps, errors = np.full((2, len(terms)), np.nan)
        steps[~intercepts] = moments.gradient
        errors[~intercepts] = np.where(moments.lone, np.nan, np.sqrt(moments.variance))
        marks = {INTERCEPT: intercepts, DEPENDENT: dependent, LONE: known & np.isnan(errors)}
        caveats = [text.format(list_columns(at, terms)) for text, at in marks.items() if at.any()]
        steps += report @ np.asarray(start.coef - self.fit.coef)[columns]
        steps, errors = np.where(known, size * np.stack([steps, errors]), np.nan)
        df, is_tall = float(found.expansion.df), bool(found.expansion.is_tall)
        caveats += [RESTARTED] * (start is not self.fit)
        return Correction(steps, errors, df, is_tall, caveats)

    def _sparse_start(self) -> Fit:
        """The fit or, if a penalty left it dense for so few rows as a ridge does, that of SCAD."""
        dense = 2 * np.count_nonzero(self.fit.coef) > self.data.counts.sum()
        if not dense or not np.any(self.fit.lam) or obstacle(self.fit):
            return self.fit
        recipe = self.fit._recipe._replace(loss=self.fit.loss, penalty=SCAD())
        return jax.device_get(search(self.data, recipe, "auto", 0).fit)

    def _touched(self, columns: np.ndarray) -> np.ndarray:
        return abs(self.report) @ np.append(columns, self.fit._recipe.fit_intercept) > 0

    def _errors(self, analysis: Analysis) -> np.ndarray:
        """Of the slopes and then the intercept."""
        rows = self.report[:, np.append(analysis.columns, -1)].toarray()
        size = np.abs(rows).max(axis=1, initial=np.finfo(float).tiny)  # whose square may overflow
        rows /= size[:, None]
        errors = size * np.sqrt(np.abs(np.sum(rows @ analysis.covariance * rows, axis=1)))
        unknown = is_unknown(np.sum(rows @ analysis.unknown * rows, axis=-1)).any(axis=0)
        used = ~np.isnan(analysis.errors) | analysis.lone | analysis.censored
        has_intercept = analysis.has_intercept | (not self.fit._recipe.fit_intercept)
        known = self._touched(used) & ~unknown & ((rows[:, -1] == 0) | has_intercept)
        return np.where(known, errors, np.nan)
