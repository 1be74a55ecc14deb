"""The high-breakdown start of an MM estimator (Yohai, 1987).

Sparse least trimmed squares picks a support. The S-estimate on that support gives the starting
coefficients and the scale, which then sets the constant of an efficient bisquare loss.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose, is_traced
from jaxrank._base.warnings import warn
from jaxrank._batching.schedule import Schedule
from jaxrank._compiling.precision import run
from jaxrank._fitting.results import Specification
from jaxrank._fitting.support import gather
from jaxrank._high_breakdown.trimming import LTS_STARTS, Trimmer
from jaxrank._input.options import Seed, as_key
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import (
    divide,
    eps,
    noticeable,
    solve_error,
)
from jaxrank._numerics.linalg import add_ridge, cholesky_solve, weighted_gram
from jaxrank._numerics.order import quantile
from jaxrank.losses import Bisquare
from jaxrank.losses._bisquare import EFFICIENT_C
from jaxrank.penalties import Penalty
from jaxrank.solvers import LLA
from jaxrank.solvers._interface import Problem

MM_STARTS = 32
MM_LAMS = 5
S_STEPS = 60
BREAKDOWN_C = 1.54764  # in scales: the bisquare whose mean is half its maximum under normal errors


class RobustStart(NamedTuple):
    coef: Array
    scale: Array
    collapsed: Array  # whether the scale fell to its floor, though some rows are off the fit


def find_start(
    data: Data, spec: Specification, seed: Seed, keep: Scalar | None = None
) -> RobustStart:
    """The start for this penalty, by trimming to the share `keep` of the rows.

    Without a penalty, keeping `(n + p + 1) / 2` rows gives LTS its highest breakdown point
    (Rousseeuw and Van Driessen, 2006).
    """
    n, p = data.X.shape
    if not is_traced(data):
        n = n if data.sample_weight is None else np.count_nonzero(data.sample_weight)
        p = np.count_nonzero(np.any(data.X, axis=0))
    sparse = bool(spec.penalty._terms)
    if not sparse and n <= 2 * p:
        raise ValueError(f"MM without a penalty needs n > 2p, but X has {n} rows and {p} columns")
    if keep is None:
        keep = 0.75 if sparse else 0.5 + (p + 1) / (2 * n)
    key = as_key(seed)
    start = run(
        _allowed_start,
        data,
        spec.penalty,
        keep,
        key,
        fit_intercept=spec.fit_intercept,
        sparse=sparse,
    )
    if not is_traced(start) and start.collapsed:
        warn(
            "the robust scale is zero, as over half of the rows are fitted exactly, and MM takes "
            "all others for outliers. If y is rounded or mostly one value, use the Huber loss or "
            "least squares",
            UserWarning,
        )
    return start


def _allowed_start(
    data: Data, penalty: Penalty, keep: Array, key: Array, fit_intercept: bool, sparse: bool
) -> RobustStart:
    """A start within the penalty's bounds, and at zero on the columns that it excludes.

    A start outside them would have too small a scale, and the fit would then reject clean rows.
    """
    if (structure := penalty._structure(data.X[0])).is_constrained:
        raise ValueError(
            "MM's robust start cannot meet linear constraints: use a rank, LAD or Huber loss"
        )

    def with_held(held: Array, values: Array) -> RobustStart:
        rest = data._replace(X=jnp.where(held[None, :], 0, data.X), y=data.y - data.X @ values)
        start = _robust_start(rest, keep, key, fit_intercept, sparse)
        return start._replace(coef=start.coef + values)

    start = with_held(structure.excluded, jnp.zeros_like(data.X[0]))
    if structure.box is None:
        return start
    nearest = structure.clip(start.coef)
    outside = nearest != start.coef
    return with_held(structure.excluded | outside, jnp.where(outside, nearest, 0))


def _search(trimmer: Trimmer, key: Array, sparse: bool) -> Array:
    """LTS, or else the best of the sparse LTS fits along a grid.

    Each lam is searched twice: on the rows that are central in `X`, and on all the rows.
    """
    scales = trimmer.problem.column_scale[:-1]
    if not sparse:
        return trimmer.search(0 * scales, key, LTS_STARTS)
    lams = trimmer.grid(scales, MM_LAMS + 1)[1:]
    central = trimmer.central(key)

    def candidate(place: Array) -> Array:
        options = [(each.problem.row_weights, each.share) for each in (central, trimmer)]
        weights, share = choose(place % 2, *options)
        rows = trimmer._replace(problem=trimmer.problem._replace(weights=weights), share=share)
        return rows.search(lams[place // 2] * scales, jax.random.fold_in(key, place), MM_STARTS)

    coefs = lax.map(candidate, jnp.arange(2 * MM_LAMS))
    return coefs[trimmer.best(coefs)]


def _robust_start(
    data: Data, keep: Array, key: Array, fit_intercept: bool, sparse: bool
) -> RobustStart:
    """The S-estimate on the support of sparse LTS, and its scale.

    The scale `s` solves `mean(rho(r / s)) = target`, for the bisquare `rho`. A target of half its
    maximum, `c**2 / 6`, gives a breakdown point of a half. Each step multiplies `s**2` by the ratio
    of the two sides, and then reweights least squares (Salibián-Barrera and Yohai, 2006).
    """
    trimmer = Trimmer.of(data, keep, fit_intercept)
    coef = Schedule.current().run(partial(_search, sparse=sparse), trimmer, key)
    problem = trimmer.problem
    n = trimmer.n
    support = (coef != 0).at[-1].set(fit_intercept)
    columns, units, design = gather(problem, support, problem.n)
    y = problem.response
    row_weights = problem.row_weights
    # As in robustbase, the mean is over the residual degrees of freedom.
    target = 0.5 * jnp.maximum(1 - support.sum() / n, 0.1) * BREAKDOWN_C**2 / 6
    least = noticeable(n) * 1e-3 * problem.residual_scale
    bounded = Bisquare(BREAKDOWN_C)

    def refine(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        active_coef, scale = state
        residuals = y - design @ active_coef
        excess = bounded.value(residuals / scale, row_weights) / target
        scale = jnp.maximum(scale * jnp.sqrt(excess + eps(n)), least)
        weights = row_weights * bounded._irls_weights(residuals / scale, None)
        return (active_coef + _least_squares(design, residuals, weights), scale), None

    active_coef = lax.stop_gradient(divide(coef[columns], units))
    scale = lax.stop_gradient(
        1.5 * quantile(jnp.abs(y - design @ active_coef), row_weights) + least
    )
    active_coef, scale = lax.scan(refine, (active_coef, scale), length=S_STEPS)[0]
    coef = jnp.zeros_like(coef).at[columns].set(active_coef * units)
    missed = row_weights @ (jnp.abs(y - design @ active_coef) > EFFICIENT_C * scale) > 0
    collapsed = (scale < 2 * least) & missed
    return RobustStart(_refit_factors(problem, coef, scale)[:-1], scale, collapsed)


def _least_squares(design: Array, y: Array, weights: Array) -> Array:
    gram = add_ridge(weighted_gram(design, weights), solve_error(y))
    return cholesky_solve(gram, (weights * y) @ design)


def _refit_factors(problem: Problem, coef: Array, scale: Array) -> Array:
    """Refit the columns that code factors by LAD, as in Maronna and Yohai's (2000) M-S estimate.

    Trimming may drop all the rows of a rare level, and no bisquare step brings them back. Such
    columns have no leverage points, so LAD is safe on them. It is kept if it rejects fewer rows.
    """
    known = lax.stop_gradient(problem)
    row_weights = problem.row_weights
    values = jnp.where(row_weights[:, None] > 0, known.design, jnp.nan)
    low = jnp.nanmin(values, 0)[None, :]
    high = jnp.nanmax(values, 0)[None, :]
    inner = jnp.where((low < values) & (values < high), values, jnp.nan)
    # A dummy has two values, and a contrast a third between them.
    coded = ~(jnp.nanmin(inner, 0) < jnp.nanmax(inner, 0)) & ~problem.empty
    wanted = coded[:-1].any() & (2 * jnp.sum(coded | (coef != 0)) < jnp.count_nonzero(row_weights))
    columns, units, design = gather(known, coded, max(problem.n // 2, 1))
    residuals = lax.stop_gradient(problem.residuals(coef))
    floor = lax.stop_gradient(scale)

    def reweight(_: int, move: Array) -> Array:
        left = residuals - design @ move
        weights = known.row_weights * floor / jnp.maximum(jnp.abs(left), floor)
        return move + _least_squares(design, left, weights)

    move = lax.stop_gradient(lax.fori_loop(0, S_STEPS * wanted, reweight, 0 * units))
    limit = EFFICIENT_C * floor
    rejected_before = known.row_weights @ (jnp.abs(residuals) > limit)
    rejected_after = known.row_weights @ (jnp.abs(residuals - design @ move) > limit)
    return coef.at[columns].add(jnp.where(rejected_after < rejected_before, move * units, 0))


def mm_spec(spec: Specification, start: RobustStart, unit: Scalar = 1.0) -> Specification:
    """The efficient bisquare fit from a start, for a response that is measured in `unit`."""
    coef = start.coef / unit
    inner = spec.solver.solver if isinstance(spec.solver, LLA) else spec.solver
    loss = Bisquare()._replace(c=EFFICIENT_C * start.scale / unit)
    penalty = spec.penalty._calibrate(coef) if spec.penalty._needs_pilot else spec.penalty
    return spec._replace(loss=loss, penalty=penalty, solver=LLA(inner)._replace(start=coef))
