"""Poisson regression."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import static
from jaxrank.losses._likelihood import Likelihood


def poisson(y: Array, eta: Array) -> Array:
    return jnp.exp(eta) - y * eta


class Poisson(Likelihood):
    """The weighted mean of `exp(eta) - y * eta`, so that `eta` is the log of the mean.

    For counts over unequal exposures, fit with `offset=log(exposure)`.
    """

    function: Callable[..., Array] = static(default=poisson, init=False, repr=False)
    params: tuple[()] = dataclasses.field(default=(), init=False, repr=False)

    _range: ClassVar[str] = "0 or more"

    def _in_range(self, y: Array) -> Array:
        return y >= 0

    def _best_predictor(self, y: Array) -> Array:
        return jnp.log(jnp.maximum(lax.stop_gradient(y), jnp.finfo(y.dtype).tiny))
