"""The simplex method for a rank loss and a weighted lasso, on blocks of tied residuals.

At a vertex `y = X[:, in use] @ coef + level[block]`: n equations in n basic variables. A pivot
frees a coefficient or splits a block, and slides past kinks until a coefficient is zero or two
blocks merge. No pair is ever listed, so a block of any size is one variable.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, choose
from jaxrank._base.xla import one_kernel
from jaxrank._numerics.elementary import divide, irregular, roundoff, solve_error
from jaxrank._numerics.order import order, running_sum, take, unsort
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, snap
from jaxrank.solvers._frame.problem import Problem

SPLIT_MERIT = 0.3  # beside a coefficient's; that takes a quarter fewer pivots than equal merits
LEAST_GAIN = 2e-7  # of the score; `roundoff` in float32 would hide most splits of 250 rows
COLUMNS_ONLY: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}


class _Slots(NamedTuple):
    """The basic variables. One slot is spare, and the last is always zero."""

    value: Array  # a block's level, or a standardised coefficient
    beyond: Array  # the slot that it would meet at its kink: the next block up, or the last
    sign: Array  # of its value less that slot's, kept apart from those to settle ties
    mass: Array  # of a block's rows
    upper: Array  # the mass of this block and of all below it
    column: Array  # of a coefficient, or else -1
    l1: Array


class _Basis(NamedTuple):
    slots: _Slots
    inverse: Array  # from the response to the slots' values
    block: Array  # each row's slot
    outside: Array  # the coefficients that are not basic: zero, once at a vertex
    spare: Array


def descend(
    problem: Problem, majorant: Majorant, point: Point, max_pivots: Numeric
) -> tuple[Candidate, Array]:
    """Pivot to the minimum, from any point. Also returns the number of pivots."""
    n = problem.n
    scale = problem.column_scale
    weights = problem.row_weights
    integral = problem.loss._score_integral()
    has_weight = weights > 0
    design = jnp.where(has_weight[:, None], problem.design / scale[None, :], 0)
    response = jnp.where(has_weight, problem.response, 0)
    l1 = majorant.l1 / scale
    rounding = min(roundoff(l1), LEAST_GAIN) * problem.score_scale
    start = point.coef * scale
    tie = roundoff(l1) * (problem.residual_scale + jnp.abs(start).sum())
    enter = partial(_enter, design, weights, l1)

    def costs(slots: _Slots) -> Array:
        return integral(slots.upper) - integral(slots.upper - slots.mass) + slots.l1 * slots.sign

    def recover_tie(state: tuple[_Basis, Array]) -> tuple[_Basis, Array]:
        """Make a coefficient basic, in exchange for a tie that the start already has."""
        basis, pending = state
        column = jnp.argmax(pending).astype(jnp.int32)
        no_rows = jnp.zeros_like(has_weight)
        entered, rates = enter(basis, column, 1, no_rows)
        gaps, closing = _kinks(entered.slots, rates)
        merits = jnp.where((jnp.abs(gaps) <= tie) & (entered.slots.mass > 0), jnp.abs(closing), 0)
        leaving = jnp.where(merits.any(), jnp.argmax(merits).astype(jnp.int32), basis.spare)
        basis = _exchange(entered, rates, leaving, 0, jnp.where(merits.any(), column, -1))
        return basis, pending.at[column].set(False)

    def pivot(state: tuple[_Basis, Array, Array]) -> tuple[_Basis, Array, Array]:
        basis, pivots, _ = state
        slots = basis.slots
        block = basis.block
        outside = basis.outside
        duals = costs(slots) @ basis.inverse
        fixed = majorant.excluded.at[slots.column].set(True, **COLUMNS_ONLY)
        pull = Majorant(l1, fixed).kkt_residual(outside, duals @ design)
        gains = jnp.abs(pull) - rounding
        column = jnp.argmax(gains).astype(jnp.int32)
        rows, gain, merit = _best_split(problem, basis, duals, integral, rounding)
        splits = SPLIT_MERIT * merit > take(gains, column)
        way = jnp.copysign(1, take(pull, column))
        gain = jnp.where(splits, gain, take(gains, column))
        column = jnp.where(splits, -1, column)
        way = jnp.where(splits, 1, way)

        entered, rates = enter(basis, column, way, rows & splits)
        passed, stop, length = _long_step(entered.slots, rates, gain, integral)
        # With no gain, or no kink ahead, what has entered leaves again.
        moves = (gain > 0) & (length < jnp.inf)
        back = jnp.where(splits, take(block, jnp.argmax(rows)), basis.spare)
        entered = entered._replace(slots=choose(moves, passed, entered.slots))
        step = jnp.where(moves, stop, back), jnp.where(moves, length, 0)
        return _exchange(entered, rates, *step, jnp.where(moves, column, -1)), pivots + moves, moves

    basis = _apart(response - design @ start, weights, start)
    basis = lax.while_loop(lambda at: at[1].any(), recover_tie, (basis, start != 0))[0]
    state = _perturbed(basis, problem.residual_scale), jnp.int32(0), jnp.array(True)
    basis, pivots, _ = lax.while_loop(lambda at: at[2] & (at[1] < max_pivots), pivot, state)
    slots, inverse, block, outside, _ = basis

    def coefficients(values: Array) -> Array:
        return outside.at[slots.column].set(values, **COLUMNS_ONLY)

    # These are the costs again, to the last digit, as differences of the integral are not.
    places = take(slots.upper, block)
    scores = problem.loss._value_and_score(places, problem.weights)[1]
    wanted = (slots.l1 * slots.sign).at[block].add(weights * scores)

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """This takes out the perturbation, and the rounding of every pivot."""
        values, duals = state
        misfit = response - design @ coefficients(values) - take(values, block)
        met = jnp.where(slots.column < 0, 0, (duals @ design)[slots.column]).at[block].add(duals)
        return values + inverse @ misfit, duals + (wanted - met) @ inverse

    values, duals = lax.fori_loop(0, 3, refine, (slots.value, jnp.zeros(n, l1.dtype)))
    coef = snap(problem, majorant, coefficients(values) / scale, tie / 64)
    # This projects the duals on each block's scores, in case the pivots ran out. A lone row then
    # has its own to the last digit, which a wild response would magnify.
    step = 1 / problem.score_scale
    score = problem.loss.prox_score(places + step * divide(duals, weights), step, problem.weights)
    return Candidate(coef, score, 0 * score, point.multiplier, point.curvature), pivots


def _apart(residuals: Array, weights: Array, coef: Array) -> _Basis:
    """Each row as a block of its own. One of no weight meets no other."""
    n = len(residuals)
    index = order(jnp.where(weights > 0, residuals, jnp.inf)).astype(jnp.int32)
    following = jnp.append(index[1:], n + 1).astype(jnp.int32)
    following = jnp.where(jnp.pad(take(weights, index)[1:] > 0, (0, 1)), following, n + 1)
    beyond = unsort(following, index)
    upper = unsort(running_sum(take(weights, index)), index)
    value, mass, upper = (jnp.pad(part, (0, 2)) for part in (residuals, weights, upper))
    beyond = jnp.pad(beyond, (0, 2), constant_values=n + 1)
    none = jnp.full(n + 2, -1, jnp.int32)
    slots = _Slots(value, beyond, none.astype(mass.dtype), mass, upper, none, 0 * mass)
    inverse = jnp.eye(n + 2, n, dtype=mass.dtype)
    return _Basis(slots, inverse, jnp.arange(n, dtype=jnp.int32), coef, jnp.int32(n))


def _perturbed(basis: _Basis, scale: Array) -> _Basis:
    """Each slot a little further from its kink, or the pivots would cycle on a tied response."""
    slots = basis.slots
    shares = 0.5 + 0.4 * irregular(len(slots.mass), scale)
    away = slots.upper - shares * slots.mass + shares * slots.sign * (slots.l1 > 0)
    value = slots.value + solve_error(scale) * scale * away
    return basis._replace(slots=slots._replace(value=value))


def _best_split(
    problem: Problem, basis: _Basis, duals: Array, integral: Callable, rounding: Array
) -> tuple[Array, Array, Array]:
    """The rows that gain most by rising out of their block; the gain; and that for each unit moved.

    A block holds for as long as no set of its rows has larger duals than its top ranks could give.
    """
    block = basis.block
    weights = problem.row_weights
    scores = divide(duals, problem.row_weights)
    mass = take(basis.slots.mass, block)
    upper = take(basis.slots.upper, block)
    # One sort puts the blocks in order, and the rows of each by their scores.
    index = order(upper + mass * (0.4 * scores / (jnp.abs(scores) + problem.score_scale) - 0.5))
    block, mass, upper = (take(part, index) for part in (block, mass, upper))
    below, held = (running_sum(take(part, index)) for part in (weights, duals))
    gains = integral(below) - held - rounding
    rising = upper - below
    merits = divide(gains, jnp.sqrt(jnp.abs(divide(rising * (mass - rising), mass))))
    merits = jnp.where((jnp.diff(block, append=-1) == 0) & (gains > 0), merits, -jnp.inf)
    cut = jnp.argmax(merits)
    rows = (block == take(block, cut)) & (jnp.arange(len(block)) > cut)
    return unsort(rows, index), take(gains, cut), take(merits, cut)


def _enter(
    design: Array, weights: Array, l1: Array, basis: _Basis, column: Array, way: Any, rows: Array
) -> tuple[_Basis, Array]:
    """Give the spare slot to a column or else to these rows. Also how fast each slot then moves."""
    slots, inverse, block, outside, spare = basis
    places = jnp.arange(len(inverse), dtype=jnp.int32)
    splits = column < 0
    source = jnp.where(splits, take(block, jnp.argmax(rows)), places[-1])
    rates = -inverse @ jnp.where(splits, rows, way * design[:, column])
    old = _Slots(*(take(part, source) for part in slots))
    mass = weights @ rows.astype(l1.dtype)
    value = jnp.where(splits, old.value, outside[column])
    sign = jnp.where(splits, -1, jnp.where(value == 0, way, jnp.sign(value)))
    new = _Slots(value, old.beyond, sign, mass, old.upper, column, l1[column] * ~splits)
    left = old._replace(beyond=spare, mass=old.mass - mass, upper=old.upper - mass)
    slots = choose(places == spare, new, choose((places == source) & splits, left, slots))
    inverse = inverse.at[spare].set(take(inverse, source))
    rates = jnp.where(places == spare, take(rates, source) + way, rates)
    return _Basis(slots, inverse, jnp.where(rows, spare, block), outside, spare), rates


def _kinks(slots: _Slots, rates: Array) -> tuple[Array, Array]:
    """How far each slot is from its kink, and how fast it closes on that: zero if it has none."""
    gaps, opening = (slots.sign * (at - take(at, slots.beyond)) for at in (slots.value, rates))
    real = jnp.abs(opening) > solve_error(rates) * jnp.abs(rates).max()
    return gaps, jnp.where(real & ((slots.beyond < len(rates) - 1) | (slots.l1 > 0)), -opening, 0)


def _long_step(
    slots: _Slots, rates: Array, gain: Array, integral: Callable
) -> tuple[_Slots, Array, Array]:
    """Pass kinks while the objective falls. Returns the slots, the one that stops it, and where."""
    places = jnp.arange(len(rates), dtype=jnp.int32)

    def pass_one(state: tuple[_Slots, Array, Array, Array]) -> tuple[_Slots, Array, Array, Array]:
        slots, gain, _, _ = state
        gaps, closing = _kinks(slots, rates)
        distances = jnp.where(closing > 0, jnp.maximum(gaps / closing, 0), jnp.inf)
        low = jnp.argmin(distances).astype(jnp.int32)
        high = take(slots.beyond, low)
        mass = take(slots.mass, low)
        tops = jnp.stack([take(slots.upper, at) for at in (low, high)])
        before, after = integral(tops) - integral(tops - mass)
        gain -= (after - before + 2 * take(slots.l1, low)) * take(closing, low)
        gain = jnp.where(take(distances, low) < jnp.inf, gain, 0)
        is_low = places == low
        is_high = places == high
        relinked = jnp.where(slots.beyond == low, high, slots.beyond)
        swapped = slots._replace(
            beyond=jnp.where(is_low, take(slots.beyond, high), jnp.where(is_high, low, relinked)),
            upper=jnp.where(is_low, tops[1], jnp.where(is_high, tops[1] - mass, slots.upper)),
        )
        turned = slots._replace(sign=jnp.where(is_low, -slots.sign, slots.sign))
        slots = choose(gain > 0, choose(high < places[-1], swapped, turned), slots)
        return slots, gain, low, take(distances, low)

    run = partial(lax.while_loop, lambda state: state[1] > 0, pass_one)
    slots, _, stop, length = one_kernel(run, otherwise=run)((slots, gain, jnp.int32(0), gain))
    return slots, stop, length


def _exchange(
    basis: _Basis, rates: Array, leaving: Array, length: Numeric, column: Array
) -> _Basis:
    """Move so far, and let this slot join the one beyond it. `column` is basic from now on."""
    slots, inverse, block, outside, _ = basis
    places = jnp.arange(len(rates), dtype=jnp.int32)
    joined = take(slots.beyond, leaving)
    row, rate = (take(part, leaving) - take(part, joined) for part in (inverse, rates))
    merges = joined < places[-1]
    slots = slots._replace(
        value=slots.value + length * rates,
        beyond=jnp.where(slots.beyond == leaving, joined, slots.beyond),
        mass=slots.mass + ((places == joined) & merges) * take(slots.mass, leaving),
    )
    slots = choose(places == leaving, _Slots(*(part[-1] for part in slots)), slots)
    outside = jnp.where(jnp.arange(len(outside)) == column, 0, outside)
    inverse -= jnp.outer(rates, row / rate)
    return _Basis(slots, inverse, jnp.where(block == leaving, joined, block), outside, leaving)
