"""Turn what a user passes into arrays, or say exactly what is wrong with it."""

import datetime
from typing import Any, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import AnyArray, is_traced, numpy_for
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.frames import Frame, Names, as_frame, column_names
from jaxrank._input.text import is_missing
from jaxrank._numerics.sparse import (
    Design,
    SparseDesign,
    dense_bytes,
    is_scipy,
    physical_memory,
    refuse_sparse,
    stays_sparse,
)

Unused: TypeAlias = np.ndarray | bool
"""A mark for each row of weight zero, which may hold anything; or `False`."""

MOST_NAMED = 5  # columns, in a message


def _is_list(values: object) -> bool:
    return isinstance(values, list | tuple)


def read_design(X: MatrixLike, unused: Unused = False, *, sparse: bool = False) -> Design:
    """With `sparse`, a large sparse matrix stays so."""
    if sparse and stays_sparse(X):
        return read_sparse(X)
    X = as_frame(X)
    refuse_too_large(X)
    matrix = read_array(X, "X", unused)
    if matrix.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, but has shape {matrix.shape}; for one column, "
            "use X.reshape(-1, 1), and for a batch, jax.vmap"
        )
    if 0 in matrix.shape:
        lacking = "columns" if len(matrix) else "rows"
        raise ValueError(f"X has no {lacking}: its shape is {matrix.shape}")
    matrix = _filled(matrix, unused)
    require_finite(matrix, "X", column_names(X))
    return matrix


def read_sparse(X: MatrixLike) -> SparseDesign:
    if isinstance(X, SparseDesign):
        return X
    design = SparseDesign.of(X)
    for bad in np.flatnonzero(~np.isfinite(read_array(design.values, "X")))[:1]:
        _refuse_value(design.values[bad], "X", (design.row[bad], design.col[bad]))
    return design


def require_one_response(X: MatrixLike, y: VectorLike) -> None:
    x_shape = _shape(X)
    y_shape = _shape(y)
    if len(y_shape) != 2 or y_shape[1] < 2:
        return
    advice = "fit each response on its own, or map over them with jax.vmap"
    if x_shape in (y_shape[:1], (y_shape[0], 1)):
        advice = f"as X has one, they may be swapped, and the order is (X, y). If not, {advice}"
    raise ValueError(f"y has {y_shape[1]} columns, but must have one: {advice}")


def _shape(values: Any) -> tuple[int, ...]:
    if _is_list(values) and values:
        return len(values), *_shape(values[0])
    return getattr(values, "shape", ())


def read_vector(
    values: Any, name: str, length: int, of: str = "rows", unused: Unused = False
) -> AnyArray:
    values = read_array(values, name, unused)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.shape != (length,):
        raise ValueError(f"{name} has shape {values.shape}, but X has {length} {of}")
    values = _filled(values, unused)
    require_finite(values, name)
    return values


def _filled(values: AnyArray, unused: Unused) -> AnyArray:
    """With a used row's number in place of any that an unused row lacks."""
    if not np.any(unused) or np.shape(unused) != values.shape[:1]:
        return values
    xp = numpy_for(values)
    lacks = ~xp.isfinite(values) & np.reshape(unused, (-1,) + (1,) * (values.ndim - 1))
    stand_in = values[np.argmin(unused)][None]
    return xp.where(lacks, xp.where(xp.isfinite(stand_in), stand_in, 0), values)


def read_array(values: Any, name: str, unused: Unused = False) -> AnyArray:
    """A NumPy or JAX array of real numbers, in the precision that they came in."""
    if values is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    refuse_sparse(values, "this function")
    if is_scipy(values):
        values = values.toarray()
    elif hasattr(values, "todense"):
        raise TypeError(f"{name} is sparse, but not one of SciPy's matrices: convert it to one")
    if isinstance(values := as_frame(values), Frame):
        return _read_frame(values, name, unused)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if _is_list(values) and is_traced(values):
        values = jnp.asarray(values)
    array = values if isinstance(values, jax.Array) else _read_numbers(values, name, unused)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Complex data not supported")
    return array


def _read_frame(frame: Frame, name: str, unused: Unused) -> np.ndarray:
    columns = [
        _read_numbers(column.values, f"column {column.label!r} of {name}", unused)
        for column in frame.columns
    ]
    return np.column_stack(columns) if columns else np.empty(frame.shape)


def _read_numbers(values: Any, name: str, unused: Unused = False) -> np.ndarray:
    if str(getattr(values, "dtype", "")).endswith("Int128"):  # which NumPy lacks
        values = values.to_list()
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of unequal length") from error
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind in "mM":
        return _in_days(array)
    numbers = np.full(array.shape, np.nan)
    texts = {}
    skipped = set(np.flatnonzero(unused))
    for place, value in np.ndenumerate(array):
        if not skipped.isdisjoint(place[:1]) or is_missing(value):
            continue
        if isinstance(value, str | bytes):
            texts[place] = value
            continue
        try:
            numbers[place] = _as_number(value)
        except TypeError as error:
            raise TypeError(f"{name} holds {value!r:.60} at {_describe(place)}: {error}") from error
    if texts:
        # One word makes a file's reader take the whole column for text, so that word is the cause.
        place = next((cell for cell in texts if not _is_numeral(texts[cell])), min(texts))
        raise ValueError(
            f"{name} holds {texts[place]!r:.60} at {_describe(place)}, which is text: encode it as "
            "numbers first (the estimator does so for the factors of a data frame)"
        )
    return numbers


def _is_numeral(text: str | bytes) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _in_days(times: Any) -> Any:
    """Durations in days, and dates in days since 1970 began."""
    since = times - np.datetime64(0, "s") if times.dtype.kind == "M" else times
    return since / np.timedelta64(1, "D")


def _as_number(value: Any) -> float:
    value = getattr(value, "start_time", value)  # of a period
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date(1970, 1, 1), value)
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date):
        return _in_days(np.datetime64(value))
    is_duration = isinstance(value, datetime.timedelta)
    return _in_days(np.timedelta64(value)) if is_duration else float(value)


def require_finite(values: AnyArray, name: str, names: Names = None) -> None:
    if is_traced(values) or (finite := np.isfinite(array := np.asarray(values))).all():
        return
    place = np.unravel_index(np.argmin(finite), array.shape)
    if array.ndim != 2:
        _refuse_value(array[place], name, place, f" ({np.sum(~finite)} in all)")
    labels = names or range(array.shape[1])
    if len(array) > 1 and np.any(empty := np.isnan(array).all(axis=0)):
        label = labels[int(np.argmax(empty))]
        raise ValueError(f"column {label!r} of {name} is empty, all NaN: drop that column")
    counts = np.sum(~finite, axis=0)
    listed = [f"{counts[j]} in column {labels[j]!r}" for j in np.flatnonzero(counts)]
    listed[MOST_NAMED:] = ["others"] if len(listed) > MOST_NAMED else []
    _refuse_value(array[place], name, place, f" ({', '.join(listed)})", names)


def _refuse_value(
    value: float, name: str, place: tuple[int | np.intp, ...], counts: str = "", names: Names = None
) -> NoReturn:
    what = "a missing value (NaN)" if np.isnan(value) else "an infinite value (inf)"
    advice = ": drop such rows, or impute their values" if name in ("X", "y") else ""
    raise ValueError(f"{name} has {what} at {_describe(place, names)}{counts}{advice}")


def _describe(place: tuple[int | np.intp, ...], names: Names = None) -> str:
    if len(place) != 2:
        return f"position {', '.join(map(str, place))}"
    return f"row {place[0]}, column {repr(names[place[1]]) if names else place[1]}"


def refuse_too_large(X: MatrixLike) -> None:
    """Refuse a design that this machine cannot hold, before any of it is copied."""
    if stays_sparse(X) or is_traced(X):
        return
    shape = getattr(X, "shape", ())
    if (needed := dense_bytes(shape)) > (memory := physical_memory()):
        raise ValueError(
            f"X of shape {shape} is too large: a fit may need {needed / 1e9:.0f} GB of memory, "
            f"and this machine has {memory / 1e9:.0f} GB"
        )
