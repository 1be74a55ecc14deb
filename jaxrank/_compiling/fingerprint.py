"""A name for a program that holds across processes, and changes with all that it depends on."""

import contextlib
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
import numpy as np

from jaxrank._base import xla
from jaxrank._base.devices import placement
from jaxrank._batching.schedule import ALWAYS_LOCKSTEP


def _modules(folder: Traversable) -> Iterator[bytes]:
    """A digest of each module's file, in a directory or an archive, as source or as bytecode."""
    for item in sorted(folder.iterdir(), key=lambda item: item.name):
        if item.is_dir() and item.name != "__pycache__":
            yield from _modules(item)
        elif item.is_file() and item.name.endswith((".py", ".pyc")):
            yield hashlib.sha256(item.read_bytes()).digest()


# Read on import, as a file that is edited later is not the code that runs.
try:
    SOURCE = b"".join(_modules(resources.files("jaxrank")))
except OSError:  # a frozen application may have no files
    SOURCE = b""


class _Foreign(Exception):
    """A user's code, which no text that we can see pins down; or numbers for the user's rows."""


@functools.cache
def _processor() -> list[Any]:
    """A home folder may be shared with machines that lack some of this one's instructions."""
    found = [platform.machine(), np.show_config("dicts").get("SIMD Extensions")]
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        found += [
            line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))
        ]
    return found


def fingerprint(function: Any, arguments: Any, settings: dict[str, Any]) -> str | None:
    """`None` if the program holds anything but jaxrank's own code and plain values."""
    if not SOURCE:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    try:
        program = _describe((function, structure, tuple(sorted(settings.items()))))
    except _Foreign:
        return None
    versions = SOURCE, jax.__version__, jaxlib.version.__version__, np.__version__, sys.version
    config = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    machine = devices, _processor(), xla.count_cores(), os.environ.get("XLA_FLAGS")
    context = sorted(config.items()), machine, jax.sharding.get_abstract_mesh()
    inputs = [(jax.typeof(leaf), placement(leaf)) for leaf in leaves]
    text = repr((program, inputs, versions, context, ALWAYS_LOCKSTEP.value))
    return hashlib.sha256(text.encode()).hexdigest()


def _describe(item: Any) -> Any:
    if type(item) in (str, int, float, bool, types.NoneType):
        return item
    if type(item) in (tuple, list):
        return list(map(_describe, item))
    if isinstance(item, enum.Enum):
        return _describe((type(item), item.name))
    if isinstance(item, np.ndarray | np.generic) and item.dtype != object:
        return item.dtype.str, item.shape, item.tobytes()
    if isinstance(item, jax.tree_util.PyTreeDef):
        return _describe((item.node_data(), item.children(), item.num_leaves))
    if isinstance(item, jax.sharding.Mesh):
        return item.axis_names, item.device_ids.tolist()
    if type(item) is functools.partial and "sample_weight" not in item.keywords:
        return _describe((item.func, item.args, sorted(item.keywords.items())))
    if any(item is kind for kind in (tuple, list, dict, types.NoneType)):
        return item.__name__
    if isinstance(item, type | types.FunctionType):
        # A wrapper may carry the name of what it wraps, so the name must lead back to the item.
        module = item.__module__ or ""
        name = item.__name__
        if module.split(".")[0] == "jaxrank" and item is getattr(sys.modules[module], name, None):
            return module, name
        raise _Foreign
    leaves, structure = jax.tree.flatten(item)
    if (jax.tree_util.treedef_is_leaf(structure) and leaves) or getattr(item, "_rows_given", None):
        raise _Foreign
    return _describe((structure, leaves))
