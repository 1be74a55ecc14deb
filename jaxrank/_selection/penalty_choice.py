"""The default penalty: SCAD, unless the lasso or ridge predicts held-out rows better."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, choose, is_traced, numpy_for
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import runs_once
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import pilot_scale
from jaxrank._fitting.pilots import reweighted
from jaxrank._fitting.reporting import report_status, warn_if_unconverged
from jaxrank._fitting.results import Fit, Path, Specification
from jaxrank._input.options import Seed
from jaxrank._numerics.data import Data, count_rows
from jaxrank._numerics.elementary import divide, root
from jaxrank._selection.choice import Choice
from jaxrank._selection.cross_validation import Fits, fit_folds
from jaxrank._selection.fitter import FOLD_TOL, NUM_LAMS, Mixture, PathFitter, with_term
from jaxrank._selection.folds import Folds, random_folds, require_rows, stratify
from jaxrank._selection.held_out import Curve, held_out_curve, held_out_residuals, held_out_weights
from jaxrank._selection.search import search_grid
from jaxrank.losses import Loss, Trait
from jaxrank.penalties import L1, SCAD, Penalty, Ridge

# The lasso starts at this share of the lam that empties the model. At that lam itself, a fit is
# costly to certify if y has ties.
LASSO_TOP = 0.63
RIDGE_TOP = 5  # ridge starts at this multiple of the curvature, which shrinks a fit by 1 / (1 + 5)
# Estimating p coefficients adds a share of about p / 2n to the error. With this many rows for each
# column, shrinking them can therefore gain only about 1%.
ROWS_PER_COLUMN = 50
PENALTIES = {"scad": SCAD, "lasso": L1, "ridge": Ridge}  # in the order of a `Mixture`'s shares


class Comparison(NamedTuple):
    """The better of the lasso and ridge, beside SCAD."""

    is_ridge: AnyArray
    curve: Curve
    gain: AnyArray  # the share by which its held-out error is lower
    standard_error: AnyArray  # of that share
    is_better: AnyArray
    status: AnyArray  # of the folds' fits that it rests on

    @property
    def name(self) -> str:
        return "ridge" if self.is_ridge else "lasso"


class Winner(NamedTuple):
    """The outcome of `search_penalty`. Whichever penalty won, the fits in `choice` report SCAD."""

    choice: Choice
    shares: AnyArray  # for each of `PENALTIES`, one if it won and otherwise zero
    comparison: Comparison | None = None

    @property
    def name(self) -> str:
        return list(PENALTIES)[int(np.argmax(self.shares))]

    @property
    def named_fit(self) -> Fit:
        """The fit, reporting the winning penalty inside any groups and bounds."""
        fit = self.choice.fit
        return _with_penalty(fit, with_term(fit.penalty, PENALTIES[self.name](fit.lam)))

    @property
    def summed_fit(self) -> Fit:
        """The fit, reporting the sum of all three. Every batch element then has one structure."""
        fit = self.choice.fit
        return _with_penalty(fit, Mixture(fit.lam, shares=self.shares).summed)


def _with_penalty(fit: Fit, penalty: Penalty) -> Fit:
    return fit._replace(penalty=penalty, _spec=fit._spec._replace(penalty=penalty))


def search_penalty(
    data: Data, spec: Specification, seed: Seed, folds: Folds | int, groups: AnyArray | None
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
    assert winner.choice.path is not None
    report_status(winner.choice.path, data)
    return winner


def _shares(place: AnyArray | int) -> AnyArray:
    return (np.arange(len(PENALTIES)) == place) * 1.0


def _has_few_rows(data: Data) -> AnyArray | bool:
    """Whether shrinking may gain. Rows of no weight and columns of zeros do not count."""
    if data.sample_weight is None:
        return len(data.y) < ROWS_PER_COLUMN * data.X.shape[1]
    xp = numpy_for(data)
    counts = count_rows(data.sample_weight, "auto") if data.counts is None else data.counts
    return xp.sum(counts) < ROWS_PER_COLUMN * xp.any(xp.asarray(data.X) != 0, axis=0).sum()


def _take_better(data: Data, fitter: PathFitter, scad: Choice, comparison: Comparison) -> Winner:
    xp = numpy_for(comparison)
    comparison = comparison if xp is jnp else jax.device_get(comparison)
    warn_if_unconverged(comparison.status, "fits to the folds")
    shares = _shares(comparison.is_better * (1 + comparison.is_ridge))
    if xp is np and not comparison.is_better:
        return Winner(scad, shares, comparison)

    # The path goes one lam past the best. A batch element that keeps SCAD fits only the first lam.
    lams = comparison.curve.lams
    errors = comparison.curve.errors
    best = xp.argmin(errors) * comparison.is_better
    shown = xp.minimum(np.arange(NUM_LAMS), xp.minimum(best + 1, xp.sum(errors < xp.inf) - 1))
    path = fitter.using(shares=shares).path(data, xp.nan_to_num(lams[shown]))
    fit = path[best]._replace(at_edge=best == NUM_LAMS - 1)
    dense = Choice(fit, path, errors[shown], place=best, response=scad.response)
    choice = dense if xp is np else choose(comparison.is_better, dense, scad)
    return Winner(choice, shares, comparison)


def _compare(
    data: Data,
    fitter: PathFitter,
    scad: Choice,
    folds: Folds | int,
    groups: AnyArray | None,
    seed: Seed,
) -> Comparison:
    """Cross-validate SCAD at its chosen lam, the lasso and ridge, on a winsorised response."""
    if is_traced(given := (data, fitter, scad.fit, scad.path)):
        given = jax.lax.stop_gradient(given)
    data, fitter, fit, path = given
    assert path is not None
    if isinstance(folds, Folds):
        require_rows(folds, data, None, 0)
    elif groups is None:
        folds = run(stratify, data, count=int(folds))
    else:
        folds = run(random_folds, data, groups, seed, count=int(folds))
    spec = fitter.spec
    loss = spec.loss
    refit = partial(fitter.path, start=fit.coef, tol=FOLD_TOL)
    sparse = fit_folds(refit, data, folds, _mid_plateau(path, fit))

    fitted = data
    convex = fitter
    if Trait.REDESCENDING in loss.traits:  # the lasso and ridge fit its weighted least squares
        start = getattr(spec.solver, "start", "")
        start = start if np.ndim(start) else fit.coef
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
    """The largest lams of the lasso and of ridge, and each fold's column scales.

    The lasso's model is empty at the sup-norm of the gradient at zero. Ridge is set by the loss's
    curvature along that gradient.

    Each fold standardises the columns on its training rows, as the final fit does. Otherwise it
    would not show how a column that is nearly constant in training harms a dense fit's predictions.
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


def _mid_plateau(path: Path, fit: Fit) -> AnyArray:
    """A grid of one lam: the geometric midpoint of the lams that give this fit's support.

    A criterion takes the largest of those, at which a fold would often lose a column. The empty
    model's lams have no upper end, so it gets a far larger one.
    """
    xp = numpy_for(path)
    lams = xp.asarray(path.lams)
    support = xp.asarray(fit._penalised_coef) != 0
    same = xp.all((xp.asarray(path._penalised_coef) != 0) == support[None], axis=1)
    middle = xp.sqrt(xp.where(same, lams, 0).max() * xp.where(same, lams, xp.inf).min())
    return xp.full(1, xp.where(support.any(), middle, 100 * middle))


@runs_once
def _judge(
    data: Data, loss: Loss, folds: Folds, scad: Fits, lasso: Curve, ridge: Curve
) -> Comparison:
    """Whether the better of the lasso and ridge beats SCAD by more than chance would.

    The rank loss is no sum over rows, so the standard error of the gain comes from the trapezoid
    rule: a row contributes the change in its residual times the mean of its two subgradients. Under
    a robust loss those are bounded, so an outlying row counts for little.
    """
    weights = held_out_weights(data, folds)
    is_ridge = ridge.errors.min() < lasso.errors.min()
    curve = choose(is_ridge, ridge, lasso)
    sparse = held_out_residuals(data, loss, folds, scad.coef[:, 0], scad.intercept[:, 0])
    subgradients = loss.score(sparse, weights) + loss.score(curve.residuals, weights)
    gains = subgradients / 2 * (sparse - curve.residuals)
    variance = divide(weights**2, data.row_counts) @ (gains - weights @ gains) ** 2
    error = loss._value_and_score(sparse, weights)[0]
    gain = divide(error - curve.errors.min(), error)
    standard_error = divide(root(variance), error)
    # The gain must exceed a standard error plus 1 / n, which one parameter gains by chance.
    is_better = gain > standard_error + 1 / data.sample_size
    status = jnp.append(scad.status, curve.status)
    return Comparison(is_ridge, curve, gain, standard_error, is_better, status)
