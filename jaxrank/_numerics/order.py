"""Sorting, and weighted order statistics."""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base import xla
from jaxrank._base.devices import varying
from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import eps, x64_enabled

NORMAL_MAD = 0.6744897501960817
OUTLYING = 2.5  # robust scales, as in Rousseeuw and van Zomeren (1990)
UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

Weights: TypeAlias = Array | None
"""Weights that sum to one, or `None` for equal ones, which spare every sort a running sum."""


def explicit(weights: Weights, like: Array) -> Array:
    return jnp.full_like(like, 1 / len(like)) if weights is None else weights


def ranked_weights(weights: Weights, index: Array, like: Array) -> tuple[Array, Array]:
    """The weights in sorted order, and their running sum."""
    if weights is None:
        return explicit(None, like), (jnp.arange(len(like), dtype=like.dtype) + 1) / len(like)
    weights = take(weights, index)
    totals = running_sum(weights)
    return weights, totals / totals[-1]


@jax.custom_jvp
@jax.jit
def running_sum(values: Array) -> Array:
    """`cumsum` down the first axis. On a CPU that is five kernels, and Kahan's loop is one."""

    def add(state: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], Array]:
        total, lost = state
        after = total + (value - lost)
        return (after, (after - total) - (value - lost)), after

    def in_turn(values: Array) -> Array:
        return lax.scan(add, (jnp.zeros_like(values[0]),) * 2, values)[1]

    return lax.platform_dependent(values, cpu=in_turn, default=lax.cumsum)


running_sum.defjvps(lambda change, *_: lax.cumsum(change))


@jax.jit
def order(values: Array) -> Array:
    """Indices that sort `values`, ties by index.

    One sort of integers that pack a key with the index is five times faster than `argsort` on a
    CPU. It costs the key its last log2(n) bits, so values that close may swap places.
    """
    values = lax.stop_gradient(values)
    if not x64_enabled():
        return jnp.argsort(values)
    packed = pack(values)
    if xla.sorts_faster_bucketed(len(values)):
        presort = jax.custom_batching.sequential_vmap(_by_buckets)
        packed = lax.platform_dependent(
            packed, values, cpu=presort, default=lambda packed, _: packed
        )
    return (lax.sort(packed, is_stable=False) & index_mask(values)).astype(jnp.int32)


def pack(values: Array) -> Array:
    """Integers in the order of the values, each with its index in its last bits. They need x64."""
    bits = lax.bitcast_convert_type(values.astype(jnp.float64), jnp.int64)
    key = jnp.where(bits < 0, bits ^ (2**63 - 1), bits)
    return (key & ~index_mask(values)) | jnp.arange(len(values))


def index_mask(values: Array) -> int:
    return 2 ** (len(values) - 1).bit_length() - 1


def _by_buckets(items: Array, values: Array) -> Array:
    """The items, nearly in their values' order, by a counting sort on a squashed scale."""
    buckets = len(values) // 2
    low, middle, high = jnp.sort(values[:: len(values) // 256][:256])[64::64]
    distance = values - middle
    squashed = 1 + distance / (jnp.abs(distance) + high - low)
    bucket = jnp.clip((squashed * buckets / 2).astype(jnp.int32), 0, buckets - 1)

    def add(sizes: Array, bucket: Array) -> tuple[Array, Array]:
        # Reading the size back after it is written lets XLA update the sizes in place.
        slot = {"index": bucket, "axis": 0, "allow_negative_indices": False}
        size = lax.dynamic_index_in_dim(sizes, **slot) + 1
        sizes = lax.dynamic_update_index_in_dim(sizes, size, **slot)
        return sizes, lax.dynamic_index_in_dim(sizes, **slot)[0]

    sizes, place = lax.scan(add, varying(jnp.zeros(buckets, jnp.int32), bucket), bucket)
    return unsort(items, take(jnp.cumsum(sizes) - sizes - 1, bucket) + place)


def take(values: Array, index: Array) -> Array:
    """`values[index]` for indices known to be in range, without the checks."""
    return values.at[index].get(**UNCHECKED)


def unsort(ranked: Array, index: Array) -> Array:
    """Undo `values[index]` for a permutation."""
    return jnp.zeros_like(ranked).at[index].set(ranked, unique_indices=True, **UNCHECKED)


def quantile(values: Array, weights: Weights, level: Scalar = 0.5) -> Array:
    """A weighted quantile: the midpoint where a whole interval qualifies."""
    index = order(values)
    unit = eps(values)
    cuts = jnp.clip(level + 16 * unit * jnp.array([-1, 1], values.dtype), unit, 1 - unit)
    if weights is None:
        places = jnp.floor(cuts * len(values)).astype(jnp.int32)
    else:
        totals = running_sum(take(weights, index))
        places = jnp.searchsorted(totals, cuts * totals[-1], method="compare_all")
    ends = take(values, take(index, jnp.minimum(places, len(values) - 1)))
    return ends[0] / 2 + ends[1] / 2


class _Bracket(NamedTuple):
    steps: Array
    ends: Array
    partners: Array  # for each end and row, how many rows give a sum no higher


def hodges_lehmann(values: Array, weights: Weights) -> Array:
    """The weighted median of `(values[i] + values[j]) / 2` over i < j, in O(n) memory.

    The lightest row counts as one observation, and heavier rows as several equal ones.
    """
    index = jnp.argsort(values)
    ranked = values[index]
    weights = lax.stop_gradient(explicit(weights, values)[index])
    centre = lax.stop_gradient(quantile(ranked, weights))
    centred = lax.stop_gradient(ranked) - centre
    with_itself = weights * jnp.min(jnp.where(weights > 0, weights, jnp.inf))
    below = jnp.append(0, jnp.cumsum(weights))
    total = weights.sum() ** 2 - with_itself.sum()

    counted = jnp.pad(jnp.cumsum(weights > 0, dtype=jnp.int32), (1, 0))
    # Halving on an inverse sinh scale keeps the precision when there are huge outliers.
    unit = jnp.maximum(quantile(jnp.abs(centred), weights), eps(centred) ** 2)
    span = jnp.arcsinh(4 * jnp.abs(centred).max() / unit)

    def pair_mean(level: Array) -> Array:
        def halve(bracket: _Bracket) -> _Bracket:
            middle = bracket.ends.mean()
            limit = jnp.sinh(middle) * unit
            reached = jnp.searchsorted(centred, limit - centred, side="right")
            own = with_itself @ (2 * centred <= limit).astype(unit.dtype)
            moved = (weights @ below[reached] - own < level * total) == jnp.array([True, False])
            partners = jnp.where(moved[:, None], counted[reached][None, :], bracket.partners)
            return _Bracket(bracket.steps + 1, jnp.where(moved, middle, bracket.ends), partners)

        def is_open(bracket: _Bracket) -> Array:
            """Until it holds one pair, which is counted from both of its rows."""
            low, high = bracket.partners
            pairs = jnp.sum(jnp.clip(high - low, 0, 3), where=weights > 0)
            return (bracket.steps < 64) & (pairs > 2)

        partners = jnp.outer(counted[jnp.array([0, -1])], jnp.ones_like(counted[1:]))
        start = _Bracket(jnp.int32(0), jnp.stack([-span, span]), partners)
        end = lax.while_loop(is_open, halve, varying(start, (values, weights)))
        # Return the pair itself, so that the result is exact and can be differentiated.
        partner = jnp.searchsorted(counted, end.partners[1]) - 1
        sums = jnp.where((partner >= 0) & (weights > 0), centred + centred[partner], -jnp.inf)
        best = jnp.argmax(sums)
        return ranked[best] / 2 + ranked[partner[best]] / 2

    levels = 0.5 + 16 * eps(centred) * jnp.array([-1, 1], centred.dtype)
    return jnp.where(total > eps(total), jax.vmap(pair_mean)(levels).mean(), weights @ ranked)


def smallest(values: Array, count: int) -> Array:
    """Indices of the `count` smallest values, in order, to at least single precision."""
    # `top_k` is fast only in single precision, and only for a small share of a long vector.
    if x64_enabled() and len(values) <= max(256, 4 * count):
        return order(values)[:count]
    return lax.top_k(-values.astype(jnp.float32), count)[1]


def normalise(sample_weight: Array | None) -> Weights:
    return None if sample_weight is None else sample_weight / sample_weight.sum()


def nearest_pairs(ranked: Array, count: int, marks: Array | None = None) -> tuple[Array, Array]:
    """The lower and upper places of about the `count` closest pairs of sorted values.

    They are near neighbours, so only those are searched. With `marks`, a pair needs one of them.
    """
    n = len(ranked)
    band = n - 1 if count >= n * (n - 1) // 2 else min(n - 1, 2 + 2 * count // n)
    gaps = jnp.concatenate([ranked[k:] - ranked[:-k] for k in range(1, band + 1)])
    if marks is not None:
        marked = jnp.concatenate([marks[k:] + marks[:-k] for k in range(1, band + 1)])
        gaps = jnp.where(marked > 0, gaps, jnp.inf)
    near = smallest(jnp.where(jnp.isnan(gaps), jnp.inf, gaps), count)
    # `gaps` lists the pairs one apart, then those two apart, and so on.
    offsets = np.cumsum([0, *range(n - 1, n - band, -1)], dtype=np.int32)
    apart = jnp.sum(near[:, None] >= offsets[None, :], axis=1, dtype=jnp.int32)
    lower = near - take(jnp.asarray(offsets), apart - 1)
    return lower, lower + apart


def median_size(values: Array, weights: Weights, zero: Scalar = 0) -> tuple[Array, Array]:
    """The median of the sizes above `zero`, and their share. Every robust scale is made from it.

    The others are left out because over half of a dummy, a count or an exact fit may be zero.
    """
    sizes = jnp.abs(values)
    share = explicit(weights, sizes) @ (sizes > zero).astype(sizes.dtype)
    return quantile(sizes, weights, 1 - share / 2), share


def robust_scale(centred: Array, weights: Weights) -> Array:
    """The MAD or, if most values are zero as in a dummy, the like of it for the others."""
    mad = quantile(jnp.abs(centred), weights)
    size, share = median_size(centred, weights)
    scale = jnp.where(share > 0.6, mad / NORMAL_MAD, size * jnp.sqrt(share))
    return jnp.where(scale > 0, scale, 1)
