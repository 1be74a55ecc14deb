"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside this package."""
    frame = inspect.currentframe()
    depth = 1
    while frame and frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)
