"""The simplex method for a rank loss and a weighted lasso, on blocks of tied residuals.

At a vertex the residuals fall into blocks, each tied at one level, and

    y = X[:, support] @ coef + level[block]

is n equations in n basic variables. While the blocks keep their order and the coefficients their
signs, the objective is linear in those variables. A coefficient costs `l1 * sign`. A block that
holds the ranks from `upper - mass` to `upper` costs the integral of the rank scores between them.
The duals are `costs @ inverse(basis)`, which is the objective's gradient in y.

A pivot frees a coefficient whose column has `abs(column @ duals) > l1`, or splits a block. It then
passes kinks while the objective falls (Barrodale and Roberts, 1973), and stops where a coefficient
is zero or two blocks merge. No pair is ever listed, so a block of any size is one variable.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, choose
from jaxrank._base.xla import one_kernel
from jaxrank._numerics.elementary import divide, irregular, roundoff, solve_error
from jaxrank._numerics.order import order, running_sum, take, unsort
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.projection import snap

SPLIT_MERIT = 0.3  # a split's merit is discounted so, which saves a quarter of the pivots
LEAST_GAIN = 2e-7  # of `score_scale`; `roundoff` in float32 would hide most splits of 250 rows

Integral = Callable[[Array], Array]  # of the rank scores, from zero to a share of the rows


class _Slots(NamedTuple):
    """The basic variables. A spare slot awaits the one that enters, and the last is always zero."""

    value: Array  # a block's level, or a standardised coefficient
    beyond: Array  # the slot that it would meet at its kink: the next block up, or the last
    sign: Array  # of its value less that slot's, kept apart from those to settle ties
    mass: Array  # of a block's rows
    upper: Array  # the mass of this block and of all below it
    column: Array  # of a coefficient, or else -1
    l1: Array

    def scatter(self, values: Array | bool, into: Array) -> Array:
        """Write the values of the slots that hold coefficients at their columns."""
        return into.at[self.column].set(values, mode="drop", wrap_negative_indices=False)


class _Basis(NamedTuple):
    slots: _Slots
    inverse: Array  # from the response to the slots' values
    block: Array  # each row's slot
    outside: Array  # the coefficients that are not basic: zero, once at a vertex
    spare: Array


class _Recovery(NamedTuple):
    basis: _Basis
    pending: Array  # the start's non-zero coefficients that have not been tried


class _Pivoting(NamedTuple):
    basis: _Basis
    pivots: Array
    moved: Array


class _Split(NamedTuple):
    rows: Array  # those that rise out of their block
    gain: Array  # the rate at which the objective then falls
    merit: Array  # that gain for a move of unit length


class _Passing(NamedTuple):
    slots: _Slots  # in their order after the kinks that were passed
    gain: Array  # that is left
    stop: Array  # the slot whose kink was met last
    length: Array  # of the step to it


def descend(
    problem: Problem, majorant: Majorant, point: Point, max_pivots: Scalar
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

    def recover_tie(state: _Recovery) -> _Recovery:
        """Make a coefficient basic, in exchange for a tie that the start already has."""
        basis, pending = state
        column = jnp.argmax(pending).astype(jnp.int32)
        no_rows = jnp.zeros_like(has_weight)
        entered, rates = enter(basis, column, 1, no_rows)
        gaps, closing = _kinks(entered.slots, rates)
        merits = jnp.where((jnp.abs(gaps) <= tie) & (entered.slots.mass > 0), jnp.abs(closing), 0)
        leaving = jnp.where(merits.any(), jnp.argmax(merits).astype(jnp.int32), basis.spare)
        basis = _exchange(entered, rates, leaving, 0, jnp.where(merits.any(), column, -1))
        return _Recovery(basis, pending.at[column].set(False))

    def pivot(state: _Pivoting) -> _Pivoting:
        basis = state.basis
        duals = costs(basis.slots) @ basis.inverse
        fixed = basis.slots.scatter(True, majorant.excluded)
        pull = Majorant(l1, fixed).kkt_residual(basis.outside, duals @ design)
        gains = jnp.abs(pull) - rounding
        column = jnp.argmax(gains).astype(jnp.int32)
        rows, gain, merit = _best_split(problem, basis, duals, integral, rounding)
        splits = SPLIT_MERIT * merit > take(gains, column)
        way = jnp.copysign(1, take(pull, column))
        gain = jnp.where(splits, gain, take(gains, column))
        column = jnp.where(splits, -1, column)
        way = jnp.where(splits, 1, way)

        entered, rates = enter(basis, column, way, rows & splits)
        passed, _, stop, length = _long_step(entered.slots, rates, gain, integral)
        # With no gain, or no kink ahead, what has entered leaves again.
        moves = (gain > 0) & (length < jnp.inf)
        back = jnp.where(splits, take(basis.block, jnp.argmax(rows)), basis.spare)
        entered = entered._replace(slots=choose(moves, passed, entered.slots))
        leaving = jnp.where(moves, stop, back)
        length = jnp.where(moves, length, 0)
        basis = _exchange(entered, rates, leaving, length, jnp.where(moves, column, -1))
        return _Pivoting(basis, state.pivots + moves, moves)

    apart = _Recovery(_apart(response - design @ start, weights, start), start != 0)
    basis = lax.while_loop(lambda state: state.pending.any(), recover_tie, apart).basis
    first = _Pivoting(_perturbed(basis, problem.residual_scale), jnp.int32(0), jnp.array(True))
    end = lax.while_loop(lambda state: state.moved & (state.pivots < max_pivots), pivot, first)
    slots, inverse, block, outside, _ = end.basis

    # The costs again, as sums of rank scores: differences of the integral lose the last digits.
    places = take(slots.upper, block)
    scores = problem.loss._value_and_score(places, problem.weights)[1]
    wanted = (slots.l1 * slots.sign).at[block].add(weights * scores)

    def refine(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Iterative refinement, which removes the perturbation and the pivots' rounding."""
        values, duals = state
        misfit = response - design @ slots.scatter(values, outside) - take(values, block)
        met = jnp.where(slots.column < 0, 0, (duals @ design)[slots.column]).at[block].add(duals)
        return values + inverse @ misfit, duals + (wanted - met) @ inverse

    values, duals = lax.fori_loop(0, 3, refine, (slots.value, jnp.zeros(n, l1.dtype)))
    coef = snap(problem, majorant, slots.scatter(values, outside) / scale, tie / 64)
    # The prox projects the duals on the subdifferential, in case the pivots ran out. It also gives
    # an untied row its exact rank score, whose error an outlying response would magnify.
    step = 1 / problem.score_scale
    score = problem.loss.prox_score(places + step * divide(duals, weights), step, problem.weights)
    return Candidate.kinked(coef, score, point.multiplier, point.curvature), end.pivots


def _apart(residuals: Array, weights: Array, coef: Array) -> _Basis:
    """The basis with each row as a block of its own. A row of no weight never meets another."""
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
    """Move each slot a little away from its kink, or the pivots would cycle on a tied response."""
    slots = basis.slots
    shares = 0.5 + 0.4 * irregular(len(slots.mass), scale)
    away = slots.upper - shares * slots.mass + shares * slots.sign * (slots.l1 > 0)
    value = slots.value + solve_error(scale) * scale * away
    return basis._replace(slots=slots._replace(value=value))


def _best_split(
    problem: Problem, basis: _Basis, duals: Array, integral: Integral, rounding: Array
) -> _Split:
    """The best set of rows to raise out of their block.

    Raising a set gains the sum of its duals, and costs the rank scores of the block's top ranks.
    For a given mass the best set has the largest duals, so only cuts in their order are tried. As
    each block's duals sum to its cost, a cut gains the integral of the rank scores below it less
    the duals below it. Its merit divides that by the length of the move, centred in the block.
    """
    block = basis.block
    weights = problem.row_weights
    scores = divide(duals, weights)
    mass = take(basis.slots.mass, block)
    upper = take(basis.slots.upper, block)
    # Each key lies within its block's ranks, so one sort orders the blocks and the rows of each.
    index = order(upper + mass * (0.4 * scores / (jnp.abs(scores) + problem.score_scale) - 0.5))
    block, mass, upper = (take(part, index) for part in (block, mass, upper))
    below = running_sum(take(weights, index))
    gains = integral(below) - running_sum(take(duals, index)) - rounding
    rising = upper - below
    merits = divide(gains, jnp.sqrt(jnp.abs(divide(rising * (mass - rising), mass))))
    merits = jnp.where((jnp.diff(block, append=-1) == 0) & (gains > 0), merits, -jnp.inf)
    cut = jnp.argmax(merits)
    rows = (block == take(block, cut)) & (jnp.arange(len(block)) > cut)
    return _Split(unsort(rows, index), take(gains, cut), take(merits, cut))


def _enter(
    design: Array, weights: Array, l1: Array, basis: _Basis, column: Array, way: Scalar, rows: Array
) -> tuple[_Basis, Array]:
    """Give the spare slot to a column or, if that is -1, to these rows.

    Also returns the rate at which each slot must move, for the equations to hold as it enters.
    """
    slots, inverse, block, outside, spare = basis
    places = jnp.arange(len(inverse), dtype=jnp.int32)
    splits = column < 0
    source = jnp.where(splits, take(block, jnp.argmax(rows)), places[-1])
    rates = -inverse @ jnp.where(splits, rows, way * design[:, column])
    old = _Slots(*(take(part, source) for part in slots))
    mass = weights @ rows.astype(l1.dtype)
    value = jnp.where(splits, old.value, outside[column])
    sign = jnp.where(value == 0, way, jnp.sign(value))
    sign = jnp.where(splits, -1, sign)
    new = _Slots(value, old.beyond, sign, mass, old.upper, column, l1[column] * ~splits)
    left = old._replace(beyond=spare, mass=old.mass - mass, upper=old.upper - mass)
    slots = choose((places == source) & splits, left, slots)
    slots = choose(places == spare, new, slots)
    inverse = inverse.at[spare].set(take(inverse, source))
    rates = jnp.where(places == spare, take(rates, source) + way, rates)
    return _Basis(slots, inverse, jnp.where(rows, spare, block), outside, spare), rates


def _kinks(slots: _Slots, rates: Array) -> tuple[Array, Array]:
    """How far each slot is from its kink, and how fast it closes on that: zero if it has none."""
    gaps = slots.sign * (slots.value - take(slots.value, slots.beyond))
    opening = slots.sign * (rates - take(rates, slots.beyond))
    real = jnp.abs(opening) > solve_error(rates) * jnp.abs(rates).max()
    return gaps, jnp.where(real & ((slots.beyond < len(rates) - 1) | (slots.l1 > 0)), -opening, 0)


def _long_step(slots: _Slots, rates: Array, gain: Array, integral: Integral) -> _Passing:
    """Pass kinks while the objective falls.

    A block that passes the one above takes higher ranks, and a coefficient that passes zero costs
    `2 * l1` more. The gain falls by that rise in cost times the speed at which the kink closed.
    """
    places = jnp.arange(len(rates), dtype=jnp.int32)

    def pass_one(state: _Passing) -> _Passing:
        slots, gain, _, _ = state
        gaps, closing = _kinks(slots, rates)
        distances = jnp.where(closing > 0, jnp.maximum(gaps / closing, 0), jnp.inf)
        low = jnp.argmin(distances).astype(jnp.int32)
        high = take(slots.beyond, low)
        mass = take(slots.mass, low)
        tops = jnp.stack([take(slots.upper, low), take(slots.upper, high)])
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
        return _Passing(slots, gain, low, take(distances, low))

    run = partial(lax.while_loop, lambda state: state.gain > 0, pass_one)
    return one_kernel(run, otherwise=run)(_Passing(slots, gain, jnp.int32(0), gain))


def _exchange(basis: _Basis, rates: Array, leaving: Array, length: Scalar, column: Array) -> _Basis:
    """Move by `length`, and merge the `leaving` slot into the one beyond it.

    `column` is basic from now on. The inverse gets the simplex method's rank-one update.
    """
    slots, inverse, block, outside, _ = basis
    places = jnp.arange(len(rates), dtype=jnp.int32)
    joined = take(slots.beyond, leaving)
    row = take(inverse, leaving) - take(inverse, joined)
    rate = take(rates, leaving) - take(rates, joined)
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
