"""Which columns of a data frame are factors, and which level each row has."""

import calendar
import re
from typing import Any, TypeAlias

import numpy as np

from jaxrank._base.frames import columns_of
from jaxrank._base.inputs import find_missing, read_column, require_finite
from jaxrank._base.warnings import warn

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
        values = _values(column)
        if not declared and not any(isinstance(value, str) for value in values):
            continue
        values = values[kept & ~find_missing(values)]
        present = set(values)
        _refuse_false_factors(label, present, len(values), declared)
        ordered = kind == "category" or kind.startswith("enum")
        order = list(column.dtype.categories) if ordered else sorted(present, key=str)
        levels[place] = [level for level in order if level in present]
    return levels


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


def read_frame(frame: Any, levels: Levels, kept: Any = True) -> np.ndarray:
    """The frame as numbers, with the place of its level in each row of a factor, or else -1."""
    if not hasattr(frame, "columns"):
        raise TypeError("the fit had factors, so X must be a data frame with the same columns")
    columns = []
    for place, (label, column) in enumerate(columns_of(frame)):
        if place not in levels:
            columns.append(read_column(column, f"column {label!r} of X"))
            continue
        values, known = _values(column), {level: k for k, level in enumerate(levels[place])}
        missing = find_missing(values)
        codes = np.array([known.get(value, -1) for value in values])
        if np.any(unseen := (codes < 0) & ~missing & kept):
            warn(
                f"column {label!r} of X has the level {values[unseen][0]!r} in row "
                f"{np.argmax(unseen)}, which the fit never saw; the average level stands in",
                UserWarning,
            )
        columns.append(np.where(missing, np.nan, codes))
    matrix = np.column_stack(columns).astype(float)
    require_finite(matrix, "X", tuple(map(str, frame.columns)))
    return matrix
