"""Where programs run, and JAX's ways to shard: automatic or explicit axes, and `shard_map`."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

SMALL_ENTRIES = 2**20  # a pass over so many takes a CPU about as long as a few dozen waits

Tree = TypeVar("Tree")


class Setting:
    """A value for the length of a `with`, for each of which JAX keeps its programs apart.

    JAX learns of it on first use, as that makes it trace all of a user's functions again.
    """

    def __init__(self, default: Any) -> None:
        self.default = default
        self.context: Any = None

    @property
    def value(self) -> Any:
        return self.default if self.context is None else self.context.value

    def __call__(self, value: Any) -> Any:
        self.context = self.context or jax.make_user_context(self.default)
        return self.context(value)


WERE_EXPLICIT = Setting(())


def placement(leaf: Any) -> Any:
    """The sharding of an array that was put on its devices; any other follows its program."""
    return leaf.sharding if getattr(leaf, "committed", False) else None


def platform_of(leaves: Sequence[Any] = ()) -> str:
    """Where a program on these arguments runs: with any that was placed, or else by default."""
    for sharding in filter(None, map(placement, leaves)):
        return next(iter(sharding.device_set)).platform
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_suitable_device(arguments: object) -> contextlib.AbstractContextManager[Any]:
    """The CPU, for small arguments that are all on it, unless the user has chosen a device.

    A small fit is thousands of short steps, and an accelerator would wait for the host after each.
    """
    if jax.default_backend() == "cpu" or jax.default_device.value is not None:
        return contextlib.nullcontext()
    leaves = jax.tree.leaves(arguments)
    devices = [device for leaf in leaves if isinstance(leaf, Array) for device in leaf.devices()]
    is_small = max(getattr(leaf, "size", 1) for leaf in leaves) <= SMALL_ENTRIES
    on_cpu = all(device.platform == "cpu" for device in devices)
    is_free = on_cpu and jax.sharding.get_abstract_mesh().empty
    with contextlib.suppress(RuntimeError):  # JAX may have been told to leave the CPU out
        if is_small and is_free:
            return jax.default_device(jax.local_devices(backend="cpu")[0])
    return contextlib.nullcontext()


def varying_axes(tree: object) -> frozenset[str]:
    """The axes of an enclosing `shard_map` along which any leaf differs between devices."""
    avals: list[Any] = [
        leaf.aval for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)
    ]
    return frozenset(
        axis
        for aval in avals
        for axis in (
            aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else aval.vma
        )
    )


def varying(tree: Tree, like: object) -> Tree:
    """`tree`, marked as differing between devices where `like` does, as a loop's start must be."""
    if not (axes := varying_axes(like)):
        return tree
    mark = partial(lax.pcast, to="varying") if hasattr(lax, "pcast") else lax.pvary  # type: ignore[attr-defined]
    return jax.tree.map(
        lambda leaf: mark(jnp.asarray(leaf), tuple(sorted(axes - varying_axes(leaf)))), tree
    )


def unmarked(function: Callable[..., Tree], like: Any) -> Callable[..., Tree]:
    """Inside a `shard_map`, let a function that has no derivatives run without those marks."""
    if not varying_axes(like):
        return function
    from jax.extend.core import jaxpr_as_fun  # late, as in schedule.py

    # Traced on unmarked shapes and then called whole, its loops' types are never checked again.
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), like)
    program, results = jax.make_jaxpr(jax.jit(function), return_shape=True)(*shapes)
    rebuild = partial(jax.tree.unflatten, jax.tree.structure(results))
    return lambda *given: varying(rebuild(jaxpr_as_fun(program)(*given)), given)


def _axes(mesh: Any, *kinds: AxisType) -> tuple[str, ...]:
    pairs = zip(mesh.axis_names, mesh.axis_types, strict=True)
    return tuple(name for name, kind in pairs if kind in kinds)


def with_automatic_axes(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Leave any explicit axes of the mesh to the compiler, as few gathers have a rule for them."""
    if not (explicit := _axes(jax.sharding.get_abstract_mesh(), AxisType.Explicit)):
        return function

    def automatic(*arguments: Any) -> Tree:
        with WERE_EXPLICIT(explicit):
            return function(*arguments)

    return jax.sharding.auto_axes(automatic, axes=explicit, out_sharding=PartitionSpec())


def with_explicit_axes(function: Callable[..., Tree], axes: tuple[str, ...]) -> Callable[..., Tree]:
    """Undo `with_automatic_axes` for one call, or `vmap` would not let it be split."""
    if not axes:
        return function
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=PartitionSpec())


def split_batch(
    for_share: Callable[[int], Any], size: int, batched: Sequence[bool], arguments: Sequence[Array]
) -> Any:
    """`for_share(size)(*arguments)`, with a share of the batch for each device of the mesh.

    The compiler cannot split a loop over the batch, so on its own it gives every device all of it.
    """
    shardings = [jax.typeof(part).sharding for part in itertools.compress(arguments, batched)]
    meshes = [jax.sharding.get_abstract_mesh(), *(sharding.mesh for sharding in shardings)]
    mesh = max(meshes, key=lambda mesh: mesh.size)
    explicit = next((each.spec[0] for each in shardings if each.spec and each.spec[0]), None)
    axes = explicit or _axes(mesh, AxisType.Auto)
    devices = math.prod(mesh.shape[name] for name in ([axes] if isinstance(axes, str) else axes))
    if not explicit and not 1 < devices <= size:
        return unmarked(for_share(size), arguments)(*arguments)

    share = -(-size // devices)
    split = PartitionSpec(axes)
    specs = tuple(split if has else PartitionSpec() for has in batched)

    def lay_out(part: Array, spec: PartitionSpec) -> Array:
        if explicit:
            return jax.sharding.reshard(part, NamedSharding(mesh, spec))
        return jnp.concatenate([part, part[: share * devices - size]]) if spec else part

    free = set(_axes(mesh, AxisType.Auto, AxisType.Explicit))
    on_devices = partial(jax.shard_map, mesh=mesh, axis_names=free, check_vma=False)
    spread = on_devices(for_share(share), in_specs=specs, out_specs=split)
    outputs = varying(spread(*map(lay_out, arguments, specs)), arguments)
    return jax.tree.map(lambda part: part[:size], outputs) if size % devices else outputs
