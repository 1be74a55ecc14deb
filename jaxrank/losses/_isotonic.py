"""The blocks of a weighted isotonic regression, by pooling adjacent violators.

The non-decreasing fit is constant on blocks, where it is the mean of their values. Merging any two
neighbouring blocks whose means are out of order leads to it (Ayer and others, 1955). A block is
known by its head, the place at which it starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._numerics.order import take


@jax.jit
def isotonic_blocks(values: Array, weights: Array) -> Array:
    """For each place, where its block starts in the non-decreasing fit to `values`."""
    values, weights = lax.stop_gradient((values, weights))
    # A batched loop would copy its whole table of blocks at each step.
    in_turn = jax.custom_batching.sequential_vmap(pool_in_turn)
    return lax.platform_dependent(values, weights, cpu=in_turn, default=pool_at_once)


@jax.jit
def block_heads(starts: Array) -> Array:
    """For each place, the last place at or before it that starts a block."""
    places = jnp.where(starts, jnp.arange(len(starts), dtype=jnp.int32), 0)
    return lax.platform_dependent(places, cpu=_running_maximum, default=lax.cummax)


def tie_heads(ranked: Array) -> Array:
    """For each of these sorted values, the first place that has it."""
    return block_heads(ranked != jnp.roll(ranked, 1))


def _running_maximum(places: Array) -> Array:
    """On a CPU this loop is one kernel, where `cummax` is seven."""
    first = jnp.zeros_like(places[0])
    return lax.scan(lambda top, place: (jnp.maximum(top, place),) * 2, first, places)[1]


def block_mean(values: Array, weights: Array, heads: Array) -> Array:
    """Replace each value by the weighted mean of its block. A lone value is kept exactly."""
    first = take(values, heads)
    terms = jnp.stack([weights * (values - first), weights], axis=1)
    sums = take(jax.ops.segment_sum(terms, heads, len(values), mode="promise_in_bounds"), heads)
    return first + sums[:, 0] / sums[:, 1]


class _Block(NamedTuple):
    mean: Array
    weight: Array
    head: Array


def pool_in_turn(values: Array, weights: Array) -> Array:
    """Pool adjacent violators one at a time, in O(n). XLA makes one kernel of these loops."""

    def add(place: Array, blocks: Array) -> Array:
        def before(block: _Block) -> _Block:
            mean, weight, head = _read(blocks, block.head - 1)
            return _Block(mean, weight, head.astype(jnp.int32))

        def violates(block: _Block) -> Array:
            return (block.head > 0) & (before(block).mean > block.mean)

        def merge(block: _Block) -> _Block:
            other = before(block)
            weight = other.weight + block.weight
            total = other.mean * other.weight + block.mean * block.weight
            return _Block(total / weight, weight, other.head)

        single = _Block(_read(values, place), _read(weights, place), place)
        block = lax.while_loop(violates, merge, varying(single, blocks))
        row = jnp.stack([part.astype(values.dtype) for part in block])
        return lax.dynamic_update_index_in_dim(blocks, row, place, 0, allow_negative_indices=False)

    def lower(least: Array, head: Array) -> tuple[Array, Array]:
        return (jnp.minimum(least, head),) * 2

    # Row k holds the last block as it was when place k was added. Later merges can only move its
    # head down, so the final head is the least one from k on.
    blank = varying(jnp.zeros((len(values), 3), values.dtype), (values, weights))
    heads = lax.fori_loop(jnp.int32(0), jnp.int32(len(values)), add, blank)[:, 2].astype(jnp.int32)
    return lax.scan(lower, heads[-1], heads, reverse=True)[1]


def _read(values: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(values, place, keepdims=False, allow_negative_indices=False)


def pool_at_once(values: Array, weights: Array) -> Array:
    """Pool all adjacent violators in each sweep: few, wide steps, which suit an accelerator."""

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, _ = state
        means = block_mean(values, weights, block_heads(starts))
        violates = starts & (jnp.concatenate([means[:1], means[:-1]]) > means)
        return starts & ~violates, violates.any()

    apart = jnp.ones(len(values), bool)
    start = varying((apart, jnp.array(True)), (values, weights))
    return block_heads(lax.while_loop(lambda state: state[1], sweep, start)[0])
