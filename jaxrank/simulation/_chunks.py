"""One chunk of replicates, spread over devices.

The design, each method and the metrics compile apart, so studies can share their programs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrank._base.compiler import call
from jaxrank._base.numerics import eps
from jaxrank._base.schedule import ALWAYS_LOCKSTEP
from jaxrank.simulation._checkpoint import Record
from jaxrank.simulation._designs import Sample

AXIS = "replicates"


def _over_devices(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    """Map over the leading axis, with each device looping over its own share at its own pace."""
    # On a CPU all of it runs in turn, so that a replicate's rounding does not depend on the others.
    if mesh.devices.flat[0].platform == "cpu" and not ALWAYS_LOCKSTEP.value:
        function = jax.custom_batching.sequential_vmap(function)
    mapped, split = jax.vmap(function), PartitionSpec(AXIS)
    return jax.shard_map(mapped, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)


def _gather(values: Array, mesh: Mesh) -> Array:
    return jax.lax.with_sharding_constraint(values, NamedSharding(mesh, PartitionSpec()))


def _signature(*arrays: Any) -> Array:
    """One number that changes if any entry of any array does."""
    flat = [jnp.ravel(part) for part in jax.tree.leaves(arrays)]
    parts = [part @ jnp.cos(jnp.arange(len(part), dtype=float)) for part in flat]
    return sum(parts, jnp.zeros(()))


def draw(
    design: Callable[[Array], Sample], seed: Any, start: Any, size: int, mesh: Mesh
) -> tuple[Sample, Array]:
    def draw_one(index: Array) -> tuple[Sample, Array]:
        sample = design(jax.random.fold_in(jax.random.key(seed), index))
        sample = sample if isinstance(sample, Sample) else Sample(*sample)
        return sample, _signature(sample.X, sample.y, sample.sample_weight)

    samples, signatures = _over_devices(draw_one, mesh)(start + jnp.arange(size))
    return samples, _gather(signatures, mesh)


def _jitter(samples: Sample, seed: Array) -> Sample:
    """The data, moved by a few units of rounding."""

    def move(values: Array, key: Array) -> Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return values
        return values * (1 + 4 * eps(values) * jax.random.normal(key, values.shape, values.dtype))

    keys = jax.random.split(jax.random.key(seed))
    return samples._replace(X=move(samples.X, keys[0]), y=move(samples.y, keys[1]))


def apply(samples: Sample, method: Callable[..., Any], mesh: Mesh) -> Any:
    def apply_one(sample: Sample) -> Any:
        weights = {} if sample.sample_weight is None else {"sample_weight": sample.sample_weight}
        return method(sample.X, sample.y, **weights)

    return _over_devices(apply_one, mesh)(samples)


def measure(
    fits: Any, samples: Sample, metrics: tuple[Callable[..., Any], ...], mesh: Mesh
) -> Array:
    """For each replicate: the metrics, the status and the fit's signature."""

    def measure_one(fit: Any, sample: Sample) -> Array:
        values = [metric(fit, sample) for metric in metrics]
        for place, value in enumerate(values):
            if shape := jnp.shape(value):
                raise ValueError(f"metric {place} must return one number, not shape {shape}")
        # A method may return its fit inside a container.
        parts = jax.tree.leaves(fit, lambda part: hasattr(part, "status"))
        status = jnp.array([jnp.max(getattr(part, "status", 0)) for part in parts])
        signature = _signature([getattr(part, "coef", part) for part in parts])
        return jnp.array([*values, jnp.max(status), signature], float)

    return _gather(_over_devices(measure_one, mesh)(fits, samples), mesh)


def run_chunk(
    design: Callable[[Array], Sample],
    methods: tuple[Callable[..., Any], ...],
    metrics: tuple[Callable[..., Any], ...],
    seed: int,
    start: int,
    size: int,
    mesh: Mesh,
    jitter: int = 0,
) -> Record:
    samples, signatures = call(draw, design, np.uint32(seed), np.int32(start), size=size, mesh=mesh)
    if jitter:
        samples = call(_jitter, samples, np.uint32(jitter))
    seen = Sample(samples.X, samples.y, sample_weight=samples.sample_weight)
    # Each result is fetched before the next is begun, so devices never queue two collectives.
    fits = (call(apply, seen, method=method, mesh=mesh) for method in methods)
    found = [np.asarray(call(measure, fit, samples, metrics=metrics, mesh=mesh)) for fit in fits]
    rows = np.stack(found, axis=1)
    return Record(rows[..., :-2], rows[..., -2], np.column_stack([signatures, rows[..., -1]]))
