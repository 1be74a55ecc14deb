"""The augmented Lagrangian that ADMM and the method of multipliers share.

The residuals, the coefficients and any linear map of them each get a copy, on which the prox of the
loss, the majorant and the operators acts. Minimising over the copies leaves a smooth function of
the coefficients, whose gradient is `gradient(update(coef, duals))`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, Pytree, subtract
from jaxrank._numerics.elementary import divide, eps, linearise_rows, resolution
from jaxrank._numerics.linalg import cholesky_solve
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, size_and_radius, snap
from jaxrank.solvers._frame.plan import solves_by_rows
from jaxrank.solvers._frame.problem import Problem
from jaxrank.solvers._steps.projection import project

LEAST_EFFECT = 0.05  # of the residuals' size: what a column that is yet to enter will have


class Duals(NamedTuple):
    score: Array  # of the loss
    subgradient: Array  # of the majorant, operators aside
    multiplier: Array  # on the operators


class Ratios(NamedTuple):
    """The penalty's steps over the loss's, for standardised columns.

    A step suits its prox if it is a typical value over a typical dual. Deep in a path the
    coefficients are large and their duals tiny, and equal steps would leave them nearly frozen.
    """

    coef: Numeric = 1
    operator: Numeric = 1

    @classmethod
    def at(cls, problem: Problem, majorant: Majorant, point: Point) -> "Ratios":
        radius = size_and_radius(problem, majorant, point)[1]
        scale = problem.column_scale
        most = 1 / resolution(radius)

        def typical(effects: Array) -> Array:
            mean = divide(effects.sum(), jnp.count_nonzero(effects))
            return jnp.maximum(mean, LEAST_EFFECT * radius)

        def ratio(effect: Array, slope: Array) -> Array:
            return divide(effect / radius, slope / problem.score_scale, 1)

        effect = typical(jnp.abs(point.coef) * scale)
        slopes = (majorant.threshold + majorant.ridge * effect / scale) / scale
        coef = jnp.clip(ratio(effect, jnp.where(majorant.excluded, 0, slopes).max()), 1, most)
        operator = jnp.ones_like(point.multiplier)
        if (linear := majorant.linear) is not None:
            spans = linear.spans(scale)
            effects = jnp.abs(linear.apply(point.coef)) / spans
            effects = (typical(effects) + effects) / 2
            slopes = (linear.inner.threshold + linear.inner.ridge * effects * spans) * spans
            own = ratio(effects, slopes)
            operator = operator.at[: linear.size].set(jnp.clip(own, 1 / most, most))
        return cls(coef, operator)


class Splitting(Pytree):
    problem: Problem
    majorant: Majorant
    step: Array  # of the loss's prox, in residuals per unit of score
    coef_step: Array
    operator_step: Array

    @classmethod
    def of(
        cls, problem: Problem, majorant: Majorant, step: Array, ratios: Ratios = Ratios()
    ) -> "Splitting":
        steps = step / problem.column_scale**2
        operator_step = majorant.join(operator.steps(steps) for operator in majorant.operators)
        return cls(problem, majorant, step, ratios.coef * steps, ratios.operator * operator_step)

    def first_duals(self, point: Point) -> Duals:
        neg_gradient = point.neg_gradient - self.majorant.adjoint(point.multiplier)
        subgradient = neg_gradient - self.majorant.kkt_residual(point.coef, neg_gradient)
        return Duals(point.score, subgradient, point.multiplier)

    def update_score(self, residuals: Array, score: Array) -> Array:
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
        return linearise_rows(lambda at: loss.score(at, weights), residuals)

    def update_penalty(self, coef: Array, duals: Duals) -> tuple[Array, Array]:
        """The next subgradient and multiplier."""
        subgradient = self.majorant.update_dual(coef, duals.subgradient, self.coef_step)[1]
        return subgradient, self.update_multiplier(coef, duals.multiplier)

    def update_multiplier(self, coef: Array, multiplier: Array) -> Array:
        parts = self.majorant.by_operator(multiplier, self.operator_step)
        return self.majorant.join(operator.update(coef, *given) for operator, *given in parts)

    def update(self, residuals: Array, coef: Array, duals: Duals) -> Duals:
        return Duals(self.update_score(residuals, duals.score), *self.update_penalty(coef, duals))

    def gradient(self, duals: Duals) -> Array:
        of_penalty = duals.subgradient + self.majorant.adjoint(duals.multiplier)
        return of_penalty - self.problem.neg_gradient(duals.score)

    def response(self, coef: Array, fitted: Array) -> Duals:
        """How the duals would answer a move of the coefficients, if the copies stood still."""
        differences = self.majorant.join(term.apply(coef) for term in self.majorant.operators)
        return Duals(-fitted / self.step, coef / self.coef_step, differences / self.operator_step)

    def length(self, move: Duals) -> Array:
        """The size of a move of the duals, in units of the score."""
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
        """The point at the copies, where zeros and fusions are exact."""
        problem = self.problem
        majorant = self.majorant
        noise = eps(coef) ** (2 / 3) * size_and_radius(problem, majorant, last)[1]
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
            residuals += self.step * (old.score - new.score)
        return Candidate(shrunk, new.score, residuals, new.multiplier, last.curvature)

    def linear_solver(
        self, hessian_times: Callable[[Array], Array], diagonal: Array, coupling: Array | None
    ) -> Callable[[Array], Array]:
        """Solve with `design.T @ weights @ hessian_times(design) + diag(diagonal) + coupling`.

        The last two are for standardised columns. A wide, uncoupled system goes through n x n.
        """
        problem = self.problem
        weights = problem.row_weights
        column_scale = problem.column_scale
        if coupling is not None or not solves_by_rows(problem.n, problem.p):
            hessian = problem.standardised(problem.cross(hessian_times(problem.design)))
            hessian = hessian + jnp.diag(diagonal) + (0 if coupling is None else coupling)
            return lambda target: cholesky_solve(hessian, target / column_scale) / column_scale

        softness = 1 / (diagonal * column_scale**2)
        kernel = (problem.design * softness[None, :]) @ problem.design.T
        system = jnp.eye(problem.n, dtype=kernel.dtype) + hessian_times(kernel) * weights[None, :]
        factors = jax.scipy.linalg.lu_factor(system)

        def solve(target: Array) -> Array:
            fitted = problem.design @ (softness * target)
            score = jax.scipy.linalg.lu_solve(factors, hessian_times(fitted[:, None])[:, 0])
            return softness * (target - problem.neg_gradient(score))

        return solve
