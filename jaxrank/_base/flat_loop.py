"""One flat loop for a batch, in which each member keeps its own place in the program.

Nested loops in lockstep each wait for their slowest member. Here a trip passes once over the blocks
of the flow chart, and runs each for the members that stand at it. So the batch takes about as many
trips as its slowest member does alone.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.flow_chart import BasicBlock, Chart, Slot, select_members

# Asking the host whether to run some blocks is a wait. We take it to cost as much as writing
# this many numbers, which is 10 microseconds at 1.2 TB a second.
WAIT = 1_500_000

State = dict[Slot, Array]


def flat_map(function: Callable[[Any], Any], members: Any) -> Any:
    """What `lax.map` gives."""
    one = jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[1:], part.dtype), members)
    program, results = jax.make_jaxpr(function, return_shape=True)(one)
    chart, leaves = Chart(program), jax.tree.leaves(members)
    blocks, size, end = chart.blocks, len(leaves[0]), len(chart.blocks) - 1
    live = {slot for block in blocks for slot in block.reads} | {*chart.outputs}

    def written(span: range) -> list[Slot]:
        return sorted({slot for at in span for slot in blocks[at].writes if slot in live})

    def run(block: BasicBlock, state: State) -> tuple[Array, State]:
        """For every member, its next place and the block's live results."""
        targets = jnp.array([blocks.index(target) for target in block.targets] or [0], jnp.int32)

        def for_one(given: State) -> tuple[Array, State]:
            test, found = block.run(given)
            return targets[jnp.int32(test)], {at: found[at] for at in block.writes if at in live}

        return jax.vmap(for_one, axis_size=size)({slot: state[slot] for slot in block.reads})

    def advance(span: range, place: Array, state: State) -> tuple[Array, State]:
        """Run each of these blocks for the members that stand at it."""
        for at in span:
            (goes_to, found), here = run(blocks[at], state), place == at
            place = jnp.where(here, goes_to, place)
            state = state | {to: select_members(here, new, state[to]) for to, new in found.items()}
        return place, {slot: state[slot] for slot in written(span)}

    def trip(carry: tuple[Array, State]) -> tuple[Array, State]:
        place, state = carry
        for span, may_skip in _spans(chart, size):
            step = partial(advance, span, place, fixed | state)
            if may_skip:
                occupied = jnp.any((place >= span.start) & (place < span.stop))
                same = place, {slot: state[slot] for slot in written(span)}
                place, found = lax.cond(occupied, step, lambda same=same: same)
            else:
                place, found = step()
            state = state | found
        return place, state

    fixed = dict(zip(chart.inputs, leaves, strict=True))
    start, found = run(blocks[0], fixed)
    fixed |= found
    slots = written(range(1, end))
    state = {at: fixed.get(at, jnp.zeros((size, *at.shape), at.dtype)) for at in slots}
    _, state = lax.while_loop(lambda carry: jnp.any(carry[0] != end), trip, (start, state))
    _, found = run(blocks[end], fixed | state)
    return jax.tree.unflatten(jax.tree.structure(results), [found[at] for at in chart.outputs])


def _spans(chart: Chart, size: int) -> Iterator[tuple[range, bool]]:
    """The loop's blocks in spans, and whether each is skipped when no member stands in it.

    Those are the smallest blocks, branches and inner loops that cost more than a wait.
    """
    costs, place = [block.cost * size for block in chart.blocks], 1
    spans = [*chart.spans, *(range(at, at + 1) for at in range(1, len(costs) - 1))]
    dear = [span for span in spans if sum(costs[span.start : span.stop]) > WAIT]
    for span in sorted(dear, key=lambda span: (span.stop, -span.start)):
        if span.start >= place:
            yield range(place, span.start), False
            yield span, True
            place = span.stop
    yield range(place, len(costs) - 1), False
