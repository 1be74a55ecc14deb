"""Standard errors, intervals and tests, from the large-sample theory of each loss."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.distributions import f_tail, t_critical
from jaxrank._base.inputs import Data, column_names, read_data, require_share
from jaxrank._base.numerics import divide, eps
from jaxrank._base.order import smallest
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting.curvature import estimate_curvature
from jaxrank._fitting.entry import fit as fit_model
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Fit
from jaxrank.losses import Loss, Rank
from jaxrank.losses._base import Trait
from jaxrank.penalties import L1
from jaxrank.solvers._frame.problem import pose


class _Flaw(enum.IntEnum):
    NONE = 0
    UNCONVERGED = 1
    SATURATED = 2
    DEPENDENT = 3
    TIED = 4
    FUSED = 5


_REASONS = {
    _Flaw.UNCONVERGED: "the fit did not converge",
    _Flaw.SATURATED: "the fit has as many coefficients as there are observations",
    _Flaw.DEPENDENT: "columns {} are linearly dependent",
    _Flaw.TIED: "too many residuals are tied, or too few are close, to estimate their density",
    _Flaw.FUSED: "the penalty is fused; use jaxrank.bootstrap",
}


class _Analysis(NamedTuple):
    errors: Array
    intervals: Array
    scale: Array
    curvature: Array
    n: Array
    spare: Array  # the residual degrees of freedom
    flaw: Array
    dependent: Array  # which columns are
    listed: Array  # the columns that were selected, or that no penalty could drop


def standard_errors(fit: Fit, X: Any, y: Any) -> Numeric:
    """The sandwich standard error of each slope, and NaN for one that the fit left out.

    Errors are taken to be independent and alike. The chosen variables and lam are taken as given,
    so after selection these are too small for weak effects; see `bootstrap`.

    Raises:
        ValueError: If they are undefined, with the reason. Inside a JAX transform they are NaN.
    """
    return _analyse(fit, X, y).errors


def confidence_intervals(fit: Fit, X: Any, y: Any, level: Numeric = 0.95) -> Numeric:
    """The p x 2 limits `coef -+ t * standard_errors`, with Student's t on the residual df."""
    require_share(level, "level")
    return _analyse(fit, X, y, level).intervals


def asymptotic_scale(fit: Fit, X: Any, y: Any) -> Numeric:
    """The `tau` for which the unpenalised slopes have covariance `tau**2 * inv(X.T @ X)`.

    For a rank loss it is the estimate of Koul, Sievers and McKean; for least squares, the residual
    standard deviation.
    """
    return _analyse(fit, X, y).scale


class DropTest(NamedTuple):
    """The result of `drop_in_dispersion_test`.

    Attributes:
        statistic: Approximately F-distributed if the dropped slopes are zero.
        p_value: Its upper tail.
        df: The F distribution's two degrees of freedom.
    """

    statistic: Numeric
    p_value: Numeric
    df: tuple[Numeric, Numeric]


def drop_in_dispersion_test(
    X: Any, y: Any, drop: Any, loss: Loss = Rank(), *, sample_weight: Any = None
) -> DropTest:
    """Test that some slopes are zero, by how much the unpenalised loss rises without them.

    Args:
        X: The design of the full model.
        y: The response.
        drop: The columns under test: their numbers or names, or a mask.
        loss: Any loss. With `LeastSquares` this is the usual F test.
        sample_weight: Whole numbers, which count repeated rows.
    """
    data, names = read_data(X, y, sample_weight), column_names(X) or ()
    if (
        sample_weight is not None
        and not is_traced(sample_weight)
        and np.any(data.sample_weight % 1)
    ):
        raise ValueError("the test's F distribution holds only for whole-number sample weights")
    weights = np.zeros(data.X.shape[1])
    try:
        weights[[names.index(j) if isinstance(j, str) else j for j in np.ravel(drop).tolist()]] = (
            np.inf
        )
    except (IndexError, ValueError) as error:
        raise ValueError(f"drop must name columns of X, but is {drop!r}") from error
    if not weights.any():
        raise ValueError("drop names no column")
    full = fit_model(
        X, y, loss, L1(0.0, weights=np.zeros_like(weights)), sample_weight=sample_weight
    )
    reduced = fit_model(X, y, full.loss, L1(0.0, weights=weights), sample_weight=sample_weight)
    return run_on(_compare, full, X, y, reduced._named(None), _analyse(full, X, y))


def _compare(data: Data, full: Fit, reduced: Fit, analysis: _Analysis) -> DropTest:
    dropped = jnp.isinf(reduced.penalty._terms[0].weights) & jnp.isfinite(analysis.errors)
    df = jnp.sum(dropped, dtype=analysis.n.dtype), analysis.spare
    drop = analysis.n * jnp.maximum(reduced.objective - full.objective, 0)
    statistic = drop / df[0] / (analysis.scale**2 * analysis.curvature / 2)
    statistic = jnp.where(reduced.converged, statistic, jnp.nan)
    return DropTest(statistic, f_tail(statistic, *df), df)


def _analyse(fit: Fit, X: Any, y: Any, level: Numeric = 0.95) -> _Analysis:
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}: index or select from a path")
    analysis, reason = analyse(fit, X, y, fit._names, level)
    if reason:
        raise ValueError(f"standard errors are undefined: {reason}")
    return analysis


def analyse(fit: Fit, X: Any, y: Any, names: Any, level: Numeric = 0.95) -> tuple[_Analysis, str]:
    """The analysis and, if it is concrete and undefined, the reason."""
    analysis = run_on(_sandwich, fit, X, y, 1.0 * level)
    if is_traced(analysis) or not analysis.flaw:
        return analysis, ""
    columns = [int(j) if names is None else names[j] for j in np.flatnonzero(analysis.dependent)]
    return analysis, _REASONS[_Flaw(int(analysis.flaw))].format(columns)


def _sandwich(data: Data, fit: Fit, level: Array) -> _Analysis:
    majorant, p = fit.penalty.majorant(fit._slopes), len(fit.coef)
    problem, _ = pose(data, fit.loss, fit._recipe.fit_intercept)
    counts, weights = data.row_counts, problem.mass
    listed = (fit._slopes != 0) | ((majorant.threshold == 0) & ~majorant.excluded)
    used = (fit._slopes != 0) | (listed & ~problem.empty[:p])
    n, df = counts.sum(), jnp.sum(used, dtype=counts.dtype)
    spare = n - df - (fit._recipe.fit_intercept or problem.offers(Trait.PAIRWISE))

    residuals = data.y - fit.intercept - data.X @ fit.coef
    curvature = estimate_curvature(problem, residuals, counts, df)
    score = fit.loss._value_and_score(residuals, problem.weights)[1]
    score_variance = weights @ score**2 * n / spare
    if problem.offers(Trait.PIECEWISE_LINEAR) and not problem.offers(Trait.PAIRWISE):
        # Its score takes two values and has mean zero, which fixes the variance.
        score_variance = -jnp.prod(fit.loss.score(jnp.array([-1, 1], n.dtype), None))
    scale = jnp.sqrt(score_variance) / curvature

    columns = smallest(-used.astype(n.dtype), min(p, problem.n))
    kept, column_scale = used[columns], problem.column_scale[columns]
    design = problem.design[:, columns] * (kept / column_scale)[None, :]
    # The penalty stiffens the bread. Weights that are not counts enter the meat squared.
    shrinkage = (
        majorant.quadratic_weights(fit._slopes)[columns]
        / column_scale**2
        / jnp.where(curvature > 0, curvature, 1)
    )
    gram = (design.T * weights[None, :]) @ design
    bread = gram + jnp.diag(jnp.where(kept, shrinkage, 1))
    meat = (design.T * divide(weights**2, counts)[None, :]) @ design
    variance = jnp.diag(jnp.linalg.solve(bread, jnp.linalg.solve(bread, meat).T))

    # A lasso does not make dependent columns identifiable; a ridge does.
    sizes, axes = jnp.linalg.eigh(gram + jnp.diag(~kept | (majorant.ridge[columns] > 0)))
    involved = axes**2 @ (sizes < eps(n) ** 0.75).astype(n.dtype) > eps(n) ** 0.25
    flaws = [~fit.converged, (spare < 1) | (df > len(columns)), involved.any(), ~(curvature > 0)]
    flaw = jnp.select(
        [*flaws, jnp.array(majorant.edges is not None)], list(map(int, _REASONS)), _Flaw.NONE.value
    )

    errors = jnp.zeros_like(fit.coef).at[columns].set(scale * jnp.sqrt(variance) / column_scale)
    errors, scale = jnp.where(used & (flaw == 0), errors, jnp.nan), jnp.where(flaw, jnp.nan, scale)
    half_width = t_critical(level, jnp.maximum(spare, 1)) * errors
    intervals = jnp.stack([fit.coef - half_width, fit.coef + half_width], axis=1)
    dependent = jnp.zeros(p, bool).at[columns].set(involved)
    return _Analysis(errors, intervals, scale, curvature, n, spare, flaw, dependent, listed)
