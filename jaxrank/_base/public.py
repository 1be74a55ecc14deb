"""Public paths, which are the only ones that a pickle or an exported program should name."""

import contextlib
import inspect
import pickle
from typing import Any

import jax


def publish(namespace: dict[str, Any]) -> None:
    """Have the classes and functions in a module's `__all__` say that they live there."""
    for name in namespace["__all__"]:
        if inspect.isclass(item := namespace[name]) or inspect.isfunction(item):
            item.__module__ = namespace["__name__"]
        if inspect.isclass(item) and issubclass(item, tuple):
            jax.export.register_namedtuple_serialization(item, serialized_name=f"jaxrank.{name}")


def register_for_export(cls: type) -> None:
    """Let `jax.export` serialise a program that takes or returns this pytree."""
    home = "jaxrank" if cls.__module__.startswith("jaxrank.") else cls.__module__
    with contextlib.suppress(ValueError):  # a user may define a class of the same name again
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"{home}.{cls.__qualname__}",
            serialize_auxdata=lambda fields: pickle.dumps(tuple(map(_portable, fields))),
            deserialize_auxdata=pickle.loads,
        )


def _portable(field: tuple[str, Any]) -> tuple[str, Any]:
    """A lambda is already compiled into the program, so the result can do without it."""
    try:
        pickle.dumps(field)
    except (pickle.PicklingError, AttributeError):
        return field[0], None
    return field
