"""Rank and quantile losses with their kinks rounded off.

`abs(d)` becomes its mean under Laplace noise of scale `h`: `abs(d) + h * exp(-abs(d) / h)`.
That is convex and twice differentiable, and its sum over all pairs follows from a recurrence.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank._numerics.order import Weights, explicit, order, take, unsort
from jaxrank.losses._base import Pointwise, Trait
from jaxrank.losses._quantile import tau_rules
from jaxrank.losses._rank import Dispersion


def _rounded_abs(values: Array, bandwidth: Scalar) -> Array:
    size = jnp.where(values < 0, -values, values)
    return size + bandwidth * jnp.exp(-size / bandwidth)


class SmoothedLAD(Pointwise):
    """The weighted mean of `abs(r) + h * exp(-abs(r) / h)`.

    Attributes:
        bandwidth: `h`, in the units of `y`. As it shrinks the loss tends to `LAD`.
    """

    bandwidth: Scalar

    traits = Trait.GRADIENT | Trait.ROBUST

    def _rules(self) -> Rules:
        yield from above("bandwidth", self.bandwidth, 0)

    def _pointwise(self, residuals: Array) -> Array:
        return _rounded_abs(residuals, self.bandwidth)


class SmoothedQuantile(SmoothedLAD):
    """The weighted mean of `(tau - 1/2) * r + (abs(r) + h * exp(-abs(r) / h)) / 2`.

    Attributes:
        bandwidth: `h`, in the units of `y`. As it shrinks the loss tends to `Quantile(tau)`.
        tau: The quantile to fit, strictly between 0 and 1.
    """

    tau: Scalar = 0.5

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from tau_rules(self.tau)

    def _pointwise(self, residuals: Array) -> Array:
        return (self.tau - 0.5) * residuals + _rounded_abs(residuals, self.bandwidth) / 2


class SmoothedRank(Dispersion):
    """`Rank` with `abs(d) + h * exp(-abs(d) / h) - h` for each difference `d`, in O(n) memory.

    Attributes:
        bandwidth: `h`, in the units of `y`. As it shrinks the loss tends to `Rank()`.
        intercept: `"median"` or `"hodges-lehmann"`, as for `Rank`. By keyword.
    """

    bandwidth: Scalar

    traits = Trait.GRADIENT | Trait.ROBUST | Trait.PAIRWISE

    def _rules(self) -> Rules:
        yield from super()._rules()
        yield from above("bandwidth", self.bandwidth, 0)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        index = order(residuals)
        ranked = take(residuals, index)
        weights = take(explicit(weights, residuals), index)
        gaps = jnp.diff(ranked)
        weight_below = jnp.cumsum(weights)[:-1]
        weight_above = jnp.cumsum(weights[::-1])[:-1]
        # Let S[k] be the sum of `w[j] * (1 - exp(-abs(d) / h))` over the rows j below k, and W[k]
        # their weight. Across a gap, with `decay = exp(-gap / h)`,
        #     S[k] = decay * S[k - 1] + (1 - decay) * W[k].
        # The gradient is S less its twin over the rows above, which is found from the top down.
        both_gaps = jnp.stack([gaps, gaps[::-1]]) / self.bandwidth
        gains = -jnp.expm1(-both_gaps) * jnp.stack([weight_below, weight_above])
        sides = jnp.pad(_recurrence(jnp.exp(-both_gaps), gains), ((0, 0), (1, 0)))
        # Each gap is part of `abs(d)` for every pair with one row on either side of it.
        value = gaps @ (weight_below * weight_above[::-1]) - self.bandwidth * (weights @ sides[0])
        return value, unsort(sides[0] - sides[1, ::-1], index)


@jax.jit
def _recurrence(decay: Array, gain: Array) -> Array:
    """`x[k] = decay[k] * x[k - 1] + gain[k]` along each row."""
    return lax.platform_dependent(decay, gain, cpu=recur_in_turn, default=recur_by_doubling)


def recur_in_turn(decay: Array, gain: Array) -> Array:
    """One entry at a time, which a CPU runs as one tight loop."""

    def step(last: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, gain = given
        return (decay * last + gain,) * 2

    return lax.scan(step, jnp.zeros_like(gain.sum(axis=1)), (decay.T, gain.T))[1].T


def recur_by_doubling(decay: Array, gain: Array) -> Array:
    """Doubling the span summed: few, wide steps, which suit an accelerator.

    A loop compiles once, where `associative_scan` would compile each of its steps.
    """
    places = jnp.arange(gain.shape[1])[None, :]

    def double(power: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        decay, gain = state
        span = 1 << power
        live = jnp.where(places >= span, decay, 0)
        return live * jnp.roll(decay, span, axis=1), gain + live * jnp.roll(gain, span, axis=1)

    steps = gain.shape[1].bit_length()
    return lax.fori_loop(0, steps, double, varying((decay, gain), gain))[1] if steps else gain
