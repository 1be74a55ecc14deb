"""The covariance of a fit, from the large-sample theory of its loss.

On the active set the fit solves `gradient(b) = penalty'(b)`. The penalty's derivative is written as
`Q @ b`, with Q diagonal and held fixed (Fan and Li, 2001; Johnson and Peng, 2008). With the Hessian
and the meat of `equations.py`, the covariance is then

    inv(hessian + Q) @ meat @ inv(hessian + Q).T

It is formed for the standardised active columns and the intercept, and mapped to the data's units.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Scalar, is_traced
from jaxrank._fitting import identification
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.intercept import constant_direction
from jaxrank._fitting.lattice import find_lattice
from jaxrank._fitting.reporting import NO_EVENTS, NO_MEDIAN, list_columns
from jaxrank._fitting.results import Fit, residuals_of
from jaxrank._fitting.support import active_set, first_marked
from jaxrank._inference.equations import linearise
from jaxrank._inference.flaws import describe, first_flaw
from jaxrank._inference.observations import Observations
from jaxrank._inference.rows import location
from jaxrank._inference.sample import Sample
from jaxrank._inference.satterthwaite import Influence
from jaxrank._inference.small_samples import lone_directions
from jaxrank._numerics.data import Data
from jaxrank._numerics.distributions import t_critical
from jaxrank._numerics.elementary import divide, resolution, root
from jaxrank._numerics.linalg import null_projector, weighted_gram
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import Origin, Problem, problem_of

SameArray = TypeVar("SameArray", np.ndarray, Array)

LONE = (
    "columns {} rest on a single row or group, which the fit matches whatever its error, so they "
    'have no robust standard error: use cov_type="iid" with no groups, or merge rare levels'
)
DEPENDENT = (
    "columns {} are linearly dependent, so the data cannot tell their effects apart and they have "
    "no standard error: drop one of each set"
)


class Analysis(NamedTuple):
    """All that is known of a fit's errors. A mask has an entry for each column of X."""

    covariance: Array  # of the coefficients in `columns` and then the intercept; zero if inactive
    columns: Array
    errors: Array  # of all the coefficients; NaN for an inactive one
    intervals: Array
    listed: Array  # the mask of columns that were selected, or that no penalty could drop
    has_intercept: Array  # whether there is an intercept whose error is known
    scale: Array
    curvature: Scalar
    df: Array  # the customary degrees of freedom of Student's t
    dfs: Array  # Satterthwaite's, for each coefficient
    influence: Influence
    flaw: Array
    dependent: Array  # the mask of columns that depend linearly on others
    lone: Array  # of those that one row or group alone determines
    censored: Array  # of those that no event determines
    no_median: Array  # whether censoring hides the median of the residuals
    unknown: Array  # for each of those three masks, the pair of matrices that `is_unknown` explains

    def caveats(self, names: Sequence[str] | None) -> list[str]:
        """Why single errors are missing. It is empty if all are undefined, or traced."""
        if is_traced(self) or self.flaw:
            return []
        masks = {
            DEPENDENT: self.dependent,
            LONE: self.lone,
            NO_EVENTS: self.censored,
            NO_MEDIAN: self.no_median,
        }
        return [
            text.format(list_columns(mask, names)) for text, mask in masks.items() if mask.any()
        ]

    @property
    def reason(self) -> str:
        """Why all the errors are undefined, if they are."""
        return describe(self.flaw)


def is_unknown(variances: SameArray) -> SameArray:
    """For each cause, whether the data cannot tell the error of a combination of coefficients.

    Each cause has two covariance matrices: a part that lies along the directions which the data
    leave open, and the whole. The second axis holds the combination's variance under each.
    """
    return variances[:, 0] > resolution(variances) * variances[:, 1]


def analyse(fit: Fit, observed: Observations, level: Scalar = 0.95) -> Analysis:
    data, groups, robust = observed
    return run_on(_sandwich, data, fit, groups, 1.0 * level, robust=robust)


class _Coordinates(NamedTuple):
    """The standardised active columns and then the intercept, in which the sandwich is formed."""

    columns: Array  # their places in X, filled up with inactive ones so that the shape is fixed
    kept: Array  # whether each coordinate is active
    units: Array  # the factor from each coordinate to a coefficient of X, or zero if it is inactive
    reported: Array  # for each column of X, whether it has an error
    to_data: Array  # the matrix to those coefficients, and to the intercept of uncentred columns

    def scatter(self, values: Array) -> Array:
        """From these coordinates to all the columns of X."""
        return jnp.zeros(len(self.reported), values.dtype).at[self.columns].set(values[:-1])


def _coordinates(problem: Problem, origin: Origin, majorant: Majorant, fit: Fit) -> _Coordinates:
    p = len(fit.coef)
    fit_intercept = fit._spec.fit_intercept
    pairwise = problem.offers(Trait.PAIRWISE)
    scales = problem.column_scale[:p]
    active = active_set(majorant, fit._penalised_coef, with_free_zeros=True) & ~problem.empty[:p]
    constant = jnp.zeros_like(fit.coef)
    if pairwise and not fit_intercept:
        # Some columns may add up to a constant, as a full set of dummies does. The intercept's
        # coordinate then replaces one of them, and is shared out among them afterwards.
        constant = constant_direction(problem, origin, majorant.excluded)
        replaced = jnp.arange(p) == jnp.argmax(jnp.abs(constant) * scales)
        active &= ~(replaced & (constant != 0) & jnp.all(active | (constant == 0)))
    reported = active | (constant != 0)

    columns = first_marked(reported, problem.max_active)
    kept = jnp.append(active[columns], fit_intercept or pairwise)
    units = kept / jnp.append(scales[columns], 1)
    to_intercept = jnp.append(-origin.columns[columns], 1) * units
    to_data = jnp.diag(units).at[-1].set(to_intercept * fit_intercept)
    to_data += jnp.outer(jnp.append(constant[columns], 0), to_intercept)
    return _Coordinates(columns, kept, units, reported, to_data)


def _sandwich(data: Data, fit: Fit, groups: Array | None, level: Array, robust: bool) -> Analysis:
    coef = fit._penalised_coef
    fit_intercept = fit._spec.fit_intercept
    majorant = fit.penalty.majorant(coef)
    problem, origin = problem_of(data, fit.loss, fit_intercept)
    coordinates = _coordinates(problem, origin, majorant, fit)
    columns, kept, units, reported, to_data = coordinates
    design = jnp.column_stack([problem.design[:, columns], jnp.ones_like(data.y)]) * units[None, :]

    # A lasso does not make dependent columns identifiable; a ridge does.
    no_ridge = kept & jnp.append(majorant.ridge[columns] == 0, False)
    null = null_projector(lax.stop_gradient(weighted_gram(design, problem.row_weights)), no_ridge)
    df = kept[:-1].sum() - jnp.round(jnp.trace(null))
    residual_df = data.sample_size - df - kept[-1]
    residuals = residuals_of(data, fit.loss, fit.coef, fit.intercept)
    lattice = find_lattice(problem, residuals, data.row_counts)
    sample = Sample(problem, design, residuals, data.row_counts, df, residual_df, lattice, groups)
    flat, no_median = _censored(sample, no_ridge, fit)
    hessian, meat, curvature, scale = linearise(sample, robust)

    # Any curvature will do along directions that the data do not identify, as they get no error.
    hessian += (flat + null) * jnp.diag(hessian).max()
    stiffness = jnp.append(majorant.quadratic_weights(coef)[columns], 0) * units**2
    bread = to_data @ jnp.linalg.inv(hessian + jnp.diag(jnp.where(kept, stiffness, 1)))
    on_lattice = jnp.append(reported[columns] & (not problem.offers(Trait.GRADIENT)), fit_intercept)
    covariance = _allow_for_lattice(bread @ meat @ bread.T, sample, units, on_lattice)

    curved = jnp.diag(hessian) > 0
    tied = ~jnp.all(jnp.isfinite(covariance) & curved[:, None] | ~kept[:, None])
    flaw = first_flaw(
        unconverged=~fit.converged,
        saturated=(residual_df < 1) | (reported.sum() > len(columns)),
        one_group=sample.t_df < 1,
        rounded=tied & lattice.rounded,
        tied=tied,
        fused=bool(majorant.operators),
    )
    covariance = jnp.where(flaw, jnp.nan, covariance)

    influence, unknown = _information(sample, coordinates, null, flat, robust)
    masks = jax.vmap(coordinates.scatter)(is_unknown(jnp.diagonal(unknown, axis1=2, axis2=3)))
    errors = coordinates.scatter(root(jnp.diag(covariance)))
    errors = jnp.where(reported & ~masks.any(axis=0), errors, jnp.nan)
    dfs = jnp.asarray(influence.t_df(jnp.eye(len(kept), dtype=design.dtype)))
    half_width = coordinates.scatter(t_critical(level, dfs)) * errors
    located = location(sample).is_known if problem.offers(Trait.PAIRWISE) else True
    return Analysis(
        covariance=covariance,
        columns=columns,
        errors=errors,
        intervals=jnp.stack([fit.coef - half_width, fit.coef + half_width], axis=1),
        listed=(coef != 0) | ((majorant.threshold == 0) & ~majorant.excluded) | reported,
        has_intercept=~no_median & fit_intercept & located,
        scale=jnp.where(flaw, jnp.nan, scale),
        curvature=jnp.asarray(curvature),
        df=sample.t_df,
        dfs=coordinates.scatter(dfs),
        influence=influence,
        flaw=flaw,
        dependent=masks[0],
        lone=masks[1] & ~masks[0],
        censored=masks[2],
        no_median=no_median,
        unknown=unknown,
    )


def _censored(sample: Sample, among: Array, fit: Fit) -> tuple[Array, Array]:
    """The projection on the directions that no event determines, and whether the median is lost."""
    if fit.loss._events is None:
        return jnp.zeros((len(among), len(among)), sample.design.dtype), jnp.array(False)
    sample = lax.stop_gradient(sample)
    flat = identification.undetermined(sample.problem, sample.design, among)
    no_median = identification.hides_median(sample.problem, sample.residuals)
    return flat, no_median & fit._spec.fit_intercept


def _information(
    sample: Sample, coordinates: _Coordinates, null: Array, flat: Array, robust: bool
) -> tuple[Influence, Array]:
    """How many rows each error rests on, and the directions in which it cannot be told at all.

    Both come from the design alone, as if the errors were alike, and have no derivative.
    """
    sample, to_data = lax.stop_gradient((sample, coordinates.to_data))
    lone = spread = jnp.zeros_like(flat)
    influence = Influence.ignored(flat, sample.t_df)
    if robust:
        lone, spread = lone_directions(sample)
        loadings = sample.design * (sample.unit_weights * sample.acceptance)[:, None]
        solved = to_data @ sample.inverse_gram(sample.acceptance)
        influence = Influence.of(sample, loadings @ solved.T, sample.t_df)
    identity = jnp.diag(coordinates.kept).astype(flat.dtype)
    pairs = jnp.array([[null, identity], [lone, spread], [flat, identity]])
    return influence, to_data[None, None] @ pairs @ to_data.T[None, None]


def _allow_for_lattice(covariance: Array, sample: Sample, units: Array, on_lattice: Array) -> Array:
    """Add up to a quarter of a step to the error of each coefficient that sticks to a lattice.

    Such a coefficient is off by up to half a step, and an interval of two errors must span that.
    """
    row_weights = sample.problem.row_weights
    design = sample.design[:, :-1]
    lattice = sample.lattice
    # For a column of two values, this is one over the distance between them.
    per_step = divide(row_weights @ jnp.abs(design), 2 * row_weights @ design**2) * units[:-1]
    extra = jnp.where(on_lattice, lattice.coherence * lattice.step / 4 * jnp.append(per_step, 1), 0)
    return covariance + jnp.diag(extra * (extra + 2 * root(jnp.diag(covariance))))
