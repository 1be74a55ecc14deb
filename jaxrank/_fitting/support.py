"""A fit's active set, and the degrees of freedom that it takes."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.linalg import add_ridge
from jaxrank._numerics.order import smallest
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import Problem


def active_set(majorant: Majorant, coef: Array, with_free_zeros: bool = False) -> Array:
    """The coefficients that move with the data: those that are neither zero nor on a bound.

    A free zero is one that the penalty does not hold there, as it has no kink at zero.
    """
    free_zeros = with_free_zeros & (majorant.threshold == 0) & ~majorant.excluded
    return ((coef != 0) | free_zeros) & ~majorant.at_bound(coef)


def first_marked(marks: Array, count: int) -> Array:
    """The places of up to `count` marks, filled up with others so that the shape is fixed."""
    if count >= len(marks):
        return jnp.arange(len(marks), dtype=jnp.int32)
    return smallest(-marks.astype(jnp.float32), count)


def gather(problem: Problem, marks: Array, count: int) -> tuple[Array, Array, Array]:
    """Those places, the factors that standardise their columns, and the standardised columns.

    The factor and the column are zero at a place that is not marked.
    """
    columns = first_marked(marks, count)
    units = marks[columns] / lax.stop_gradient(problem.column_scale)[columns]
    return columns, units, problem.design[:, columns] * units[None, :]


def hat_trace(rooted: Array, freedom: Array, gram: Array | None = None) -> Array:
    """The trace of the hat matrix, under a ridge of `freedom**-2` on each coefficient.

    With G the Gram matrix of `rooted * freedom`, that is `trace(inv(G + I) @ G)`. It is the same
    for the Gram matrix of the rows, so the smaller is used. `gram` is `rooted.T @ rooted`, if
    known.
    """
    if gram is None:
        part = rooted * freedom[None, :]
        gram = part.T @ part if len(part) > len(freedom) else part @ part.T
    else:
        gram = gram * jnp.outer(freedom, freedom)
    return jnp.trace(jnp.linalg.solve(add_ridge(gram, 1), gram))
