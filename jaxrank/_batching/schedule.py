"""How a batch is solved: in turn on a CPU, in lockstep elsewhere, and on each device apart."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import WERE_EXPLICIT, Setting, split_batch, unmarked, with_explicit_axes
from jaxrank._numerics.elementary import own_arithmetic

ALWAYS_LOCKSTEP = Setting(False)


@contextlib.contextmanager
def lockstep() -> Iterator[None]:
    """Inside this context a CPU solves a batch as an accelerator does, in one flat loop.

    That is slower there than its own schedule, one element after another, and is meant for tests
    and for exporting a program to an accelerator from a machine that has none.
    """
    with ALWAYS_LOCKSTEP(True):
        yield


class _Vmap(NamedTuple):
    size: int
    batched: Sequence[bool]  # for each argument


class Schedule(NamedTuple):
    """The contexts that a batch depends on. A derivative may be taken after they have closed."""

    always_lockstep: bool
    explicit_axes: tuple[str, ...]

    @classmethod
    def current(cls) -> "Schedule":
        return cls(ALWAYS_LOCKSTEP.value, WERE_EXPLICIT.value)

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(*arguments)`, without derivatives, and with its own rule for `vmap`."""
        leaves, structure = jax.tree.flatten(lax.stop_gradient(arguments))

        @jax.jit  # so it is traced once, however often it is batched
        def program(*leaves: Array) -> Any:
            with own_arithmetic():
                return function(*jax.tree.unflatten(structure, leaves))

        return with_explicit_axes(self._under((), program), self.explicit_axes)(*leaves)

    def _under(self, vmaps: tuple[_Vmap, ...], program: Any) -> Any:
        """The program under these `vmap`s, outermost first, and ready for another."""
        in_turn = program
        together = partial(_together, program, vmaps)
        for vmap in reversed(vmaps):  # a core has no idle lanes, so it takes one at a time
            in_turn = partial(_map, lax.map, in_turn, vmap.batched)

        @jax.custom_batching.custom_vmap
        def scheduled(*arguments: Array) -> Any:
            if not vmaps:
                return unmarked(program, arguments)(*arguments)
            if self.always_lockstep:
                return together(*arguments)
            if jax.default_backend() == "cpu":  # which spares tracing a loop that nothing here runs
                return in_turn(*arguments)
            return lax.platform_dependent(*arguments, cpu=in_turn, default=together)

        @scheduled.def_vmap
        def rule(size: int, batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
            def for_share(size: int) -> Any:
                return self._under((_Vmap(size, batched), *vmaps), program)

            outputs = split_batch(for_share, size, batched, arguments)
            return outputs, jax.tree.map(lambda _: True, outputs)

        return scheduled


def _map(mapper: Any, program: Any, batched: Sequence[bool], *arguments: Array) -> Any:
    """`lax.map` or its like, over the `batched` arguments only."""

    def solve_one(own: dict[int, Array]) -> Any:
        return program(*(own.get(place, shared) for place, shared in enumerate(arguments)))

    return mapper(
        solve_one, {place: part for place, part in enumerate(arguments) if batched[place]}
    )


def _together(program: Any, vmaps: tuple[_Vmap, ...], *arguments: Array) -> Any:
    """All the `vmap`s as one batch, in one flat loop."""
    # Late, as on JAX 0.12 importing `jax.extend` makes every jitted function trace again.
    from jaxrank._batching.flat_loop import flat_map

    sizes = tuple(vmap.size for vmap in vmaps)
    flags = list(zip(*(vmap.batched for vmap in vmaps), strict=True))

    def merge(part: Array, batched: tuple[bool, ...]) -> Array:
        if not any(batched):
            return part
        shape = part.shape[sum(batched) :]
        part = jnp.expand_dims(part, [axis for axis, has in enumerate(batched) if not has])
        return jnp.broadcast_to(part, sizes + shape).reshape(math.prod(sizes), *shape)

    outputs = _map(flat_map, program, list(map(any, flags)), *map(merge, arguments, flags))
    return jax.tree.map(lambda part: part.reshape(sizes + part.shape[1:]), outputs)
