"""Choosing a fit from a path by a criterion."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._fitting.results import Fit, GridEdgeWarning, Path, Status, warn
from jaxrank._selection.cross_validation import cv, cv_1se
from jaxrank._selection.information import aic, bic, ebic, gcv, scale_bic

Criterion: TypeAlias = str | Callable[[Path, Any, Any], Numeric]

CRITERIA: dict[str, Callable[[Path, Any, Any], Numeric]] = {
    rule.__name__: rule for rule in (aic, bic, cv, cv_1se, ebic, gcv, scale_bic)
}


def read_criterion(criterion: Criterion) -> Callable[[Path, Any, Any], Numeric]:
    if callable(criterion):
        return criterion
    if criterion not in CRITERIA:
        raise ValueError(
            f"criterion must be a function or one of {list(CRITERIA)}, not {criterion!r}"
        )
    return CRITERIA[criterion]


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
