"""A search along a line for the zero of the objective's derivative, by false position.

Derivatives keep their precision near the minimum and beside huge residuals, where values do not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FLATNESS = 0.25  # the share of its first slope at which a search stops
MAX_TRIALS = 12


class Search(NamedTuple):
    trials: Array
    length: Array  # of the step to try next
    ends: Array  # the lengths that bracket the answer
    slopes: Array  # at those ends
    initial: Array  # the slope at the start

    @classmethod
    def start(cls, slope: Array) -> "Search":
        ends = jnp.array([0, 1], slope.dtype)
        return cls(jnp.int32(0), ends[1], ends, jnp.stack([slope, slope]), slope)

    def accepts(self, slope: Array) -> Array:
        """Whether the slope is flat enough. The full step is also taken if it is still downhill."""
        short = (slope < FLATNESS * self.initial) & (self.trials > 0)
        overshot = slope > -FLATNESS * self.initial
        return ~(short | overshot) | (self.trials >= MAX_TRIALS)

    def narrow(self, slope: Array) -> "Search":
        moved = jnp.stack([slope < 0, slope >= 0])
        ends = jnp.where(moved, self.length, self.ends)
        # Halving the slope at the end that stays keeps false position from creeping.
        slopes = jnp.where(moved, slope, jnp.where(self.trials > 0, self.slopes / 2, self.slopes))
        share = jnp.clip(slopes[0] / (slopes[0] - slopes[1]), 0.1, 0.9)
        length = ends[0] + share * (ends[1] - ends[0])
        return Search(self.trials + 1, length, ends, slopes, self.initial)
