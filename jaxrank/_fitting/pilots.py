"""First fits, from which a loss takes its scale and a penalty its adaptive weights."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._compiling.compiler import runs_once
from jaxrank._fitting.results import Specification, residuals_of
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import (
    divide,
    eps,
    exact_fit,
    irregular,
    magnitude,
    noticeable,
    resolution,
    roundoff,
    tiny,
)
from jaxrank._numerics.order import NORMAL_MAD, normalise, order, quantile, take
from jaxrank.losses import LAD, LeastSquares, Loss, Trait
from jaxrank.penalties import Fused, Linear, Penalty, Sum
from jaxrank.penalties._linear_term import LinearTerm
from jaxrank.penalties._majorant import Majorant
from jaxrank.penalties._matrix import Matrix
from jaxrank.solvers import LLA
from jaxrank.solvers._interface import Problem, Scope, solve_afresh

# In units of the subgradient times sqrt(log p / n). A pilot should err towards keeping.
PILOT_LAM = 0.75
ROW_FACTOR = 1.5  # neighbouring rows of a linear map share the work, so each needs a larger lam
FLOAT32_GAP = 1e-2  # for a lasso on such rows, whose usual gap rounding can keep open


class Pilot(NamedTuple):
    problem: Problem
    coef: Array
    residuals: Array
    converged: Array
    is_lasso: Array


class Calibrated(NamedTuple):
    spec: Specification  # with its scale and adaptive weights filled in
    start: Array  # where the solver begins
    anchor: Array  # where LLA takes its first tangent
    converged: Array  # whether the pilots did


def calibrate(data: Data, spec: Specification, start: Array | None, scope: Scope) -> Calibrated:
    """Fit whatever pilots the loss, the penalty and LLA need."""
    loss = spec.loss
    penalty = spec.penalty
    anchor = jnp.zeros_like(data.X[0])
    pilots_converged = jnp.array(True)
    first = spec.solver.start if isinstance(spec.solver, LLA) else "lasso"
    if not isinstance(first, str) and first.shape != anchor.shape:
        raise ValueError(f"LLA's start has {len(first)} entries for {len(anchor)} columns")
    redescends = Trait.REDESCENDING in loss.traits
    if redescends and start is None and not isinstance(first, str):
        start = first
    if loss._needs_scale or (redescends and start is None):
        coef, scale, pilots_converged = robust_pilot(data, penalty, spec.fit_intercept, scope)
        loss = loss._calibrate(scale) if loss._needs_scale else loss
        start = coef if redescends and start is None else start
    start = jnp.zeros_like(anchor) if start is None else start
    if penalty._needs_pilot and redescends:
        penalty = penalty._calibrate(start)
    elif penalty._needs_pilot:
        pilot = pilot_fit(data, spec._replace(loss=loss), scope)
        penalty = penalty._calibrate(pilot.coef)
        pilots_converged &= pilot.converged

    if not isinstance(first, str):
        anchor = first
    elif first == "unpenalised" and not penalty.convex:
        pilot = pilot_fit(data, spec._replace(loss=loss), scope, unpenalised=True)
        anchor = pilot.coef
        pilots_converged &= pilot.converged
    return Calibrated(spec._replace(loss=loss, penalty=penalty), start, anchor, pilots_converged)


def penalises_rows(penalty: Penalty) -> bool:
    """Whether a lam acts on the rows of a linear map, as it does not in a mere constraint."""
    return any(isinstance(term, Linear | Fused) for term in penalty._terms)


def pilot_fit(data: Data, spec: Specification, scope: Scope, unpenalised: bool = False) -> Pilot:
    """The unpenalised fit or, if n <= 2p or `X` is sparse, a lasso on what is penalised."""
    problem = spec.problem(data)
    penalty = spec.penalty
    n = data.sample_size
    p = data.X.shape[1]
    excluded = penalty._structure(data.X[0]).excluded
    scales = problem.column_scale[:p]
    used = jnp.sum(~excluded & ~problem.empty[:p], dtype=n.dtype)
    lam = PILOT_LAM * problem.score_scale * jnp.sqrt(jnp.log(used + 1) / n)
    is_tall = unpenalised | (n > 2 * used) & (not problem.is_sparse)
    lasso = Majorant(jnp.where(is_tall | excluded, 0, lam * scales), excluded)
    tol = None
    if not unpenalised and (rows := _lasso_on_rows(Sum(penalty._terms), scales)) is not None:
        linked = abs(rows.matrix).adjoint(rows.inner.l1, p) > 0
        if not spec.fit_intercept or not rows.matrix.is_graph:
            # A signal's level and trend are free of the penalty, so they must not count as noise.
            rest = spec._replace(fit_intercept=True).problem(
                _detrended(data, spec.loss, rows.matrix)
            )
            lam = lam * rest.score_scale / problem.score_scale
        # Only its neighbours can set the coefficient of an empty column.
        lam = jnp.where(is_tall & ~jnp.any(linked & problem.empty[:p]), 0, lam)
        rows = rows._replace(inner=rows.inner._replace(l1=lam * rows.inner.l1))
        tol = FLOAT32_GAP if lam.dtype == jnp.float32 else None
        # A lasso with so many knots is better conditioned as an operator term than in their basis.
        lasso = Majorant(lam * scales * ~linked, excluded, linear=rows)
    outcome = solve_afresh(problem._replace(scope=scope), lasso, tol)
    coef = outcome.solution.coef
    return Pilot(problem, coef[:p], problem.residuals(coef), outcome.converged, ~is_tall)


def _detrended(data: Data, loss: Loss, matrix: Matrix) -> Data:
    """The data, less the least-squares fit on the matrix's null space, such as a straight line.

    That is needless if only a level is free, or if the subgradient does not grow with `y`. And a
    null space of over half as many dimensions as there are rows would fit the noise too.
    """
    n, p = data.X.shape
    free = p - len(matrix)
    is_fixed = loss.traits & (Trait.PIECEWISE_LINEAR | Trait.LIKELIHOOD)
    if matrix.is_graph or not 0 < 2 * free < n or is_fixed:
        return data
    row_space = jnp.linalg.qr(matrix.to_dense(p).T)[0]
    generic = irregular(p * free, data.y).reshape(p, free)
    design = data.X @ (generic - row_space @ (row_space.T @ generic))
    roots = jnp.sqrt(data.weights + tiny(data.y))
    coef = jnp.linalg.pinv(roots[:, None] * design) @ (roots * data.less_offset(data.y))
    return data._replace(y=data.y - design @ coef)


def _lasso_on_rows(terms: Penalty, scales: Array) -> LinearTerm | None:
    """On the rows that the terms penalise, each standardised as a column would be."""
    structure = terms._structure(scales)
    for term in structure.operators:
        if term.matrix is not None:
            ones = jnp.ones(term.size, scales.dtype)
            inner = getattr(term, "inner", Majorant(ones, ones == 0))
            spans = jnp.sqrt(term.matrix.variances(scales**-2))
            weights = ROW_FACTOR * inner.penalised / spans
            return LinearTerm(term.matrix, Majorant(weights, inner.excluded))
    return None


class RobustPilot(NamedTuple):
    coef: Array
    scale: Array
    converged: Array

    @property
    def _gave_up(self) -> bool:
        return not self.converged


@runs_once
def robust_pilot(
    data: Data, penalty: Penalty, fit_intercept: bool, scope: Scope = Scope.WHOLE
) -> RobustPilot:
    """The coefficients of a LAD pilot, and the scale of its residuals."""
    spec = Specification(LAD(), penalty, None, fit_intercept)
    problem, coef, residuals, converged, is_lasso = pilot_fit(data, spec, scope)
    sizes = magnitude(residuals)
    n = data.sample_size
    # LAD fits a row exactly for each coefficient, with its copies. The median is that of the rest.
    fitted = sizes < exact_fit(sizes) * problem.residual_scale
    copies = jnp.where(is_lasso, _mean_copies(problem, data.row_counts * fitted), 1)
    exact = copies * (jnp.sum(coef != 0) + fit_intercept).astype(n.dtype) / n
    if penalises_rows(penalty):  # whose ties make fewer coefficients than are not zero
        exact = jnp.fmin(exact, problem.row_weights @ fitted)
    scale = quantile(sizes, problem.weights, (1 + jnp.minimum(exact, 0.9)) / 2) / NORMAL_MAD
    # If most rows are fitted exactly, as when y takes few values, the median says nothing.
    exactly = scale < resolution(scale) * problem.residual_scale
    winsorised = problem.row_weights @ jnp.minimum(sizes, problem.residual_scale)
    fallback = jnp.maximum(winsorised, noticeable(scale) * problem.residual_scale)
    return RobustPilot(coef, jnp.where(exactly, fallback, scale), converged)


def _mean_copies(problem: Problem, counts: Array) -> Array:
    """How often each distinct row occurs."""
    probe = irregular(problem.p, counts) / problem.column_scale
    keys = jnp.where(counts > 0, lax.stop_gradient(problem.design @ probe), jnp.inf)
    distinct = jnp.sum(jnp.diff(take(keys, order(keys)), append=jnp.inf) > roundoff(keys))
    return divide(counts.sum(), distinct.astype(counts.dtype), 1)


def irls_weights(data: Data, loss: Loss, start: Array, fit_intercept: bool) -> Array:
    """How much a redescending loss makes of each row at the coefficients `start`."""
    weights = normalise(data.sample_weight)
    residuals = residuals_of(data, loss, start)
    return loss._irls_weights(residuals - fit_intercept * quantile(residuals, weights), weights)


def reweighted(data: Data, loss: Loss, start: Array, fit_intercept: bool) -> tuple[Data, Loss]:
    """A convex stand-in for a redescending loss: least squares on the rows that its start fits.

    To the loss itself, the empty model's residuals may all be outliers.
    """
    shares = irls_weights(data, loss, start, fit_intercept) + eps(start)
    near = data._replace(sample_weight=data.weights * shares, counts=data.row_counts)
    return near, LeastSquares() * jnp.average(shares, weights=normalise(data.sample_weight))
