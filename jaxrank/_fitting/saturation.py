"""Where a default path stops early."""

import jax.numpy as jnp
from jax import Array

from jaxrank._numerics.elementary import exact_fit
from jaxrank.penalties import Penalty
from jaxrank.solvers._interface import SPARSE_ACTIVE, Problem


def is_saturated(
    problem: Problem, penalty: Penalty, coef: Array, loss: Array, limit: Array
) -> Array:
    """Whether a default path should stop at this fit, as the rows can determine no larger one.

    Only a design that can interpolate its rows gets there. The lasso does once it has a coefficient
    for each row. A concave penalty seeks the sparsest fit, which is unique only up to half as many.
    On a sparse design it also stops while its columns are few enough to gather.
    """
    majorant = penalty.majorant(coef)
    rows = jnp.count_nonzero(problem.row_weights)
    wide = jnp.sum(~majorant.excluded & ~problem.empty[: len(coef)]) >= rows
    counted = (coef != 0) & (majorant.ridge == 0) & ~majorant.at_bound(coef)
    counted &= penalty.majorant(0 * coef).threshold > 0
    if majorant.operators or (majorant.groups is not None and penalty.convex):
        counted &= False  # a fused block or a group is less than its coefficients
    most = rows - 1 if penalty.convex else (rows + 1) // 2
    exact = loss <= exact_fit(loss) * problem.least_size  # and not just beside a huge effect
    too_many = problem.is_sparse & (jnp.count_nonzero(coef) > SPARSE_ACTIVE // 2)
    saturated = wide & coef.any() & ((counted.sum() >= most) | exact)
    return too_many | (counted.sum() > limit) | saturated
