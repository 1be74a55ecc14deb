"""Labels on rows and columns, which must agree between the things that a user passes."""

import reprlib
from typing import Any

import numpy as np

from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.frames import Columns, Names, column_names


def require_same_columns(X: Any, names: Names, p: int) -> None:
    """Refuse a design whose columns are not those that were fitted."""
    given = column_names(X)
    for j, (old, new) in enumerate(zip(names or (), given or (), strict=False)):
        if old != new:
            raise ValueError(f"column {j} of X is {new!r}, but the fit had {old!r} there")
    if np.shape(X)[-1:] != (p,):
        raise ValueError(f"X has shape {np.shape(X)}, but the fit had {p} columns")
    if given:
        require_same_kinds(given, getattr(names, "kinds", None))


def require_same_kinds(given: Columns, kinds: Names) -> None:
    """All kinds are read as numbers, so only this tells a date from its count of milliseconds."""
    for name, old, new in zip(given, kinds or (), given.kinds or (), strict=False):
        if old != new:
            raise ValueError(
                f"column {name!r} of X holds {new}, but the fit had {old} there: convert it to "
                "that type. Times are read in days, and dates in days since 1970 began"
            )


def _index_of(values: object) -> Any:
    """pandas' labels on the rows, or `None`. A list's `index` is a method."""
    index = getattr(values, "index", None)
    return None if callable(index) else index


def row_names(values: object) -> Names:
    index = _index_of(values)
    return None if index is None else tuple(map(str, index))


def match_labels(labels: Names, what: str, *choices: Names) -> np.ndarray | None:
    """The place among the labels of each name, or `None` if they pair by position.

    The names are those of the choice that is most like the labels.
    """
    candidates = [names for names in choices if names]
    if not labels or not candidates:
        return None
    places = {label: place for place, label in enumerate(labels)}
    names = max(
        candidates, key=lambda names: (len(names) == len(labels), len(places.keys() & names))
    )
    if names != labels and sorted(names) == sorted(labels) == sorted(places):
        return np.array([places[name] for name in names])
    misplaced = [
        name for j, name in enumerate(names) if name in places and labels[j : j + 1] != (name,)
    ]
    if misplaced and labels != tuple(map(str, range(len(labels)))):  # which are pandas' default
        raise ValueError(
            f"{what} has the label {misplaced[0]!r} out of order, and cannot be matched by name, "
            f"as it has {reprlib.repr(labels)} for {reprlib.repr(names)}: give each name once"
        )
    return None


def require_same_order(X: MatrixLike | None, **others: VectorLike | None) -> None:
    """Rows are paired by position, so the index of `X` in another order is refused."""
    if (index := _index_of(X)) is None:
        return
    for name, values in others.items():
        other = _index_of(values)
        if other is not None and not other.equals(index) and set(other) == set(index):
            raise ValueError(
                f"the index of {name} is that of X in another order, but rows are paired by "
                f"position: pass {name}.loc[X.index] to align them, or {name}.to_numpy() if the "
                "positions are right"
            )
