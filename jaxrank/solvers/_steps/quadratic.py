"""The minimum of a quadratic plus the majorant, which is a proximal Newton step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics.elementary import eps, roundoff
from jaxrank._numerics.linalg import add_ridge, cholesky_solve
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.model import Summands, minimise_model
from jaxrank.solvers._steps.reflection import Reflection


class _ActiveSet(NamedTuple):
    swaps: Array
    coef: Array
    net: Array  # the model's negative gradient
    signs: Array
    changed: Array


class Goal(NamedTuple):
    coef: Array
    multiplier: Array  # on the operators


def minimise_quadratic(
    problem: Problem, majorant: Majorant, hessian: Array, coef: Array, neg_gradient: Array
) -> Goal:
    """Minimise `d @ hessian @ d / 2 - neg_gradient @ move + majorant(coef + move)`.

    Here d is the move of the standardised coefficients.
    """
    scale = problem.column_scale
    # A little damping keeps dependent columns solvable, and vanishes with the step.
    hessian = add_ridge(hessian, roundoff(hessian) * hessian.max())
    if majorant.box is not None or majorant.linear is not None:
        # With `hessian = R.T @ R`, the quadratic is a sum of squares of the rows of R.
        rows = lax.linalg.cholesky(hessian / hessian.max(), symmetrize_input=False).T
        squares = Summands(rows * scale[None, :], curvature=hessian.max())
        found = minimise_model(
            problem, majorant, coef, neg_gradient, squares, -neg_gradient, curved=True
        )
        return Goal(found.coef, found.multiplier)
    reflect = Reflection.of(majorant, coef, neg_gradient)
    if reflect.matrix is not None:
        turn = reflect.matrix * jnp.outer(scale, 1 / scale)
        hessian = turn.T @ hessian @ turn
    end = _by_active_set(problem, reflect.majorant, hessian, reflect(coef), reflect(neg_gradient))
    return Goal(reflect.restore(end), coef[:0])


def _by_active_set(
    problem: Problem, majorant: Majorant, hessian: Array, start: Array, pull: Array
) -> Array:
    """An active-set method (Osborne, Presnell and Turlach, 2000), which is quicker than pivots.

    With the signs fixed, an elastic net is a quadratic on its support. Each swap moves towards that
    quadratic's minimum and, if it gets there, admits the coefficients that violate optimality.
    """
    column_scale = problem.column_scale
    identity = jnp.eye(problem.p, dtype=hessian.dtype)
    hessian += identity * (majorant.ridge / column_scale**2)[None, :]
    origin = start * column_scale
    l1 = majorant.l1 / column_scale
    neg_gradient = (pull - majorant.ridge * start) / column_scale

    def admit(coef: Array, net: Array) -> Array:
        """The signs of the coefficients, with those at zero whose gradient beats the penalty."""
        entering = jnp.where(jnp.abs(net) > l1 * (1 + 64 * eps(l1)), jnp.sign(net), 0)
        signs = jnp.where(l1 == 0, 1, jnp.where(coef == 0, entering, jnp.sign(coef)))
        return jnp.where(majorant.excluded, 0, signs)

    def swap(state: _ActiveSet) -> _ActiveSet:
        coef = state.coef
        signs = state.signs
        free = signs != 0
        system = jnp.where(free[:, None] & free[None, :], hessian, identity)
        move = cholesky_solve(system, jnp.where(free, state.net - l1 * signs, 0))
        # The move stops at the first coefficient that would change sign, which then leaves.
        room = jnp.where((l1 > 0) & (move * signs < 0), -coef / move, jnp.inf)
        length = jnp.minimum(room.min(), 1)
        leaving = room <= length
        coef = jnp.where(leaving, 0, coef + length * move)
        net = neg_gradient - hessian @ (coef - origin)
        next_signs = jnp.where(length < 1, jnp.where(leaving, 0, signs), admit(coef, net))
        return _ActiveSet(state.swaps + 1, coef, net, next_signs, jnp.any(next_signs != signs))

    signs = admit(origin, neg_gradient)
    limit = 2 * problem.p + 8
    first = _ActiveSet(jnp.int32(0), origin, neg_gradient, signs, jnp.array(True))
    end = lax.while_loop(lambda state: state.changed & (state.swaps < limit), swap, first)
    return end.coef / column_scale
