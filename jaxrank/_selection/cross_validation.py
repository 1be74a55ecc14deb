"""K-fold cross-validation. A fold is a set of zero weights, so all folds share one program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.inputs import Data, as_key, require_count
from jaxrank._base.numerics import divide
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.paths import compute_path
from jaxrank._fitting.results import Path, warn_if_unconverged
from jaxrank.losses._base import Trait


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


def cross_validate(
    path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0
) -> CrossValidation:
    """Refit a path without each fold, and score the fold by the path's own loss.

    Each fold's starting fit, adaptive weights and Huber delta come from its training rows alone.

    Args:
        path: Gives the grid, loss, penalty, solver and sample weights.
        X: The design that it was fitted to.
        y: The response.
        folds: How many random folds, or a concrete label for each row.
        seed: An integer or a JAX key, for the random folds.
    """
    if not isinstance(path, Path):
        raise TypeError(f"cross_validate needs a Path, not {type(path).__name__}")
    weights = path._sample_weight
    used = (
        np.ones(len(y), bool) if weights is None or is_traced(weights) else np.asarray(weights) > 0
    )
    labels = None
    if np.ndim(folds):
        if np.shape(folds) != (len(y),):
            raise ValueError(f"folds has shape {np.shape(folds)}, but there are {len(y)} rows")
        labels = np.unique(np.asarray(folds), return_inverse=True)[1].astype(np.int32)
        folds = int(labels.max()) + 1
    require_count(folds, "the number of folds", 2)
    smallest = used.sum() // folds if labels is None else np.bincount(labels, used).min()
    if smallest < (least := 2 if Trait.PAIRWISE in path.loss._traits else 1):
        raise ValueError(
            f"with this loss every fold needs {least} rows, but one has {int(smallest)}"
        )
    result = run_on(_cross_validate, path, X, y, labels, as_key(seed), folds=int(folds))
    warn_if_unconverged(result.status, "fits to the folds")
    return result


@partial(jax.jit, static_argnames="folds")
def _cross_validate(
    data: Data, path: Path, labels: Array | None, key: Array, folds: int
) -> CrossValidation:
    weights = jnp.ones_like(data.y) if data.sample_weight is None else data.sample_weight
    if labels is None:
        # Rows of no weight are dealt last, so that they cannot leave a fold empty.
        luck = jax.random.uniform(key, weights.shape, jnp.float32) + (weights == 0)
        labels = jnp.argsort(jnp.argsort(luck)) % folds

    def hold_out(fold: Array) -> tuple[Array, Array, Array]:
        held = jnp.where(labels == fold, weights, 0)
        fits = compute_path(data._replace(sample_weight=weights - held), path._recipe, path.lams)
        fractions = jnp.where(held.sum() > 0, held / held.sum(), 1 / len(held))

        def score(member: tuple[Array, Array]) -> Array:
            return path.loss._value_and_score(data.y - member[0] - data.X @ member[1], fractions)[0]

        return lax.map(score, (fits.intercept, fits.coef)), fits.status, held.sum()

    losses, status, sizes = lax.map(hold_out, jnp.arange(folds))
    fractions = sizes / sizes.sum()
    mean = fractions @ losses
    variance = divide(
        fractions @ (losses - mean[None, :]) ** 2, jnp.sum(sizes > 0, dtype=mean.dtype) - 1
    )
    return CrossValidation(mean, jnp.sqrt(variance), losses, status)


def cv(path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0) -> Numeric:
    """The mean held-out loss. `folds` and `seed` are as in `jaxrank.cross_validate`."""
    return cross_validate(path, X, y, folds=folds, seed=seed).mean


def cv_1se(path: Path, X: Any, y: Any, *, folds: Any = 5, seed: Numeric = 0) -> Numeric:
    """`cv`, levelled within one standard error of its minimum, so the largest such lam wins."""
    return within_one_error(cross_validate(path, X, y, folds=folds, seed=seed))


def within_one_error(result: CrossValidation) -> Numeric:
    xp = result.mean.__array_namespace__()
    best = xp.argmin(xp.where(xp.isnan(result.mean), xp.inf, result.mean))
    return xp.maximum(result.mean, result.mean[best] + result.standard_error[best])
