"""The local linear approximation: minimise under the penalty's tangent, move that, and repeat."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Numeric, when
from jaxrank._numerics.elementary import divide, eps
from jaxrank.losses import Trait
from jaxrank.solvers._frame.certificate import size_and_radius
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.loop import Solution
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver

MAX_STEPS = 2000  # a smooth loss settles linearly, and slowly where the objective is nearly flat
NEARBY = 0.1  # no slope is extrapolated by more than this share, lest it leave LLA's basin

State = TypeVar("State")
Minimiser: TypeAlias = Callable[[Solver, Problem, Linearisation, Solution], Solution]


def iterate(
    step: Callable[[Array, State], tuple[Array, State, Array]],
    anchor: Array,
    state: State,
    max_steps: Numeric,
) -> tuple[State, Array]:
    """The loop of LLA, exact or not. Returns the last state, and whether it was still moving.

    `step(anchor, state)` minimises under the tangent there. It gives the next anchor and state, and
    whether the tangent has moved.
    """
    _, _, state, moving = lax.while_loop(
        lambda loop: loop[3] & (loop[0] < max_steps),
        lambda loop: (loop[0] + 1, *step(*loop[1:3])),
        (jnp.int32(0), anchor, state, jnp.array(True)),
    )
    return state, moving


class _History(NamedTuple):
    steps: Array
    objective: Array
    coef: Array  # the last minimum
    move: Array  # from its anchor, in standardised slopes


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

    def step(anchor: Array, state: tuple[Solution, _History]) -> tuple[Array, tuple, Array]:
        found, last = state
        found = minimise(solver, problem, linearisation, found._replace(anchor=anchor))
        point = found.point
        majorant = linearisation.anchored(anchor).majorant
        slopes = linearisation.slopes(point.coef)
        moved = linearisation.iterates & (found.gap <= tol) & jnp.any(slopes != anchor)
        objective = point.value + linearisation.penalty.value(slopes)
        move = (slopes - anchor) * linearisation.slopes(problem.column_scale)
        now = _History(last.steps + 1, objective, point.coef, move)
        if not problem.offers(Trait.GRADIENT):
            # Minima on kinks can jitter within the tolerance and never repeat. But a step that
            # gains nothing shows that its anchor was stationary, unless rounding hid the gain.
            size = size_and_radius(problem, majorant, point)[0]
            hidden = 4 * eps(size) * jnp.abs(objective) > tol * size
            moved &= (objective < last.objective) | hidden
        elif not majorant.operators:  # whose minima are too inexact to extrapolate
            slopes = _extrapolate(problem, linearisation, last, now, moved)
        return slopes, (found, now), moved

    unknown = jnp.full_like(tol, jnp.inf)
    history = _History(jnp.int32(0), unknown, start.point.coef, 0 * start.anchor)
    (found, _), moving = iterate(step, start.anchor, (start, history), MAX_STEPS)
    return found._replace(gap=jnp.where(moving, 1, found.gap))


def _extrapolate(
    problem: Problem, linearisation: Linearisation, last: _History, now: _History, wanted: Array
) -> Array:
    """Anderson's acceleration with a memory of one, as a smooth loss settles geometrically."""
    slopes = linearisation.slopes(now.coef)
    change = now.move - last.move
    ahead = now.coef + divide(now.move @ change, change @ change) * (last.coef - now.coef)
    aim = linearisation.slopes(ahead)
    # It magnifies the error of each minimum, so plain steps come last.
    wanted &= (now.move @ now.move < last.move @ last.move) & (now.steps < MAX_STEPS / 4)
    wanted &= jnp.all(jnp.abs(aim - slopes) <= NEARBY * jnp.abs(slopes))

    def unless_uphill(_: Array) -> Array:
        here = now.objective + 16 * eps(aim) * jnp.abs(now.objective)
        there = problem.loss.value(problem.residuals(ahead), problem.weights)
        return jnp.where(there + linearisation.penalty.value(aim) <= here, aim, slopes)

    return when(wanted, unless_uphill, slopes)
