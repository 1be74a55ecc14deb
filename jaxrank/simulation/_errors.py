"""Error distributions. Each is a function of `(key, n)`, and any such function may replace them."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Component, Pytree, Rules, Scalar, above

Errors: TypeAlias = Callable[[Array, int], Array]


def as_tree(function: Callable) -> Callable:
    """A callable that can be an argument of `jit`, with its numbers as leaves if it has any."""
    is_tree = isinstance(function, Pytree | jax.tree_util.Partial)
    return function if is_tree else jax.tree_util.Partial(function)


def share_rules(name: str, share: Scalar) -> Rules:
    yield from above(name, share, 0, strict=False)
    yield f"{name} must be at most 1", share <= 1


class Normal(Component):
    """Standard normal errors."""

    def __call__(self, key: Array, n: int) -> Array:
        return jax.random.normal(key, (n,))


class StudentT(Component):
    """Student's t errors.

    Attributes:
        df: The degrees of freedom.
    """

    df: Scalar

    def _rules(self) -> Rules:
        yield from above("df", self.df, 0)

    def __call__(self, key: Array, n: int) -> Array:
        return jax.random.t(key, self.df, (n,))


class Laplace(Component):
    """Errors with density `exp(-abs(e)) / 2`."""

    def __call__(self, key: Array, n: int) -> Array:
        return jax.random.laplace(key, (n,))


class Cauchy(Component):
    """Standard Cauchy errors."""

    def __call__(self, key: Array, n: int) -> Array:
        return jax.random.cauchy(key, (n,))


class Mixture(Component):
    """Errors from `other` with probability `share`, and otherwise from `base`."""

    base: Errors
    other: Errors
    share: Scalar

    def __post_init__(self) -> None:
        vars(self).update(base=as_tree(self.base), other=as_tree(self.other))
        super().__post_init__()

    def _rules(self) -> Rules:
        yield from share_rules("share", self.share)

    def __call__(self, key: Array, n: int) -> Array:
        choice, base, other = jax.random.split(key, 3)
        from_other = jax.random.uniform(choice, (n,)) < self.share
        return jnp.where(from_other, self.other(other, n), self.base(base, n))
