"""Rank scores: what each place in the sorted residuals contributes.

Each sorted row owns an interval of (0, 1) as long as its weight. Its score is the mean of the score
function over that interval, which is a difference of the function's integral.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.scipy import special, stats

from jaxrank._base.closures import must_be_traceable
from jaxrank._numerics.elementary import eps, resolution

Scores: TypeAlias = str | Callable[[Array], Array]

CELLS = 4096  # a user's score function is taken as constant on this many equal cells of (0, 1)


def _normal_integral(level: Array) -> Array:
    """Substituting `u = Phi(z)` gives the integral of `z * phi(z)`, which is `-phi(z)`."""
    inside = (level > 0) & (level < 1)
    return jnp.where(inside, -stats.norm.pdf(special.ndtri(jnp.where(inside, level, 0.5))), 0)


INTEGRALS: dict[str, Callable[[Array], Array]] = {
    "wilcoxon": lambda level: level * (level - 1),
    "sign": lambda level: jnp.abs(level - 0.5) - 0.5,
    "normal": _normal_integral,
}


def tabulate(function: Callable[[Array], Array]) -> Array:
    """A score function at the middle of each cell, centred."""
    with must_be_traceable("Rank's scores"):
        table = jnp.asarray(function((jnp.arange(CELLS) + 0.5) / CELLS), float)
    return table - table.mean()


def integral(scores: Scores) -> Callable[[Array], Array]:
    """The function that integrates the scores from zero to each level."""
    if isinstance(scores, str):
        return INTEGRALS[scores]
    table = tabulate(scores)
    totals = jnp.cumsum(table)

    def tabulated(levels: Array) -> Array:
        cell = jnp.clip((levels * CELLS).astype(jnp.int32), 0, CELLS - 1)
        total = totals[cell].astype(levels.dtype)
        own = table[cell].astype(levels.dtype)
        return (total - own * (cell + 1 - levels * CELLS)) / CELLS

    return tabulated


def mean_scores(scores: Scores, weights: Array, upper: Array) -> Array:
    """The mean of the score function over each sorted row's share of (0, 1), up to `upper`.

    A value at one point would not make a row of weight two equal two rows, and the mean does.
    """
    middle = upper - weights / 2
    if scores == "wilcoxon":
        return 2 * middle - 1
    # A row of no weight gets the score of a sliver around its place.
    half_width = jnp.where(weights > 32 * eps(weights), weights / 2, resolution(weights))
    middle = jnp.clip(middle, half_width, 1 - half_width)
    low, high = integral(scores)(jnp.stack([middle - half_width, middle + half_width]))
    return (high - low) / (2 * half_width)
