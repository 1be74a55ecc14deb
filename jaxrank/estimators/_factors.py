"""Which columns of a data frame are factors, and which level each row has."""

import calendar
import re
from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from jaxrank._base.warnings import warn
from jaxrank._input.frames import columns_of
from jaxrank._input.inputs import find_missing, label_key, read_column, tidy

Levels: TypeAlias = dict[int, list[Any]]
"""For each factor, by its place in the frame: its levels, with the reference first."""

MOST_TEXT_LEVELS = 100  # a column of text with more is a factor only if its type says so
MOSTLY = 0.8  # text is really numbers if this share of its distinct values looks like one
NUMBER = re.compile(r"\s*[-+]?[$€£]?\s*(\d[\d.,' _]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£]?\s*")
MONTH = "|".join(f"{name}|{name[:3]}" for name in calendar.month_name[1:]) + "|sept"
DATE = re.compile(
    r"\s*([a-z]+day,? |[a-z]{3}, )?(\d{4}[-/](0?[1-9]|1[0-2])([-/]\d\d?)?|\d{4}\.\d\d?\.\d\d?"
    r"|\d{4}[- ]?(q[1-4]|w\d\d)|(q[1-4][- ]|(0?[1-9]|1[0-2])/)(19|20)\d\d"
    rf"|\d\d?[-/.]\d\d?[-/.](\d\d)?\d\d|(\d\d?[- ]?)?({MONTH})\.?[- ]?(\d\d?,? )?(\d\d)?\d\d)"
    r"([t ]\d\d?:.*)?\s*",
    re.IGNORECASE,
)


def _values(column: Any) -> np.ndarray:
    return np.fromiter(column.to_list(), object, len(column))


def find_levels(frame: Any, kept: np.ndarray) -> Levels:
    """The levels that the `kept` rows hold: in their type's order, or else sorted."""
    levels: Levels = {}
    for place, (label, column) in enumerate(columns_of(frame)):
        kind = str(column.dtype).lower()
        declared = kind.startswith(("category", "categorical", "enum", "dictionary"))
        if not declared and not re.search("str|object|utf8", kind):
            continue
        values = _values(column)[np.broadcast_to(kept, len(column))]
        if not declared and not any(isinstance(value, str) for value in values):
            continue
        counts = Counter(values)
        distinct = np.fromiter(sorted(counts, key=lambda at: -counts[at]), object, len(counts))
        # A level is shown in its commonest spelling.
        shown = {label_key(at): tidy(at) for at in distinct[~find_missing(distinct)][::-1]}
        _refuse_false_factors(label, set(shown.values()), len(values), declared)
        if not declared:
            _refuse_mixed_case(label, shown)
        order = _declared_order(column, kind) or sorted(shown.values(), key=str)
        levels[place] = [shown[key] for key in dict.fromkeys(map(label_key, order)) if key in shown]
    return levels


def _declared_order(column: Any, kind: str) -> list[Any]:
    if kind == "category" or kind.startswith("enum"):
        return list(column.dtype.categories)
    native = column.to_native() if hasattr(column, "to_native") else column.array
    arrow = native.__arrow_array__() if kind.startswith("dictionary") else native
    if getattr(getattr(arrow, "type", None), "ordered", False):
        return arrow.combine_chunks().dictionary.to_pylist()
    return []


def _refuse_mixed_case(label: Any, shown: dict[Any, Any]) -> None:
    seen: dict[str, Any] = {}
    for key, level in shown.items():
        if isinstance(key, str) and (other := seen.setdefault(key.casefold(), level)) != level:
            raise ValueError(
                f"column {label!r} of X has the levels {level!r} and {other!r}, which differ only "
                "in case: spell them alike, or give it a category type if they are two levels"
            )


def _refuse_false_factors(label: Any, levels: set[Any], n: int, declared: bool) -> None:
    unique = len(levels) == n > 2 or len(levels) > max(n / 2, 10)
    too_many = unique or (len(levels) > MOST_TEXT_LEVELS and not declared)
    dates = sorted((level for level in levels if DATE.fullmatch(str(level))), key=str)
    numbers = sorted((level for level in levels if NUMBER.fullmatch(str(level))), key=str)
    are_numbers = not declared and len(numbers) >= MOSTLY * len(levels) > 0
    if not declared and len(dates) >= MOSTLY * len(levels) > 0:
        raise ValueError(
            f"column {label!r} of X is text that looks like dates, such as {dates[0]!r}: convert "
            "it with pandas.to_datetime or polars' str.to_date for a time axis, or give it a "
            "category type for a factor"
        )
    if are_numbers:
        odd = sorted(levels - set(numbers), key=str)
        raise ValueError(
            f"column {label!r} of X is text that looks like numbers, such as {numbers[0]!r}"
            f"{f', beside {odd[0]!r}' if odd else ''}: convert it to numbers, or give it a "
            "category type if they are codes"
        )
    if too_many:
        advice = "" if unique else ", or give it a category type if it is a factor"
        raise ValueError(
            f"column {label!r} of X has {len(levels)} distinct values in {n} rows, so it looks "
            f"like an identifier: drop it or pass it as groups{advice}"
        )


def read_frame(frame: Any, levels: Levels, unused: Any = False) -> np.ndarray:
    """The frame as numbers. A factor has its level's place, -1 for a new one, or NaN for none."""
    if not hasattr(frame, "columns"):
        raise TypeError("the fit had factors, so X must be a data frame with the same columns")
    columns = []
    for place, (label, column) in enumerate(columns_of(frame)):
        if place not in levels:
            columns.append(read_column(column, f"column {label!r} of X", unused))
            continue
        values = _values(column)
        codes = np.array(_places(values, levels[place]), float)
        if np.any(unseen := (codes < 0) & np.logical_not(unused)):
            warn(
                f"column {label!r} of X has the level {values[unseen][0]!r} in row "
                f"{np.argmax(unseen)}, which the fit never saw; the average level stands in",
                UserWarning,
            )
        columns.append(codes)
    return np.column_stack(columns).astype(float)


def _places(values: np.ndarray, levels: list[Any]) -> list[float]:
    """A level's own spelling comes first, as a stored model may have two that are nearly alike."""
    exact = {level: k for k, level in enumerate(levels)}
    alike = {label_key(level): k for k, level in enumerate(levels)}
    distinct = np.fromiter(set(values), object)
    found = {
        value: exact.get(value, np.nan if is_missing else alike.get(label_key(value), -1))
        for value, is_missing in zip(distinct, find_missing(distinct), strict=True)
    }
    return [found[value] for value in values]
