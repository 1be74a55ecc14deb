"""Public paths, which are the only ones that a pickle should name."""

import inspect
from typing import Any


def publish(namespace: dict[str, Any]) -> None:
    """Have the classes and functions in a module's `__all__` say that they live there."""
    for name in namespace["__all__"]:
        if inspect.isclass(item := namespace[name]) or inspect.isfunction(item):
            item.__module__ = namespace["__name__"]
