"""The lattice of a rounded response, on whose points the fit of a kinked loss tends to lie.

The residuals then form clusters one step apart, which any estimate of their density must allow for.
Such clusters are detected by Rayleigh's test: the mean of `exp(2j * pi * residual / step)` has
length one if all residuals lie on the lattice, and a squared length of about `1 / n` by chance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import divide
from jaxrank._numerics.order import order, quantile, take
from jaxrank.losses import Trait
from jaxrank.solvers._interface import Problem

BLOCK = 4  # `y` counts as rounded if most observations share their value with this many
CHANCE = 3  # a coherence of this many standard errors is beyond chance


class Lattice(NamedTuple):
    """The defaults describe a response that is not rounded."""

    rounded: Array | bool = False  # whether `y` is rounded
    step: Scalar = 0.0  # the distance between clusters of residuals, or zero if there are none
    coherence: Scalar = 0.0  # the length of Rayleigh's mean

    def fit_window(self, width: Array) -> Array:
        """Move a window's half-width to midway between two clusters, so that it cuts none."""
        midway = (jnp.floor(divide(width, self.step)) + 0.5) * self.step
        return jnp.where(self.step > 0, midway, width)


def find_lattice(problem: Problem, residuals: Array, counts: Array) -> Lattice:
    """The step that is tested is the median distance between neighbouring values of `y`."""
    if problem.offers(Trait.GRADIENT) and not problem.offers(Trait.PAIRWISE):
        return Lattice()
    row_weights, residuals = lax.stop_gradient((problem.row_weights, residuals))
    y = jnp.where(row_weights > 0, lax.stop_gradient(problem.response), jnp.inf)
    index = order(y)
    ranked = take(y, index)
    sorted_weights = take(row_weights, index)
    starts = jnp.append(True, ranked[1:] != ranked[:-1])
    block = jnp.cumsum(starts) - 1
    sizes = take(jax.ops.segment_sum(take(counts, index), block, len(y)), block)
    rounded = sorted_weights @ (sizes >= BLOCK).astype(y.dtype) > 0.5

    next_value = jnp.full(len(y) + 1, jnp.inf, y.dtype).at[block].set(ranked)[block + 1]
    inner = next_value < jnp.inf
    step = quantile(jnp.where(inner, next_value - ranked, 0), sorted_weights * inner)
    # A vertex may lie midway between two points of the lattice, which halves the residuals' step.
    steps = step / jnp.array([1, 2], y.dtype)
    phases = 2 * jnp.pi * divide(residuals[None, :], steps[:, None])
    coherence = jnp.hypot(jnp.cos(phases) @ row_weights, jnp.sin(phases) @ row_weights)
    by_chance = CHANCE**2 * divide(row_weights**2, counts).sum()
    coherence = jnp.where(rounded & (coherence**2 > by_chance), coherence, 0)
    best = jnp.argmax(coherence * steps)
    return Lattice(rounded, jnp.where(coherence[best] > 0, steps[best], 0), coherence[best])
