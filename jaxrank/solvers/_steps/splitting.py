"""The augmented Lagrangian that ADMM and the method of multipliers share.

The objective is a sum of terms `f(A @ coef)`: the loss of the residuals, the majorant of the
coefficients, and each operator term. Each term gets a copy z of its argument v, and a dual u:

    f(z) + u @ (v - z) + norm(v - z)**2 / (2 * step).

The best copy is `z = prox(v + step * u)`, and the dual is updated to `u + (v - z) / step`, which is
a subgradient of f at z. With the best copies, the sum is a smooth function of the coefficients.
Its gradient is the sum of `A.T @ u` over the updated duals (Rockafellar, 1976).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Pytree, Scalar, subtract
from jaxrank._numerics.elementary import divide, eps, linearise_rows, resolution
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, extent
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.projection import project, snap

LEAST_EFFECT = 0.05  # of the radius; the effect that is assumed of a column yet to enter


class Duals(NamedTuple):
    score: Array  # the loss's subgradient
    subgradient: Array  # of the majorant, operators aside
    multiplier: Array  # on the operators

    @classmethod
    def of(cls, majorant: Majorant, point: Point) -> "Duals":
        """The point's duals, and the majorant's subgradient that best balances them."""
        neg_gradient = point.neg_gradient - majorant.adjoint(point.multiplier)
        subgradient = neg_gradient - majorant.kkt_residual(point.coef, neg_gradient)
        return cls(point.score, subgradient, point.multiplier)


class Ratios(NamedTuple):
    """The penalty's steps over the loss's, for standardised columns.

    A prox sees `value + step * dual`, so a good step is a typical value over a typical dual. For
    the loss that is `radius / score_scale`. At a small lam the coefficients are large and their
    duals tiny, and the loss's step would leave them nearly frozen.
    """

    coef: Scalar = 1
    operator: Scalar = 1

    @classmethod
    def of(cls, problem: Problem, majorant: Majorant, point: Point) -> "Ratios":
        radius = extent(problem, majorant, point).radius
        scale = problem.column_scale
        most = 1 / resolution(radius)

        def typical(effects: Array) -> Array:
            mean = divide(effects.sum(), jnp.count_nonzero(effects))
            return jnp.maximum(mean, LEAST_EFFECT * radius)

        def ratio(effect: Array, dual: Array) -> Array:
            return divide(effect / radius, dual / problem.score_scale, 1)

        effect = typical(jnp.abs(point.coef) * scale)
        duals = (majorant.threshold + majorant.ridge * effect / scale) / scale
        coef = jnp.clip(ratio(effect, jnp.where(majorant.excluded, 0, duals).max()), 1, most)
        operator = jnp.ones_like(point.multiplier)
        if (linear := majorant.linear) is not None:
            spans = linear.spans(scale)
            effects = jnp.abs(linear.apply(point.coef)) / spans
            effects = (typical(effects) + effects) / 2
            duals = (linear.inner.threshold + linear.inner.ridge * effects * spans) * spans
            own = ratio(effects, duals)
            operator = operator.at[: linear.size].set(jnp.clip(own, 1 / most, most))
        return cls(coef, operator)


class Splitting(Pytree):
    problem: Problem
    majorant: Majorant
    step: Array  # of the loss's prox, in residuals per unit of subgradient
    coef_step: Array
    operator_step: Array

    @classmethod
    def of(
        cls, problem: Problem, majorant: Majorant, step: Array, ratios: Ratios = Ratios()
    ) -> "Splitting":
        steps = step / problem.column_scale**2
        operator_step = majorant.join(operator.steps(steps) for operator in majorant.operators)
        return cls(problem, majorant, step, ratios.coef * steps, ratios.operator * operator_step)

    def update_score(self, residuals: Array, score: Array) -> Array:
        """A loss with no prox gets no copy, and its dual is its gradient."""
        loss = self.problem.loss
        weights = self.problem.weights
        if self.problem.offers(Trait.PROX):
            return loss.prox_score(residuals + self.step * score, self.step, weights)
        return loss.score(residuals, weights)

    def linearise_score(
        self, residuals: Array, score: Array
    ) -> tuple[Array, Callable[[Array], Array]]:
        """`update_score`, and a function that multiplies a matrix by its Jacobian."""
        loss = self.problem.loss
        weights = self.problem.weights
        if self.problem.offers(Trait.PROX):
            return loss._linearise_prox(residuals + self.step * score, self.step, weights)
        return linearise_rows(lambda moved: loss.score(moved, weights), residuals)

    def update(self, score: Array, coef: Array, old: Duals) -> Duals:
        """The next duals, given the loss's."""
        subgradient = self.majorant.update_dual(coef, old.subgradient, self.coef_step)[1]
        return Duals(score, subgradient, self.update_multiplier(coef, old.multiplier))

    def update_multiplier(self, coef: Array, multiplier: Array) -> Array:
        parts = self.majorant.by_operator(multiplier, self.operator_step)
        return self.majorant.join(operator.update(coef, *given) for operator, *given in parts)

    def gradient(self, duals: Duals) -> Array:
        of_penalty = duals.subgradient + self.majorant.adjoint(duals.multiplier)
        return of_penalty - self.problem.neg_gradient(duals.score)

    def response(self, coef: Array, fitted: Array) -> Duals:
        """`A @ coef / step`: how the duals follow a move if the copies stand still."""
        differences = self.majorant.join(term.apply(coef) for term in self.majorant.operators)
        return Duals(-fitted / self.step, coef / self.coef_step, differences / self.operator_step)

    def length(self, move: Duals) -> Array:
        """The size of a move of the duals, each weighted by its step over the loss's."""
        square = self.coef_step @ move.subgradient**2 + self.operator_step @ move.multiplier**2
        square /= self.step
        if self.problem.offers(Trait.PROX):
            square += self.problem.row_weights @ move.score**2
        return jnp.sqrt(square)

    def distance(self, old: Duals, new: Duals) -> Array:
        return self.length(subtract(new, old))

    def propose(
        self, residuals: Array, coef: Array, old: Duals, new: Duals, last: Point
    ) -> Candidate:
        """The candidate at the copies, as only a prox makes zeros and fusions exact."""
        problem = self.problem
        majorant = self.majorant
        noise = eps(coef) ** (2 / 3) * extent(problem, majorant, last).radius
        shrunk = majorant.shrink(coef + self.coef_step * old.subgradient, self.coef_step)
        operators = list(majorant.by_operator(old.multiplier, self.operator_step))
        for term, multiplier, steps in operators:
            if term.matrix is None:
                # The copy has the structure of its prox, with the zeros and bounds of the rest.
                copy = shrunk.at[: term.size].set(term.nearest(coef, multiplier, steps))
                shrunk = jnp.where(majorant.is_held(shrunk), shrunk, copy)
        shrunk = snap(problem, majorant, shrunk, noise)
        if (linear := majorant.linear) is not None:
            _, multiplier, steps = operators[0]
            active, copy = linear.pinned(linear.nearest(coef, multiplier, steps), 0)
            if linear.inner.groups is not None:
                # Overlapping groups share their load in many ways, and so reach zero only in the
                # limit. What is no larger than the last move of the duals is taken for zero.
                noise = jnp.clip(10 * self.step * self.distance(old, new), noise, 1e4 * noise)
            close, target = linear.pinned(linear.apply(shrunk), noise * jnp.sqrt(steps / self.step))
            target = jnp.where(active, copy, target)
            shrunk = project(shrunk, problem.column_scale, majorant, active | close, target)
        if problem.offers(Trait.PROX):
            residuals += self.step * (old.score - new.score)  # their copy
        return Candidate(shrunk, new.score, residuals, new.multiplier, last.curvature)
