"""Sparse least trimmed squares along a grid, and the start that it gives an MM estimator."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose, is_traced
from jaxrank._base.warnings import warn
from jaxrank._batching.schedule import Schedule
from jaxrank._compiling.precision import run
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Fit, Specification, Status
from jaxrank._fitting.support import gather
from jaxrank._high_breakdown.trimming import Trimmer
from jaxrank._input.data import Data
from jaxrank._input.inputs import as_key
from jaxrank._numerics.elementary import (
    divide,
    eps,
    noticeable,
    resolution,
    roundoff,
    solve_error,
    zero_with_derivative,
)
from jaxrank._numerics.linalg import add_ridge, cholesky_solve, weighted_gram
from jaxrank._numerics.order import quantile
from jaxrank.losses import Bisquare, LeastSquares
from jaxrank.losses._bisquare import EFFICIENT_C
from jaxrank.penalties import L1, Penalty
from jaxrank.solvers import LLA
from jaxrank.solvers._interface import Problem

LTS_STARTS = 384
MM_STARTS = 32
LTS_LAMS = 10
MM_LAMS = 5
MOST_CONCENTRATIONS = 100
REWEIGHTED_STEPS = 200
S_STEPS = 60
BREAKDOWN_C = 1.54764  # in scales: the bisquare whose mean is half its maximum under normal errors


class RobustStart(NamedTuple):
    coef: Array
    scale: Array
    collapsed: Array  # whether the scale is zero but for its floor


def trimmed_fit(data: Data, keep: Array, lams: Array | None, key: Array, reweight: bool) -> Fit:
    """Sparse LTS at the best of the lams, as the exact lasso on its rows."""
    lams = Trimmer.of(data, keep, True).grid(1, LTS_LAMS) if lams is None else lams
    search = partial(_find_subset, reweight=reweight)
    subset, best, slopes, settled = Schedule.current().run(search, data, keep, lams, key)
    fit = _lasso(data, subset, lams[best], slopes)
    return fit._resting_on(jnp.where(settled, 0, Status.MAX_ITER).astype(fit.status.dtype))


def _lasso(data: Data, subset: Array, lam: Array, slopes: Array) -> Fit:
    shares = divide(subset * data.weights.sum(), data.weights)
    shares = lax.stop_gradient(jnp.where(shares > 1 - resolution(shares), 1, shares))
    # The row on the subset's edge makes up its share of the weight.
    edge = ((shares > 0) & (shares < 1)).astype(shares.dtype)
    missing = zero_with_derivative((subset.sum() - shares) @ data.weights)
    shares += edge * divide(missing, edge @ data.weights)
    return compute_fit(
        data.repeated(shares), Specification(LeastSquares(), L1(lam), None, True), slopes
    )


def _find_subset(
    data: Data, keep: Array, lams: Array, key: Array, reweight: bool
) -> tuple[Array, ...]:
    trimmer = Trimmer.of(data, keep, True)
    ones = jnp.ones_like(data.X[0])

    def at_lam(lam: Array) -> tuple[Array, Array]:
        if len(ones) > len(data.y):
            raw = trimmer.search_thoroughly(lam * ones, key, 2 * LTS_STARTS)
        else:
            raw = trimmer.search(lam * ones, key, LTS_STARTS)
        if not reweight or len(lams) == 1:
            return raw, raw
        l1 = jnp.append(lam * ones, 0)
        bound = 4 * ones[0]
        return raw, trimmer.lasso(trimmer.inliers(raw), l1, raw, bound, REWEIGHTED_STEPS)[0]

    raws, judged = lax.map(at_lam, lams)
    best = trimmer.best(judged)

    def concentrate(state: tuple) -> tuple:
        """The search only came close. Exact steps end on a subset that is its own best."""
        steps, coef, _ = state
        subset = trimmer.trim(coef)[0]
        fit = _lasso(data, subset, lams[best], coef[:-1])
        residuals = trimmer.problem.response - trimmer.problem.design[:, :-1] @ fit.coef
        coef = jnp.append(fit.coef, subset @ residuals / subset.sum())
        own = subset @ (residuals - coef[-1]) ** 2 / trimmer.share
        moving = own > trimmer.trim(coef)[1] * (1 + roundoff(own)) + trimmer.problem.least_size
        return steps + 1, coef, moving

    start = jnp.int32(0), raws[best], jnp.array(True)
    end = lax.while_loop(lambda at: at[2] & (at[0] < MOST_CONCENTRATIONS), concentrate, start)
    _, coef, moving = end
    subset = trimmer.inliers(coef) if reweight else trimmer.trim(coef)[0]
    return subset, best, coef[:-1], ~moving


def find_start(data: Data, spec: Specification, seed: Numeric, keep: Numeric = None) -> RobustStart:
    n, p = data.X.shape
    if not is_traced(data):
        n = n if data.sample_weight is None else np.count_nonzero(data.sample_weight)
        p = np.count_nonzero(np.any(data.X, axis=0))
    sparse = bool(spec.penalty._terms)
    if not sparse and n <= 2 * p:
        raise ValueError(f"MM without a penalty needs n > 2p, but X has {n} rows and {p} columns")
    keep = (0.75 if sparse else 0.5 + (p + 1) / (2 * n)) if keep is None else keep
    settings: dict[str, Any] = {"fit_intercept": spec.fit_intercept, "sparse": sparse}
    start = run(_allowed_start, data, spec.penalty, keep, as_key(seed), **settings)
    if not is_traced(start) and start.collapsed:
        warn(
            "the robust scale is zero, as over half of the rows are fitted exactly, and MM takes "
            "all others for outliers. If y is rounded or mostly one value, use the Huber loss or "
            "least squares",
            UserWarning,
        )
    return start


def _allowed_start(
    data: Data, penalty: Penalty, keep: Array, key: Array, **settings: bool
) -> RobustStart:
    """The scale must be that of a model that the penalty allows, or clean rows are rejected."""
    if (structure := penalty._structure(data.X[0])).is_constrained:
        raise ValueError(
            "MM's robust start cannot meet linear constraints: use a rank, LAD or Huber loss"
        )

    def with_held(held: Array, values: Array) -> RobustStart:
        rest = data._replace(X=jnp.where(held[None, :], 0, data.X), y=data.y - data.X @ values)
        start = _robust_start(rest, keep, key, **settings)
        return start._replace(coef=start.coef + values)

    start = with_held(structure.excluded, jnp.zeros_like(data.X[0]))
    if structure.box is None:
        return start
    nearest = structure.clip(start.coef)
    outside = nearest != start.coef
    return with_held(structure.excluded | outside, jnp.where(outside, nearest, 0))


def _search(trimmer: Trimmer, key: Array, sparse: bool) -> Array:
    """LTS; or the best sparse LTS along a grid, on the central rows and on all."""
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
    """The S-estimate on the columns that sparse LTS keeps, reached from that fit; and its scale."""
    trimmer = Trimmer.of(data, keep, fit_intercept)
    coef = Schedule.current().run(partial(_search, sparse=sparse), trimmer, key)
    problem, _, n = trimmer
    used = (coef != 0).at[-1].set(fit_intercept)
    columns, units, design = gather(problem, used, problem.n)
    y = problem.response
    row_weights = problem.row_weights
    # As in robustbase, each coefficient takes one row's worth from the mean that defines the scale.
    target = 0.5 * jnp.maximum(1 - used.sum() / n, 0.1) * BREAKDOWN_C**2 / 6
    least = noticeable(n) * 1e-3 * problem.residual_scale
    bounded = Bisquare(BREAKDOWN_C)

    def refine(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        slopes, scale = state
        residuals = y - design @ slopes
        excess = bounded.value(residuals / scale, row_weights) / target
        scale = jnp.maximum(scale * jnp.sqrt(excess + eps(n)), least)
        weights = row_weights * bounded._irls_weights(residuals / scale, None)
        return (slopes + _least_squares(design, residuals, weights), scale), None

    slopes = lax.stop_gradient(divide(coef[columns], units))
    scale = lax.stop_gradient(1.5 * quantile(jnp.abs(y - design @ slopes), row_weights) + least)
    slopes, scale = lax.scan(refine, (slopes, scale), length=S_STEPS)[0]
    coef = jnp.zeros_like(coef).at[columns].set(slopes * units)
    missed = row_weights @ (jnp.abs(y - design @ slopes) > EFFICIENT_C * scale) > 0
    collapsed = (scale < 2 * least) & missed
    return RobustStart(_refit_factors(problem, coef, scale)[:-1], scale, collapsed)


def _least_squares(design: Array, y: Array, weights: Array) -> Array:
    gram = add_ridge(weighted_gram(design, weights), solve_error(y))
    return cholesky_solve(gram, (weights * y) @ design)


def _refit_factors(problem: Problem, coef: Array, scale: Array) -> Array:
    """Refit the columns that code factors by LAD, as in Maronna and Yohai's M-S estimate.

    Trimming may give up a small level whole, and no bisquare step brings it back. Such columns
    have no outliers of their own, so LAD is safe on them. It is kept if it rejects fewer rows.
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
    rejected = (jnp.abs(at) > EFFICIENT_C * floor for at in (residuals, residuals - design @ move))
    before, after = (known.row_weights @ rows for rows in rejected)
    return coef.at[columns].add(jnp.where(after < before, move * units, 0))


def mm_spec(spec: Specification, start: RobustStart, unit: Numeric = 1.0) -> Specification:
    """The efficient bisquare fit from a start, for a response that is measured in `unit`."""
    coef = start.coef / unit
    inner = spec.solver.solver if isinstance(spec.solver, LLA) else spec.solver
    loss = Bisquare()._replace(c=EFFICIENT_C * start.scale / unit)
    penalty = spec.penalty._calibrate(coef) if spec.penalty._needs_pilot else spec.penalty
    return spec._replace(loss=loss, penalty=penalty, solver=LLA(inner)._replace(start=coef))
