"""Rank scores: what each place in the sorted residuals contributes."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from jaxrank._base.pytree import Numeric
from jaxrank._numerics.elementary import eps, resolution

Scores: TypeAlias = str | Callable[[Numeric], Numeric]

CELLS = 4096  # a user's score function is taken as constant on this many equal cells of (0, 1)


def _normal_integral(level: Array) -> Array:
    inside = (level > 0) & (level < 1)
    return jnp.where(inside, -stats.norm.pdf(special.ndtri(jnp.where(inside, level, 0.5))), 0)


INTEGRALS: dict[str, Callable[[Array], Array]] = {
    "wilcoxon": lambda level: level * (level - 1),
    "sign": lambda level: jnp.abs(level - 0.5) - 0.5,
    "normal": _normal_integral,
}


def tabulate(function: Callable[[Numeric], Numeric]) -> Array:
    """A score function at the middle of each cell, centred."""
    table = jnp.asarray(function((jnp.arange(CELLS) + 0.5) / CELLS), float)
    return table - table.mean()


def integral(scores: Scores) -> Callable[[Array], Array]:
    """Of the score function, from zero to each level."""
    if isinstance(scores, str):
        return INTEGRALS[scores]
    table = tabulate(scores)
    totals = jnp.cumsum(table)

    def tabulated(levels: Array) -> Array:
        cell = jnp.clip((levels * CELLS).astype(jnp.int32), 0, CELLS - 1)
        total, own = (part[cell].astype(levels.dtype) for part in (totals, table))
        return (total - own * (cell + 1 - levels * CELLS)) / CELLS

    return tabulated


def mean_scores(scores: Scores, weights: Array, upper: Array) -> Array:
    """The mean of the score function over each sorted row's share of (0, 1), up to `upper`.

    Means, not point values, are what make a row of weight two equal two rows.
    """
    middle = upper - weights / 2
    if scores == "wilcoxon":
        return 2 * middle - 1
    # A row of no weight gets the score of a sliver around its place.
    half_width = jnp.where(weights > 32 * eps(weights), weights / 2, resolution(weights))
    middle = jnp.clip(middle, half_width, 1 - half_width)
    low, high = integral(scores)(jnp.stack([middle - half_width, middle + half_width]))
    return (high - low) / (2 * half_width)
