"""Sparse least trimmed squares (Alfons, Croux and Gelper, 2013), along a grid of lams.

An inexact search finds a good subset of the rows at each lam, and BIC picks a lam. Exact
concentration steps then refit the lasso and choose the subset again, until that stops changing.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._batching.schedule import Schedule
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Fit, Specification, Status
from jaxrank._high_breakdown.trimming import FIRST_BOUND, LTS_STARTS, Trimmer
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, resolution, roundoff, zero_with_derivative
from jaxrank.losses import LeastSquares
from jaxrank.penalties import L1

NUM_LAMS = 10
MAX_CONCENTRATIONS = 100
REWEIGHTED_STEPS = 200


class _Concentration(NamedTuple):
    steps: Array
    coef: Array  # with the intercept last
    improving: Array  # whether another subset suits `coef` better than the one it was fitted to


def trimmed_fit(data: Data, keep: Array, lams: Array | None, key: Array, reweight: bool) -> Fit:
    """Sparse LTS at the best of the lams, as the exact lasso on its subset of the rows."""
    lams = Trimmer.of(data, keep, True).grid(1, NUM_LAMS) if lams is None else lams
    search = partial(_find_subset, reweight=reweight)
    subset, best, end = Schedule.current().run(search, data, keep, lams, key)
    fit = _lasso(data, subset, lams[best], end.coef[:-1])
    return fit._resting_on(jnp.where(end.improving, Status.MAX_ITER, 0).astype(fit.status.dtype))


def _lasso(data: Data, subset: Array, lam: Array, start: Array) -> Fit:
    """The exact lasso on a subset, which holds a share from 0 to 1 of each row."""
    shares = divide(subset * data.weights.sum(), data.weights)
    shares = lax.stop_gradient(jnp.where(shares > 1 - resolution(shares), 1, shares))
    # When the sample weights change, the one row that is partly in the subset takes up the
    # difference. This adds nothing to its share, but gives that share the right derivative.
    edge = ((shares > 0) & (shares < 1)).astype(shares.dtype)
    missing = zero_with_derivative((subset.sum() - shares) @ data.weights)
    shares += edge * divide(missing, edge @ data.weights)
    spec = Specification(LeastSquares(), L1(lam), None, True)
    return compute_fit(data.repeated(shares), spec, start)


def _find_subset(
    data: Data, keep: Array, lams: Array, key: Array, reweight: bool
) -> tuple[Array, Array, _Concentration]:
    """The rows of the final fit, the index of its lam, and the raw fit there."""
    trimmer = Trimmer.of(data, keep, True)
    problem = trimmer.problem
    ones = jnp.ones_like(data.X[0])

    def raw_and_judged(lam: Array) -> tuple[Array, Array]:
        """The raw fit at a lam, and the fit by which BIC judges that lam."""
        if len(ones) > len(data.y):
            raw = trimmer.search_thoroughly(lam * ones, key, 2 * LTS_STARTS)
        else:
            raw = trimmer.search(lam * ones, key, LTS_STARTS)
        if not reweight or len(lams) == 1:
            return raw, raw
        l1 = jnp.append(lam * ones, 0)
        bound = FIRST_BOUND * ones[0]
        return raw, trimmer.lasso(trimmer.inliers(raw), l1, raw, bound, REWEIGHTED_STEPS)[0]

    raws, judged = lax.map(raw_and_judged, lams)
    best = trimmer.best(judged)

    def concentrate(state: _Concentration) -> _Concentration:
        subset = trimmer.trim(state.coef).subset
        fit = _lasso(data, subset, lams[best], state.coef[:-1])
        residuals = problem.response - problem.design[:, :-1] @ fit.coef
        coef = jnp.append(fit.coef, subset @ residuals / subset.sum())
        mean_square = subset @ (residuals - coef[-1]) ** 2 / trimmer.share
        lowest = trimmer.trim(coef).mean_square * (1 + roundoff(mean_square)) + problem.least_size
        return _Concentration(state.steps + 1, coef, mean_square > lowest)

    end = lax.while_loop(
        lambda state: state.improving & (state.steps < MAX_CONCENTRATIONS),
        concentrate,
        _Concentration(jnp.int32(0), raws[best], jnp.array(True)),
    )
    return trimmer.inliers(end.coef) if reweight else trimmer.trim(end.coef).subset, best, end
