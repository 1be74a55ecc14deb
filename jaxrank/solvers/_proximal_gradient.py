"""Accelerated proximal gradient descent."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Scalar
from jaxrank.losses import Loss, Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point
from jaxrank.solvers._frame.plan import Algorithm
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._frame.solver import Solver, Work
from jaxrank.solvers._steps import fista

CHECK_EVERY = 1000  # steps, unless they have become negligible sooner


class _Memory(NamedTuple):
    iterations: Array


class ProximalGradient(Solver):
    """A first-order method for smooth losses: FISTA with backtracking and restarts.

    It takes a step for each coefficient, and so every penalty but `Fused`, `Proximal` and a
    `Linear` that is added to others or has dependent rows.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    max_iter: Scalar = 50_000

    _needs: ClassVar[Trait] = Trait.GRADIENT

    def _check(self, loss: Loss, majorant: Majorant) -> None:
        super()._check(loss, majorant)
        if majorant.operators:
            raise TypeError(
                "ProximalGradient needs a penalty with a closed-form prox, which Fused and Linear "
                "do not offer, nor Proximal for unequal steps; leave solver=None to get one that "
                "applies"
            )

    def _begin(self, problem: Problem, majorant: Majorant, point: Point) -> _Memory:
        return _Memory(jnp.int32(0))

    def _advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: _Memory
    ) -> tuple[_Memory, Candidate, Work]:
        limit = jnp.minimum(CHECK_EVERY, self.max_iter - memory.iterations)
        negligible = self._negligible_gradient(problem, majorant, point)
        coef, curvature, steps = fista.descend(problem, majorant, point, negligible, limit)
        work = Work.of(Algorithm.PROXIMAL_GRADIENT, steps)
        return _Memory(memory.iterations + steps), Candidate.plain(coef, point, curvature), work
