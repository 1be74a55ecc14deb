"""The default penalty: SCAD, unless the lasso or ridge predicts held-out rows better."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base import progress
from jaxrank._base.compiler import runs_once
from jaxrank._base.data import Data
from jaxrank._base.numerics import divide, root
from jaxrank._base.precision import run
from jaxrank._base.pytree import Numeric, choose, is_traced
from jaxrank._fitting.entry import pilot_scale, report, run_on
from jaxrank._fitting.pilots import reweighted
from jaxrank._fitting.results import Fit, Path, Recipe
from jaxrank._selection.auto import score_and_winsorise
from jaxrank._selection.choice import Choice, choose_lowest
from jaxrank._selection.cross_validation import Fits, fit_folds
from jaxrank._selection.fitter import NUM_LAMS, Effort, PathFitter, ScadOrRidge
from jaxrank._selection.folds import Folds, deal, require_rows, stratify
from jaxrank._selection.held_out import Curve, held_out_curve, held_out_residuals, held_out_weights
from jaxrank._selection.rough import refine, rough_path, with_members
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import L1, Ridge

RIDGE_TOP = 5  # times the loss's curvature, which shrinks a fit to a sixth
STRAIGHT = 1e30  # as SCAD's `a`, this gives the lasso
DENSE = {"lasso": L1(), "ridge": Ridge()}


class Comparison(NamedTuple):
    """The better of the lasso and ridge, beside SCAD."""

    is_ridge: Numeric
    curve: Curve
    gain: Numeric  # the share by which its held-out error is lower
    standard_error: Numeric  # of that share
    n: Numeric

    @property
    def is_better(self) -> Numeric:
        """By the one-standard-error rule, and by at least what one parameter gains by chance."""
        return self.gain > self.standard_error + 1 / self.n

    @property
    def at_edge(self) -> Numeric:
        """Whether the search ran out of lams. If it stops sooner, the error has stopped falling."""
        return self.curve.errors.argmin() == NUM_LAMS - 1

    @property
    def caveat(self) -> str:
        return "the held-out error was still falling at the smallest lam" * bool(self.at_edge)

    @property
    def name(self) -> str:
        return list(DENSE)[int(self.is_ridge)]


def _scad_fitter(data: Data, recipe: Recipe) -> PathFitter:
    if recipe.loss._needs_scale:  # once, for all the folds and penalties
        scale = pilot_scale(data, recipe.fit_intercept)
        recipe = recipe._replace(loss=recipe.loss._calibrate(scale))
    return PathFitter(recipe, ScadOrRidge(scales=np.ones(data.X.shape[1])))


def _dense(fitter: PathFitter, is_ridge: Numeric) -> PathFitter:
    return fitter.using(a=STRAIGHT, is_ridge=1.0 * is_ridge)


def _compare(
    data: Data, fitter: PathFitter, scad: tuple[Fit, Path], folds: Any, groups: Any, seed: Any
) -> Comparison:
    """How SCAD at its chosen lam fares on held-out rows. The response has been winsorised."""
    if is_traced(given := (data, fitter, *scad)):
        given = jax.lax.stop_gradient(given)
    data, fitter, fit, path = given
    if isinstance(folds, Folds):
        require_rows(folds, data, None, 0)
    else:
        dealing = (stratify, data) if groups is None else (deal, data, groups, seed)
        folds = run(*dealing, count=int(folds))
    recipe, loss = fitter.recipe, fitter.recipe.loss
    start: Any = getattr(recipe.solver, "start", None)
    start = start if len(np.shape(start)) else fit.coef
    with progress.bar("folds", len(folds.train) * NUM_LAMS):
        refit = partial(fitter.path, start=fit.coef, effort=Effort.ROUGH)
        sparse = fit_folds(refit, data, folds, _mid_plateau(path, fit))

    fitted, convex = data, fitter
    if Trait.REDESCENDING in loss.traits:
        fitted, stand_in = run(reweighted, data, loss, start, fit_intercept=recipe.fit_intercept)
        convex = fitter._replace(recipe=recipe._replace(loss=stand_in, solver=None))
    tops, scales = run(_tops_and_scales, fitted, convex.recipe, folds)
    curves = [
        held_out_curve(data, loss, folds, fitted, _dense(convex, is_ridge), tops[is_ridge], scales)
        for is_ridge in range(2)
    ]
    return run(_judge, data, loss, folds, sparse, *curves)


@runs_once
def _tops_and_scales(data: Data, recipe: Recipe, folds: Folds) -> tuple[Array, Array]:
    """About the lams below which the lasso and ridge begin to fit; and each fold's column scales.

    A fold scales the columns by its own rows, as a fit does. Only so can it see what a column that
    is nearly constant in training does to the predictions of a dense fit.
    """
    problem, p = recipe.problem(data), data.X.shape[1]
    design, weights = problem.design[:, :p], problem.row_weights
    gradient = problem.neg_gradient(problem.loss.score(problem.response, problem.weights))[:p]
    variance = divide(weights @ (design @ gradient) ** 2, gradient @ gradient)
    curvature = variance * problem.score_scale / problem.residual_scale
    shares = folds.train * weights[None, :]
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    centred = recipe.fit_intercept or problem.offers(Trait.PAIRWISE)
    scales = root(shares @ design**2 - centred * (shares @ design) ** 2)
    scales /= problem.column_scale[None, :p]
    if (groups := recipe.penalty._structure(design[0]).groups) is not None:
        scales = jnp.where(groups.weight[None, :] > 0, 1, scales)
    tops = jnp.stack([jnp.abs(gradient).max(), RIDGE_TOP * curvature])
    return tops, jnp.where(scales > 0, scales, 1)


def _mid_plateau(path: Path, fit: Fit) -> Numeric:
    """A grid of one lam, midway among those that keep this fit's columns.

    A criterion takes the largest of them, at which a fold would often lose a column. The empty
    model's plateau has no upper end.
    """
    xp: Any = jnp if is_traced(path) else np
    lams = xp.asarray(path.lams)
    same = xp.all((xp.asarray(path._slopes) != 0) == (xp.asarray(fit._slopes) != 0)[None], axis=1)
    ends = xp.where(same, lams, 0).max(), xp.where(same, lams, xp.inf).min()
    middle = xp.sqrt(ends[0] * ends[1])
    return xp.full(1, xp.where(xp.any(xp.asarray(fit._slopes)), middle, 100 * middle))


@runs_once
def _judge(
    data: Data, loss: Loss, folds: Folds, scad: Fits, lasso: Curve, ridge: Curve
) -> Comparison:
    weights, is_ridge = held_out_weights(data, folds), ridge.errors.min() < lasso.errors.min()
    curve = choose(is_ridge, ridge, lasso)
    sparse = held_out_residuals(data, loss, folds, scad.coef[:, 0], scad.intercept[:, 0])
    # A row's share of the gain is the mean score times its move, so a wild one counts for little.
    ours, theirs = (loss.score(at, weights) for at in (sparse, curve.residuals))
    gains = (ours + theirs) / 2 * (sparse - curve.residuals)
    variance = divide(weights**2, data.row_counts) @ (gains - weights @ gains) ** 2
    error = loss._value_and_score(sparse, weights)[0]
    gain = divide(error - curve.errors.min(), error)
    return Comparison(is_ridge, curve, gain, divide(root(variance), error), data.sample_size)


def search_penalty(
    data: Data, recipe: Recipe, seed: Numeric, folds: Any, groups: Numeric
) -> tuple[Choice, Comparison]:
    """The choice, with an exact fit by whichever penalty it takes. For concrete data."""
    fitter = _scad_fitter(data, recipe)
    rough = rough_path(data, fitter)
    scad = rough.path[rough.leader], rough.path
    given = data._replace(y=rough.winsorised), fitter, scad, folds, groups, seed
    comparison = jax.device_get(_compare(*given))
    if not comparison.is_better:
        return refine(data, fitter, rough), comparison
    lams, errors, _, slopes = comparison.curve
    best = np.argmin(errors)
    shown = np.minimum(np.arange(NUM_LAMS), min(best + 1, np.sum(errors < np.inf) - 1))
    fitter = _dense(fitter, comparison.is_ridge)._replace(named=DENSE[comparison.name])
    found = jax.device_get(fitter.path(data, lams[best, None], slopes))
    report(fit := found[0]._replace(at_edge=comparison.at_edge), data)

    def complete() -> tuple[Path, Numeric]:
        places = np.flatnonzero(shown == best)
        whole = with_members(jax.device_get(fitter.path(data, lams[shown])), places, found, places)
        report(whole, data)
        return whole, errors[shown]

    path = found._replace(lams=lams[shown])
    return Choice(fit, path, None, None, comparison.caveat, complete), comparison


def fit_either(data: Data, recipe: Recipe, folds: Any, groups: Numeric, seed: Numeric) -> Choice:
    """The same fit as one structure, for a batch: SCAD + lasso + ridge, with two lams at zero."""
    fitter = _scad_fitter(data, recipe)
    path = fitter.default_path(data)
    scores, judged = score_and_winsorise(path, data.X, data.y)
    scad = choose_lowest(path, data.X, data.y, scores)
    comparison = _compare(data._replace(y=judged), fitter, (scad.fit, path), folds, groups, seed)
    xp: Any = jnp if is_traced(comparison) else np
    curve, is_better = comparison.curve, comparison.is_better
    lam = xp.nan_to_num(curve.lams[xp.argmin(curve.errors) * is_better])
    start = xp.nan_to_num(curve.slopes) * is_better
    dense = _dense(fitter, comparison.is_ridge).path(data, lam[None], start)[0]
    fit = run_on(_merge, scad.fit, data.X, data.y, dense, comparison)
    if is_traced(fit):
        return Choice(fit)
    return Choice(fit, caveat=(comparison if is_better else scad).caveat)


@runs_once
def _merge(data: Data, scad: Fit, fit: Fit, comparison: Comparison) -> Fit:
    dense, lam = comparison.is_better, fit.lam
    shrinkage = L1(lam * ~comparison.is_ridge) + Ridge(lam * comparison.is_ridge)

    def scaled(penalty: Any, factor: Array) -> Any:
        return penalty._map_terms(lambda term: term._with(lam=term.lam * factor))

    penalty = scaled(scad.penalty, ~dense) + scaled(shrinkage, dense)
    shared = {"penalty": penalty, "_recipe": scad._recipe._replace(penalty=penalty)}
    fit = fit._replace(at_edge=comparison.at_edge, **shared)
    return choose(dense, fit, scad._replace(**shared))
