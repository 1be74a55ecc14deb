"""Turn what a user passes into arrays, or say exactly what is wrong with it."""

import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric, is_traced

Names = tuple[str, ...] | None

COPIES_OF_X = 8  # how many float64 copies of X a fit may hold at its peak


class Data(NamedTuple):
    X: Numeric
    y: Numeric
    sample_weight: Numeric


def read_data(X: Any, y: Any, sample_weight: Any = None) -> Data:
    """Check shapes always, and values where they are concrete."""
    X = read_matrix(X)
    n = len(X)
    y = read_vector(y, "y", n)
    if sample_weight is None:
        return Data(X, y, None)
    sample_weight = read_vector(sample_weight, "sample_weight", n)
    if not is_traced(sample_weight):
        if np.any(negative := np.asarray(sample_weight) < 0):
            raise ValueError(f"sample_weight is negative in row {np.argmax(negative)}")
        if not np.any(np.asarray(sample_weight)):
            raise ValueError("sample_weight is zero in every row")
    return Data(X, y, sample_weight)


def read_matrix(X: Any) -> Numeric:
    refuse_too_large(getattr(X, "shape", ()), X)
    names, X = column_names(X), read_array(X, "X")
    if X.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, but has shape {X.shape}; for one column, "
            "use X.reshape(-1, 1), and for a batch, jax.vmap"
        )
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if len(X) else 'rows'}: its shape is {X.shape}")
    require_finite(X, "X", names)
    return X


def read_vector(values: Any, name: str, length: int, of: str = "rows") -> Numeric:
    values = read_array(values, name)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.shape != (length,):
        raise ValueError(f"{name} has shape {values.shape}, but X has {length} {of}")
    require_finite(values, name)
    return values


def read_array(values: Any, name: str) -> Numeric:
    """A NumPy or JAX array of real numbers, in the precision that they came in."""
    if values is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    if hasattr(values, "toarray") or hasattr(values, "todense"):
        raise TypeError(f"{name} is a sparse matrix, which is not supported: make it dense first")
    if hasattr(values, "columns"):
        return _read_frame(values, name)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, list | tuple) and is_traced(values):
        values = jnp.asarray(values)
    array = values if isinstance(values, jax.Array) else _read_numbers(values, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Complex data not supported")
    return array


def _read_frame(frame: Any, name: str) -> np.ndarray:
    pandas = hasattr(frame, "iloc")
    columns = [
        _read_numbers(frame.iloc[:, j] if pandas else frame[label], f"column {label!r} of {name}")
        for j, label in enumerate(frame.columns)
    ]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def _read_numbers(values: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations: convert them to numbers first")
    numbers = np.empty(array.shape)
    for place, value in np.ndenumerate(array):
        where = f"{name} holds {value!r} at {_describe(place)}"
        if isinstance(value, str | bytes):
            raise ValueError(f"{where}, which is text: encode it as numbers first")
        try:
            missing = value is None or type(value).__name__ == "NAType"
            numbers[place] = np.nan if missing else float(value)
        except TypeError as error:
            raise TypeError(f"{where}: {error}") from error
    return numbers


def require_finite(values: Numeric, name: str, names: Names = None) -> None:
    if is_traced(values) or (finite := np.isfinite(array := np.asarray(values))).all():
        return
    place = np.unravel_index(np.argmin(finite), array.shape)
    what = "a missing value (NaN)" if np.isnan(array[place]) else "an infinite value (inf)"
    raise ValueError(f"{name} has {what} at {_describe(place, names)}")


def require_count(count: Any, name: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"{name} must be a whole number from {least}, but is {count!r}")


def require_share(share: Numeric, name: str) -> None:
    if not is_traced(share) and not 0 < share < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but is {share}")


def as_key(seed: Numeric) -> Numeric:
    """A JAX random key, from a key of either style or from an integer."""
    if jnp.issubdtype(getattr(seed, "dtype", int), jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(seed) if np.ndim(seed) else jax.random.key(seed)


def _describe(place: tuple[Any, ...], names: Names = None) -> str:
    if len(place) != 2:
        return f"position {', '.join(map(str, place))}"
    return f"row {place[0]}, column {repr(names[place[1]]) if names else place[1]}"


def column_names(X: Any) -> Names:
    return tuple(map(str, X.columns)) if hasattr(X, "columns") else None


def require_same_columns(X: Any, names: Names, p: int) -> None:
    """Refuse a design whose columns are not those that were fitted."""
    given = column_names(X)
    for j, (old, new) in enumerate(zip(names or (), given or (), strict=False)):
        if old != new:
            raise ValueError(f"column {j} of X is {new!r}, but the fit had {old!r} there")
    if np.shape(X)[-1:] != (p,):
        raise ValueError(f"X has shape {np.shape(X)}, but the fit had {p} columns")


def refuse_too_large(shape: tuple[int, ...], X: Any = None) -> None:
    """Refuse a design that this machine cannot hold, before any of it is copied."""
    if hasattr(X, "toarray") or not hasattr(os, "sysconf") or is_traced(X):
        return
    needed = 8 * COPIES_OF_X * float(np.prod(shape, dtype=float))
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > memory:
        raise ValueError(
            f"X of shape {shape} is too large: a fit may need {needed / 1e9:.0f} GB of memory, "
            f"and this machine has {memory / 1e9:.0f} GB"
        )
