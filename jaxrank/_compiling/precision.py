"""Run a function in the precision that its data call for."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrank._base.devices import on_suitable_device, varying
from jaxrank._base.pytree import AnyArray, Component, afresh, is_traced
from jaxrank._base.xla import one_blas_thread
from jaxrank._compiling.compiler import call, is_outermost
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import own_arithmetic, x64_enabled
from jaxrank._numerics.sparse import Design, SparseDesign, map_numbers

Result = TypeVar("Result")

ROUNDING_LIMIT = 1e-3  # float32 may round a column by this share of its range
SMALL_ORDER = 1000  # of a system, up to which a second thread gains little on its factorisation


def run(function: Callable[..., Result], data: Data, *arguments: Any, **settings: Any) -> Result:
    """`function(data, *arguments, **settings)`, compiled, and `in_precision`."""
    return in_precision(functools.partial(call, function), data, *arguments, **settings)


def in_precision(
    function: Callable[..., Result], data: Data, *arguments: Any, **settings: Any
) -> Result:
    """Call `function(data, *arguments, **settings)` with numbers of one floating type.

    Concrete data get float64 unless they are float32 already, whatever JAX's x64 flag says. With
    the flag off such results come back as NumPy arrays, which JAX would otherwise truncate.
    """
    floats = [part.dtype for part in data[:2] if jnp.issubdtype(part.dtype, jnp.floating)]
    double = not floats or any(map(_needs_float64, data[:2]))
    flag = x64_enabled()
    outermost = is_outermost((data, arguments))
    if double and not flag and not outermost:
        double = False
        _require_float32_suffices(data)

    device = on_suitable_device((data, arguments)) if outermost else contextlib.nullcontext()
    with device, jax.enable_x64(flag or double), own_arithmetic(), _not_debugging():
        dtype = np.dtype(np.float64 if double else np.float32)
        data = map_numbers(lambda leaf: _as_type(leaf, dtype), data)
        given = afresh((data, *_cast(arguments, dtype)))
        small = outermost and min(data.X.shape) <= SMALL_ORDER
        with one_blas_thread() if small else contextlib.nullcontext():
            result = function(*varying(given, given), **settings)
        return jax.tree.map(np.asarray, result) if double and not flag else result


@contextlib.contextmanager
def _not_debugging() -> Iterator[None]:
    """Our programs mask NaN and infinities on purpose, and would take hours op by op."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def _needs_float64(values: Design) -> bool:
    values = values.values if isinstance(values, SparseDesign) else values
    if jnp.issubdtype(values.dtype, jnp.floating) or is_traced(values):
        return values.dtype.itemsize >= 8
    return bool(np.abs(np.asarray(values, float)).max() > 2**24)  # float32 would round them


def _as_type(leaf: ArrayLike, dtype: np.dtype) -> AnyArray:
    return jnp.asarray(leaf, dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _cast(tree: Any, dtype: np.dtype) -> Any:
    """Cast every number of a loss, penalty or solver, and every floating-point number elsewhere."""

    def cast(node: Any) -> Any:
        if isinstance(node, Component):
            return jax.tree.map(lambda leaf: _as_type(leaf, dtype), node)
        floating = jnp.issubdtype(getattr(node, "dtype", type(node)), jnp.floating)
        return _as_type(node, dtype) if floating else node

    return jax.tree.map(cast, tree, is_leaf=lambda node: isinstance(node, Component))


def _require_float32_suffices(data: Data) -> None:
    for name, values, less in (
        ("X", data.X, 0.0),
        ("y", data.y, 0.0),
        ("y - offset", data.y, data.offset),
    ):
        if less is None or is_traced((values, less)) or isinstance(values, SparseDesign):
            continue
        exact, rounded = (
            (np.asarray(values, dtype) - np.asarray(less, dtype)).reshape(len(values), -1)
            for dtype in (np.float64, np.float32)
        )
        error = np.abs(exact - rounded).max(axis=0)
        extent = np.ptp(exact, axis=0)
        for column in np.flatnonzero((error > ROUNDING_LIMIT * extent) & (extent > 0)):
            cure = "pass that difference as y" if np.ndim(less) else "centre it"
            raise ValueError(
                f"column {column} of {name} varies too little for float32, which a transformed "
                f'fit uses: {cure}, or call jax.config.update("jax_enable_x64", True)'
            )
