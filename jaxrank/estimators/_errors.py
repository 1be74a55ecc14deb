"""The estimator's standard errors, in the data's units. They are computed when first read."""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxrank._base.pytree import AnyArray
from jaxrank._fitting.reporting import list_columns
from jaxrank._fitting.results import Fit
from jaxrank._inference.debias import DEPENDENT, LONE, Refusal, find_steps, obstacle
from jaxrank._inference.observations import Observations
from jaxrank._inference.sandwich import Analysis, analyse
from jaxrank._inference.starts import is_tall, unpenalised
from jaxrank._numerics.data import Data
from jaxrank._numerics.sparse import stays_sparse
from jaxrank._selection.search import search
from jaxrank.estimators._contrasts import Joint
from jaxrank.estimators._details import Inference
from jaxrank.penalties import SCAD

INTERCEPT = "columns {} stand in for the intercept, which is not debiased: use fit_intercept=True"
RESTARTED = "the fit uses too many columns to be corrected, so the estimates start from SCAD's"
CONSTANT = "columns {} are constant, so they have no estimate"
SPARSE = "X is too large to be made dense; pass X.toarray(), or fewer columns"


class Table(NamedTuple):
    """The numbers of a summary."""

    places: np.ndarray  # of its rows among the terms, with -1 for the intercept
    estimates: np.ndarray
    errors: np.ndarray
    dfs: np.ndarray
    customary_df: float
    caveats: list[str]
    joint: Joint | None = None


class Training(NamedTuple):
    """A fit and its data, in the units in which it was made."""

    fit: Fit
    data: Data
    groups: np.ndarray | None
    cov_type: str
    report: sparse.csr_array  # from the fit's coefficients and intercept to the user's
    names: list[str]  # of the fit's columns
    estimates: np.ndarray  # those that the user sees, with the intercept last
    set_aside: int  # how many rows were screened out; they still count towards a tall design

    def inference(self) -> Inference:
        """All that a pickle keeps of the model's own errors."""
        analysis = self._analyse(self.fit, self.cov_type)
        table = self._table(analysis, self.estimates, self._listed(analysis))
        errors, dfs = np.full((2, len(self.estimates)), np.nan)
        errors[table.places] = table.errors
        dfs[table.places] = table.dfs
        found = Inference(
            errors=errors,
            dfs=dfs,
            residual_df=table.customary_df,
            undefined=analysis.reason,
            caveats=table.caveats,
            listed=self._touched(analysis.listed)[:-1],
            debiasable=self._is_tall or not (self._is_sparse or obstacle(self.fit)),
        )
        if self.cov_type == "iid" and self.groups is None:
            robust = self._table(self._analyse(self.fit, "robust"), self.estimates, table.places)
            found["ratios"] = np.full(len(errors) - 1, np.nan)
            with np.errstate(invalid="ignore", divide="ignore"):
                found["ratios"][table.places[1:]] = (robust.errors / table.errors)[1:]
        return found

    def own_joint(self) -> Joint:
        """The joint law of the model's own coefficients, with the selection taken as given."""
        analysis = self._analyse(self.fit, self.cov_type)
        return self._joint(analysis, self.estimates, self._listed(analysis))

    def debias(self, places: np.ndarray, terms: list[str]) -> Table:
        """The debiased table of the terms in these places, as `jaxrank.debias` would give it."""
        if self._is_sparse:
            raise Refusal(SPARSE)
        if self.fit.penalty._acting and not self._is_tall:
            return self._by_steps(places[places >= 0], terms)
        refit = jax.device_get(unpenalised(self.fit, self.data))
        analysis = self._analyse(refit, self.cov_type)
        if analysis.reason:
            raise Refusal(analysis.reason)
        move = np.append(refit.coef - self.fit.coef, refit.intercept - self.fit.intercept)
        table = self._table(analysis, self.estimates + self.report @ move, places)
        assert table.joint is not None
        is_constant = table.joint.is_fixed & (places >= 0)
        constants = [terms[j] for j in places[is_constant]]
        caveats = [CONSTANT.format(constants)] if constants else []
        is_identified = ~is_constant & ~table.joint.is_dependent()
        estimates = np.where(is_identified, table.estimates, np.nan)
        return table._replace(estimates=estimates, caveats=table.caveats + caveats)

    @property
    def _is_sparse(self) -> bool:
        return stays_sparse(self.data.X)

    @property
    def _is_tall(self) -> bool:
        return not self._is_sparse and bool(is_tall(self.data, self.set_aside))

    def _analyse(self, fit: Fit, cov_type: str) -> Analysis:
        return jax.device_get(analyse(fit, Observations.of(fit, self.data, cov_type, self.groups)))

    def _listed(self, analysis: Analysis) -> np.ndarray:
        """The places of the intercept, and of the terms that are selected or unpenalised."""
        marks = self._touched(analysis.listed) | (self.estimates != 0)
        return np.append(-1, np.flatnonzero(marks[:-1]))

    def _touched(self, columns: AnyArray) -> np.ndarray:
        """Which terms depend on the marked columns of the fit, or on its intercept."""
        return abs(self.report) @ np.append(columns, self.fit._spec.fit_intercept) > 0

    def _table(self, analysis: Analysis, estimates: np.ndarray, places: np.ndarray) -> Table:
        joint = self._joint(analysis, estimates, places)
        caveats = analysis.caveats(self.names)
        return Table(
            places, joint.estimates, *joint.row_errors(), float(analysis.df), caveats, joint
        )

    def _joint(self, analysis: Analysis, estimates: np.ndarray, places: np.ndarray) -> Joint:
        report = self.report[places][:, [*analysis.columns, -1]].toarray()
        active = ~np.isnan(analysis.errors) | analysis.dependent | analysis.lone | analysis.censored
        is_fixed = ~self._touched(active)[places]
        unknown = np.asarray(analysis.unknown)
        if self.fit._spec.fit_intercept and not analysis.has_intercept:
            # One more cause, whose lost part is the intercept's own variance.
            unlocated = np.zeros_like(unknown[:1])
            unlocated[0, 1] = unknown[0, 1]
            unlocated[0, 0, -1, -1] = unknown[0, 1, -1, -1]
            unknown = np.concatenate([unknown, unlocated])
        covariance = np.asarray(analysis.covariance)
        return Joint(
            places, estimates[places], report, is_fixed, covariance, unknown, analysis.influence
        )

    def _by_steps(self, places: np.ndarray, terms: list[str]) -> Table:
        """The table from one Newton step for each term.

        A term is a linear combination of the fit's coefficients. Once each column's direction is
        divided by its curvature, the gradient along it is the column's step. The same combination
        of those directions therefore gives the term's step, and its variance.
        """
        columns = np.arange(len(self.names))
        start = self._sparse_start()
        observed = Observations.of(start, self.data, self.cov_type, self.groups)
        found = find_steps(start, observed, columns)
        found = jax.device_get(found)
        rates = jax.device_get(found.moments(found.directions).curvature)
        rates = rates * found.expansion.scales[columns]
        report = self.report[:-1, columns]
        lost = ~(rates > 0)
        size = np.maximum(abs(report).max(axis=1).toarray().ravel(), np.finfo(float).tiny)
        report = sparse.diags_array(1 / size) @ report  # as a square in these units may overflow
        intercepts = self.report[:-1, [-1]].toarray().ravel() != 0
        dependent = ~intercepts & (abs(report) @ lost > 0)
        known = ~intercepts & ~dependent

        directions = report @ (found.directions / np.where(lost, np.inf, rates)[:, None])
        moments = jax.device_get(found.moments(directions[~intercepts]))
        steps, errors, dfs = np.full((3, len(terms)), np.nan)
        steps[~intercepts] = moments.gradient
        errors[~intercepts] = np.where(moments.lone, np.nan, np.sqrt(moments.variance))
        dfs[~intercepts] = moments.df
        masks = {INTERCEPT: intercepts, DEPENDENT: dependent, LONE: known & np.isnan(errors)}
        caveats = [
            text.format(list_columns(mask, terms)) for text, mask in masks.items() if mask.any()
        ]
        if start is not self.fit:
            caveats.append(RESTARTED)
        steps += report @ (found.start - self.fit.coef)[columns]
        estimates = self.estimates[:-1] + np.where(known, size * steps, np.nan)
        errors = np.where(known, size * errors, np.nan)
        df = float(found.expansion.df)
        return Table(places, estimates[places], errors[places], dfs[places], df, caveats)

    def _sparse_start(self) -> Fit:
        """The fit or, if it has over n / 2 nonzero coefficients as a ridge may, a fit with SCAD."""
        dense = 2 * np.count_nonzero(self.fit.coef) > self.data.counts.sum()
        if not dense or not np.any(self.fit.lam) or obstacle(self.fit):
            return self.fit
        spec = self.fit._spec._replace(loss=self.fit.loss, penalty=SCAD())
        return jax.device_get(search(self.data, spec, "auto", 0).fit)
