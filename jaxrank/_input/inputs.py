"""Turn what a user passes into arrays, or say exactly what is wrong with it."""

import datetime
import unicodedata
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._input.frames import Names, as_frame, column_names, columns_of, require_same_order
from jaxrank._numerics import sparse

INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))  # spaces of no width
MOST_NAMED = 5  # columns, in a message


def count_of_rows(X: Any) -> int:
    return X.shape[0] if sparse.is_scipy(X) else len(X)


def read_groups(groups: Any, n: int, X: Any = None) -> Numeric:
    """For each row, the number of its group: from 0, in the order of the labels."""
    if groups is None:
        return None
    require_same_order(X, groups=groups)
    kind = object if _is_list(groups) else None
    labels = groups if is_traced(groups) else np.asarray(groups, kind)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (n,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {n} rows")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1].astype(jnp.int32)
    if np.any(missing := find_missing(labels)):
        raise ValueError(f"groups has a missing label in row {np.argmax(missing)}")
    if labels.dtype.kind in "OU":
        labels = np.fromiter(map(label_key, labels), object, n)
    try:
        codes = np.unique(labels, return_inverse=True)[1]
    except TypeError:  # labels of mixed types have no order
        codes = np.unique([repr(label) for label in labels], return_inverse=True)[1]
    if not codes.any():
        raise ValueError("groups has one label in every row, and at least two groups are needed")
    return codes.astype(np.int32)


def _is_list(values: Any) -> bool:
    return isinstance(values, list | tuple)


def tidy(label: Any, form: Any = "NFC") -> Any:
    """Text without its stray spaces, and in one of Unicode's forms."""
    if not isinstance(label, str):
        return label
    return " ".join(unicodedata.normalize(form, label).translate(INVISIBLE).split())


def label_key(label: Any) -> Any:
    """Equal for labels that differ only in their spaces or their encoding."""
    return tidy(label, "NFKC")


def find_missing(labels: np.ndarray) -> np.ndarray:
    """Where a vector holds `None`, NaN, one of pandas' missing values, or blank text."""
    if labels.dtype.kind not in "OU":
        return labels != labels
    return np.fromiter(map(_is_missing, labels), bool, len(labels))


def _is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return not value.translate(INVISIBLE).strip()
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def read_sparse(X: Any) -> sparse.SparseDesign:
    if isinstance(X, sparse.SparseDesign):
        return X
    X = sparse.SparseDesign.of(X)
    for bad in np.flatnonzero(~np.isfinite(read_array(X.values, "X")))[:1]:
        _refuse_value(X.values[bad], "X", (X.row[bad], X.col[bad]))
    return X


def read_matrix(X: Any, unused: Any = False) -> Numeric:
    """The rows that are `unused` may hold anything."""
    refuse_too_large(getattr(X := as_frame(X), "shape", ()), X)
    names = column_names(X)
    X = read_array(X, "X", unused)
    if X.ndim != 2:
        raise ValueError(
            f"X must have rows and columns, but has shape {X.shape}; for one column, "
            "use X.reshape(-1, 1), and for a batch, jax.vmap"
        )
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if len(X) else 'rows'}: its shape is {X.shape}")
    X = filled(X, unused)
    require_finite(X, "X", names)
    return X


def require_one_response(X: Any, y: Any) -> None:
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
    values: Any, name: str, length: int, of: str = "rows", unused: Any = False
) -> Numeric:
    values = read_array(values, name, unused)
    if values.shape[1:] == (1,):
        values = values[:, 0]
    if values.shape != (length,):
        raise ValueError(f"{name} has shape {values.shape}, but X has {length} {of}")
    values = filled(values, unused)
    require_finite(values, name)
    return values


def filled(values: Numeric, unused: Any) -> Numeric:
    """With a used row's number in place of any that an unused row lacks."""
    if not np.any(unused) or np.shape(unused) != values.shape[:1]:
        return values
    xp: Any = jnp if is_traced(values) else np
    lacks = ~xp.isfinite(values) & unused.reshape(-1, *[1] * (values.ndim - 1))
    stand_in = values[np.argmin(unused)][None]
    return xp.where(lacks, xp.where(xp.isfinite(stand_in), stand_in, 0), values)


def read_array(values: Any, name: str, unused: Any = False) -> Numeric:
    """A NumPy or JAX array of real numbers, in the precision that they came in."""
    if values is None:
        raise TypeError(f"{name} must be an array of numbers, not None")
    sparse.refuse_sparse(values, "this function")
    if sparse.is_scipy(values):
        values = values.toarray()
    elif hasattr(values, "todense"):
        raise TypeError(f"{name} is sparse, but not one of SciPy's matrices: convert it to one")
    if hasattr(values := as_frame(values), "columns"):
        return _read_frame(values, name, unused)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if _is_list(values) and is_traced(values):
        values = jnp.asarray(values)
    array = values if isinstance(values, jax.Array) else read_column(values, name, unused)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} holds complex numbers. Complex data not supported")
    return array


def _read_frame(frame: Any, name: str, unused: Any) -> np.ndarray:
    columns = [
        read_column(at, f"column {label!r} of {name}", unused) for label, at in columns_of(frame)
    ]
    return np.column_stack(columns) if columns else np.empty((len(frame), 0))


def read_column(values: Any, name: str, unused: Any = False) -> np.ndarray:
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
        if not skipped.isdisjoint(place[:1]) or (np.ndim(value) == 0 and _is_missing(value)):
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
        place = next((at for at, text in texts.items() if not _is_numeral(text)), min(texts))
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


def require_finite(values: Numeric, name: str, names: Names = None) -> None:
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
    value: float, name: str, place: tuple[Any, ...], counts: str = "", names: Names = None
) -> NoReturn:
    what = "a missing value (NaN)" if np.isnan(value) else "an infinite value (inf)"
    advice = ": drop such rows, or impute their values" if name in ("X", "y") else ""
    raise ValueError(f"{name} has {what} at {_describe(place, names)}{counts}{advice}")


def require_count(count: Any, name: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"{name} must be a whole number from {least}, but is {count!r}")


def require_flag(flag: Any, name: str) -> None:
    if not isinstance(flag, int | np.integer | np.bool_) or flag not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {flag!r}")


def require_choice(choice: Any, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(choice, str) or choice not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {choice!r}")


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


def refuse_too_large(shape: tuple[int, ...], X: Any = None) -> None:
    """Refuse a design that this machine cannot hold, before any of it is copied."""
    if sparse.stays_sparse(X) or is_traced(X):
        return
    if (needed := sparse.dense_bytes(shape)) > (memory := sparse.physical_memory()):
        raise ValueError(
            f"X of shape {shape} is too large: a fit may need {needed / 1e9:.0f} GB of memory, "
            f"and this machine has {memory / 1e9:.0f} GB"
        )
