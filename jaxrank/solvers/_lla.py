"""The local linear approximation, which turns a concave penalty into weighted lassos."""

import dataclasses

import jax
import numpy as np

from jaxrank._base.pytree import Component, Rules, static
from jaxrank.solvers._frame.solver import Solver

STARTS = ("lasso", "unpenalised")


class LLA(Component):
    """The default for concave penalties: replace the penalty by its tangent, solve, and repeat.

    No step raises the objective. A convex penalty is its own tangent, and takes one solve.

    Attributes:
        solver: Solves each weighted lasso. By default, the fastest that applies.
        steps: How many steps follow the start; the fit is then that estimator, and `gap` is that
            of its last step. By default it steps until it is stationary. By keyword.
        start: `"lasso"`, `"unpenalised"`, or coefficients. By keyword. The lasso's lam is the
            penalty's slope at zero; or, if that is steep and `steps` is unset, its threshold.
    """

    solver: Solver | None = None
    steps: int | None = static(default=None, kw_only=True)
    start: str | jax.Array = dataclasses.field(default="lasso", kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.start, str | jax.Array):
            vars(self)["start"] = np.asarray(self.start, float)
        super().__post_init__()

    @property
    def _from_lasso(self) -> bool:
        return isinstance(self.start, str) and self.start == "lasso"

    def _rules(self) -> Rules:
        yield "solver must be a convex solver or None", isinstance(self.solver, Solver | None)
        counted = isinstance(self.steps, int | np.integer) and self.steps >= 1
        yield "steps must be None or a whole number from 1", self.steps is None or counted
        if isinstance(self.start, str):
            yield f"start must be coefficients or one of {STARTS}", self.start in STARTS
        else:
            yield "start must be a vector", np.ndim(self.start) == 1
            yield "start must be finite", abs(self.start) < np.inf
