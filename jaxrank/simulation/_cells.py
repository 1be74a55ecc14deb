"""A study's cells: crossing a design's fields, and the labels that tell cells apart."""

import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Mapping, Set
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxrank._base.pytree import abridged
from jaxrank.simulation._designs import Design

Label: TypeAlias = str | float
Cell: TypeAlias = tuple[tuple[str, Label], ...]
"""Pairs of a field and its label. A study of one design has the one cell `()`."""

NAME = "design"  # the field under which designs that are given by name are listed


def vary(design: Design, **fields: Any) -> dict[Cell, Design]:
    """A design for every combination of the values given for its fields, the last moving fastest.

    Args:
        design: Gives the fields that do not vary.
        **fields: For each field a list of values, or a dict that gives them names for the table.

    Returns:
        A dict for `run_study`, whose keys are pairs of a field and its label. Join two with `|`
        for a study that is not a full factorial design.
    """
    if not isinstance(design, Design):
        raise TypeError(
            f"vary needs a Design, not {abridged(design)}; give run_study a dict of any "
            "other designs"
        )
    known = [field.name for field in dataclasses.fields(design)]
    if unknown := [field for field in fields if field not in known]:
        raise TypeError(f"a Design has no field {unknown[0]!r}, only {known}")
    if not fields:
        raise TypeError("vary needs a field to vary, as in vary(design, n=[50, 100])")
    levels = {field: _levels(field, values) for field, values in fields.items()}
    axes = [[(field, level) for level in levels[field]] for field in fields]
    return {
        cell: dataclasses.replace(design, **{field: levels[field][level] for field, level in cell})
        for cell in itertools.product(*axes)
    }


def _levels(field: str, values: Any) -> dict[Label, Any]:
    listed = isinstance(values, Iterable) and getattr(values, "shape", None) != ()
    if not listed or isinstance(values, str | Set):
        raise TypeError(f"{field} must be a list or a dict of values, not {abridged(values)}")
    pairs = (
        list(values.items())
        if isinstance(values, Mapping)
        else [(value, value) for value in values]
    )
    if not pairs:
        raise ValueError(f"{field} has no values")
    labels = [label(name) for name, _ in pairs]
    if len(set(labels)) < len(labels):
        raise ValueError(
            f"the values of {field} need distinct labels, but have {labels}: drop a repeated "
            "one, or name them in a dict"
        )
    return {name: value for name, (_, value) in zip(labels, pairs, strict=True)}


def label(value: object) -> Label:
    """A number as itself, and anything else as text that is the same in every process."""
    value = _plain(value)
    return value if isinstance(value, str | int | float) else _text(value)


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray | jax.Array) else value


def _text(value: object) -> str:
    def called(name: str, arguments: Iterable[Any], keywords: dict[str, Any]) -> str:
        named = [f"{key}={_text(part)}" for key, part in keywords.items()]
        return f"{name}({', '.join([*map(_text, arguments), *named])})"

    if isinstance(value := _plain(value), float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return called("", value, {})
    if isinstance(value, functools.partial):
        name = _text(value.func)
        return called(name, value.args, value.keywords) if value.args or value.keywords else name
    if dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return called(type(value).__name__, (), fields)
    return getattr(value, "__name__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))


def as_cell(key: Any) -> Cell:
    """The cell of a key that `vary` made, or of a name."""

    def is_pair(part: object) -> bool:
        return isinstance(part, tuple) and len(part) == 2 and isinstance(part[0], str)

    crossed = isinstance(key, tuple) and key and all(map(is_pair, key))
    return tuple((field, label(value)) for field, value in (key if crossed else [(NAME, key)]))


def describe(cell: Cell) -> str:
    return ", ".join(f"{field}={level}" for field, level in cell)


def read_designs(design: Any) -> dict[Cell, Any]:
    """One design or a mapping of them, by cell."""
    if not isinstance(design, Mapping):
        if not callable(design):
            raise TypeError(
                "design must be a Design, a function of a key, or a dict of those such as vary "
                f"gives, not {type(design).__name__}"
            )
        return {(): design}
    designs = {as_cell(key): each for key, each in design.items()}
    if not designs or len(designs) < len(design):
        raise ValueError("a dict of designs needs at least one, and distinct names")
    if len(fields := {tuple(dict(cell)) for cell in designs}) > 1:
        raise ValueError(f"all cells must vary the same fields in one order, not {sorted(fields)}")
    for cell, each in designs.items():
        if not callable(each):
            raise TypeError(f"the cell {describe(cell)} is not a Design or a function of a key")
    return designs
