"""The default criterion: strict where a few effects are strong, and lenient where many are weak."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy import stats
from jax.scipy.special import gammaln, ndtri

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._base.warnings import warn
from jaxrank._compiling.compiler import runs_once
from jaxrank._fitting.curvature import estimate_curvature, is_quantile, quantile_variances
from jaxrank._fitting.entry import read_fitted, run_on
from jaxrank._fitting.intercept import at_best_intercept
from jaxrank._fitting.results import Path
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import require_weight_kind
from jaxrank._numerics.data import Data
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

NON_EMPTY_COST = 1.25  # times log n; set so that pure noise gives a non-empty model 1 time in 20
PRIOR_ROWS = 100  # the weight, in rows, of kappa's value under normal errors
WILCOXON_KAPPA = 6 / math.pi
MAX_KAPPA = 8
TAIL_ROWS = 25  # with half this many rows beyond a quantile, chance lowers its loss twice as much
TAIL = 0.2  # a quantile with a smaller share of the rows beyond it is a tail quantile
FEW_BEYOND = 20  # the rows that must lie beyond a tail quantile for a reliable choice


def auto(path: Path, X: MatrixLike, y: VectorLike, *, winsorise: bool = True) -> AnyArray:
    """Hansen and Yu's (2001) gMDL, put on the scale of a likelihood for every loss.

    It charges for each coefficient according to the strength of the signal: like BIC or more where
    a few effects are strong, and less where many are weak. With
    `R = (loss / empty model's loss)**kappa`, `S = R / (n - df - 1)` and
    `F = max((1 - R) / (df S), 1)`, it is

    `n log((n - 1) S) + df charge + 1.25 log(n) [df > 0] + 2 min(p / n, 1)**2 log(choose(p, k))`.

    - For least squares, `R` is one minus R-squared, and `F` is the F statistic of the fit.
    - The `charge` for a coefficient is `max(log(F), min(2 log(F) - 2, 2 log(n)))`.
    - The last term is that of the extended BIC (Chen and Chen, 2008), for a support of `k` columns
      or groups among `p`. On a wide design it is left out if the penalty has a ridge term.
    - `kappa` is `2 loss curvature / variance(subgradient)`, at most 8, which makes a drop in the
      first term a chi-squared statistic. For a loss with kinks it is shrunk towards its value under
      normal errors, which has the weight of 100 rows. For a quantile it is then divided by
      `1 + 25 (1 / (2 min(tau, 1 - tau)) - 1) / n`.
    - For a likelihood, `n log(R)` is the deviance minus that of the empty model.
    - It is infinite for a fit with `df > 2 (n - 1) / 3`. On a wide design and without a ridge term,
      it is also infinite if `df > n / log(n)`.

    With a robust loss and `winsorise`, outlying responses are first pulled in to ten scales from
    the path's fits. It warns if fewer than 20 rows lie beyond a tail quantile.
    """
    data = read_fitted(path, X, y)
    return gmdl(winsorised(data, path) if winsorise else data, path)


def gmdl(data: Data, path: Path) -> AnyArray:
    values, tail, n, miscounted = run_on(_criterion, data, path)
    require_weight_kind(data, Trait.LIKELIHOOD in path.loss.traits)
    if not is_traced(values) and float(tail) < TAIL and (rows := tail * n) < FEW_BEYOND - 1e-3:
        warn(
            f"too few rows lie beyond this quantile, about {rows:.0f}, for the choice of columns "
            "to be reliable; use more rows, or a quantile nearer the median",
            UserWarning,
        )
    return unless_miscounted(values, miscounted)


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
    problem = profile.problem
    if problem.offers(Trait.LIKELIHOOD):
        log_ratio = 2 * (profile.loss - problem.loss.value(problem.response, problem.weights))
    else:
        kappa = _kappa(profile, data, residuals_at(data, path, best), best, tail)
        log_ratio = kappa * jnp.log(profile.loss / _empty_loss(profile, path._spec.fit_intercept))
    residual_df = jnp.maximum(n - df - 1, 0.5)
    log_f = jnp.log(jnp.maximum(divide(jnp.expm1(-log_ratio) * residual_df, df), 1))
    charge = jnp.maximum(log_f, jnp.minimum(2 * log_f - 2, 2 * jnp.log(n)))
    fit = n * (log_ratio + jnp.log(jnp.maximum(n - 1, 0.5) / residual_df))
    values = fit + df * charge + NON_EMPTY_COST * jnp.log(n) * (df > 0)
    values += jnp.where(dense, 0, _multiplicity(profile, path))
    return jnp.where(ineligible, jnp.inf, values), tail, n, profile.miscounted


def _tail_share(profile: Profile) -> Array:
    """`min(tau, 1 - tau)` for a quantile loss, and a half for any other.

    A quantile loss has the slopes `tau - 1` and `tau` far below and far above zero.
    """
    problem = profile.problem
    if problem.offers(Trait.PAIRWISE) or not problem.offers(Trait.ROBUST):
        return jnp.full_like(profile.n, 0.5)
    far = jnp.full_like(problem.response, 1e6 * problem.residual_scale)
    low = jnp.abs(problem.row_weights @ problem.loss.score(-far, problem.weights))
    high = jnp.abs(problem.row_weights @ problem.loss.score(far, problem.weights))
    return divide(jnp.minimum(low, high), low + high, 0.5)


def _kappa(profile: Profile, data: Data, residuals: Array, index: Array, tail: Array) -> Array:
    """The power of the loss that acts as a residual sum of squares, from one fit's residuals.

    If the added columns are noise, `2 n curvature (drop in loss) / variance(subgradient)` is about
    chi-squared. The drop in `n kappa log(loss)` is about `n kappa (drop in loss) / loss`, and the
    two agree if `kappa = 2 loss curvature / variance(subgradient)`.

    Under standard normal errors, a quantile loss at `z = ndtri(tau)` has the value and curvature
    `pdf(z)` and the variance `tau (1 - tau)`. The rank loss has the value and curvature
    `2 / sqrt(pi)` and the variance 4 / 3, which gives `6 / pi`.
    """
    problem = profile.problem
    n = profile.n
    df = profile.df[index]
    loss = profile.loss[index]
    subgradient = problem.loss._value_and_score(residuals, problem.weights)[1]
    variance = problem.row_weights @ subgradient**2
    if is_quantile(problem):  # a zero residual has no unique subgradient
        variance = problem.row_weights @ quantile_variances(problem)
    curvature = estimate_curvature(problem, residuals, data.row_counts, df)
    measured = divide(2 * loss * curvature, variance)
    known = (measured > 0) & (loss > profile.least_loss)
    if problem.offers(Trait.GRADIENT):
        kappa = jnp.where(known, measured, 2 / profile.degree)
    else:
        # This curvature is a density, which is hard to estimate, so kappa is shrunk.
        quantile_kappa = 2 * stats.norm.pdf(ndtri(tail)) ** 2 / (tail * (1 - tail))
        normal = WILCOXON_KAPPA if problem.offers(Trait.PAIRWISE) else quantile_kappa
        rows = 2 * tail * (n - df)
        kappa = normal * jnp.where(known, measured / normal, 1) ** (rows / (rows + PRIOR_ROWS))
    return jnp.minimum(kappa, MAX_KAPPA) / (1 + TAIL_ROWS * (0.5 / tail - 1) / n)


def _empty_loss(profile: Profile, fit_intercept: bool) -> Array:
    problem = profile.problem
    loss = problem.loss._value_and_score(problem.response, problem.weights)[0]
    if fit_intercept and not problem.offers(Trait.PAIRWISE):
        # `y` is centred on its median, which may be better for a loss that is not convex.
        best = at_best_intercept(
            problem, lambda residuals: problem.loss.value(residuals, problem.weights)
        )
        loss = jnp.fmin(loss, best)
    return jnp.maximum(loss, profile.least_loss)


def _multiplicity(profile: Profile, path: Path) -> Array:
    """The extended BIC's `2 gamma log(choose(p, k))`, with `gamma = min(p / n, 1)**2`.

    Here `p` and `k` count a group once: each of its columns has an equal share of one.
    """
    shares = profile.candidates.astype(profile.n.dtype)
    if (groups := path.penalty._structure(shares).groups) is not None:
        shares = jnp.where(groups.weight > 0, divide(shares, groups.total(shares)), shares)
    p = shares.sum()
    k = (path._penalised_coef != 0) @ shares
    log_supports = gammaln(p + 1) - gammaln(k + 1) - gammaln(jnp.maximum(p - k, 0) + 1)
    return 2 * jnp.minimum(profile.p / profile.n, 1) ** 2 * log_supports
