"""Cheap steps towards a minimum, with no certificate, for work that only guides an exact fit."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.order import smallest
from jaxrank._base.pytree import when
from jaxrank.solvers._frame.certificate import Candidate, Point, measure
from jaxrank.solvers._frame.linearisation import Linearisation
from jaxrank.solvers._frame.lla import iterate
from jaxrank.solvers._frame.plan import ROUGH_ITERATIONS, Algorithm, is_dense
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.working_set import priority
from jaxrank.solvers._steps import admm, quasi_newton

ACCURACY = 0.003  # of a gradient, relative to the penalty's


def approximate_lla(
    problem: Problem, tangent: Linearisation, point: Point, wanted: Array, negligible: Array
) -> tuple[Linearisation, Point]:
    """If `wanted`, move the tangent and the point to about where LLA will end."""
    by_admm = problem.plan(tangent.majorant).inexact_lla is Algorithm.ADMM
    if by_admm:
        wanted &= is_dense(jnp.count_nonzero(point.coef), jnp.count_nonzero(problem.row_weights))

    def move(_: tuple[Array, Point]) -> tuple[Array, Point]:
        if by_admm:
            found = _lla_by_admm(problem, tangent, point)
        else:
            coef = quasi_newton.lla(problem, tangent, point, negligible)
            found = Candidate.plain(coef, point, point.curvature)
        return tangent.slopes(found.coef), measure(problem, found)

    anchor, point = when(wanted, move, (tangent.anchor, point))
    return tangent.anchored(anchor), point


def _lla_by_admm(problem: Problem, linearisation: Linearisation, point: Point) -> Candidate:
    columns = smallest(-priority(linearisation.majorant, point), min(problem.p, 3 * problem.n))
    part, tangent, start = problem.take(columns), linearisation.take(columns), point.take(columns)

    def step(anchor: Array, state: tuple[Point, admm.Memory]) -> tuple[Array, tuple, Array]:
        majorant, limit = tangent.anchored(anchor).majorant, state[1].iterations + ROUGH_ITERATIONS
        memory, found = admm.advance(part, majorant, *state, 0 * point.size, limit)
        slopes = tangent.anchored(anchor := tangent.slopes(found.coef)).majorant.threshold
        moved = jnp.abs(slopes - majorant.threshold).max() > ACCURACY * slopes.max()
        return anchor, (measure(part, found), memory), moved

    state = start, admm.begin(part, tangent.majorant, start)
    end = iterate(step, tangent.anchor, state, ROUGH_ITERATIONS)[0][0]
    coef = jnp.zeros_like(point.coef).at[columns].set(end.coef)
    return Candidate(coef, end.score, 0 * end.score, end.multiplier, end.curvature)
