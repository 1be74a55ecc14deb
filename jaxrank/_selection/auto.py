"""The default criterion: strict where a few effects are strong, and lenient where many are weak."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, ndtri

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._base.warnings import warn
from jaxrank._compiling.compiler import runs_once
from jaxrank._fitting.curvature import estimate_curvature
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.identification import require_weight_kind
from jaxrank._fitting.intercept import at_best_intercept
from jaxrank._fitting.results import Path
from jaxrank._input.data import Data
from jaxrank._numerics.elementary import divide
from jaxrank._selection.profile import (
    Profile,
    residuals_at,
    take_profile,
    unless_miscounted,
    without_rejected,
)
from jaxrank._selection.winsorising import winsorised
from jaxrank.losses import Trait

NON_EMPTY_COST = 1.25  # times log n; pure noise pays it one time in 20
PRIOR_ROWS = 100  # the power that normal errors would give counts as much as this many rows
WILCOXON = 6 / math.pi
MOST_POWER = 8
TAIL_ROWS = 25  # a quantile's loss drops by chance twice as far if half this many lie beyond it
TAIL, FEW_BEYOND = 0.2, 20  # a quantile this far out needs this many rows beyond it


def auto(path: Path, X: Any, y: Any, *, winsorise: bool = True) -> Numeric:
    """Hansen and Yu's gMDL, on the scale of a likelihood for every loss.

    With `R = (loss / empty model's loss)**kappa`, `S = R / (n - df - 1)` and
    `F = max((1 - R) / (df S), 1)`, it is

    `n log((n - 1) S) + df charge + 1.25 log(n) [df > 0] + 2 min(p / n, 1)**2 log(choose(p, k))`.

    - A slope's `charge` is `max(log(F), min(2 log(F) - 2, 2 log(n)))`.
    - The last term pays for naming the `k` columns or groups in use among all `p`. A penalty with
      a ridge term does not set out to name any, and is spared it on a wide design.
    - `kappa` is `2 loss curvature / variance(score)`, at most 8, which makes a drop in the first
      term a chi-squared statistic. For a kinked loss it is drawn towards its value under normal
      errors, as if by 100 rows, and for a quantile it is divided by
      `1 + 25 (1 / (2 min(tau, 1 - tau)) - 1) / n`.
    - For a likelihood, `n log(R)` is the deviance less that of the empty model.
    - A fit with `df > 2 (n - 1) / 3` scores infinity. Without a ridge term, so does one with
      `df > n / log(n)` on a wide design.

    With a robust loss and `winsorise`, wild responses are first pulled in to ten scales from the
    path's fits. It warns if fewer than 20 rows lie beyond a tail quantile.
    """
    response = winsorised(path, X, y) if winsorise else y
    scores, tail, n, miscounted = run_on(_criterion, path, X, response)
    require_weight_kind(path, y)
    if not is_traced(scores) and float(tail) < TAIL and (rows := tail * n) < FEW_BEYOND - 1e-3:
        warn(
            f"too few rows lie beyond this quantile, about {rows:.0f}, for the choice of columns "
            "to be reliable; use more rows, or a quantile nearer the median",
            UserWarning,
        )
    return unless_miscounted(scores, miscounted)


@runs_once
def _criterion(data: Data, path: Path) -> tuple[Array, Array, Array, Array | None]:
    data = without_rejected(data, path)
    profile = take_profile(data, path)
    n = profile.n
    df = profile.df
    tail = _tail_share(profile)
    structure = path.penalty._structure(data.X[0])
    dense = profile.wide & jnp.any(structure.ridge > 0)
    too_large = df > jnp.maximum(2 * (n - 1) / 3, jnp.nanmin(df))
    ineligible = (profile.saturated & ~dense) | profile.separated | too_large
    best = jnp.argmin(jnp.where((2 * df <= n) & ~ineligible, profile.loss, jnp.inf))
    if (problem := profile.problem).offers(Trait.LIKELIHOOD):
        log_ratio = 2 * (profile.loss - problem.loss.value(problem.response, problem.weights))
    else:
        power = _power(profile, data, residuals_at(data, path, best), best, tail)
        log_ratio = power * jnp.log(profile.loss / _empty_loss(profile, path._spec.fit_intercept))
    spare = jnp.maximum(n - df - 1, 0.5)
    log_f = jnp.log(jnp.maximum(divide(jnp.expm1(-log_ratio) * spare, df), 1))
    charge = jnp.maximum(log_f, jnp.minimum(2 * log_f - 2, 2 * jnp.log(n)))
    fit = n * (log_ratio + jnp.log(jnp.maximum(n - 1, 0.5) / spare))
    scores = fit + df * charge + NON_EMPTY_COST * jnp.log(n) * (df > 0)
    scores += jnp.where(dense, 0, _multiplicity(profile, path))
    return jnp.where(ineligible, jnp.inf, scores), tail, n, profile.miscounted


def _tail_share(profile: Profile) -> Array:
    """The share of rows on the emptier side of the fit: a half, but for a quantile."""
    problem = profile.problem
    if problem.offers(Trait.PAIRWISE) or not problem.offers(Trait.ROBUST):
        return jnp.full_like(profile.n, 0.5)
    far = jnp.full_like(problem.response, 1e6 * problem.residual_scale)
    scores = (problem.loss.score(way * far, problem.weights) for way in (-1, 1))
    low, high = (jnp.abs(problem.row_weights @ score) for score in scores)
    return divide(jnp.minimum(low, high), low + high, 0.5)


def _power(profile: Profile, data: Data, residuals: Array, index: Array, tail: Array) -> Array:
    """`kappa`, from the residuals of one fit."""
    problem = profile.problem
    n = profile.n
    df = profile.df[index]
    loss = profile.loss[index]
    score = problem.loss._value_and_score(residuals, problem.weights)[1]
    variance = problem.row_weights @ score**2
    if problem.offers(Trait.PIECEWISE_LINEAR) and not problem.offers(Trait.PAIRWISE):
        # The rows that the fit passes through have no one score, and in a tail they would matter.
        low, high = (problem.loss.score(jnp.full_like(residuals, way), None) for way in (-1, 1))
        variance = -problem.row_weights @ (low * high)
    curvature = estimate_curvature(problem, residuals, data.row_counts, df)
    measured = divide(2 * loss * curvature, variance)
    known = (measured > 0) & (loss > profile.least_loss)
    if problem.offers(Trait.GRADIENT):
        power = jnp.where(known, measured, 2 / profile.degree)
    else:
        # A density is hard to estimate, so it is drawn towards what normal errors would give.
        normal: Numeric = 2 * stats.norm.pdf(ndtri(tail)) ** 2 / (tail * (1 - tail))
        normal = WILCOXON if problem.offers(Trait.PAIRWISE) else normal
        rows = 2 * tail * (n - df)
        power = normal * jnp.where(known, measured / normal, 1) ** (rows / (rows + PRIOR_ROWS))
    return jnp.minimum(power, MOST_POWER) / (1 + TAIL_ROWS * (0.5 / tail - 1) / n)


def _empty_loss(profile: Profile, fit_intercept: bool) -> Array:
    problem = profile.problem
    loss = problem.loss._value_and_score(problem.response, problem.weights)[0]
    if fit_intercept and not problem.offers(Trait.PAIRWISE):
        # `y` is centred on its median, which may be better for a loss that is not convex.
        best = at_best_intercept(problem, lambda at: problem.loss.value(at, problem.weights))
        loss = jnp.fmin(loss, best)
    return jnp.maximum(loss, profile.least_loss)


def _multiplicity(profile: Profile, path: Path) -> Array:
    """The cost of naming which columns or groups are in, which matters as p nears n."""
    shares = profile.candidates.astype(profile.n.dtype)
    if (groups := path.penalty._structure(shares).groups) is not None:
        shares = jnp.where(groups.weight > 0, divide(shares, groups.total(shares)), shares)
    p = shares.sum()
    k = (path._penalised_coef != 0) @ shares
    ways = gammaln(p + 1) - gammaln(k + 1) - gammaln(jnp.maximum(p - k, 0) + 1)
    return 2 * jnp.minimum(profile.p / profile.n, 1) ** 2 * ways
