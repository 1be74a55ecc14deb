"""K-fold cross-validation. A fold is a set of zero weights, so all folds share one program."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import runs_once
from jaxrank._compiling.precision import run
from jaxrank._compiling.workers import map_chunks
from jaxrank._fitting.chunks import run_path
from jaxrank._fitting.entry import first_scope, run_on
from jaxrank._fitting.results import Path, residuals_of, warn_if_unconverged
from jaxrank._input.data import Data, read_data
from jaxrank._input.inputs import read_groups
from jaxrank._numerics.elementary import divide
from jaxrank._selection.folds import Folds, deal, read_folds, require_rows
from jaxrank.losses import Trait


class CrossValidation(NamedTuple):
    """The held-out loss along a path.

    Attributes:
        mean: For each lam, the mean over folds, weighted by their sizes.
        standard_error: Of that mean.
        losses: Folds by lams.
        status: Of each fold's fit at each lam.
    """

    mean: Numeric
    standard_error: Numeric
    losses: Numeric
    status: Numeric


class Fits(NamedTuple):
    coef: Numeric
    intercept: Numeric
    status: Numeric


Refit: TypeAlias = Callable[..., Path]


def cross_validate(
    path: Path,
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    seed: Numeric = 0,
    groups: Any = None,
    offset: Any = None,
) -> CrossValidation:
    """Refit a path without each fold, and score the fold by the path's own loss.

    A likelihood is scored by its mean deviance.
    Each fold's starting fit, adaptive weights and Huber delta come from its training rows alone.

    Args:
        path: Gives the grid, loss, penalty, solver and sample weights.
        X: The design that it was fitted to.
        y: The response.
        folds: How many random folds, a concrete label for each row, a scikit-learn splitter, or a
            list of `(train, test)` row numbers.
        seed: An integer or a JAX key, for the random folds.
        groups: A label for each row. Random folds keep a group whole, and a splitter is given them.
        offset: As in `fit`. By default, that of the path.
    """
    if not isinstance(path, Path):
        raise TypeError(f"cross_validate needs a Path, not {type(path).__name__}")
    if offset is not None:
        path = path._replace(_offset=read_data(X, y, offset=offset, sparse=True).offset)
    return validate(path, X, y, folds=folds, seed=seed, groups=groups)


def validate(
    path: Path,
    X: Any,
    y: Any,
    *,
    folds: Any = 5,
    seed: Numeric = 0,
    groups: Any = None,
    refit: Refit | None = None,
) -> CrossValidation:
    """`refit` gives the path on some data at some lams, by a program that is already compiled."""
    data = path._data(X, y)
    groups = read_groups(groups, len(data.y), X)
    folds = read_folds(folds, X, y, groups)
    require_rows(folds, data, groups, 2 if Trait.PAIRWISE in path.loss.traits else 1)
    if isinstance(folds, int):
        folds = run(deal, data, groups, seed, count=folds)
    scope = first_scope(data, path.loss)
    refit = refit or (lambda rows, at: run_path(rows, path._spec, at, first_scope=scope))
    with progress.bar("folds", len(folds.train) * len(path), "lam"):
        fits = fit_folds(refit, data, folds, path.lams)
    result = run_on(_held_out_losses, path, X, y, folds.test, fits)
    warn_if_unconverged(result.status, "fits to the folds")
    return result


def fit_folds(refit: Refit, data: Data, folds: Folds, lams: Numeric, *each: Numeric) -> Fits:
    """`refit(rows, lams, ...)` for each fold's training rows, and its part of `each`."""

    def fit_fold(given: tuple[Numeric, ...]) -> Fits:
        path = refit(data.repeated(given[0]), lams, *given[1:])
        return Fits(path.coef, path.intercept, path.status)

    return map_chunks(fit_fold, (folds.train, *each), (data, folds, lams))


@runs_once
def _held_out_losses(data: Data, path: Path, tests: Array, fits: Fits) -> CrossValidation:
    loss = path.loss._given(data.y)
    loss = 2.0 * loss if Trait.LIKELIHOOD in loss.traits else loss

    def in_fold(given: tuple[Array, Fits]) -> Array:
        held, fits = given
        fractions = jnp.where(held.sum() > 0, held / held.sum(), 1 / len(held))

        def score(fit: Fits) -> Array:
            residuals = residuals_of(data, loss, fit.coef, fit.intercept)
            return loss._value_and_score(residuals, fractions)[0]

        return lax.map(score, fits)

    held = tests * data.weights[None, :]
    losses = lax.map(in_fold, (held, fits))
    status = fits.status
    sizes = held.sum(axis=1)
    fractions = sizes / sizes.sum()
    mean = fractions @ losses
    spread = fractions @ (losses - mean[None, :]) ** 2
    variance = divide(spread, jnp.sum(sizes > 0, dtype=mean.dtype) - 1)
    return CrossValidation(mean, jnp.sqrt(variance), losses, status)


def cv(
    path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0, groups: Any = None
) -> Numeric:
    """The mean held-out loss. The options are those of `jaxrank.cross_validate`.

    Inside a JAX transform it is NaN if any fit to a fold failed, as there is no warning.
    """
    result = cross_validate(path, X, y, folds=folds, seed=seed, groups=groups)
    return _unless_failed(result.mean, result.status)


def cv_1se(
    path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0, groups: Any = None
) -> Numeric:
    """`cv`, levelled within one standard error of its minimum, so the largest such lam wins."""
    result = cross_validate(path, X, y, folds=folds, seed=seed, groups=groups)
    return _unless_failed(_within_one_error(result), result.status)


def _unless_failed(scores: Numeric, status: Numeric) -> Numeric:
    return jnp.where(status.any(), jnp.nan, scores) if is_traced(status) else scores


def _within_one_error(result: CrossValidation) -> Numeric:
    xp: Any = jnp if isinstance(result.mean, Array) else np
    best = xp.argmin(xp.where(xp.isnan(result.mean), xp.inf, result.mean))
    return xp.maximum(result.mean, result.mean[best] + result.standard_error[best])


FROM_FOLDS: dict[Any, Callable[[CrossValidation], Numeric]] = {
    cv: lambda result: result.mean,
    cv_1se: _within_one_error,
}
