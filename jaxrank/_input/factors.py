"""Which columns of a data frame are factors, and which level each row has."""

import calendar
import dataclasses
import functools
import re
from collections import Counter
from typing import Any, TypeAlias

import numpy as np

from jaxrank._base.warnings import warn
from jaxrank._input.arrays import Unused
from jaxrank._input.frames import Column, Frame
from jaxrank._input.text import is_missing, label_key, tidy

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


def find_levels(frame: Frame, kept: np.ndarray) -> Levels:
    """The levels that the `kept` rows hold: in their type's order, or else sorted."""
    levels: Levels = {}
    for place, (label, values, categories) in enumerate(frame.columns):
        if values.dtype != object:
            continue
        values = values[np.broadcast_to(kept, len(values))]
        declared = categories is not None
        if not declared and not any(isinstance(value, str) for value in values):
            continue
        # A level is shown in its commonest spelling, which comes last.
        spellings = [value for value, _ in Counter(values).most_common() if not is_missing(value)]
        shown = {label_key(value): tidy(value) for value in reversed(spellings)}
        _refuse_false_factors(label, set(shown.values()), len(values), declared)
        if not declared:
            _refuse_mixed_case(label, shown)
        order = categories or sorted(shown.values(), key=str)
        levels[place] = [shown[key] for key in dict.fromkeys(map(label_key, order)) if key in shown]
    return levels


def _refuse_mixed_case(label: object, shown: dict[Any, Any]) -> None:
    seen: dict[str, Any] = {}
    for key, level in shown.items():
        if isinstance(key, str) and (other := seen.setdefault(key.casefold(), level)) != level:
            raise ValueError(
                f"column {label!r} of X has the levels {level!r} and {other!r}, which differ only "
                "in case: spell them alike, or give it a category type if they are two levels"
            )


def _refuse_false_factors(label: object, levels: set[Any], n: int, declared: bool) -> None:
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


def with_codes(frame: Frame, levels: Levels, unused: Unused = False) -> Frame:
    """The frame with each level as its place among the `levels`: -1 if new, and NaN if missing."""
    columns = list(frame.columns)
    for place, known in levels.items():
        label, values, _ = columns[place]
        codes = np.array(_places(values, known), float)
        if np.any(unseen := (codes < 0) & np.logical_not(unused)):
            warn(
                f"column {label!r} of X has the level {values[unseen].tolist()[0]!r} in row "
                f"{np.argmax(unseen)}, which the fit never saw; the average level stands in",
                UserWarning,
            )
        columns[place] = Column(label, codes)
    return dataclasses.replace(frame, columns=columns)


def _places(values: np.ndarray, levels: list[Any]) -> list[float]:
    """A level's own spelling comes first, as a stored model may have two that are nearly alike."""
    exact = {level: k for k, level in enumerate(levels)}
    alike = {label_key(level): k for k, level in enumerate(levels)}

    @functools.cache
    def place_of(value: Any) -> float:
        return exact.get(value, np.nan if is_missing(value) else alike.get(label_key(value), -1))

    return list(map(place_of, values))
