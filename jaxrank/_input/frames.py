"""Data frames of any library that narwhals reads, and the labels on their rows and columns."""

import datetime
import reprlib
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

Names: TypeAlias = tuple[str, ...] | None

KINDS = {"dates": datetime.date, "durations": datetime.timedelta, "times of day": datetime.time}


class Columns(tuple[str, ...]):
    """The names of a frame's columns, with the kind of value that each holds."""

    kinds: Names = None

    @classmethod
    def of(cls, names: Any, kinds: Names) -> "Columns":
        columns = cls(map(str, names))
        columns.kinds = kinds
        return columns

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (tuple(self),)  # as this class has no public path


def as_frame(X: Any) -> Any:
    """A pandas frame or an array as it is, and any other frame as an eager one of narwhals."""
    if hasattr(X, "iloc") or not (hasattr(type(X), "columns") or hasattr(type(X), "schema")):
        return X
    import narwhals  # which only frames need

    frame = narwhals.from_native(X, pass_through=True)
    if frame is X and hasattr(X, "__arrow_c_array__"):  # a record batch
        frame = narwhals.from_arrow(X, backend="pyarrow")
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    wraps_pandas = isinstance(frame, narwhals.DataFrame) and hasattr(frame.to_native(), "iloc")
    return frame.to_native() if wraps_pandas else frame


def column_names(X: Any) -> Names:
    if not hasattr(frame := as_frame(X), "columns"):
        return None
    return Columns.of(frame.columns, tuple(_kinds(frame)))


def _kinds(frame: Any) -> Iterator[str]:
    """All kinds are read as numbers, so only this tells a date from its count of milliseconds."""
    is_pandas = hasattr(frame, "iloc")
    for j, dtype in enumerate(frame.dtypes if is_pandas else getattr(frame, "schema", {}).values()):
        if dtype.kind in "biuf" if is_pandas else dtype.is_numeric():
            yield "numbers"
            continue
        present = frame.iloc[:, j].dropna() if is_pandas else frame[:, j].drop_nulls()
        first = next((getattr(at, "start_time", at) for at in present.head(1).to_list()), None)
        yield next((name for name, kind in KINDS.items() if isinstance(first, kind)), "numbers")


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """Each label, with its column."""
    if not hasattr(frame, "iloc"):
        return [(label, frame[label]) for label in frame.columns]
    return [(label, frame.iloc[:, j]) for j, label in enumerate(frame.columns)]


def require_same_columns(X: Any, names: Names, p: int) -> None:
    """Refuse a design whose columns are not those that were fitted."""
    given = column_names(X := as_frame(X))
    for j, (old, new) in enumerate(zip(names or (), given or (), strict=False)):
        if old != new:
            raise ValueError(f"column {j} of X is {new!r}, but the fit had {old!r} there")
    if np.shape(X)[-1:] != (p,):
        raise ValueError(f"X has shape {np.shape(X)}, but the fit had {p} columns")
    require_same_kinds(given, getattr(names, "kinds", None))


def require_same_kinds(given: Any, kinds: Names) -> None:
    for name, old, new in zip(given, kinds, given.kinds, strict=False) if given and kinds else ():
        if old != new:
            raise ValueError(
                f"column {name!r} of X holds {new}, but the fit had {old} there: convert it to "
                "that type. Times are read in days, and dates in days since 1970 began"
            )


def row_names(values: Any) -> Names:
    return tuple(map(str, values.index)) if hasattr(values, "iloc") else None


def match_labels(labels: Names, what: str, *choices: Names) -> np.ndarray | None:
    """The place among the labels of each name, or `None` if they pair by position.

    The names are those of the choice that is most like the labels.
    """
    if not labels or not (given := [at for at in choices if at]):
        return None
    places = {label: place for place, label in enumerate(labels)}
    likeness = [(len(at) == len(labels), len(places.keys() & at)) for at in given]
    names = given[likeness.index(max(likeness))]
    if names != labels and sorted(names) == sorted(labels) == sorted(places):
        return np.array([places[name] for name in names])
    misplaced = [at for j, at in enumerate(names) if at in places and labels[j : j + 1] != (at,)]
    if misplaced and labels != tuple(map(str, range(len(labels)))):  # which are pandas' default
        raise ValueError(
            f"{what} has the label {misplaced[0]!r} out of order, and cannot be matched by name, "
            f"as it has {reprlib.repr(labels)} for {reprlib.repr(names)}: give each name once"
        )
    return None


def require_same_order(X: Any, **others: Any) -> None:
    """Rows are paired by position, so the index of `X` in another order is refused."""
    if not hasattr(X := as_frame(X), "iloc"):
        return
    for name, values in others.items():
        if not hasattr(values, "iloc") or values.index.equals(X.index):
            continue
        if set(values.index) == set(X.index):
            raise ValueError(
                f"the index of {name} is that of X in another order, but rows are paired by "
                f"position: pass {name}.loc[X.index] to align them, or {name}.to_numpy() if the "
                "positions are right"
            )
