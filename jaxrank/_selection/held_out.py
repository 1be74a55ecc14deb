"""The held-out error of the lasso or of ridge, followed down its path until that has risen."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose, when
from jaxrank._compiling.compiler import loop, runs_once
from jaxrank._compiling.precision import run
from jaxrank._fitting.results import Path, residuals_of
from jaxrank._input.data import Data
from jaxrank._numerics.elementary import divide
from jaxrank._selection.cross_validation import Fits, fit_folds
from jaxrank._selection.fitter import FOLD_TOL, NUM_LAMS, PathFitter
from jaxrank._selection.folds import Folds
from jaxrank.losses import Loss

LAMS_PER_DECADE = 5
LAMS_AT_ONCE = 5  # for each fold, between two looks at the error
PATIENCE = 3  # lams in a row at which the error has risen, or the fits have settled
RISE = 0.05  # of the error, which on spectra may rise by less and then fall again
FALL, SETTLED = 0.005, 0.02  # of the error and of the coefficients: a smaller change counts as none


class Curve(NamedTuple):
    """One penalty's held-out error along its path."""

    lams: Numeric
    errors: Numeric  # infinite past the end of the search
    residuals: Numeric  # held out, at the best lam
    status: Numeric  # of each fold's fit there


class _Search(NamedTuple):
    curve: Curve
    place: Numeric
    stale: Numeric
    coef: Numeric  # of each fold, at the last lam
    ahead: Numeric  # the lams to fit next


def held_out_residuals(data: Data, loss: Loss, folds: Folds, *fits: Array) -> Array:
    """Each row's, under the slopes and intercepts of the folds that held it out."""
    residuals = jax.vmap(partial(residuals_of, data, loss))(*fits)
    return divide(jnp.sum(folds.test * residuals, axis=0), folds.test.sum(axis=0))


def held_out_weights(data: Data, folds: Folds) -> Array:
    weights = data.weights * (folds.test.sum(axis=0) > 0)
    return weights / weights.sum()


def held_out_curve(
    data: Data, loss: Loss, folds: Folds, fitted: Data, fitter: PathFitter, top: Any, scales: Any
) -> Curve:
    """That of the fitter's penalty on `fitted`, with the columns in each fold's `scales`."""

    def refit(rows: Data, lams: Numeric, start: Numeric, own: Numeric) -> Path:
        return fitter.using(weights=own).path(rows, lams, start, tol=FOLD_TOL)

    def step(state: _Search) -> _Search:
        fits = fit_folds(refit, fitted, folds, state.ahead, state.coef, scales)
        return run(_extend, data, loss, folds, state, fits)

    lams = top * 0.1 ** (np.arange(NUM_LAMS) / LAMS_PER_DECADE).astype(top.dtype)
    blank = Curve(lams, np.inf + lams, 0 * data.y, np.zeros(len(scales), np.int32))
    start = _Search(blank, np.int32(0), np.int32(0), 0 * scales, lams[:LAMS_AT_ONCE])
    return loop(lambda at: (at.place < NUM_LAMS) & (at.stale < PATIENCE), step, start).curve


@runs_once
def _extend(data: Data, loss: Loss, folds: Folds, state: _Search, fits: Fits) -> _Search:
    weights = held_out_weights(data, folds)

    def judge(index: Array, state: _Search) -> _Search:
        curve, place, stale, last, ahead = state
        coef = fits.coef[:, index]
        lowest = curve.errors.min()
        residuals = held_out_residuals(data, loss, folds, coef, fits.intercept[:, index])
        error = jnp.nan_to_num(loss._value_and_score(residuals, weights)[0], nan=jnp.inf)
        better = curve._replace(residuals=residuals, status=fits.status[:, index])
        errors = curve.errors.at[place].set(error)
        curve = choose(error < lowest, better, curve)._replace(errors=errors)
        move = jnp.linalg.norm(coef - last)
        size = jnp.linalg.norm(coef)
        moving = (error <= lowest * (1 + RISE)) & ((move > SETTLED * size) | (size == 0))
        promising = moving | (error < lowest * (1 - FALL))
        return _Search(curve, place + 1, jnp.where(promising, 0, stale + 1), coef, ahead)

    def count(state: _Search) -> Array:
        """Once the error has risen, no more lams are fitted than may end the search."""
        most = jnp.where(state.stale > 0, PATIENCE - state.stale, LAMS_AT_ONCE)
        return jnp.minimum(most, NUM_LAMS - state.place)

    fitted = count(state)

    def step(index: Array, state: _Search) -> _Search:
        return when((index < fitted) & (state.stale < PATIENCE), lambda at: judge(index, at), state)

    state = lax.fori_loop(0, LAMS_AT_ONCE, step, state)
    places = state.place + jnp.minimum(jnp.arange(LAMS_AT_ONCE), count(state) - 1)
    return state._replace(ahead=state.curve.lams[places])
