"""The covariance of a fit, from the large-sample theory of its loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting import identification
from jaxrank._fitting.curvature import find_lattice
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.identification import NO_EVENTS, NO_MEDIAN, list_columns, require_weight_kind
from jaxrank._fitting.intercept import constant_direction
from jaxrank._fitting.results import Fit, residuals_of
from jaxrank._fitting.support import active_set, first_marked
from jaxrank._inference import equations
from jaxrank._inference.sample import Sample
from jaxrank._inference.satterthwaite import Influence
from jaxrank._inference.small_samples import lone_directions
from jaxrank._input.data import Data
from jaxrank._input.inputs import read_groups, require_choice
from jaxrank._numerics.distributions import t_critical
from jaxrank._numerics.elementary import divide, resolution, root
from jaxrank._numerics.linalg import null_projector, weighted_gram
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import Origin, Problem, problem_of

COV_TYPES = ("iid", "robust")
LONE = (
    "columns {} rest on a single row or group, which the fit matches whatever its error, so they "
    'have no robust standard error: use cov_type="iid" with no groups, or merge rare levels'
)
DEPENDENT = (
    "columns {} are linearly dependent, so the data cannot tell their effects apart and they have "
    "no standard error: drop one of each set"
)
FLAWS = {  # why errors are undefined
    "unconverged": "the fit did not converge",
    "saturated": (
        "the fit has as many coefficients as there are observations, or over 1,000 of a sparse X"
    ),
    "one_group": "all the rows with weight are in one of the groups",
    "rounded": (
        "rounding leaves y so few values that too many residuals are tied; use a smooth loss, "
        "such as Huber, or SmoothedRank with a bandwidth of one step of y"
    ),
    "tied": "too many residuals are tied, or too few are close, to estimate their density",
    "fused": "the penalty ties or constrains coefficients together; use jaxrank.bootstrap",
}
REASONS = "", *FLAWS.values()


def first_flaw(**found: Array | bool) -> Array:
    """The place in `REASONS` of the first flaw that was found, or zero."""
    return jnp.select(list(found.values()), [1 + list(FLAWS).index(name) for name in found], 0)


class Analysis(NamedTuple):
    covariance: Array  # of the slopes in `columns` and then the intercept; zero for one not in use
    columns: Array
    errors: Array  # of all slopes; NaN for one not in use
    intervals: Array
    listed: Array  # the columns that were selected, or that no penalty could drop
    has_intercept: Array  # whether its error is known
    scale: Array
    curvature: Array
    df: Array  # the customary degrees of freedom of Student's t
    dfs: Array  # those of each slope
    influence: Influence
    flaw: Array
    dependent: Array  # which columns are
    lone: Array  # the columns that one row or group alone determines
    censored: Array  # those that no event determines
    no_median: Array
    unknown: Array  # for each of the three marks above, a covariance and that of which it is a part

    def caveats(self, names: Any) -> list[str]:
        """Why some errors are missing, if it is concrete and otherwise defined."""
        if is_traced(self) or self.flaw:
            return []
        found = [
            (DEPENDENT, self.dependent),
            (LONE, self.lone),
            (NO_EVENTS, self.censored),
            (NO_MEDIAN, self.no_median),
        ]
        return [text.format(list_columns(at, names)) for text, at in found if np.any(at)]

    @property
    def reason(self) -> str:
        """Why it is undefined, if it is concrete and is."""
        return "" if is_traced(self) else REASONS[int(self.flaw)]


def is_unknown(variances: Numeric) -> Numeric:
    """For each cause, whether a combination's variance has a real part in what is unknown."""
    return variances[:, 0] > resolution(variances) * variances[:, 1]


def analyse(
    fit: Fit, X: Any, y: Any, cov_type: str, groups: Any = None, level: Numeric = 0.95
) -> Analysis:
    robust = is_robust(fit, y, cov_type, groups)
    return run_on(_sandwich, fit, X, y, read_groups(groups, len(y), X), 1.0 * level, robust=robust)


def require_fit(fit: Any) -> None:
    if hasattr(fit, "summary"):
        raise TypeError(
            "expected a Fit from jaxrank.fit, not an estimator, whose errors, covariance and tests "
            "are in model.summary()"
        )
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}: index or select from a path")


def is_robust(fit: Fit, y: Any, cov_type: str, groups: Any) -> bool:
    """Check the options, and say whether they call for the robust equations."""
    require_fit(fit)
    require_choice(cov_type, "cov_type", COV_TYPES)
    if groups is None:
        require_weight_kind(fit, y, empirical=cov_type == "robust")
    return cov_type == "robust" or groups is not None or bool(fit.loss._rows_given)


class _Coordinates(NamedTuple):
    """The standardised columns in use and then the intercept, in which the sandwich is formed."""

    columns: Array  # their places in X; those at the end may not be in use
    kept: Array  # which are, and whether there is an intercept
    units: Array  # from a coefficient of a standardised column to one of X
    reported: Array  # for each column of X, whether it has an error
    to_data: Array  # to the slopes of those columns, and the intercept of uncentred ones


def _coordinates(problem: Problem, origin: Origin, majorant: Majorant, fit: Fit) -> _Coordinates:
    p = len(fit.coef)
    fit_intercept = fit._spec.fit_intercept
    pairwise = problem.offers(Trait.PAIRWISE)
    scales = problem.column_scale[:p]
    used = active_set(majorant, fit._penalised_coef, with_free_zeros=True) & ~problem.empty[:p]
    constant = jnp.zeros_like(fit.coef)
    if pairwise and not fit_intercept:
        # Of the columns that stand in for the intercept, one adds nothing to the others and it.
        constant = constant_direction(problem, origin, majorant.excluded)
        spare_one = jnp.arange(p) == jnp.argmax(jnp.abs(constant) * scales)
        used &= ~(spare_one & (constant != 0) & jnp.all(used | (constant == 0)))
    reported = used | (constant != 0)

    columns = first_marked(reported, problem.max_active)
    kept = jnp.append(used[columns], fit_intercept or pairwise)
    units = kept / jnp.append(scales[columns], 1)
    to_intercept = jnp.append(-origin.columns[columns], 1) * units
    to_data = jnp.diag(units).at[-1].set(to_intercept * fit_intercept)
    to_data += jnp.outer(jnp.append(constant[columns], 0), to_intercept)
    return _Coordinates(columns, kept, units, reported, to_data)


def _sandwich(data: Data, fit: Fit, groups: Array | None, level: Array, robust: bool) -> Analysis:
    slopes = fit._penalised_coef
    fit_intercept = fit._spec.fit_intercept
    majorant = fit.penalty.majorant(slopes)
    problem, origin = problem_of(data, fit.loss, fit_intercept)
    columns, kept, units, reported, to_data = _coordinates(problem, origin, majorant, fit)
    design = jnp.column_stack([problem.design[:, columns], jnp.ones_like(data.y)]) * units[None, :]

    # A lasso does not make dependent columns identifiable; a ridge does.
    no_ridge = kept & jnp.append(majorant.ridge[columns] == 0, False)
    null = null_projector(lax.stop_gradient(weighted_gram(design, problem.row_weights)), no_ridge)
    df = kept[:-1].sum() - jnp.round(jnp.trace(null))
    residuals = residuals_of(data, fit.loss, fit.coef, fit.intercept)
    lattice = find_lattice(problem, residuals, data.row_counts)
    residual_df = data.sample_size - df - kept[-1]
    sample = Sample(problem, design, residuals, data.row_counts, df, residual_df, lattice)
    hessian, meat, curvature, scale = equations.linearise(sample, robust, groups)

    known = lax.stop_gradient(sample)
    flat = jnp.zeros_like(meat)
    no_median = jnp.array(False)
    if fit.loss._events is not None:
        flat = identification.undetermined(known.problem, known.design, no_ridge)
        no_median = identification.hides_median(known.problem, known.residuals) & fit_intercept

    # The penalty stiffens the bread. Any stiffness will do along what the data do not identify.
    stiffness = jnp.append(majorant.quadratic_weights(slopes)[columns], 0) * units**2
    hessian += (flat + null) * jnp.diag(hessian).max()
    bread = to_data @ jnp.linalg.inv(hessian + jnp.diag(jnp.where(kept, stiffness, 1)))
    on_lattice = jnp.append(reported[columns] & (not problem.offers(Trait.GRADIENT)), fit_intercept)
    covariance = _allow_for_lattice(bread @ meat @ bread.T, sample, units, on_lattice)

    curved = jnp.diag(hessian) > 0
    tied = ~jnp.all(jnp.isfinite(covariance) & curved[:, None] | ~kept[:, None])
    t_df = sample.t_df(groups)
    flaw = first_flaw(
        unconverged=~fit.converged,
        saturated=(residual_df < 1) | (reported.sum() > len(columns)),
        one_group=t_df < 1,
        rounded=tied & lattice.rounded,
        tied=tied,
        fused=bool(majorant.operators),
    )
    covariance = jnp.where(flaw, jnp.nan, covariance)

    fixed = lax.stop_gradient(to_data)
    lone = spread = jnp.zeros_like(flat)
    influence = Influence.ignored(flat, t_df)
    if robust:
        lone, spread = lone_directions(known, groups)
        loadings = known.design * (known.unit_weights * known.acceptance)[:, None]
        solved = fixed @ known.inverse_gram(known.acceptance)
        influence = Influence.of(known, loadings @ solved.T, groups, t_df)
    identity = jnp.diag(kept).astype(flat.dtype)
    parts = jnp.array([[null, identity], [lone, spread], [flat, identity]])
    unknown = fixed[None, None] @ parts @ fixed.T[None, None]

    def for_all(values: Array) -> Array:
        """From the columns in use and the intercept, to all the columns of X."""
        return jnp.zeros(len(slopes), values.dtype).at[columns].set(values[:-1])

    marks = jax.vmap(for_all)(is_unknown(jnp.diagonal(unknown, axis1=2, axis2=3)))
    has_error = reported & ~marks.any(axis=0)
    errors = jnp.where(has_error, for_all(root(jnp.diag(covariance))), jnp.nan)
    dfs = influence.t_df(jnp.eye(len(kept), dtype=flat.dtype))
    half_width = for_all(t_critical(level, dfs)) * errors
    located = equations.location(sample)[0] > 0 if problem.offers(Trait.PAIRWISE) else True
    return Analysis(
        covariance=covariance,
        columns=columns,
        errors=errors,
        intervals=jnp.stack([fit.coef - half_width, fit.coef + half_width], axis=1),
        listed=(slopes != 0) | ((majorant.threshold == 0) & ~majorant.excluded) | reported,
        has_intercept=~no_median & fit_intercept & located,
        scale=jnp.where(flaw, jnp.nan, scale),
        curvature=jnp.asarray(curvature),
        df=t_df,
        dfs=for_all(dfs),
        influence=influence,
        flaw=flaw,
        dependent=marks[0],
        lone=marks[1] & ~marks[0],
        censored=marks[2],
        no_median=no_median,
        unknown=unknown,
    )


def _allow_for_lattice(covariance: Array, sample: Sample, units: Array, on_lattice: Array) -> Array:
    """A slope on the lattice is off by up to half a step. Two errors must span that."""
    row_weights = sample.problem.row_weights
    design = sample.design[:, :-1]
    lattice = sample.lattice
    # For a column of two values, this is one over the distance between them.
    per_step = divide(row_weights @ jnp.abs(design), 2 * row_weights @ design**2) * units[:-1]
    extra = jnp.where(on_lattice, lattice.coherence * lattice.step / 4 * jnp.append(per_step, 1), 0)
    return covariance + jnp.diag(extra * (extra + 2 * root(jnp.diag(covariance))))
