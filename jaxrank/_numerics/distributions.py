"""The quantiles and tails that `jax.scipy.stats` lacks."""

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxrank._base.pytree import Scalar
from jaxrank._numerics.elementary import bisect


def chi2_quantile(level: Scalar, df: Array) -> Array:
    return bisect(lambda x: special.gammainc(df / 2, x / 2) < level, 0 * df, 4 * df + 100)[1]


def f_tail(statistic: Array, top_df: Scalar, bottom_df: Array) -> Array:
    df = jnp.where(jnp.isinf(bottom_df), 1, bottom_df)
    tail = special.betainc(df / 2, top_df / 2, df / (df + top_df * statistic))
    half = jnp.asarray(top_df / 2, tail.dtype)
    return jnp.where(jnp.isinf(bottom_df), special.gammaincc(half, half * statistic), tail)


def t_critical(level: Scalar, df: Array) -> Array:
    """The value that the size of Student's t stays below with probability `level`."""
    limit = jnp.full_like(df, 20)
    return jnp.exp(bisect(lambda x: f_tail(jnp.exp(2 * x), 1, df) > 1 - level, -limit, limit)[1])
