"""A simplex method for a small sum of absolute values, squares and linear terms.

It minimises `sum(weight * abs(r) + curvature * r**2 / 2)` plus a linear term, over residuals `r`
that are affine in p unknowns. The tableau has p directions in which to move. A direction is free,
or it holds one term: that term's residual is zero, and no other direction moves it.

Along a direction the objective falls at the rate `gain`, which is the size of the other terms'
slope less the held term's weight. Each kink that is passed lowers the gain by
`2 * weight * abs(rate)`. A pivot passes kinks until the gain is spent, which is the long step of
Barrodale and Roberts (1973). If it stops at a kink, the direction holds that term from then on. If
the squares stop it between two, the other directions are made conjugate to it (Beale, 1959).
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose
from jaxrank._base.xla import one_kernel
from jaxrank._numerics.elementary import eps, roundoff, x64_enabled
from jaxrank._numerics.order import index_mask, pack, smallest, take

LOOKAHEAD = 24  # the most kinks that one pivot may pass
ROW = 32  # XLA takes the minimum of a table with sides up to this in one vectorised pass
NO_TERM = -1


class Tableau(NamedTuple):
    """The last term has no kink, and is purely linear."""

    rates: Array  # (directions, terms): how fast each residual moves in each direction
    residual: Array
    sign: Array  # of each residual, kept apart from it to settle ties; zero while it is held
    slope: Array  # of each term's linear and quadratic parts
    held: Array  # the term that each direction holds, or NO_TERM


class _Choice(NamedTuple):
    direction: Array
    slope: Array  # of all terms that are not held
    gain: Array  # by how much that outweighs the held term; positive if a pivot pays


class _Stop(NamedTuple):
    """The first kink that a long step does not pass."""

    term: Array
    climbed: Array  # how much those before it added to the slope
    sign: Array  # of each residual, turned for the kinks that were passed


class _State(NamedTuple):
    pivots: Array
    tableau: Tableau
    choice: _Choice
    fall: Array


class _Passing(NamedTuple):
    key: Array  # the next kink's distance and index, packed into one integer
    passed: Array
    climbed: Array


class Vertex(NamedTuple):
    tableau: Tableau
    duals: Array  # each term's slope, which for a held term balances its direction
    fall: Array  # about how much the objective fell
    pivots: Array


def minimise(
    tableau: Tableau, weight: Array, curvature: Array | None, max_pivots: Scalar
) -> Vertex:
    """Pivot to the minimum. A term of infinite weight is held at zero for good."""
    run: Callable[..., _State] = partial(_pivots, _pass_at_once)
    if x64_enabled() and len(weight) <= ROW**2:
        run = one_kernel(partial(_pivots, _pass_in_turn), otherwise=run)
    pivots, tableau, _, fall = run(tableau, weight, curvature, max_pivots)
    duals = jnp.where(jnp.isinf(weight), 0, weight) * tableau.sign
    balance = -tableau.rates @ (duals + tableau.slope)
    duals = duals.at[tableau.held].set(balance, mode="drop", wrap_negative_indices=False)
    return Vertex(tableau, jnp.clip(duals, -weight, weight) + tableau.slope, fall, pivots)


def _pivots(
    long_step: Callable[..., _Stop],
    tableau: Tableau,
    weight: Array,
    curvature: Array | None,
    limit: Scalar,
) -> _State:
    terms = jnp.arange(len(weight), dtype=jnp.int32)
    directions = jnp.arange(len(tableau.held), dtype=jnp.int32)
    finite = jnp.where(jnp.isinf(weight), 0, weight)

    # A direction along dependent columns ends with rates that are only rounding, of this size.
    noise = roundoff(weight) * (jnp.abs(tableau.rates) @ (finite + jnp.abs(tableau.slope)))

    def price(tableau: Tableau) -> _Choice:
        """Choose the direction whose gain is largest for the size of its terms."""
        duals = finite * tableau.sign + tableau.slope
        free = tableau.held == NO_TERM
        slopes = tableau.rates @ duals
        norms = jnp.abs(tableau.rates) @ jnp.where(tableau.sign == 0, finite, jnp.abs(duals))
        resistance = jnp.where(free, 0, take(weight, tableau.held))
        rounding = 8 * eps(weight) * norms
        gains = jnp.abs(slopes) - resistance - rounding
        gains = jnp.where(free & (norms < noise), 0, gains)
        # With squares, the method is finite only if the free directions come first.
        merits = gains / norms if curvature is None else gains / norms + free
        best = jnp.argmax(jnp.where(gains > 0, merits, -1))
        if curvature is not None:
            # A step sized by the reduced gain would stop just short, and be chosen again.
            gains += jnp.where(gains > 0, rounding, 0)
        return _Choice(best, take(slopes, best), take(gains, best))

    def pivot(state: _State) -> _State:
        pivots, (rates, residual, sign, slope, held), choice, fall = state
        way = -jnp.sign(choice.slope)
        row = lax.dynamic_index_in_dim(rates, choice.direction, keepdims=False)
        rate = way * row
        gain = choice.gain
        closing = (sign * rate < -roundoff(rate)) & (finite > 0)
        distance = jnp.where(closing, jnp.maximum(-residual / rate, 0), jnp.inf)
        climb = 2 * finite * jnp.abs(rate)
        if curvature is None:
            stop, climbed, sign = long_step(distance, climb, gain + 0 * climb, sign)
            length = take(distance, stop)
        else:
            # A bend that is only rounding would end the step, but absurdly far away.
            coupling = rates @ jnp.where(jnp.abs(row) > roundoff(row), curvature * row, 0)
            bend = take(coupling, choice.direction)
            # The last term stands for the place at which the squares alone end the step.
            distance = jnp.where(terms == terms[-1], gain / bend, distance)
            left = jnp.where(terms == terms[-1], 0, gain - bend * distance)
            stop, climbed, sign = long_step(distance, climb, left, sign)
            between = climbed >= take(left, stop)
            length = jnp.where(between, (gain - climbed) / bend, take(distance, stop))
            slope += curvature * length * rate

        # Gauss-Jordan elimination, so that no other direction moves the term that stopped the step.
        column = lax.dynamic_index_in_dim(rates, stop, axis=1, keepdims=False)
        if curvature is not None:
            column = jnp.where(between, coupling / bend, column)
            stop = jnp.where(between, NO_TERM, stop)
        row /= take(column, choice.direction)
        sign = jnp.where(terms == take(held, choice.direction), way, sign)
        turned = directions == choice.direction
        bounded = length < jnp.inf
        tableau = Tableau(
            jnp.where(turned[:, None], row[None, :], rates - column[:, None] * row[None, :]),
            jnp.where(terms == stop, 0, residual + length * rate),
            jnp.where(terms == stop, 0, sign),
            slope,
            jnp.where(turned, stop, held),
        )
        # With no kink ahead the model is unbounded, and this is as far as it can be trusted.
        tableau = choose(bounded, tableau, state.tableau)
        # The slope runs from the gain to about nothing, so on average it is half the gain.
        fall += jnp.where(bounded, length * gain * jnp.where(climbed > 0, 0.5, 1), 0)
        choice = price(tableau)
        choice = choice._replace(gain=jnp.where(bounded, choice.gain, 0))
        return _State(pivots + 1, tableau, choice, fall)

    start = _State(jnp.int32(0), tableau, price(tableau), jnp.zeros((), weight.dtype))
    return lax.while_loop(
        lambda state: (state.choice.gain > 0) & (state.pivots < limit), pivot, start
    )


def _pass_at_once(distance: Array, climb: Array, gain: Array, sign: Array) -> _Stop:
    """Pass the nearest kinks, for as long as the sum of their `climb`s is less than their gain."""
    lookahead = min(LOOKAHEAD, len(distance))
    nearest = smallest(distance, lookahead)
    climbs = take(climb, nearest)
    climbed = np.tri(lookahead, dtype=climb.dtype) @ climbs
    passed = jnp.sum((climbed < take(gain, nearest))[:-1] & (take(distance, nearest) < jnp.inf)[1:])
    crossed = jnp.where(jnp.arange(lookahead) < passed, nearest, len(distance))
    sign = sign.at[crossed].multiply(-1, mode="drop")
    return _Stop(take(nearest, passed), take(climbed - climbs, passed), sign)


def _pass_in_turn(distance: Array, climb: Array, gain: Array, sign: Array) -> _Stop:
    """The same with no sort and no scatter, so that all the pivots can be one kernel."""
    keys = pack(distance)
    mask = index_mask(distance)
    never = jnp.iinfo(keys.dtype).max
    reachable = jnp.where(distance < jnp.inf, keys, never)
    table = jnp.pad(reachable, (0, -len(keys) % ROW), constant_values=never).reshape(-1, ROW)

    def pays(state: _Passing) -> Array:
        key, passed, climbed = state
        return (climbed + take(climb, key & mask) < take(gain, key & mask)) & (passed < LOOKAHEAD)

    def pass_one(state: _Passing) -> _Passing:
        key, passed, climbed = state
        following = jnp.where(table > key, table, never).min()
        ahead = _Passing(following, passed + 1, climbed + take(climb, key & mask))
        return choose(following < never, ahead, state._replace(passed=jnp.int32(LOOKAHEAD)))

    first = _Passing(jnp.minimum(table.min(), keys[0]), jnp.int32(1), jnp.zeros_like(gain[0]))
    key, _, climbed = lax.while_loop(pays, pass_one, first)
    return _Stop((key & mask).astype(jnp.int32), climbed, jnp.where(keys < key, -sign, sign))
