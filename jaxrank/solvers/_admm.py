"""The alternating direction method of multipliers."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics import divide
from jaxrank._pytree import Numeric
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Candidate, Point, size_and_reach
from jaxrank.solvers._problem import Problem
from jaxrank.solvers._splitting import Duals, Splitting

CHECK_EVERY = 100
TUNING_SPAN = 3000  # iterations; convergence is guaranteed only once the step stops changing


class _Memory(NamedTuple):
    iterations: Array
    coef: Array
    duals: Duals
    step: Array


class ADMM(Solver):
    """A first-order method for any loss with a prox. It is general and simple, not fast.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-6, or 1e-3 in float32.
        max_iter: The most iterations for one convex problem.
    """

    max_iter: Numeric = 200_000

    _needs: ClassVar[Trait] = Trait.PROX
    _default_tol: ClassVar[dict[str, float]] = {"float64": 1e-6, "float32": 1e-3}

    def _begin(self, problem: Problem, form: Form, point: Point) -> _Memory:
        step = size_and_reach(problem, form, point)[1] / problem.score_scale
        duals = Splitting(problem, form, step).first_duals(point)
        return _Memory(jnp.int32(0), point.coef, duals, step)

    def _advance(
        self, problem: Problem, form: Form, point: Point, memory: _Memory
    ) -> tuple[_Memory, Candidate]:
        splitting, spread = Splitting(problem, form, memory.step), problem.spread
        coupling = None
        if (edges := form.edges) is not None:
            stiffness = memory.step / splitting.edge_step(edges)
            coupling = edges.laplacian(stiffness, problem.p) / jnp.outer(spread, spread)
        solve = splitting.linear_solver(lambda column: column, jnp.ones_like(spread), coupling)

        def sweep(_: Array, at: tuple[Array, Duals]) -> tuple[Array, Duals]:
            coef, old = at
            new = splitting.update(problem.residuals(coef), coef, old)
            ahead = jax.tree.map(lambda new, old: 2 * new - old, new, old)
            return coef - memory.step * solve(splitting.force(ahead)), new

        sweeps = jnp.minimum(CHECK_EVERY, self.max_iter - memory.iterations).astype(jnp.int32)
        coef, old = lax.fori_loop(jnp.int32(0), sweeps, sweep, (memory.coef, memory.duals))
        residuals = problem.residuals(coef)
        candidate = splitting.propose(
            residuals, coef, old, splitting.update(residuals, coef, old), point
        )

        # Tune the step to balance how far coefficients and duals travel, ever more gently.
        moved = coef - memory.coef
        travel = problem.weights @ (problem.design @ moved) ** 2 + jnp.sum((moved * spread) ** 2)
        balanced = divide(jnp.sqrt(travel), splitting.distance(memory.duals, old), memory.step)
        patience = 1 + memory.iterations.astype(coef.dtype) / TUNING_SPAN
        step = memory.step * jnp.clip(balanced / memory.step, 0.25, 4) ** (0.5 / patience**2)
        return _Memory(memory.iterations + CHECK_EVERY, coef, old, step), candidate
