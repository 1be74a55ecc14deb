"""Data frames of any library that narwhals reads, as plain columns."""

import dataclasses
import datetime
import functools
from collections.abc import Container, Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxrank._input.accepted import MatrixLike
from jaxrank._input.text import is_missing

Names: TypeAlias = tuple[str, ...] | None

KINDS = {"dates": datetime.date, "durations": datetime.timedelta, "times of day": datetime.time}


class Columns(tuple[str, ...]):
    """The names of a frame's columns, with the kind of value that each holds."""

    kinds: Names = None

    @classmethod
    def of(cls, names: Iterable[object], kinds: Names) -> "Columns":
        columns = cls(map(str, names))
        columns.kinds = kinds
        return columns

    def __reduce__(self) -> tuple[type, tuple[Names]]:
        return tuple, (tuple(self),)  # as this class has no public path


class Column(NamedTuple):
    label: object
    values: np.ndarray  # of numbers or times, or else of objects
    categories: list[object] | None = None  # for a category type: its order, which may be empty

    @property
    def kind(self) -> str:
        if self.values.dtype != object:
            return {"M": "dates", "m": "durations"}.get(self.values.dtype.kind, "numbers")
        first = next((value for value in self.values if not is_missing(value)), None)
        first = getattr(first, "start_time", first)  # of a period
        return next((name for name, kind in KINDS.items() if isinstance(first, kind)), "numbers")


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """A data frame that has been read. Reading it again costs nothing."""

    columns: list[Column]
    index: Any  # pandas' labels on the rows, or None
    native: Any  # the frame itself, for scikit-learn and for the user's own functions

    @functools.cached_property
    def names(self) -> Columns:
        labels = [column.label for column in self.columns]
        return Columns.of(labels, tuple(column.kind for column in self.columns))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns)

    def __len__(self) -> int:
        return len(self.native)

    def without(self, places: Container[int]) -> "Frame":
        kept = [column for j, column in enumerate(self.columns) if j not in places]
        return dataclasses.replace(self, columns=kept)


def as_frame(X: MatrixLike) -> Any:
    """A `Frame` for a data frame, whose query is run if it is lazy. Anything else is as it was."""
    if not hasattr(type(X), "columns") and not hasattr(type(X), "schema"):
        return X
    import narwhals  # which only frames need

    X = narwhals.to_native(X, pass_through=True)
    is_pandas = narwhals.dependencies.is_pandas_like_dataframe(X)
    # pandas allows labels that narwhals does not, such as two of one name.
    plain = X.set_axis(range(X.shape[1]), axis=1) if is_pandas else X
    frame = narwhals.from_native(plain, pass_through=True)
    if frame is X and hasattr(X, "__arrow_c_array__"):  # a record batch
        frame = narwhals.from_arrow(X, backend="pyarrow")
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, narwhals.DataFrame):
        return X
    labels = list(X.columns if is_pandas else frame.columns)
    columns = list(map(_read_series, labels, frame.iter_columns()))
    native = X if is_pandas else frame.to_native()
    return Frame(columns, narwhals.maybe_get_index(frame), native)


def _read_series(label: object, series: Any) -> Column:
    kind = type(series.dtype).__name__
    if kind in ("Categorical", "Enum"):
        return Column(label, _objects(series), _declared_order(series))
    if kind in ("Int128", "UInt128"):  # which NumPy lacks
        return Column(label, _objects(series))
    values = series.to_numpy()
    is_plain = values.dtype.kind in "biufcmM" and values.ndim == 1
    return Column(label, values if is_plain else _objects(series))


def _objects(series: Any) -> np.ndarray:
    return np.fromiter(series.to_list(), object, len(series))


def _declared_order(series: Any) -> list[object]:
    """A type that lists its levels gives their order. Arrow's does so only if it is ordered."""
    native = series.to_native()
    dtype = getattr(native, "dtype", None)
    if str(dtype) == "category" or str(dtype).startswith("Enum"):
        return list(native.dtype.categories)
    arrow = native.array.__arrow_array__() if hasattr(dtype, "pyarrow_dtype") else native
    if getattr(getattr(arrow, "type", None), "ordered", False):
        return arrow.combine_chunks().dictionary.to_pylist()
    return []


def native(X: MatrixLike) -> Any:
    """What the user passed, or the result of its query."""
    return X.native if isinstance(X, Frame) else X


def column_names(X: MatrixLike) -> Columns | None:
    return frame.names if isinstance(frame := as_frame(X), Frame) else None
