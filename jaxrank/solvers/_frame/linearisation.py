"""A penalty's tangent, as a majorant on the columns that a solver sees."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Pytree, choose
from jaxrank.penalties._base import Penalty
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.problem import Problem


class Linearisation(Pytree):
    """The penalty's majorant at `anchor`. If it `iterates`, LLA moves it until it is stationary."""

    penalty: Penalty
    anchor: Array  # the coefficients at which the tangent is taken, without the intercept
    iterates: Array
    empty: Array  # marks the empty columns of the whole design, with the intercept's column
    columns: Array | None = None  # those that the solver sees, if not all

    @classmethod
    def of(cls, penalty: Penalty, problem: Problem, anchor: Array) -> "Linearisation":
        return cls(penalty, anchor, jnp.array(False), problem.empty)

    @property
    def majorant(self) -> Majorant:
        return self.majorant_at(self.anchor)

    def majorant_at(self, anchor: Array) -> Majorant:
        majorant = self.penalty.majorant(anchor).pad(len(self.empty))
        if not majorant.operators:
            # Nothing can move the coefficient of an empty column, so it is exactly zero.
            majorant = majorant._replace(excluded=majorant.excluded | self.empty)
        if majorant.box is not None:
            box = choose(majorant.excluded, (-jnp.inf, jnp.inf), majorant.box)
            majorant = majorant._replace(box=box)
        return majorant if self.columns is None else majorant.take(self.columns)

    def without_intercept(self, coef: Array) -> Array:
        """The solver's coefficients as the penalty sees them: all of them, but no intercept."""
        if self.columns is not None:
            coef = jnp.zeros(len(self.empty), coef.dtype).at[self.columns].set(coef)
        return coef[: len(self.anchor)]

    def anchored(self, anchor: Array) -> "Linearisation":
        return self._replace(anchor=anchor)

    def take(self, columns: Array) -> "Linearisation":
        return self._replace(columns=columns)
