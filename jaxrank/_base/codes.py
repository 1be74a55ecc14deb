"""Integers with names, as a compiled fit returns them."""

import enum

import numpy as np


class Code(enum.IntEnum):
    @classmethod
    def _missing_(cls, value: object) -> "Code | None":
        """Python 3.13.0 does not look up an array of one integer by itself."""
        return next((code for code in cls if np.array_equal(value, code.value)), None)  # type: ignore[arg-type]
