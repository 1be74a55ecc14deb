"""Proximal Newton steps on a loss whose kinks are rounded, as the rounding narrows.

Each kink `abs(d)` becomes Huber's function of `d`, of width h (Madsen and Nielsen, 1993). The
gradient of that loss is a subgradient of the exact one at zero, and so can certify it. A stage
minimises

    smoothed(response - design @ coef + shift, h) + majorant(coef).

The next has a tenth of the width, and as its `shift` a tenth of the last stage's argument. A kink
then starts with the slope that it ended with, as in the method of multipliers. So tied residuals
become equal at a finite width, however many they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Scalar, when
from jaxrank._numerics.elementary import eps
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import GROSS, Candidate, Point
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.line_search import FLATNESS, Search
from jaxrank.solvers._steps.quadratic import minimise_quadratic

FIRST_WIDTH = 0.01  # of the residuals' size
NARROWING = 0.1
SETTLED = 0.3  # widths: a full step that moves the fit by less ends a stage
LEAST_DAMPING = 1e-3  # of the curvature that the loss has from afar


class Stage(NamedTuple):
    coef: Array
    shift: Array
    width: Array
    radius: Array  # the residuals' size, at the first stage

    @classmethod
    def first(cls, problem: Problem, coef: Array, radius: Array) -> "Stage":
        return cls(coef, jnp.zeros_like(problem.response), FIRST_WIDTH * radius, radius)

    @property
    def least_width(self) -> Array:
        """Below this, the rounding of the residuals would spoil the subgradient's certificate."""
        return eps(self.width) ** 0.4 * self.radius

    def following(self, problem: Problem) -> "Stage":
        width = jnp.maximum(NARROWING * self.width, self.least_width)
        shift = width / self.width * (problem.residuals(self.coef) + self.shift)
        return self._replace(shift=shift, width=width)


class _Line(NamedTuple):
    steps: Array
    origin: Array
    goal: Array  # the minimum of the quadratic model
    subgradient: Array  # of the majorant there, which bounds its slope along the line
    multiplier: Array
    search: Search
    damping: Array


class _Trial(NamedTuple):
    line: _Line
    coef: Array
    score: Array
    finished: Array


def descend(
    problem: Problem,
    majorant: Majorant,
    point: Point,
    stage: Stage,
    narrowed: Array,
    max_steps: Scalar,
) -> tuple[Candidate, Array]:
    """Minimise at this stage, which may just have `narrowed`. Also returns the number of steps."""
    scale = problem.column_scale
    gram = problem.full_gram()
    residuals = problem.residuals(stage.coef)
    least_damping = LEAST_DAMPING * problem.score_scale / stage.radius
    bounded = jnp.clip(residuals, -GROSS * stage.radius, GROSS * stage.radius)

    def try_point(trial: _Trial) -> _Trial:
        line = trial.line
        length = line.search.length
        move = line.goal - line.origin
        coef = jnp.where(length < 1, line.origin + length * move, line.goal)
        # The kinks that were close would now be outside the width. So the first step of a narrower
        # stage linearises at the shift alone, where they still are close, and extrapolates.
        predicts = narrowed & (line.steps == 0)
        # Residuals are updated by differences, as recomputing them would add fresh rounding.
        values = residuals + stage.shift - problem.times(coef - stage.coef)
        values = jnp.where(predicts, stage.shift, values)
        score, hessian_times = problem.loss._smoothed(values, stage.width, problem.weights)
        neg_gradient = problem.neg_gradient(score)

        slope = (line.subgradient - neg_gradient) @ move
        searching = line.steps > narrowed
        accepted = ~searching | line.search.accepts(slope)
        flat = (length == 1) & (slope >= FLATNESS * line.search.initial)
        short = (move * scale) @ gram @ (move * scale) < (SETTLED * stage.width) ** 2
        finished = searching & accepted & ((flat & short) | (line.steps >= max_steps))

        def turn(_: _Line) -> _Line:
            """Start a new line, towards the minimum of the damped quadratic model."""
            products = problem.cross(hessian_times(jnp.column_stack([problem.design, bounded])))
            pull = neg_gradient + jnp.where(predicts, products[:, -1], 0)
            # The damping rises if the last step had to be shortened, and falls if it did not.
            damping = line.damping * jnp.where(length < 1, jnp.minimum(1 / length, 100), 0.1)
            damping = jnp.maximum(damping, least_damping)
            hessian = problem.standardised(products[:, :-1] + products[:, :-1].T) / 2
            hessian += damping * gram
            goal, multiplier = minimise_quadratic(problem, majorant, hessian, coef, pull)
            # At the goal, the majorant's subgradient balances the model's gradient `rise - pull`.
            rise = scale * (hessian @ (scale * (goal - coef)))
            search = Search.start(-rise @ (goal - coef))
            return _Line(line.steps + 1, coef, goal, pull - rise, multiplier, search, damping)

        line = when(accepted & ~finished, turn, line._replace(search=line.search.narrow(slope)))
        return _Trial(line, coef, score, finished)

    line = _Line(
        steps=jnp.int32(0),
        origin=stage.coef,
        goal=stage.coef,
        subgradient=point.neg_gradient,
        multiplier=point.multiplier,
        search=Search.start(0 * stage.width),
        damping=least_damping,
    )
    start = _Trial(line, stage.coef, point.score, jnp.array(False))
    end = lax.while_loop(lambda trial: ~trial.finished, try_point, start)
    found = Candidate.kinked(end.coef, end.score, end.line.multiplier, point.curvature)
    return found, end.line.steps
