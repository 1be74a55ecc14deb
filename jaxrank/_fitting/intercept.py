"""The best intercept of an empty model, and the constant columns that may stand in for one."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._fitting.support import first_marked
from jaxrank._numerics.elementary import (
    divide,
    eps,
    follow_root,
    resolution,
    roundoff,
    zero_with_derivative,
)
from jaxrank._numerics.linalg import null_projector
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import Origin, Problem


def at_best_intercept(problem: Problem, function: Callable[[Array], Array]) -> Array:
    """A function of the empty model's residuals. Rows that tie at a kink are treated alike."""

    def mean_subgradient(shift: Array) -> Array:
        return problem.row_weights @ problem.score(problem.response - shift)

    known = lax.stop_gradient(problem)
    shift = known.best_shift()
    if problem.offers(Trait.GRADIENT):
        return function(problem.response - follow_root(mean_subgradient, shift))
    # Of the kink's two sides, this mix does not pull on the intercept.
    reach = 64 * eps(shift) * (jnp.abs(shift) + known.residual_scale)
    low, high = (function(problem.response - shift + way * reach) for way in (1, -1))
    up = mean_subgradient(shift - reach)
    down = mean_subgradient(shift + reach)
    share = divide(up, up - down)
    share = share if problem.offers(Trait.PIECEWISE_LINEAR) else lax.stop_gradient(share)
    return low + jnp.where((share >= 0) & (share <= 1), share, 0) * (high - low)


def constant_direction(problem: Problem, origin: Origin, excluded: Array) -> Array:
    """Coefficients whose fitted values are one in every row, or zeros if there are none."""
    means = origin.columns
    constant = problem.empty & ~excluded & (means != 0)
    by_one = divide(constant & (jnp.arange(problem.p) == jnp.argmax(constant)), means)

    usable = ~problem.empty & ~excluded
    columns = jnp.arange(problem.p)
    rows = (problem.row_weights > 0)[:, None]
    top, bottom = (jnp.where(rows, way * problem.design, -jnp.inf).max(axis=0) for way in (1, -1))
    extreme = (problem.design == top[None, :]) | (problem.design == -bottom[None, :])
    # Any n columns span the constant by accident, so of a wide design only dummies are asked.
    dummies = usable & jnp.all(extreme | ~rows, axis=0)
    dummies &= jnp.cumsum(dummies) <= rows.sum() // 2
    usable = jnp.where(usable.sum() < rows.sum(), usable, dummies)
    if problem.p > problem.n:
        columns = first_marked(usable, problem.n)
        problem = problem.take(columns)
    standard = jnp.where(usable[columns], means[columns] / problem.column_scale, 0)
    gram = problem.full_gram()
    among = usable[columns]
    null = null_projector(lax.stop_gradient(gram), among)
    flat = null @ standard
    flat = jnp.where(jnp.abs(flat) > resolution(flat) * jnp.abs(flat).max(), flat, 0)
    # The combination turns as the columns change. Each Newton step gives one order of that.
    metric = lax.stop_gradient(jnp.where(jnp.outer(among, among), gram, jnp.diag(~among)) + null)
    for _ in range(2):
        flat -= jnp.linalg.solve(metric, jnp.where(among, zero_with_derivative(gram @ flat), 0))
    part = divide(flat, flat @ standard) / problem.column_scale
    spans = problem.row_weights @ (problem.design @ part) ** 2 < roundoff(flat)
    spans &= flat @ standard > eps(flat) * (standard @ standard)
    by_several = jnp.zeros_like(means).at[columns].set(jnp.where(spans, part, 0))
    return jnp.where(constant.any(), by_one, by_several)


def intercept_shift(direction: Array, location: Array, coef: Array, majorant: Majorant) -> Array:
    """The move along `direction` that adds `location` to the fit, or as much as bounds allow."""
    if majorant.box is not None:
        room = jnp.stack(majorant.box) - coef[None, :]
        along = direction[None, :]
        # An infinite bound would give the direction a derivative of NaN.
        along = jnp.where(jnp.isinf(room), lax.stop_gradient(along), along)
        ends = jnp.sort(divide(room, along), axis=0)
        low = ends[0].max(where=direction != 0, initial=-jnp.inf)
        high = ends[1].min(where=direction != 0, initial=jnp.inf)
        location = jnp.clip(location, low, high)
    return jnp.where(direction.any(), location, 0) * direction
