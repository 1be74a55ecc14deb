"""Checks on the options that a user sets."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, Scalar, abridged, is_traced

Seed: TypeAlias = int | AnyArray


def require_count(count: object, name: str, least: int = 1) -> None:
    if not isinstance(count, int | np.integer) or count < least:
        raise ValueError(f"{name} must be a whole number from {least}, but is {abridged(count)}")


def require_flag(flag: object, name: str) -> None:
    if not isinstance(flag, int | np.integer | np.bool_) or flag not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {abridged(flag)}")


def require_choice(choice: object, name: str, choices: tuple[str, ...]) -> None:
    if not isinstance(choice, str) or choice not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {abridged(choice)}")


def require_share(share: Scalar, name: str) -> None:
    if not is_traced(share) and not 0 < share < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but is {share}")


def as_key(seed: Seed) -> Array:
    """A JAX random key, from a key of either style or from an integer."""
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    return jax.random.wrap_key_data(jnp.asarray(seed)) if np.ndim(seed) else jax.random.key(seed)
