"""Labels as people type them."""

import numbers
import unicodedata
from typing import Any, Literal

import numpy as np

INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))  # spaces of no width


def tidy(label: Any, form: Literal["NFC", "NFKC"] = "NFC") -> Any:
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
    return np.fromiter(map(is_missing, labels), bool, len(labels))


def is_missing(value: object) -> bool:
    if isinstance(value, str):
        return not value.translate(INVISIBLE).strip()
    if isinstance(value, numbers.Number | np.generic):
        return bool(value != value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")
