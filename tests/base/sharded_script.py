"""A batch on two CPU devices, which JAX must be told of before it starts."""

from functools import partial

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxrank
from jaxrank.losses import Huber, Rank
from jaxrank.optim import prox
from jaxrank.penalties import L1, SCAD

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

# The simplex method is one kernel on one device's share, but not where `X` itself may be split.
fit = jax.jit(lambda X, y: jaxrank.fit(X, y, Rank(), L1(0.01)).coef)
mesh = jax.sharding.Mesh(jax.devices(), "batch")
wider = np.c_[X, X[::-1, 0]]
shares = jax.shard_map(jax.vmap(partial(fit, wider)), mesh=mesh, in_specs=split, out_specs=split)
by_column = jax.device_put(wider, NamedSharding(mesh, PartitionSpec(None, "batch")))
np.testing.assert_allclose(fit(by_column, ys[0]), jax.jit(shares)(ys)[0], atol=1e-12)

# A search may differ between devices by its function alone.
shrink = jax.vmap(lambda lam: prox(SCAD(lam), np.array([0.3, 1.0, -2.0]), 0.7))
lams = np.array([0.1, 0.4])
shares = jax.shard_map(shrink, mesh=mesh, in_specs=split, out_specs=split)
np.testing.assert_allclose(jax.jit(shares)(lams), shrink(lams))
