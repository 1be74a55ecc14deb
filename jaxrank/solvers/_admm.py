"""The alternating direction method of multipliers."""

from typing import ClassVar

import jax.numpy as jnp

from jaxrank._base.pytree import Scalar
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point
from jaxrank.solvers._frame.plan import Algorithm
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver, Work
from jaxrank.solvers._steps import admm

FIRST_CHECK = 200  # iterations; from then on the gap is taken whenever their number has doubled


class ADMM(Solver):
    """A first-order method for any loss with a prox, with Halpern's anchor and restarts.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-3 in float32.
        max_iter: The most iterations for one convex problem.
    """

    max_iter: Scalar = 200_000

    _needs: ClassVar[Trait] = Trait.PROX
    _ignored: ClassVar[Trait] = Trait.PIECEWISE_LINEAR
    _default_tol: ClassVar[dict[str, float]] = {"float64": 1e-9, "float32": 1e-3}

    def _begin(self, problem: Problem, majorant: Majorant, point: Point) -> admm.Memory:
        return admm.begin(problem, majorant, point)

    def _advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: admm.Memory
    ) -> tuple[admm.Memory, Candidate, Work]:
        limit = jnp.minimum(jnp.maximum(2 * memory.iterations, FIRST_CHECK), self.max_iter)
        # If a negligible move has left the gap open, later advances run to their limit.
        negligible = self._negligible_gradient(problem, majorant, point) * (memory.iterations == 0)
        after, candidate = admm.advance(problem, majorant, point, memory, negligible, limit)
        return after, candidate, Work.of(Algorithm.ADMM, after.iterations - memory.iterations)
