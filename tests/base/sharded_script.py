"""A batch on two CPU devices, which JAX must be told of before it starts."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxrank
from jaxrank.losses import Huber, Rank
from jaxrank.penalties import L1

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
rng, split = np.random.default_rng(0), PartitionSpec("batch")
X, ys = rng.normal(size=(30, 3)), rng.normal(size=(4, 30))


@jax.vmap
@jax.value_and_grad
def batch(y):
    return jaxrank.fit(X, y, Huber(1.0), L1(0.01)).coef.sum() + Rank()(y)


expected = jax.jit(batch)(ys)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("batch",), (kind,))
    with jax.set_mesh(mesh):
        given = jax.device_put(ys, NamedSharding(mesh, split))
        program = jax.jit(batch).lower(given)
        assert "manual_computation" in program.as_text()  # each device has a loop of its own
        found = [program.compile()(given)]
    if kind == AxisType.Auto:
        found.append(jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=split, out_specs=split))(ys))
    for values, gradients in found:
        np.testing.assert_allclose(values, expected[0], rtol=1e-9)
        np.testing.assert_allclose(gradients, expected[1], atol=1e-7)
