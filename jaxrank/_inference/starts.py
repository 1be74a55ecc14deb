"""The fit that debiasing starts from, which need not be the one that it was given."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, is_traced, numpy_for
from jaxrank._compiling.compiler import repeat, runs_once
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import first_scope
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Fit, Specification, residuals_of
from jaxrank._numerics.data import Data, count_rows
from jaxrank._numerics.elementary import divide, root
from jaxrank.losses import Trait
from jaxrank.penalties import Sum

ROWS_PER_COLUMN = 2  # from here least squares on all the columns at most doubles a variance
MISSED = 1.25  # times the largest gradient that chance explains
RESTARTS = 3


def is_tall(data: Data, set_aside: int = 0) -> bool | AnyArray:
    """Whether there are enough rows for an unpenalised fit, counting any that were `set_aside`.

    Data with weights may have been padded, so their columns of zeros are not counted.
    """
    n, p = data.X.shape
    if data.sample_weight is None:
        return ROWS_PER_COLUMN * p <= n
    xp = numpy_for((data.sample_weight, data.counts))
    weights = xp.asarray(data.sample_weight)
    counts = count_rows(weights, "auto") if data.counts is None else xp.asarray(data.counts)
    if not is_traced(data.X):
        p = np.any(np.asarray(data.X), axis=0).sum()
    has_observations = ROWS_PER_COLUMN * p <= counts.sum() + set_aside
    return p < n and has_observations & (p < xp.count_nonzero(weights))


def unpenalised(fit: Fit, data: Data) -> Fit:
    """The fit of the same loss, with the same delta or c, to all the columns."""
    if not fit.penalty._acting:
        return fit
    return _refit(fit, data, Specification(fit.loss, Sum(), None, fit._spec.fit_intercept))


class _Start(NamedTuple):
    fit: Fit
    share: Array  # of its lam that the next fit should take; one if there need be none


def without_missed_effects(fit: Fit, data: Data) -> Fit:
    """The fit or, if its lam keeps out a column far above the noise, a fit at a lower lam.

    One Newton step cannot make up for a strong effect that was missed. A robust loss has a bounded
    gradient, so the step is at most about as long as the spread of the errors.
    """

    def lower(start: _Start) -> _Start:
        last = start.fit
        penalty = last.penalty._map_terms(lambda term: term._with(lam=term.lam * start.share))
        found = _refit(last, data, last._spec._replace(loss=last.loss, penalty=penalty))
        found = found._replace(_spec=last._spec, at_edge=last.at_edge)
        return _Start(found, run(_share_of_lam, data, found))

    if not fit.penalty._terms:
        return fit
    first = _Start(fit, run(_share_of_lam, data, fit))
    return repeat(lambda start: start.share < 1, lower, first, RESTARTS).fit


def _refit(fit: Fit, data: Data, spec: Specification) -> Fit:
    scope = first_scope(data, fit.loss, is_path=False)
    # A convex loss starts afresh: if its minimum is not unique, a warm start would let the
    # selection choose among the minima. A redescending loss needs the start to keep its basin.
    start = fit._penalised_coef if Trait.REDESCENDING in fit.loss.traits else None
    return run(compute_fit, data, spec, start, first_scope=scope)._named(fit._names)


@runs_once
def _share_of_lam(data: Data, fit: Fit) -> Array:
    """The factor that lowers lam to the noise level of the most clearly missed column; or one.

    A column's noise level is `sqrt(2 * log(p + 1))` standard errors of its gradient.
    """
    problem = fit._spec._replace(loss=fit.loss).problem(data)
    p = len(fit.coef)
    majorant = fit.penalty.majorant(fit._penalised_coef)
    subgradients = problem.score(residuals_of(data, fit.loss, fit.coef, fit.intercept))
    squares = divide((problem.row_weights * subgradients) ** 2, data.row_counts)
    chance = root(2 * jnp.log(p + 1) * squares @ problem.design[:, :p] ** 2)
    clearness = divide(jnp.abs(problem.neg_gradient(subgradients)[:p]), chance)
    clearness *= (fit._penalised_coef == 0) & ~majorant.excluded & (majorant.threshold > chance)
    share = divide(chance, majorant.threshold)[jnp.argmax(clearness)]
    return lax.stop_gradient(jnp.where(fit.converged & (clearness.max() > MISSED), share, 1))
