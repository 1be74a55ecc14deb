"""Under a smooth loss LLA settles geometrically, so its limit can be foreseen from two steps.

This is Anderson's acceleration with a memory of one. It only chooses where to take a tangent: a fit
still ends by certifying the tangent at its own coefficients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._base.numerics import divide, eps
from jaxrank._base.pytree import when
from jaxrank.solvers._frame.certificate import Point
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.problem import Problem

NEARBY = 0.1  # no slope is extrapolated by more than this share, lest it leave LLA's basin


class Trend(NamedTuple):
    coef: Array  # the last minimum
    miss: Array  # its distance from the tangent that led to it, in standardised slopes


def extrapolate(
    problem: Problem, linearisation: Linearisation, point: Point, last: Trend
) -> tuple[Trend, Array]:
    """From the minimum under the majorant, the anchor of the next one."""
    slopes, penalty = linearisation.slopes(point.coef), linearisation.penalty
    miss = (slopes - linearisation.anchor) * linearisation.slopes(problem.column_scale)
    change = miss - last.miss
    ahead = point.coef + divide(miss @ change, change @ change) * (last.coef - point.coef)
    aim = linearisation.slopes(ahead)
    settling = miss @ miss < last.miss @ last.miss
    nearby = jnp.all(jnp.abs(aim - slopes) <= NEARBY * jnp.abs(slopes))

    def unless_uphill(_: Array) -> Array:
        here = point.value + penalty.value(slopes)
        there = problem.loss.value(problem.residuals(ahead), problem.weights) + penalty.value(aim)
        return jnp.where(there <= here + 16 * eps(here) * jnp.abs(here), aim, slopes)

    return Trend(point.coef, miss), when(settling & nearby, unless_uphill, slopes)
