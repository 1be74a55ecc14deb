"""Proximal steps for any model."""

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrank._compiling.compiler import call
from jaxrank._fitting.entry import fit
from jaxrank._numerics.elementary import bisect, follow_root
from jaxrank.losses import LeastSquares
from jaxrank.penalties import Bounds, Penalty
from jaxrank.penalties._base import Term

BRACKETS = 8  # a concave penalty's prox has a few local minima, and each bracket finds one


def prox(penalty: Penalty, values: ArrayLike, step: ArrayLike) -> Array:
    """The minimiser over `b` of `step * penalty(b) + sum((b - values)**2) / 2`, for a vector.

    For a fused penalty, a concave one on groups, and others with no direct prox, this runs a fit
    with a p x p design. The result is NaN if that fit does not converge.
    """
    values = jnp.asarray(values)
    values = values.astype(jnp.result_type(values, 1.0))
    penalty._require_ready()
    penalty = jax.tree.map(lambda leaf: jnp.asarray(leaf, values.dtype), penalty)
    return call(_prox, penalty, values, step)


def _prox(penalty: Penalty, values: Array, step: ArrayLike) -> Array:
    majorant = penalty.majorant(values)
    step = jnp.asarray(step, values.dtype)
    if penalty.convex and not majorant.operators:
        return majorant.shrink(values, step)
    if type(penalty).proximal is not Penalty.proximal:
        return penalty.proximal(values, step)
    if majorant.separable and all(isinstance(part, Term | Bounds) for part in penalty._acting):
        return majorant.clip(jnp.where(majorant.excluded, 0, _best_of_few(penalty, values, step)))
    # Over `step`, the objective is that of a penalised least-squares fit with the identity as X.
    identity = jnp.eye(len(values), dtype=values.dtype)
    loss = len(values) / jnp.where(step > 0, step, 1) * LeastSquares()
    nearest = fit(identity, values, loss, penalty, fit_intercept=False, warm_start=values)
    return jnp.where(step == 0, values, jnp.where(nearest.converged, nearest.coef, jnp.nan))


def _best_of_few(penalty: Penalty, values: Array, step: Array) -> Array:
    """The prox of a separable penalty that may be concave.

    Each entry has the sign of its value and is no larger, unless a bound forces it. So the interval
    up to that size is cut into brackets, bisection finds where the cost's derivative turns positive
    in each, and the cheapest of those points and zero wins.
    """
    sign = jnp.where(values < 0, -1, 1).astype(values.dtype)
    target = sign * values
    clip = penalty.majorant(values).clip

    @jax.vmap
    def slope(size: Array) -> Array:
        majorant = penalty.majorant(size)
        return size + step * (majorant.l1 + majorant.ridge * size) - target

    def cost(size: Array) -> Array:
        height = sum(term._elementwise(size) for term in penalty._terms)
        return step * height + (size - target) ** 2 / 2

    ends = jnp.outer(jnp.linspace(0, 1, BRACKETS + 1, dtype=target.dtype), target)
    halvings = jnp.finfo(target.dtype).nmant + 1
    low, high = bisect(lambda size: slope(size) < 0, ends[:-1], ends[1:], halvings)
    sizes = jnp.concatenate([ends[:1], jnp.where(low == 0, 0, high)])
    sizes = jnp.where((sizes > 0) | (slope(sizes) == 0), follow_root(slope, sizes), 0)
    # A size beyond the target can win only when it is clipped to a bound. It is listed early so
    # that it wins a tie there, which gives the result its derivative in the bound.
    sizes = jnp.insert(sizes, 1, 2 * target, axis=0)
    sizes = jax.vmap(lambda size: sign * clip(sign * size))(sizes)
    best = jax.vmap(cost)(sizes).argmin(axis=0)
    return sign * jnp.take_along_axis(sizes, best[None, :], axis=0)[0]


def proximal_step(
    penalty: Penalty, learning_rate: optax.ScalarOrSchedule
) -> optax.GradientTransformation:
    """Follow an optimiser's update with the penalty's prox, which makes exact zeros.

    `optax.chain(optax.sgd(rate), proximal_step(penalty, rate))` is proximal gradient descent.
    Each array of the parameters is penalised as one flat vector; use `optax.masked` to skip some.
    """
    penalty._require_ready()

    def init(params: optax.Params) -> optax.ScaleByScheduleState:
        return optax.ScaleByScheduleState(count=jnp.zeros((), jnp.int32))

    def update(
        updates: optax.Updates,
        state: optax.ScaleByScheduleState,
        params: optax.Params | None = None,
    ) -> tuple[optax.Updates, optax.ScaleByScheduleState]:
        if params is None:
            raise ValueError(
                "proximal_step needs the parameters: call update(grads, state, params)"
            )
        step = learning_rate(state.count) if callable(learning_rate) else learning_rate

        def land(value: Array, change: Array) -> Array:
            return prox(penalty, jnp.ravel(value + change), step).reshape(jnp.shape(value)) - value

        count = optax.safe_increment(state.count)
        return jax.tree.map(land, params, updates), optax.ScaleByScheduleState(count=count)

    return optax.GradientTransformation(init, update)
