"""What every solver of convex subproblems has in common."""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Component, Rules, Scalar, above
from jaxrank._numerics.elementary import eps
from jaxrank.losses import Loss, Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, extent
from jaxrank.solvers._frame.plan import Algorithm
from jaxrank.solvers._frame.problem import Problem

MARGIN = 0.01  # iterations between certificates aim this far below the tolerance

Memory: TypeAlias = Any
"""A solver's own record of its progress. Its field `iterations` is held against `max_iter`."""

_WANTS = {
    Trait.GRADIENT: "a gradient",
    Trait.PROX: "a prox",
    Trait.PIECEWISE_LINEAR: "a piecewise-linear structure",
}


class Descent(NamedTuple):
    """Where a run of steps ended."""

    coef: Array
    curvature: Array  # as in `Point`, estimated on the way
    steps: Array


class Work(NamedTuple):
    """How many iterations were taken, and which algorithm took the last one."""

    iterations: Array
    algorithm: Array

    @classmethod
    def of(cls, algorithm: Algorithm = Algorithm.NONE, iterations: Scalar = 0) -> "Work":
        return cls(jnp.maximum(jnp.int32(iterations), int(algorithm > 0)), jnp.int32(algorithm))

    def then(self, later: "Work") -> "Work":
        algorithm = jnp.where(later.iterations > 0, later.algorithm, self.algorithm)
        return Work(self.iterations + later.iterations, algorithm)


class Solver(Component):
    """The base of the solvers of convex problems.

    Attributes:
        tol: The `gap` at which a fit has converged. The default depends on the precision.
        max_iter: The most iterations for one convex problem.
    """

    tol: Scalar | None = None
    max_iter: Scalar = 2000

    _needs: ClassVar[Trait] = Trait(0)
    _ignored: ClassVar[Trait] = Trait(0)  # traits of the loss that its plan must not use
    _default_tol: ClassVar[dict[str, float]] = {"float64": 1e-9, "float32": 1e-4}

    def _rules(self) -> Rules:
        if self.tol is not None:
            yield from above("tol", self.tol, 0)
        yield from above("max_iter", self.max_iter, 0, strict=False)

    def _tolerance(self, like: Array) -> Array:
        tol = self._default_tol[like.dtype.name] if self.tol is None else self.tol
        return jnp.asarray(tol, like.dtype)

    def _negligible_gradient(self, problem: Problem, majorant: Majorant, point: Point) -> Array:
        """A gradient so small that the gap is very likely closed.

        The gap is about `gradient * radius / size`. The second term is the gradient's rounding.
        """
        size, radius = extent(problem, majorant, point)
        return MARGIN * self._tolerance(size) * size / radius + 8 * eps(size) * problem.score_scale

    def _review(
        self, problem: Problem, majorant: Majorant, point: Point, gap: Array, memory: Memory
    ) -> tuple[Memory, Array]:
        """Update the memory with this point's gap, and decide whether to advance again."""
        return memory, (gap > self._tolerance(gap)) & (memory.iterations < self.max_iter)

    def _check(self, loss: Loss, majorant: Majorant) -> None:
        """Refuse a problem that lacks what this solver needs."""
        for trait in self._needs & ~loss.traits:
            raise TypeError(
                f"{type(self).__name__} needs a loss with {_WANTS[trait]}, which "
                f"{type(loss).__name__} does not offer; leave solver=None to get one that applies"
            )

    def _begin(self, problem: Problem, majorant: Majorant, point: Point) -> Memory:
        """What the solver remembers between advances, at the start of a problem."""
        raise NotImplementedError

    def _advance(
        self, problem: Problem, majorant: Majorant, point: Point, memory: Memory
    ) -> tuple[Memory, Candidate, Work]:
        """Work towards the optimum for a while, and propose a point to certify."""
        raise NotImplementedError
