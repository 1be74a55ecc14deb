"""Logistic regression."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import static
from jaxrank.losses._likelihood import Likelihood


@jax.custom_jvp
def softplus(eta: Array) -> Array:
    """`log(1 + exp(eta))`, with a slope that takes one exponential and no logarithm."""
    return jnp.logaddexp(0, eta)


softplus.defjvps(lambda change, _, eta: change * jax.nn.sigmoid(eta))


def logistic(y: Array, eta: Array) -> Array:
    return softplus(eta) - y * eta


class Logistic(Likelihood):
    """The weighted mean of `log(1 + exp(eta)) - y * eta`, so that `eta` is the log odds.

    `y` is 0 or 1, or a share of successes with the number of trials as its weight.
    """

    function: Callable[..., Array] = static(default=logistic, init=False, repr=False)
    params: tuple[()] = dataclasses.field(default=(), init=False, repr=False)

    _range: ClassVar[str] = "from 0 to 1"

    def _in_range(self, y: Array) -> Array:
        return (y >= 0) & (y <= 1)
