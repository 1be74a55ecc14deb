"""The programs for one chunk of replicates, spread over devices.

The design, each method and the metrics compile apart, so cells and studies can share programs.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrank._batching.schedule import ALWAYS_LOCKSTEP
from jaxrank._fitting.results import Result
from jaxrank._numerics.elementary import eps, own_arithmetic
from jaxrank.simulation._designs import Sample

AXIS = "replicates"
CPU_REPLICATES = 100
COPIES = 64  # a replicate's memory, in copies of X: three times a small Rank-SCAD path's
MEMORY_SHARE = 0.25
MOST_REPLICATES = 2**16  # on a device, beyond which a checkpoint would come too seldom


def usual_size(designs: Iterable[Callable[[Array], Sample]], mesh: Mesh) -> int:
    """How many replicates to hold at once. An accelerator is quicker with as many as it can."""
    memory = (mesh.local_devices[0].memory_stats() or {}).get("bytes_limit")
    if not memory:
        return CPU_REPLICATES
    samples = [Sample(*jax.eval_shape(design, jax.random.key(0))) for design in designs]
    held = [jax.tree.leaves([sample, [sample.X] * COPIES]) for sample in samples]
    entries = max(sum(part.size for part in parts) for parts in held)
    return mesh.size * int(min(max(MEMORY_SHARE * memory / (8 * entries), 2), MOST_REPLICATES))


def skips_unwanted(mesh: Mesh) -> bool:
    return mesh.devices.flat[0].platform == "cpu" and not ALWAYS_LOCKSTEP.value


def _over_devices(
    function: Callable[..., Any], mesh: Mesh, *arguments: Any, wanted: Array | None = None
) -> Any:
    """Map over the leading axis, with each device looping over its own share at its own pace.

    The results of replicates that are not `wanted` mean nothing, and a CPU skips their work.
    """
    once = jax.jit(function)  # so that it is traced once, for its shapes and for its work

    def run_one(given: tuple[Array | None, tuple]) -> Any:
        is_wanted, own = given
        if is_wanted is None:
            return function(*own)
        blank = jax.tree.map(jnp.zeros_like, once.eval_shape(*own))
        return lax.cond(is_wanted, lambda: once(*own), lambda: blank)

    def run_share(wanted: Array | None, own: tuple) -> Any:
        # On a CPU all of it runs in turn, so a replicate's rounding does not depend on the others.
        if skips_unwanted(mesh):
            return lax.map(run_one, (wanted, own))
        return jax.vmap(function)(*own)

    split = PartitionSpec(AXIS)
    spread = jax.shard_map(run_share, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return spread(wanted, arguments)


def _gather(values: Array, mesh: Mesh) -> Array:
    return lax.with_sharding_constraint(values, NamedSharding(mesh, PartitionSpec()))


def _signature(*arrays: Any) -> Array:
    """One number that changes if any entry of any array does."""
    flat = [jnp.ravel(part) for part in jax.tree.leaves(arrays)]
    parts = [
        jnp.dot(part, jnp.cos(jnp.arange(len(part), dtype=float)), precision="highest")
        for part in flat
    ]
    return sum(parts, jnp.zeros(()))


def draw(
    design: Callable[[Array], Sample], seed: Array, start: Array, size: int, mesh: Mesh
) -> tuple[Sample, Array]:
    def draw_one(index: Array) -> tuple[Sample, Array]:
        sample = Sample(*design(jax.random.fold_in(jax.random.key(seed), index)))
        return sample, _signature(sample.X, sample.y, sample.sample_weight)

    samples, signatures = _over_devices(draw_one, mesh, start + jnp.arange(size))
    return samples, _gather(signatures, mesh)


def jitter(samples: Sample, seed: Array, mesh: Mesh) -> Sample:
    """The data, moved by a few units of rounding."""

    def move(values: Array, key: Array) -> Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return values
        return values * (1 + 4 * eps(values) * jax.random.normal(key, values.shape, values.dtype))

    keys = jax.random.split(jax.random.key(seed))
    moved = samples._replace(X=move(samples.X, keys[0]), y=move(samples.y, keys[1]))
    return lax.with_sharding_constraint(moved, NamedSharding(mesh, PartitionSpec(AXIS)))


def pad(samples: Sample, rows: int, mesh: Mesh) -> Sample:
    """Add copies of the last row with zero weight. Unlike rows of zeros, they suit any method."""

    def pad_one(sample: Sample) -> Sample:
        n = len(sample.y)
        weights = jnp.ones(n) if sample.sample_weight is None else sample.sample_weight
        index = jnp.minimum(jnp.arange(rows), n - 1)
        weights = jnp.pad(weights, (0, rows - n))
        return Sample(sample.X[index], sample.y[index], sample_weight=weights)

    return _over_devices(pad_one, mesh, samples)


def _without_padding(fit: Any, n: int) -> Any:
    """Cut a fit's stored weights to `n` rows, as a metric may use it with the unpadded sample."""

    def cut(part: Any) -> Any:
        if not isinstance(part, Result):
            return part
        weights, counts = jax.tree.map(
            lambda rows: rows[..., :n], (part._sample_weight, part._counts)
        )
        return part._replace(_sample_weight=weights, _counts=counts)

    return jax.tree.map(cut, fit, is_leaf=lambda part: isinstance(part, Result))


def apply(samples: Sample, wanted: Array, method: Callable[..., Any], mesh: Mesh) -> Any:
    def apply_one(sample: Sample) -> Any:
        weights = {} if sample.sample_weight is None else {"sample_weight": sample.sample_weight}
        return method(sample.X, sample.y, **weights)

    return _over_devices(apply_one, mesh, samples, wanted=wanted)


def measure(
    fits: Any,
    samples: Sample,
    wanted: Array,
    metrics: tuple[Callable[..., Any], ...],
    padded: bool,
    mesh: Mesh,
) -> Array:
    """For each replicate: the status, the fit's signature and the metrics."""

    def measure_one(fit: Any, sample: Sample) -> Array:
        fit = _without_padding(fit, len(sample.y)) if padded else fit
        with own_arithmetic():
            values = [metric(fit, sample) for metric in metrics]
        for place, value in enumerate(values):
            if shape := jnp.shape(value):
                raise ValueError(f"metric {place} must return one number, not shape {shape}")
        # A method may return its fit inside a container.
        parts = jax.tree.leaves(fit, lambda part: hasattr(part, "status"))
        status = jnp.array([jnp.max(getattr(part, "status", 0)) for part in parts])
        signature = _signature([getattr(part, "coef", part) for part in parts])
        return jnp.array([jnp.max(status), signature, *values], float)

    return _gather(_over_devices(measure_one, mesh, fits, samples, wanted=wanted), mesh)
