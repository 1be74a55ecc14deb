"""The user's functions that the stored pickles name. Their names and this file's must stay."""

import jax.numpy as jnp


def cubic_scores(level):
    return (level - 0.5) ** 3


def power(residual, degree):
    return jnp.abs(residual) ** degree


def size(residual):
    return jnp.abs(residual)


def shrink(value, step):
    return value - jnp.clip(value, -step, step)


def capped(size, lam):
    return lam * jnp.minimum(size, 1.0)


def sizes(coef, lam):
    return lam * jnp.abs(coef).sum()


def shrink_all(values, step, lam):
    return shrink(values, step * lam)
