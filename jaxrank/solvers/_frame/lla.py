"""The local linear approximation (LLA; Zou and Li, 2008) of a concave penalty.

Each step minimises the loss plus the penalty's tangent at an anchor, and makes that minimum the
next anchor. The tangent lies above the penalty and touches it at the anchor, so no step raises the
objective. A point that is its own anchor is stationary.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import when
from jaxrank._numerics.elementary import divide, eps
from jaxrank.losses import Trait
from jaxrank.solvers._frame.certificate import extent
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.loop import Solution
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver

MAX_STEPS = 2000  # a smooth loss settles linearly, and slowly where the objective is nearly flat
NEARBY = 0.1  # the largest relative extrapolation; a longer one could reach another local minimum

Minimiser: TypeAlias = Callable[[Solver, Problem, Linearisation, Solution], Solution]


class _State(NamedTuple):
    steps: Array
    found: Solution  # the last minimum
    objective: Array  # there, under the penalty itself
    move: Array  # from its anchor to that minimum, in standardised coefficients
    anchor: Array  # for the next step
    moving: Array


def until_stationary(
    minimise: Minimiser,
    solver: Solver,
    problem: Problem,
    linearisation: Linearisation,
    start: Solution,
) -> Solution:
    """Minimise once or, if the linearisation iterates, until its tangent stays put."""
    if linearisation.penalty.convex:
        return minimise(solver, problem, linearisation, start)
    tol = solver._tolerance(start.gap)

    def step(last: _State) -> _State:
        anchor = last.anchor
        found = minimise(solver, problem, linearisation, last.found._replace(anchor=anchor))
        majorant = linearisation.majorant_at(anchor)
        coef = linearisation.without_intercept(found.point.coef)
        moving = linearisation.iterates & (found.gap <= tol) & jnp.any(coef != anchor)
        objective = found.point.value + linearisation.penalty.value(coef)
        move = (coef - anchor) * linearisation.without_intercept(problem.column_scale)
        now = _State(last.steps + 1, found, objective, move, coef, moving)
        if not problem.offers(Trait.GRADIENT):
            # Minima on kinks can jitter within the tolerance and never repeat. But a step that
            # gains nothing shows that its anchor was stationary, unless rounding hid the gain.
            size = extent(problem, majorant, found.point).size
            hidden = 4 * eps(size) * jnp.abs(objective) > tol * size
            return now._replace(moving=moving & ((objective < last.objective) | hidden))
        if majorant.operators:  # their minima are too inexact to extrapolate
            return now
        return now._replace(anchor=_extrapolate(problem, linearisation, last, now))

    unknown = jnp.full_like(tol, jnp.inf)
    first = _State(jnp.int32(0), start, unknown, 0 * start.anchor, start.anchor, jnp.array(True))
    end = lax.while_loop(lambda state: state.moving & (state.steps < MAX_STEPS), step, first)
    return end.found._replace(gap=jnp.where(end.moving, 1, end.found.gap))


def _extrapolate(
    problem: Problem, linearisation: Linearisation, last: _State, now: _State
) -> Array:
    """A better anchor, by Anderson's (1965) acceleration with a memory of one step.

    Under a smooth loss the moves shrink geometrically. The `share` that minimises the length of
    `(1 - share) * now.move + share * last.move` is applied to the two minima instead.
    """
    coef = now.found.point.coef
    change = now.move - last.move
    share = divide(now.move @ change, change @ change)
    ahead = coef + share * (last.found.point.coef - coef)
    aim = linearisation.without_intercept(ahead)
    # Extrapolation magnifies the error of each minimum, so the last steps are plain ones.
    converging = (now.move @ now.move < last.move @ last.move) & (now.steps < MAX_STEPS / 4)
    nearby = jnp.all(jnp.abs(aim - now.anchor) <= NEARBY * jnp.abs(now.anchor))

    def unless_uphill(anchor: Array) -> Array:
        here = now.objective + 16 * eps(aim) * jnp.abs(now.objective)
        there = problem.loss.value(problem.residuals(ahead), problem.weights)
        return jnp.where(there + linearisation.penalty.value(aim) <= here, aim, anchor)

    return when(now.moving & converging & nearby, unless_uphill, now.anchor)
