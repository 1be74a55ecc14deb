"""Accelerated proximal gradient descent."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics import divide
from jaxrank._pytree import Numeric, choose
from jaxrank.losses._base import Loss, Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Candidate, Point
from jaxrank.solvers._problem import Problem

CHECK_EVERY = 20
EASING = 0.95  # the bound on the curvature falls by this factor until a step is refused


class _Descent(NamedTuple):
    iterations: Array
    coef: Array
    ahead: Array  # the extrapolated point, from which the next step starts
    streak: Array  # steps since the last restart
    bound: Array  # on the curvature


class ProximalGradient(Solver):
    """A first-order method for smooth losses: FISTA with backtracking and restarts.

    It takes every penalty but `Fused`, whose prox has no closed form.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    max_iter: Numeric = 50_000

    _needs: ClassVar[Trait] = Trait.GRADIENT

    def _check(self, loss: Loss, form: Form) -> None:
        super()._check(loss, form)
        if form.edges is not None:
            raise TypeError(
                "ProximalGradient needs a penalty with a closed-form prox, which Fused does not "
                "offer; leave solver=None to get one that applies"
            )

    def _begin(self, problem: Problem, form: Form, point: Point) -> _Descent:
        return _Descent(jnp.int32(0), point.coef, point.coef, 0 * point.curvature, point.curvature)

    def _advance(
        self, problem: Problem, form: Form, point: Point, memory: _Descent
    ) -> tuple[_Descent, Candidate]:
        spread = problem.spread

        def pull_at(coef: Array) -> Array:
            return problem.pull(problem.loss._score(problem.residuals(coef), problem.shares))

        def descend(at: _Descent) -> _Descent:
            step, pull = 1 / (at.bound * spread**2), pull_at(at.ahead)
            coef = form.shrink(at.ahead + step * pull, step)
            move = (coef - at.ahead) * spread
            curvature = divide((pull - pull_at(coef)) / spread @ move, move @ move)
            uphill = move @ ((coef - at.coef) * spread) < 0
            streak = jnp.where(uphill, 0, at.streak + 1)
            ahead = coef + streak / (streak + 3) * (coef - at.coef)
            bound = jnp.maximum(curvature, jnp.where(curvature > 0, EASING, 1.0) * at.bound)
            taken = _Descent(at.iterations, coef, ahead, streak, bound)
            at = choose(curvature <= at.bound, taken, at._replace(bound=2 * at.bound))
            return at._replace(iterations=at.iterations + 1)

        limit = jnp.minimum(memory.iterations + CHECK_EVERY, self.max_iter)
        memory = lax.while_loop(lambda at: at.iterations < limit, descend, memory)
        return memory, Candidate.plain(memory.coef, point, point.curvature)
