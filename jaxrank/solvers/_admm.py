"""The alternating direction method of multipliers."""

from typing import ClassVar

import jax.numpy as jnp

from jaxrank._pytree import Numeric
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers import _halpern
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Candidate, Point
from jaxrank.solvers._problem import Problem

FIRST_CHECK = 200  # sweeps; from then on the gap is taken whenever their number has doubled


class ADMM(Solver):
    """A first-order method for any loss with a prox, with Halpern's anchor and restarts.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-3 in float32.
        max_iter: The most iterations for one convex problem.
    """

    max_iter: Numeric = 200_000

    _needs: ClassVar[Trait] = Trait.PROX
    _default_tol: ClassVar[dict[str, float]] = {"float64": 1e-9, "float32": 1e-3}

    def _begin(self, problem: Problem, form: Form, point: Point) -> _halpern.Memory:
        return _halpern.begin(problem, form, point)

    def _advance(
        self, problem: Problem, form: Form, point: Point, memory: _halpern.Memory
    ) -> tuple[_halpern.Memory, Candidate]:
        limit = jnp.minimum(jnp.maximum(2 * memory.iterations, FIRST_CHECK), self.max_iter)
        # Should a negligible move leave the gap open, only the limit ends the next advance.
        negligible = self._negligible_pull(problem, form, point) * (memory.iterations == 0)
        return _halpern.advance(problem, form, point, memory, negligible, limit)
