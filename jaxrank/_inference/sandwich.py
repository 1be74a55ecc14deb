"""The covariance of a fit, from the large-sample theory of its loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.data import Data
from jaxrank._base.distributions import t_critical
from jaxrank._base.inputs import read_groups, require_choice
from jaxrank._base.linalg import null_projector
from jaxrank._base.numerics import divide, noticeable, resolution, root
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting import identification
from jaxrank._fitting.curvature import find_lattice
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.identification import NO_EVENTS, NO_MEDIAN, list_columns, require_weight_kind
from jaxrank._fitting.intercept import constant_direction
from jaxrank._fitting.results import Fit, residuals_of
from jaxrank._fitting.support import first_marked, in_use
from jaxrank._inference import equations
from jaxrank.losses import Trait
from jaxrank.solvers._frame.problem import problem_of

COV_TYPES = ("iid", "robust")
LONE = (
    "columns {} rest on a single row or group, which the fit matches whatever its error, so they "
    'have no robust standard error: use cov_type="iid" with no groups, or merge rare levels'
)
FLAWS = {  # why errors are undefined
    "unconverged": "the fit did not converge",
    "saturated": (
        "the fit has as many coefficients as there are observations, or over 1,000 of a sparse X"
    ),
    "dependent": "columns {} are linearly dependent",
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
    df: Array  # of Student's t
    flaw: Array
    dependent: Array  # which columns are
    lone: Array  # the columns that one row or group alone determines
    censored: Array  # those that no event determines
    no_median: Array
    unknown: Array  # for each of those two causes, a covariance and that of which it is a part

    def caveats(self, names: Any) -> list[str]:
        """Why some errors are missing, if it is concrete and otherwise defined."""
        if is_traced(self) or self.flaw:
            return []
        found = [(LONE, self.lone), (NO_EVENTS, self.censored), (NO_MEDIAN, self.no_median)]
        return [text.format(list_columns(at, names)) for text, at in found if np.any(at)]

    def reason(self, names: Any) -> str:
        """Why it is undefined, if it is concrete and is."""
        if is_traced(self):
            return ""
        return REASONS[int(self.flaw)].format(list_columns(self.dependent, names))


def is_unknown(variances: Array) -> Array:
    """For each cause, whether a combination's variance has a real part in what is unknown."""
    return variances[:, 0] > resolution(variances) * variances[:, 1]


def analyse(
    fit: Fit, X: Any, y: Any, cov_type: str = "iid", groups: Any = None, level: Numeric = 0.95
) -> Analysis:
    robust = is_robust(fit, y, cov_type, groups)
    return run_on(_sandwich, fit, X, y, read_groups(groups, len(y), X), 1.0 * level, robust=robust)


def require_fit(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}: index or select from a path")


def is_robust(fit: Fit, y: Any, cov_type: str, groups: Any) -> bool:
    """Check the options, and say whether they call for the robust equations."""
    require_fit(fit)
    require_choice(cov_type, "cov_type", COV_TYPES)
    if groups is None:
        require_weight_kind(fit, y, empirical=cov_type == "robust")
    return cov_type == "robust" or groups is not None or bool(fit.loss._rows_given)


def _sandwich(data: Data, fit: Fit, groups: Array | None, level: Array, robust: bool) -> Analysis:
    slopes, p, fit_intercept = fit._slopes, len(fit.coef), fit._recipe.fit_intercept
    majorant = fit.penalty.majorant(slopes)
    problem, origin = problem_of(data, fit.loss, fit_intercept)
    pairwise, scales = problem.offers(Trait.PAIRWISE), problem.column_scale[:p]
    used = in_use(majorant, slopes, with_free_zeros=True) & ~problem.empty[:p]
    constant = jnp.zeros_like(slopes)
    if pairwise and not fit_intercept:
        # Of the columns that stand in for the intercept, one adds nothing to the others and it.
        constant = constant_direction(problem, origin, majorant.excluded)
        spare_one = jnp.arange(p) == jnp.argmax(jnp.abs(constant) * scales)
        used &= ~(spare_one & (constant != 0) & jnp.all(used | (constant == 0)))
    reported = used | (constant != 0)

    columns = first_marked(reported, problem.most_in_use)
    kept = jnp.append(used[columns], fit_intercept or pairwise)
    units = kept / jnp.append(scales[columns], 1)
    design = jnp.column_stack([problem.design[:, columns], jnp.ones_like(data.y)]) * units[None, :]
    residuals = residuals_of(data, fit.loss, fit.coef, fit.intercept)
    lattice = find_lattice(problem, residuals, data.row_counts)
    n, df = data.sample_size, jnp.sum(used, dtype=slopes.dtype)
    spare = n - df - kept[-1]
    sample = equations.Sample(problem, design, residuals, data.row_counts, df, spare, lattice)
    hessian, meat, curvature, scale = equations.linearise(sample, robust, groups)

    known, no_ridge = lax.stop_gradient(sample), (used & (majorant.ridge == 0))[columns]
    flat, no_median = jnp.zeros_like(meat), jnp.array(False)
    if fit.loss._events is not None:
        flat = identification.undetermined(known.problem, known.design, jnp.append(no_ridge, False))
        no_median = identification.hides_median(known.problem, known.residuals) & fit_intercept

    # The penalty stiffens the bread.
    stiffness = jnp.append(majorant.quadratic_weights(slopes)[columns], 0) * units**2
    hessian += flat * jnp.diag(hessian).max()
    inverse = jnp.linalg.inv(hessian + jnp.diag(jnp.where(kept, stiffness, 1)))
    to_intercept = jnp.append(-origin.columns[columns], 1) * units
    to_data = jnp.diag(units).at[-1].set(to_intercept * fit_intercept)
    to_data += jnp.outer(jnp.append(constant[columns], 0), to_intercept)
    covariance = to_data @ inverse @ meat @ (to_data @ inverse).T
    lone, whole = equations.lone_directions(known, groups) if robust else (0 * flat, 0 * flat)
    parts = jnp.stack([lone, whole, flat, jnp.diag(kept) + 0 * flat])
    unknown = lax.stop_gradient(to_data[None] @ parts @ to_data.T[None]).reshape(2, 2, *flat.shape)
    on_lattice = jnp.append(reported[columns] & (not problem.offers(Trait.GRADIENT)), fit_intercept)
    covariance = _allow_for_lattice(covariance, sample, units, on_lattice)

    # A lasso does not make dependent columns identifiable; a ridge does.
    gram = sample.gram(problem.row_weights)[:-1, :-1]
    involved = jnp.diag(null_projector(gram, no_ridge)) > noticeable(n)
    curved = jnp.diag(hessian) > 0
    tied = ~jnp.all(jnp.isfinite(covariance) & curved[:, None] | ~kept[:, None])
    t_df = sample.t_df(groups)
    flaw = first_flaw(
        unconverged=~fit.converged,
        saturated=(sample.spare < 1) | (reported.sum() > len(columns)),
        dependent=involved.any(),
        one_group=t_df < 1,
        rounded=tied & lattice.rounded,
        tied=tied,
        fused=bool(majorant.operators),
    )

    covariance = jnp.where(flaw, jnp.nan, covariance)
    errors = jnp.zeros_like(slopes).at[columns].set(root(jnp.diag(covariance)[:-1]))
    marks = is_unknown(jnp.diagonal(unknown, axis1=2, axis2=3))
    lone_slopes, censored = jnp.zeros((2, p), bool).at[:, columns].set(marks[:, :-1])
    errors = jnp.where(reported & ~lone_slopes & ~censored, errors, jnp.nan)
    located = equations.location(sample)[0] > 0 if pairwise else True
    half_width = t_critical(level, jnp.maximum(t_df, 1)) * errors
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
        flaw=flaw,
        dependent=jnp.zeros(p, bool).at[columns].set(involved),
        lone=lone_slopes,
        censored=censored,
        no_median=no_median,
        unknown=unknown,
    )


def _allow_for_lattice(
    covariance: Array, sample: equations.Sample, units: Array, on_lattice: Array
) -> Array:
    """A slope on the lattice is off by up to half a step. Two errors must span that."""
    row_weights, design, lattice = sample.problem.row_weights, sample.design[:, :-1], sample.lattice
    # For a column of two values, this is one over the distance between them.
    per_step = divide(row_weights @ jnp.abs(design), 2 * row_weights @ design**2) * units[:-1]
    extra = jnp.where(on_lattice, lattice.coherence * lattice.step / 4 * jnp.append(per_step, 1), 0)
    return covariance + jnp.diag(extra * (extra + 2 * root(jnp.diag(covariance))))
