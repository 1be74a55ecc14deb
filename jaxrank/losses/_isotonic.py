"""The blocks of a weighted isotonic regression."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.order import take


@jax.jit
def isotonic_blocks(values: Array, weights: Array) -> Array:
    """For each place, where its block starts in the non-decreasing fit to `values`."""
    values, weights = lax.stop_gradient((values, weights))
    starts = lax.platform_dependent(values, weights, cpu=pool_in_turn, default=pool_at_once)
    return block_heads(starts)


@jax.jit
def block_heads(starts: Array) -> Array:
    """For each place, the last place at or before it that starts a block."""
    places = jnp.where(starts, jnp.arange(len(starts), dtype=jnp.int32), 0)
    return lax.platform_dependent(places, cpu=_running_maximum, default=lax.cummax)


def _running_maximum(places: Array) -> Array:
    """On a CPU this loop is one kernel, where `cummax` is seven."""
    return lax.scan(
        lambda top, place: (jnp.maximum(top, place),) * 2, jnp.zeros_like(places[0]), places
    )[1]


def block_mean(values: Array, weights: Array, heads: Array) -> Array:
    """Replace each value by the weighted mean of its block. A lone value is kept exactly."""
    first = take(values, heads)
    terms = jnp.stack([weights * (values - first), weights], axis=1)
    sums = take(jax.ops.segment_sum(terms, heads, len(values), mode="promise_in_bounds"), heads)
    return first + sums[:, 0] / sums[:, 1]


class _Stack(NamedTuple):
    """Blocks are rows of (mean, weight, start)."""

    closed: Array
    depth: Array
    unread: Array
    current: Array
    previous: Array


def pool_in_turn(values: Array, weights: Array) -> Array:
    """Pool adjacent violators one at a time, in O(n).

    Each step writes the stack once and only then reads it, which lets XLA update it in place.
    The top two blocks travel beside it for that reason.
    """
    n = len(values)
    singles = jnp.stack([values, weights, jnp.arange(n, dtype=values.dtype)], axis=1)

    def step(_: int, stack: _Stack) -> _Stack:
        current, previous = stack.current, stack.previous
        merge = (stack.depth > 0) & (previous[0] > current[0])
        push = ~merge & (stack.unread < n)
        weight = previous[1] + current[1]
        mean = (previous[0] * previous[1] + current[0] * current[1]) / weight
        following = lax.dynamic_index_in_dim(singles, stack.unread, keepdims=False)
        closed = lax.dynamic_update_index_in_dim(stack.closed, current, stack.depth, 0)
        depth = stack.depth + push - merge
        kept = jnp.where(push, following, current)
        return _Stack(
            closed,
            depth,
            stack.unread + push,
            jnp.where(merge, jnp.stack([mean, weight, previous[2]]), kept),
            lax.dynamic_index_in_dim(closed, jnp.maximum(depth - 1, 0), keepdims=False),
        )

    empty = _Stack(jnp.zeros_like(singles), jnp.int32(0), jnp.int32(1), singles[0], singles[0])
    stack = lax.fori_loop(0, 2 * n, step, varying(empty, singles))
    places = jnp.where(jnp.arange(n) <= stack.depth, stack.closed[:, 2].astype(jnp.int32), 0)
    return jnp.zeros(n, bool).at[places].set(True)


def pool_at_once(values: Array, weights: Array) -> Array:
    """Pool all adjacent violators in each sweep: few, wide steps, which suit an accelerator."""

    def sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
        starts, _ = state
        means = block_mean(values, weights, block_heads(starts))
        violates = starts & (jnp.concatenate([means[:1], means[:-1]]) > means)
        return starts & ~violates, violates.any()

    apart = jnp.ones(len(values), bool)
    return lax.while_loop(
        lambda state: state[1], sweep, varying((apart, jnp.array(True)), (values, weights))
    )[0]
