"""A whole function, loops and all, as one kernel on a CPU.

This borrows a mark that XLA makes for its own small loops.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AxisType

UNTRIED = (0, 13)  # the first release of JAX on which the mark has not been tested


def can_join_kernels() -> bool:
    """Not where the compiler may split arrays over devices: a kernel cannot talk to another."""
    kinds = set(jax.sharding.get_abstract_mesh().axis_types)
    whole = kinds == {AxisType.Manual} if kinds else jax.device_count() == 1
    return whole and jax.__version_info__ < UNTRIED


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function may hold no sort, scatter, factorisation or product of two matrices."""
    from jax.experimental.xla_metadata import set_xla_metadata  # a later release may move it

    def marked(*arguments: Any) -> Any:
        found = jax.jit(function)(*arguments)
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    return marked
