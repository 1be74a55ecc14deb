"""One flat loop for a batch, in which each element keeps its own place in the program.

Nested loops in lockstep each wait for their slowest element, and run every branch for all of them.
Each iteration passes once over the blocks of the flow chart. A block runs on a fixed number of
elements, gathered from those that wait at it, as in a path tracer (Laine, Karras and Aila, 2013).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._batching.flow_chart import BasicBlock, Chart, Slot, UnknownJump

# A block has a place for one element in so many. More places would often stay empty, and fewer
# would launch more kernels.
SHARE = 12
LEAST_PLACES = 64  # a kernel on fewer elements takes no less time than its launch

State = dict[Slot, Array]


def flat_map(function: Callable[[Any], Any], elements: Any) -> Any:
    """What `lax.map` gives."""
    one = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), elements)
    program, results = jax.make_jaxpr(function, return_shape=True)(one)
    try:
        chart = Chart(program)
    except UnknownJump:
        return jax.vmap(function)(elements)
    found = _Batch(chart, jax.tree.leaves(elements)).run()
    return jax.tree.unflatten(jax.tree.structure(results), found)


class _Batch:
    """A `place` holds, for each element, the number of the block that it waits at."""

    def __init__(self, chart: Chart, inputs: list[Array]) -> None:
        self.chart = chart
        self.inputs = dict(zip(chart.inputs, map(jnp.asarray, inputs), strict=True))
        self.size = len(inputs[0])
        self.width = max(self.size // SHARE, min(self.size // 2, LEAST_PLACES), 1)
        self.live = {slot for block in chart.blocks for slot in block.reads} | {*chart.outputs}

    def run(self) -> list[Array]:
        first, *inner = self.chart.blocks
        place, found = self._apply(first, self.inputs, self.size)
        fixed = self.inputs | found
        if inner:
            slots = {slot for block in inner[:-1] for slot in self._results(block)}
            state = {
                slot: fixed.get(slot, jnp.zeros((self.size, *slot.shape), slot.dtype))
                for slot in slots
            }
            sweep = partial(self._sweep, fixed)
            _, state = lax.while_loop(
                lambda carry: jnp.any(carry[0] < len(inner)), sweep, (place, state)
            )
            _, found = self._apply(inner[-1], fixed | state, self.size)
        return [found[slot] for slot in self.chart.outputs]

    def _results(self, block: BasicBlock) -> list[Slot]:
        return [slot for slot in block.writes if slot in self.live]

    def _apply(self, block: BasicBlock, state: State, count: int) -> tuple[Array, State]:
        """For each of so many elements, its next place and the block's results."""
        places = [self.chart.blocks.index(target) for target in block.targets]
        targets = jnp.array(places or [0], jnp.int32)

        def for_one(given: State) -> tuple[Array, State]:
            test, found = block.run(given)
            results = {slot: jnp.asarray(found[slot], slot.dtype) for slot in self._results(block)}
            return targets[jnp.int32(test)], results

        return jax.vmap(for_one, axis_size=count)({slot: state[slot] for slot in block.reads})

    def _sweep(self, fixed: State, carry: tuple[Array, State]) -> tuple[Array, State]:
        place, state = carry
        blocks = self.chart.blocks
        # A block waits until it is half full, unless no block has that many.
        longest = jnp.bincount(place, length=len(blocks))[:-1].max()
        enough = jnp.maximum(jnp.minimum(self.width, longest) // 2, 1)
        for number, block in list(enumerate(blocks))[1:-1]:
            known = fixed | state
            own = {slot: known[slot] for slot in self._results(block)}
            is_ready = partial(_has_enough, number, enough)
            place, own = lax.while_loop(is_ready, partial(self._serve, number, known), (place, own))
            state = state | own
        return place, state

    def _serve(self, number: int, known: State, carry: tuple[Array, State]) -> tuple[Array, State]:
        place, own = carry
        block = self.chart.blocks[number]
        waits = place == number
        turn = jnp.where(waits, jnp.cumsum(waits, dtype=jnp.int32) - 1, self.width)
        elements = jnp.arange(self.size, dtype=jnp.int32)
        # Unused places point past the end: they read the last element, and write nothing.
        index = (self.size + elements[: self.width]).at[turn].set(elements, mode="drop")
        given = {slot: (known | own)[slot].at[index].get(mode="clip") for slot in block.reads}

        def scatter(whole: Array, part: Array) -> Array:
            return whole.at[index].set(part, mode="drop", unique_indices=True)

        return jax.tree.map(scatter, (place, own), self._apply(block, given, self.width))


def _has_enough(number: int, enough: Array, carry: tuple[Array, State]) -> Array:
    return jnp.sum(carry[0] == number) >= enough
