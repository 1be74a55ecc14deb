"""The default penalty: SCAD, unless the lasso or ridge predicts held-out rows better."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import Numeric, choose, is_traced
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import runs_once
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import pilot_scale, report
from jaxrank._fitting.pilots import reweighted
from jaxrank._fitting.results import Fit, Path, Specification, warn_if_unconverged
from jaxrank._input.data import Data, count_rows
from jaxrank._numerics.elementary import divide, root
from jaxrank._selection.choice import Choice
from jaxrank._selection.cross_validation import Fits, fit_folds
from jaxrank._selection.fitter import FOLD_TOL, NUM_LAMS, Mixture, PathFitter, with_term
from jaxrank._selection.folds import Folds, deal, require_rows, stratify
from jaxrank._selection.held_out import Curve, held_out_curve, held_out_residuals, held_out_weights
from jaxrank._selection.search import search_grid
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import L1, SCAD, Penalty, Ridge

LASSO_TOP = 0.63  # of the lam that empties the model, which is dear to certify where y has ties
RIDGE_TOP = 5  # times the loss's curvature, which shrinks a fit to a sixth
# Estimating p slopes adds about p / 2n to the error, so from here shrinking can gain about 1%.
ROWS_PER_COLUMN = 50
PENALTIES = {"scad": SCAD, "lasso": L1, "ridge": Ridge}  # in the order of a `Mixture`'s shares


class Comparison(NamedTuple):
    """The better of the lasso and ridge, beside SCAD."""

    is_ridge: Numeric
    curve: Curve
    gain: Numeric  # the share by which its held-out error is lower
    standard_error: Numeric  # of that share
    is_better: Numeric
    status: Numeric  # of the folds' fits that it rests on

    @property
    def name(self) -> str:
        return "ridge" if self.is_ridge else "lasso"


class Winner(NamedTuple):
    """What a search of the penalties found. Its fits carry the spec's SCAD, whichever won."""

    choice: Choice
    shares: Numeric  # one for the winner, among the `PENALTIES`
    comparison: Comparison | None = None

    @property
    def name(self) -> str:
        return list(PENALTIES)[int(np.argmax(self.shares))]

    @property
    def named_fit(self) -> Fit:
        """The fit with the winner's own term, in any groups and bounds."""
        fit = self.choice.fit
        return _carrying(fit, with_term(fit.penalty, PENALTIES[self.name](fit.lam)))

    @property
    def summed_fit(self) -> Fit:
        """The fit with all three terms, two of them at zero: one structure, for a batch."""
        fit = self.choice.fit
        return _carrying(fit, Mixture(fit.lam, self.shares).summed)


def _carrying(fit: Fit, penalty: Penalty) -> Fit:
    return fit._replace(penalty=penalty, _spec=fit._spec._replace(penalty=penalty))


def search_penalty(
    data: Data, spec: Specification, seed: Numeric, folds: Any, groups: Numeric
) -> Winner:
    """SCAD at the lam of the criterion `auto`, or the lasso or ridge if that predicts better."""
    if spec.loss._needs_scale:  # once, for all the folds and penalties
        scale = pilot_scale(data, spec.fit_intercept)
        spec = spec._replace(loss=spec.loss._calibrate(scale))
    only_scad = _shares(0)
    may_gain = _has_few_rows(data)
    compares = is_traced(may_gain) or may_gain
    mixture = Mixture(shares=only_scad, weights=np.ones(data.X.shape[1]))
    fitter = PathFitter(spec, mixture if compares else None)
    scad = search_grid(data, fitter, "auto")
    winner = Winner(scad, only_scad)
    if compares:
        winsorised = data._replace(y=scad.response)
        with progress.bar("folds", None, "lam"):
            comparison = _compare(winsorised, fitter, scad, folds, groups, seed)
        comparison = comparison._replace(is_better=comparison.is_better & may_gain)
        winner = _take_better(data, fitter, scad, comparison)
    report(winner.choice.path, data)
    return winner


def _shares(place: Numeric) -> Numeric:
    return 1.0 * (place == np.arange(len(PENALTIES)))


def _has_few_rows(data: Data) -> Numeric:
    """Rows of no weight and columns of zeros are padding."""
    if data.sample_weight is None:
        return len(data.y) < ROWS_PER_COLUMN * data.X.shape[1]
    xp: Any = jnp if is_traced(data) else np
    counts = count_rows(data.sample_weight, "auto") if data.counts is None else data.counts
    return xp.sum(counts) < ROWS_PER_COLUMN * xp.any(xp.asarray(data.X) != 0, axis=0).sum()


def _take_better(data: Data, fitter: PathFitter, scad: Choice, comparison: Comparison) -> Winner:
    xp: Any = jnp if is_traced(comparison) else np
    comparison = comparison if xp is jnp else jax.device_get(comparison)
    warn_if_unconverged(comparison.status, "fits to the folds")
    shares = _shares(comparison.is_better * (1 + comparison.is_ridge))
    if xp is np and not comparison.is_better:
        return Winner(scad, shares, comparison)

    # The path goes one lam past the best. In a batch, a member that keeps SCAD fits only the first.
    lams = comparison.curve.lams
    errors = comparison.curve.errors
    best = xp.argmin(errors) * comparison.is_better
    shown = xp.minimum(np.arange(NUM_LAMS), xp.minimum(best + 1, xp.sum(errors < xp.inf) - 1))
    path = fitter.using(shares=shares).path(data, xp.nan_to_num(lams[shown]))
    fit = path[best]._replace(at_edge=best == NUM_LAMS - 1)
    dense = scad._replace(fit=fit, path=path, scores=errors[shown], place=best)
    dense = dense._replace(keeps_out_signal=False)
    choice = dense if xp is np else choose(comparison.is_better, dense, scad)
    return Winner(choice, shares, comparison)


def _compare(
    data: Data, fitter: PathFitter, scad: Choice, folds: Any, groups: Any, seed: Any
) -> Comparison:
    """How SCAD at its chosen lam fares on held-out rows. The response has been winsorised."""
    if is_traced(given := (data, fitter, scad.fit, scad.path)):
        given = jax.lax.stop_gradient(given)
    data, fitter, fit, path = given
    if isinstance(folds, Folds):
        require_rows(folds, data, None, 0)
    else:
        dealing = (stratify, data) if groups is None else (deal, data, groups, seed)
        folds = run(*dealing, count=int(folds))
    spec = fitter.spec
    loss = fitter.spec.loss
    start: Any = getattr(spec.solver, "start", None)
    start = start if len(np.shape(start)) else fit.coef
    refit = partial(fitter.path, start=fit.coef, tol=FOLD_TOL)
    sparse = fit_folds(refit, data, folds, _mid_plateau(path, fit))

    fitted = data
    convex = fitter
    if Trait.REDESCENDING in loss.traits:
        fitted, stand_in = run(reweighted, data, loss, start, fit_intercept=spec.fit_intercept)
        convex = fitter._replace(spec=spec._replace(loss=stand_in, solver=None))
    tops, scales = run(_tops_and_scales, fitted, convex.spec, folds)
    curves = [
        held_out_curve(data, loss, folds, fitted, convex.using(shares=_shares(place)), top, scales)
        for place, top in enumerate(tops, 1)
    ]
    return run(_judge, data, loss, folds, sparse, *curves)


@runs_once
def _tops_and_scales(data: Data, spec: Specification, folds: Folds) -> tuple[Array, Array]:
    """The lams from which the lasso and ridge are followed down; and each fold's column scales.

    A fold scales the columns by its own rows, as a fit does. Only so can it see what a column that
    is nearly constant in training does to the predictions of a dense fit.
    """
    problem = spec.problem(data)
    p = data.X.shape[1]
    design = problem.design[:, :p]
    weights = problem.row_weights
    gradient = problem.neg_gradient(problem.loss.score(problem.response, problem.weights))[:p]
    variance = divide(weights @ (design @ gradient) ** 2, gradient @ gradient)
    curvature = variance * problem.score_scale / problem.residual_scale
    shares = folds.train * weights[None, :]
    shares = divide(shares, shares.sum(axis=1, keepdims=True))
    centred = spec.fit_intercept or problem.offers(Trait.PAIRWISE)
    scales = root(shares @ design**2 - centred * (shares @ design) ** 2)
    scales /= problem.column_scale[None, :p]
    if (groups := spec.penalty._structure(design[0]).groups) is not None:
        scales = jnp.where(groups.weight[None, :] > 0, 1, scales)
    tops = jnp.stack([LASSO_TOP * jnp.abs(gradient).max(), RIDGE_TOP * curvature])
    return tops, jnp.where(scales > 0, scales, 1)


def _mid_plateau(path: Path, fit: Fit) -> Numeric:
    """A grid of one lam, midway among those that keep this fit's columns.

    A criterion takes the largest of them, at which a fold would often lose a column. The empty
    model's plateau has no upper end.
    """
    xp: Any = jnp if is_traced(path) else np
    lams = xp.asarray(path.lams)
    same = xp.all(
        (xp.asarray(path._penalised_coef) != 0) == (xp.asarray(fit._penalised_coef) != 0)[None],
        axis=1,
    )
    ends = xp.where(same, lams, 0).max(), xp.where(same, lams, xp.inf).min()
    middle = xp.sqrt(ends[0] * ends[1])
    return xp.full(1, xp.where(xp.any(xp.asarray(fit._penalised_coef)), middle, 100 * middle))


@runs_once
def _judge(
    data: Data, loss: Loss, folds: Folds, scad: Fits, lasso: Curve, ridge: Curve
) -> Comparison:
    weights = held_out_weights(data, folds)
    is_ridge = ridge.errors.min() < lasso.errors.min()
    curve = choose(is_ridge, ridge, lasso)
    sparse = held_out_residuals(data, loss, folds, scad.coef[:, 0], scad.intercept[:, 0])
    # A row's share of the gain is the mean score times its move, so a wild one counts for little.
    ours, theirs = (loss.score(at, weights) for at in (sparse, curve.residuals))
    gains = (ours + theirs) / 2 * (sparse - curve.residuals)
    variance = divide(weights**2, data.row_counts) @ (gains - weights @ gains) ** 2
    error = loss._value_and_score(sparse, weights)[0]
    gain = divide(error - curve.errors.min(), error)
    standard_error = divide(root(variance), error)
    # By the one-standard-error rule, and by at least what one parameter gains by chance.
    is_better = gain > standard_error + 1 / data.sample_size
    status = jnp.append(scad.status, curve.status)
    return Comparison(is_ridge, curve, gain, standard_error, is_better, status)
