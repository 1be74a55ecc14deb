"""Choosing lam: from a path by a criterion, or from the design alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank import criteria
from jaxrank._inputs import Data, as_key, read_data, require_count, require_share
from jaxrank._precision import run
from jaxrank._pytree import Numeric, is_traced
from jaxrank._results import Fit, GridEdgeWarning, Path, Status, warn
from jaxrank.losses import Loss, Rank
from jaxrank.losses._base import Trait
from jaxrank.solvers._problem import pose

Criterion: TypeAlias = str | Callable[[Path, Any, Any], Numeric]

SAFETY_FACTOR = 1.01  # Wang, Peng, Bradic, Li and Wu (2020)


def read_criterion(criterion: Criterion) -> Callable[[Path, Any, Any], Numeric]:
    if callable(criterion):
        return criterion
    if criterion not in criteria.__all__:
        raise ValueError(
            f"criterion must be a function or one of {criteria.__all__}, not {criterion!r}"
        )
    return getattr(criteria, criterion)


def select(path: Path, X: Any, y: Any, criterion: Criterion = "bic") -> Fit:
    """The fit with the lowest score, and of equal ones that with the largest lam.

    A choice at an edge of the grid, beyond which a better fit may lie, sets `at_edge`, and warns
    outside a JAX transform.

    Args:
        path: The fits to choose from. Its sample weights apply.
        X: The design that it was fitted to.
        y: The response.
        criterion: The name of a function in `jaxrank.criteria`, or any function of
            `(path, X, y)` that returns a score for each lam.
    """
    if not isinstance(path, Path):
        raise TypeError(f"select needs a Path, not {type(path).__name__}")
    scores = read_criterion(criterion)(path, X, y)
    if np.shape(scores) != path.gap.shape or path.gap.ndim != 1:
        raise ValueError(
            f"the criterion must give {len(path)} scores, not shape {np.shape(scores)}"
        )
    xp: Any = jnp if is_traced((scores, path)) else np
    scores, lams = 1.0 * xp.asarray(scores), xp.asarray(path.lams).reshape(len(path), -1)
    usable = ~xp.isnan(scores) & (scores < xp.inf)
    if xp is np and not usable.any():
        raise ValueError("the criterion is NaN or infinite at every lam")
    scores = xp.where(usable, scores, np.finfo(scores.dtype).max / 2)
    # Fits on a plateau differ by rounding alone, which must not decide between them.
    margin = np.finfo(scores.dtype).eps ** 0.75 * xp.abs(scores.min())
    index = xp.argmax(xp.where(scores <= scores.min() + margin, lams.sum(axis=1), -1))

    lam, best = lams[index], path[index]
    lowest, highest = xp.where(usable[:, None], lams, xp.inf).min(axis=0), lams.max(axis=0)
    empty = xp.all(xp.asarray(best.coef) == 0)
    edges = ((lam == lowest) & (lam > 0)) | (lam == highest)
    at_edge = xp.any(edges & (lams.min(axis=0) < highest)) & ~empty
    if xp is np and at_edge:
        warn(f"the chosen lam, {lam.squeeze()}, is at an edge of the usable grid", GridEdgeWarning)
    unscored = ~usable.any() & (best.status == Status.CONVERGED.value)
    status = xp.where(unscored, np.int32(Status.NUMERICAL_FAILURE), best.status)
    return best._replace(at_edge=at_edge, status=status)


def tuning_free_lam(
    X: Any,
    loss: Loss = Rank(),
    *,
    sample_weight: Any = None,
    fit_intercept: bool = True,
    level: Numeric = 0.9,
    draws: int = 1000,
    seed: Numeric = 0,
) -> Numeric:
    """The lasso's lam that pure noise rarely exceeds (Wang, Peng, Bradic, Li and Wu, 2020).

    At the true coefficients the residuals' ranks are a random permutation, whatever the errors'
    distribution. This is 1.01 times a quantile of the gradient's sup-norm under such ranks.

    Args:
        X: The design.
        loss: A rank, LAD or quantile loss.
        sample_weight: As in `fit`, but each row is one draw, however heavy.
        fit_intercept: As in `fit`.
        level: The quantile.
        draws: How many permutations to simulate.
        seed: An integer or a JAX key.
    """
    if not isinstance(loss, Loss) or Trait.PIECEWISE_LINEAR not in loss._traits:
        raise TypeError(f"the tuning-free lam needs a rank, LAD or quantile loss, not {loss!r}")
    require_count(draws, "draws")
    require_share(level, "level")
    data = read_data(X, np.zeros(len(X), int), sample_weight)
    return run(
        _simulate_lam,
        data,
        loss,
        1.0 * level,
        as_key(seed),
        draws=draws,
        centre=bool(fit_intercept),
    )


@partial(jax.jit, static_argnames=("draws", "centre"))
def _simulate_lam(
    data: Data, loss: Loss, level: Array, key: Array, draws: int, centre: bool
) -> Array:
    problem, _ = pose(*data, loss, fit_intercept=centre)
    # This share of the residuals is negative when the mean score is zero.
    low, high = loss._score(jnp.array([-1, 1], level.dtype), None)
    negative = high / (high - low)

    def sup_norm(key: Array) -> Array:
        noise = jax.random.uniform(key, data.y.shape, data.y.dtype) - negative
        pull = problem.pull(loss._value_and_score(noise, problem.shares)[1])
        return jnp.abs(pull[: data.X.shape[1]]).max()

    norms = lax.map(sup_norm, jax.random.split(key, draws), batch_size=min(draws, 20))
    return SAFETY_FACTOR * jnp.quantile(norms, level)
