"""Compiler options, which only the outermost `jit` of a program may carry."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

from jaxrank._base.pytree import is_traced

OLD_XLA = jaxlib.version.__version__.startswith("0.10.")  # the last for Python 3.11

# The solvers are hundreds of tiny kernels. On a CPU, XLA's older code generator compiles them in
# half the time, and they run no slower. Later releases no longer have it.
OPTIONS = {"xla_cpu_use_fusion_emitters": False} if OLD_XLA else {}


def is_outermost(arguments: Any) -> bool:
    """Whether a call with these arguments is outside every JAX transform."""
    return not is_traced(arguments) and not is_traced(_probe())


@functools.cache
def with_options(function: Callable[..., Any], *static: str) -> Callable[..., Any]:
    """A compiled function, for calls outside every transform. `static` names its settings."""
    return jax.jit(function, static_argnames=static, compiler_options=OPTIONS)


@jax.jit
def _probe() -> jax.Array:
    """A tracer if, and only if, an outer `jit` or `scan` is being traced."""
    return jax.numpy.zeros(())
