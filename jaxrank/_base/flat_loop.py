"""One flat loop for a batch, in which each member keeps its own place in the program.

Nested loops in lockstep wait at every level for their slowest member. Here a trip passes once over
the blocks of the flow chart, and runs each for the members that stand at it. So the batch takes
about as many trips as its slowest member does alone.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.blocks import Block, Chart, Slot, select_members

# Below this share of the work, a block costs less than asking the host whether to run it.
CHEAP = 1 / 64


def run_flat(
    program: Any, arguments: Sequence[Array], batched: Sequence[bool], size: int
) -> list[Array]:
    """What `vmap` of a traced function gives, over the first axis of the `batched` arguments."""
    chart = Chart(program)
    first, *blocks, last = chart.blocks
    places = {block: place for place, block in enumerate([*blocks, last])}
    live = {slot for block in chart.blocks for slot in block.reads} | {
        at for at in chart.outputs if isinstance(at, Slot)
    }
    shared = {slot for slot, mapped in zip(chart.inputs, batched, strict=True) if not mapped}
    known = dict(zip(chart.inputs, arguments, strict=True))

    def run(block: Block, state: dict[Slot, Array]) -> tuple[dict[Slot, Array], Array]:
        """For every member, the block's live results and its next place."""
        reads, writes = block.reads, [slot for slot in block.writes if slot in live]
        targets = jnp.array([places[target] for target in block.targets] or [0], jnp.int32)

        def for_one(values: list[Array]) -> tuple[list[Array], Array]:
            found, test = block.run(dict(zip(reads, values, strict=True)))
            return [found[slot] for slot in writes], targets[jnp.int32(test)]

        axes = [None if slot in shared else 0 for slot in reads]
        values, goes_to = jax.vmap(for_one, (axes,), axis_size=size)(
            [state[slot] for slot in reads]
        )
        return dict(zip(writes, values, strict=True)), goes_to

    found, start = run(first, known)
    known |= found
    changing = list(
        dict.fromkeys(slot for block in blocks for slot in block.writes if slot in live)
    )

    total_cost = sum(block.cost for block in blocks)

    def trip(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        place, state = carry[0], known | dict(zip(changing, carry[1], strict=True))
        for block in blocks:
            here, writes = place == places[block], [slot for slot in block.writes if slot in live]
            old = place, [state[slot] for slot in writes]

            def advance(block: Block = block, here: Array = here, old: Any = old) -> Any:
                found, goes_to = run(block, state)
                return jax.tree.map(
                    lambda new, old: select_members(here, new, old),
                    (goes_to, list(found.values())),
                    old,
                )

            guarded = block.cost > CHEAP * total_cost
            place, values = (
                lax.cond(here.any(), advance, lambda old=old: old) if guarded else advance()
            )
            state.update(zip(writes, values, strict=True))
        return place, [state[slot] for slot in changing]

    blank = [known.get(slot, jnp.zeros((size, *slot.shape), slot.dtype)) for slot in changing]
    _, values = lax.while_loop(
        lambda carry: jnp.any(carry[0] != places[last]), trip, (start, blank)
    )
    known |= dict(zip(changing, values, strict=True))
    known |= run(last, known)[0]
    return [
        known[at]
        if isinstance(at, Slot) and at not in shared
        else jnp.broadcast_to(known[at] if isinstance(at, Slot) else at, (size, *at.shape))
        for at in chart.outputs
    ]
