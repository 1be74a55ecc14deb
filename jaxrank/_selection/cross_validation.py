"""K-fold cross-validation. A fold is a set of zero weights, so all folds share one program."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import runs_once
from jaxrank._compiling.precision import run
from jaxrank._compiling.workers import map_chunks
from jaxrank._fitting.chunks import run_path
from jaxrank._fitting.entry import first_scope, read_fitted, run_on
from jaxrank._fitting.reporting import warn_if_unconverged
from jaxrank._fitting.results import Path, residuals_of
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.frames import as_frame
from jaxrank._input.groups import read_groups
from jaxrank._input.options import Seed
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide
from jaxrank._selection.folds import Folds, random_folds, read_folds, require_rows
from jaxrank.losses import Trait


class CrossValidation(NamedTuple):
    """The held-out loss along a path.

    Attributes:
        mean: For each lam, the mean over folds, weighted by their sizes. This is glmnet's `cvm`.
        standard_error: The standard error of that mean, as in glmnet's `cvsd`.
        losses: Each fold's held-out loss at each lam, as an array of folds by lams.
        status: The `Status` of each fold's fit at each lam.
    """

    mean: AnyArray
    standard_error: AnyArray
    losses: AnyArray
    status: AnyArray


class Fits(NamedTuple):
    coef: AnyArray
    intercept: AnyArray
    status: AnyArray


Refit: TypeAlias = Callable[..., Path]


def cross_validate(
    path: Path,
    X: MatrixLike,
    y: VectorLike,
    *,
    folds: Any = 5,
    seed: Seed = 0,
    groups: VectorLike | None = None,
    offset: VectorLike | None = None,
) -> CrossValidation:
    """Refit a path without each fold, and evaluate the path's own loss on that fold.

    For a likelihood that is the mean deviance. Each fold's starting fit, adaptive weights and Huber
    delta come from its training rows alone.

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
    X = as_frame(X)
    data = read_fitted(path if offset is None else path._replace(_offset=offset), X, y)
    return validate(path, data, X, folds=folds, seed=seed, groups=groups)


def validate(
    path: Path,
    data: Data,
    X: MatrixLike,
    *,
    folds: Any = 5,
    seed: Seed = 0,
    groups: VectorLike | None = None,
    refit: Refit | None = None,
) -> CrossValidation:
    """`cross_validate`. If given, `refit(data, lams)` fits a path without compiling anew."""
    groups = read_groups(groups, len(data.y), X)
    folds = read_folds(folds, X, data.y, groups)
    require_rows(folds, data, groups, 2 if Trait.PAIRWISE in path.loss.traits else 1)
    if isinstance(folds, int):
        folds = run(random_folds, data, groups, seed, count=folds)
    scope = first_scope(data, path.loss)
    refit = refit or (lambda rows, lams: run_path(rows, path._spec, lams, first_scope=scope))
    with progress.bar("folds", len(folds.train) * len(path), "lam"):
        fits = fit_folds(refit, data, folds, path.lams)
    result = run_on(_held_out_losses, data, path, folds.test, fits)
    warn_if_unconverged(result.status, "fits to the folds")
    return result


def fit_folds(refit: Refit, data: Data, folds: Folds, lams: AnyArray, *per_fold: AnyArray) -> Fits:
    """Call `refit(rows, lams, ...)` on each fold's training rows, and its entry of `per_fold`."""

    def fit_fold(given: tuple[AnyArray, ...]) -> Fits:
        path = refit(data.repeated(given[0]), lams, *given[1:])
        return Fits(path.coef, path.intercept, path.status)

    return map_chunks(fit_fold, (folds.train, *per_fold), (data, folds, lams))


@runs_once
def _held_out_losses(data: Data, path: Path, tests: Array, fits: Fits) -> CrossValidation:
    loss = path.loss._given(data.y)
    loss = 2.0 * loss if Trait.LIKELIHOOD in loss.traits else loss

    def in_fold(given: tuple[Array, Fits]) -> Array:
        held, fits = given
        fractions = jnp.where(held.sum() > 0, held / held.sum(), 1 / len(held))

        def held_out_loss(fit: Fits) -> Array:
            residuals = residuals_of(data, loss, fit.coef, fit.intercept)
            return loss._value_and_score(residuals, fractions)[0]

        return lax.map(held_out_loss, fits)

    held = tests * data.weights[None, :]
    losses = lax.map(in_fold, (held, fits))
    sizes = held.sum(axis=1)
    fractions = sizes / sizes.sum()
    mean = fractions @ losses
    spread = fractions @ (losses - mean[None, :]) ** 2
    variance = divide(spread, jnp.sum(sizes > 0, dtype=mean.dtype) - 1)
    return CrossValidation(mean, jnp.sqrt(variance), losses, fits.status)


def cv(
    path: Path,
    X: MatrixLike,
    y: VectorLike,
    *,
    folds: Any = 5,
    seed: Seed = 0,
    groups: VectorLike | None = None,
) -> AnyArray:
    """The mean held-out loss, whose minimum is glmnet's `lambda.min`.

    The options are those of `jaxrank.cross_validate`. Inside a JAX transform, where nothing can
    warn, it is NaN if the fit to any fold failed.
    """
    result = cross_validate(path, X, y, folds=folds, seed=seed, groups=groups)
    return _unless_failed(result.mean, result.status)


def cv_1se(
    path: Path,
    X: MatrixLike,
    y: VectorLike,
    *,
    folds: Any = 5,
    seed: Seed = 0,
    groups: VectorLike | None = None,
) -> AnyArray:
    """The one-standard-error rule, which chooses glmnet's `lambda.1se`.

    Every value of `cv` within a standard error of the minimum is raised to that limit. Those lams
    then tie, and `select` takes the largest of them.
    """
    result = cross_validate(path, X, y, folds=folds, seed=seed, groups=groups)
    return _unless_failed(within_one_error(result), result.status)


def _unless_failed(values: AnyArray, status: AnyArray) -> AnyArray:
    return jnp.where(status.any(), jnp.nan, values) if is_traced(status) else values


def within_one_error(result: CrossValidation) -> AnyArray:
    xp: ModuleType = jnp if isinstance(result.mean, Array) else np
    best = xp.argmin(xp.where(xp.isnan(result.mean), xp.inf, result.mean))
    return xp.maximum(result.mean, result.mean[best] + result.standard_error[best])


FROM_FOLDS = cv, cv_1se
