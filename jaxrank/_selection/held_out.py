"""The held-out error of the lasso or of ridge, followed down its path until that has risen."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, choose, when
from jaxrank._compiling.compiler import loop, runs_once
from jaxrank._compiling.precision import run
from jaxrank._fitting.results import Path, residuals_of
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide
from jaxrank._selection.cross_validation import Fits, fit_folds
from jaxrank._selection.fitter import FOLD_TOL, NUM_LAMS, PathFitter
from jaxrank._selection.folds import Folds
from jaxrank.losses import Loss

LAMS_PER_DECADE = 5
LAMS_AT_ONCE = 5  # how many each fold fits before the error is looked at again
PATIENCE = 3  # the search ends after this many lams in a row that promise no improvement
RISE = 0.05  # a smaller relative rise of the error is ignored, as on spectra it may fall again
FALL = 0.005  # a smaller relative fall of the error is no improvement
SETTLED = 0.02  # coefficients that move by a smaller share have stopped changing


class Curve(NamedTuple):
    """One penalty's held-out error along its path."""

    lams: Array
    errors: Array  # infinite past the end of the search
    residuals: Array  # held out, at the best lam
    status: AnyArray  # of each fold's fit there


class _Search(NamedTuple):
    curve: Curve
    place: AnyArray | np.int32  # of the next lam
    stale: AnyArray | np.int32  # how many lams in a row have promised no improvement
    coef: AnyArray  # of each fold, at the last lam
    ahead: AnyArray  # the lams to fit next


def held_out_residuals(
    data: Data, loss: Loss, folds: Folds, coef: AnyArray, intercept: AnyArray
) -> Array:
    """Each row's residual, averaged over the fits of the folds that held it out."""
    residuals = jax.vmap(partial(residuals_of, data, loss))(coef, intercept)
    return divide(jnp.sum(folds.test * residuals, axis=0), folds.test.sum(axis=0))


def held_out_weights(data: Data, folds: Folds) -> Array:
    weights = data.weights * (folds.test.sum(axis=0) > 0)
    return weights / weights.sum()


def held_out_curve(
    data: Data,
    loss: Loss,
    folds: Folds,
    fitted: Data,
    fitter: PathFitter,
    top: Array,
    scales: Array,
) -> Curve:
    """Follow the fitter's penalty down from the lam `top`, until its held-out error has risen.

    The folds are fitted to `fitted`, each with its own row of the column `scales`, and judged by
    `loss` on `data`.
    """

    def refit(rows: Data, lams: AnyArray, start: AnyArray, fold_scales: AnyArray) -> Path:
        return fitter.using(weights=fold_scales).path(rows, lams, start, tol=FOLD_TOL)

    def step(state: _Search) -> _Search:
        fits = fit_folds(refit, fitted, folds, state.ahead, state.coef, scales)
        return run(_extend, data, loss, folds, state, fits)

    lams = top * 0.1 ** (np.arange(NUM_LAMS) / LAMS_PER_DECADE).astype(top.dtype)
    blank = Curve(lams, np.inf + lams, 0 * data.y, np.zeros(len(scales), np.int32))
    start = _Search(blank, np.int32(0), np.int32(0), 0 * scales, lams[:LAMS_AT_ONCE])
    return loop(
        lambda state: (state.place < NUM_LAMS) & (state.stale < PATIENCE), step, start
    ).curve


@runs_once
def _extend(data: Data, loss: Loss, folds: Folds, state: _Search, fits: Fits) -> _Search:
    """Add the errors of the folds' newest fits to the curve, and choose the lams to fit next."""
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
        """How many lams to fit at once. After a stale lam, only as many as could end the search."""
        most = jnp.where(state.stale > 0, PATIENCE - state.stale, LAMS_AT_ONCE)
        return jnp.minimum(most, NUM_LAMS - state.place)

    fitted = count(state)

    def step(index: Array, state: _Search) -> _Search:
        return when((index < fitted) & (state.stale < PATIENCE), partial(judge, index), state)

    state = lax.fori_loop(0, LAMS_AT_ONCE, step, state)
    places = state.place + jnp.minimum(jnp.arange(LAMS_AT_ONCE), count(state) - 1)
    return state._replace(ahead=state.curve.lams[places])
