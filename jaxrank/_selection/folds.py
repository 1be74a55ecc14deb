"""Which rows each fold trains on, and which it holds out."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, abridged, is_traced
from jaxrank._compiling.compiler import runs_once
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.frames import native
from jaxrank._input.options import as_key
from jaxrank._input.text import find_missing
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import irregular, roundoff
from jaxrank._numerics.order import unsort

KINDS = (
    "a count from 2, a label for each row, a scikit-learn splitter or a list of (train, test) "
    "row numbers"
)


class Folds(NamedTuple):
    """Two arrays of folds by rows, which count how often each row is in each set."""

    train: Any
    test: Any


def require_folds(folds: object) -> None:
    counted = isinstance(folds, int | np.integer) and folds >= 2
    is_sequence = isinstance(folds, Iterable) and getattr(folds, "shape", None) != ()
    listed = hasattr(folds, "split") or is_sequence
    if isinstance(folds, str | bytes) or is_traced(folds) or not (counted or listed):
        raise ValueError(f"folds must be {KINDS}, not {abridged(folds)}")


def read_folds(folds: Any, X: MatrixLike, y: AnyArray, groups: AnyArray | None) -> Folds | int:
    """The folds that a user specified, or else the number of random folds to make."""
    require_folds(folds)
    if isinstance(folds, int | np.integer):
        return int(folds)
    if isinstance(folds, Folds):
        return folds
    n = len(y)
    if hasattr(folds, "split"):
        folds = folds.split(
            *((np.zeros((n, 1)), None) if is_traced((X, y)) else (native(X), y)), groups
        )
    listed = list(np.asarray(folds) if hasattr(folds, "shape") else folds)
    paired = listed and (isinstance(listed[0], list | tuple) or np.ndim(listed[0]) == 2)
    if not paired:
        return _from_labels(np.asarray(listed), n)
    if any(len(pair) != 2 for pair in listed):
        raise ValueError(f"folds must be {KINDS}")
    sides = zip(*listed, strict=True)
    return Folds(*(np.stack([_count_rows(rows, n) for rows in side]) for side in sides))


def _from_labels(labels: np.ndarray, n: int) -> Folds:
    if labels.shape != (n,):
        raise ValueError(f"folds has shape {labels.shape}, but there are {n} rows")
    if np.any(missing := find_missing(labels)):
        raise ValueError(f"folds has a missing label in row {np.argmax(missing)}")
    test = np.unique(labels)[:, None] == labels
    if len(test) < 2:
        raise ValueError("the number of folds must be 2 or more, but all rows have one label")
    return Folds(1.0 * ~test, 1.0 * test)


def _count_rows(rows: VectorLike, n: int) -> np.ndarray:
    rows = np.asarray(rows)
    try:
        return 1.0 * np.bincount(np.arange(n)[rows if rows.size else []], minlength=n)
    except (IndexError, ValueError) as error:
        raise ValueError(f"folds must hold vectors of row numbers below {n}") from error


def require_rows(folds: Folds | int, data: Data, groups: AnyArray | None, least: int) -> None:
    """Refuse folds with no rows to train on, or fewer than `least` to hold out."""
    known = data.sample_weight is not None and not is_traced(data.sample_weight)
    used = np.asarray(data.sample_weight) > 0 if known else np.ones(len(data.y), bool)
    if isinstance(folds, Folds):
        smallest = ((folds.test > 0) & used).sum(axis=1).min()
        if not (trained := folds.train @ used).all():
            raise ValueError(f"fold {np.argmin(trained)} of folds has no rows to train on")
    else:
        smallest = used.sum() // folds
        if groups is not None and not is_traced(groups):
            sizes = np.bincount(groups[used])
            if (count := np.count_nonzero(sizes)) < folds:
                raise ValueError(f"{folds} folds need as many groups, but groups has {count}")
            smallest = np.sort(sizes[sizes > 0])[: count // folds].sum()
    if smallest < least:
        raise ValueError(f"with this loss every fold needs {least} rows, but one has {smallest}")


@runs_once
def random_folds(data: Data, groups: Array | None, seed: Array, count: int) -> Folds:
    """Random folds, each with as many rows, or whole groups, as the next."""
    sizes = data.weights
    if groups is not None:
        sizes = jax.ops.segment_sum(sizes, groups, len(sizes))
    # Rows of no weight are assigned last, so that they cannot leave a fold empty.
    draws = jnp.where(sizes == 0, 2, jax.random.uniform(as_key(seed), sizes.shape, jnp.float32))
    labels = jnp.argsort(jnp.argsort(draws)) % count
    test = jax.nn.one_hot(labels if groups is None else labels[groups], count, dtype=sizes.dtype).T
    return Folds(1 - test, test)


@runs_once
def stratify(data: Data, count: int) -> Folds:
    """Assign the rows to the folds in rotation, in the order of `y`.

    Each fold then has its share of the extreme and outlying responses. The folds need no seed, do
    not depend on the order of the rows, and keep copies of a row together.
    """
    sizes = jnp.sum(data.X**2, axis=1)
    used = data.weights > 0
    # Ties in y are broken by the row's norm, which ignores the columns' signs, and then by a
    # projection, which differs between any two distinct rows.
    projections = jnp.sum(data.X * irregular(data.X.shape[1], sizes)[None, :], axis=1)
    index = jnp.lexsort((projections, sizes.astype(jnp.bfloat16), data.y, ~used))
    y = data.y[index]
    projections = projections[index]
    rounding = roundoff(sizes) * jnp.sqrt(sizes[index])
    differs = (jnp.diff(y) != 0) | (jnp.abs(jnp.diff(projections)) > rounding[1:])
    labels = unsort(jnp.cumsum(jnp.append(False, differs)) % count, index)
    test = jax.nn.one_hot(labels, count, dtype=y.dtype).T
    return Folds(1 - test, test)
