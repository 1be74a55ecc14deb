"""The augmented Lagrangian that ADMM and the method of multipliers share.

The residuals, the coefficients and their differences each get a copy, on which the prox of the
loss, the majorant and the edges acts. Minimising over the copies leaves a smooth function of the
coefficients, whose gradient is `gradient(update(coef, duals))`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.numerics import eps
from jaxrank._base.pytree import Pytree, subtract
from jaxrank.losses._base import Trait
from jaxrank.penalties._majorant import Edges, Majorant
from jaxrank.solvers._frame.certificate import Candidate, Point, size_and_radius, snap
from jaxrank.solvers._frame.problem import Problem


class Duals(NamedTuple):
    score: Array  # of the loss
    subgradient: Array  # of the majorant, edges aside
    flow: Array  # on the edges


class Splitting(Pytree):
    problem: Problem
    majorant: Majorant
    step: Array  # of the loss's prox, in residuals per unit of score
    coef_step: Array
    edge_step: Array

    @classmethod
    def of(
        cls,
        problem: Problem,
        majorant: Majorant,
        step: Array,
        coef_ratio: float = 1,
        edge_ratio: float = 1,
    ) -> "Splitting":
        """With the penalty's steps at these ratios to the loss's, for standardised columns."""
        steps, edges = step / problem.column_scale**2, majorant.edges
        edge_step = steps[:0] if edges is None else steps[edges.head] + steps[edges.tail]
        return cls(problem, majorant, step, coef_ratio * steps, edge_ratio * edge_step)

    def first_duals(self, point: Point) -> Duals:
        neg_gradient = point.neg_gradient - self.net_flow(point.flow)
        return Duals(
            point.score,
            neg_gradient - self.majorant.kkt_residual(point.coef, neg_gradient),
            point.flow,
        )

    def net_flow(self, flow: Array) -> Array:
        if self.majorant.edges is None:
            return jnp.zeros_like(self.majorant.l1)
        return self.majorant.edges.net_flow(flow, self.problem.p)

    def update_score(self, residuals: Array, score: Array) -> Array:
        loss, weights = self.problem.loss, self.problem.weights
        if self.problem.offers(Trait.PROX):
            return loss.prox_score(residuals + self.step * score, self.step, weights)
        return loss.score(residuals, weights)

    def update_penalty(self, coef: Array, duals: Duals) -> tuple[Array, Array]:
        """The next subgradient and flow."""
        shrunk = self.majorant.shrink(coef + self.coef_step * duals.subgradient, self.coef_step)
        # Away from zero the subgradient is known, and more precise than the prox's difference.
        exact = -self.majorant.kkt_residual(shrunk, jnp.zeros_like(coef))
        subgradient = jnp.where(shrunk == 0, duals.subgradient + coef / self.coef_step, exact)
        return subgradient, self.update_flow(coef, duals.flow)

    def update_flow(self, coef: Array, flow: Array) -> Array:
        edges = self.majorant.edges
        if edges is None:
            return flow
        flow += edges.differences(coef) / self.edge_step
        return jnp.where(jnp.abs(flow) < edges.weight, flow, jnp.sign(flow) * edges.weight)

    def update(self, residuals: Array, coef: Array, duals: Duals) -> Duals:
        return Duals(self.update_score(residuals, duals.score), *self.update_penalty(coef, duals))

    def gradient(self, duals: Duals) -> Array:
        return (
            duals.subgradient + self.net_flow(duals.flow) - self.problem.neg_gradient(duals.score)
        )

    def response(self, coef: Array, fitted: Array) -> Duals:
        """How the duals would answer a move of the coefficients, if the copies stood still."""
        differences = (
            coef[:0] if self.majorant.edges is None else self.majorant.edges.differences(coef)
        )
        return Duals(-fitted / self.step, coef / self.coef_step, differences / self.edge_step)

    def length(self, move: Duals) -> Array:
        """The size of a move of the duals, in units of the score."""
        square = (self.coef_step @ move.subgradient**2 + self.edge_step @ move.flow**2) / self.step
        if self.problem.offers(Trait.PROX):
            square += self.problem.mass @ move.score**2
        return jnp.sqrt(square)

    def distance(self, old: Duals, new: Duals) -> Array:
        return self.length(subtract(new, old))

    def propose(
        self, residuals: Array, coef: Array, old: Duals, new: Duals, last: Point
    ) -> Candidate:
        """The point at the copies, where zeros and fusions are exact."""
        problem, majorant = self.problem, self.majorant
        noise = eps(coef) ** 0.75 * size_and_radius(problem, majorant, last)[1]
        coef = snap(
            problem,
            majorant,
            majorant.shrink(coef + self.coef_step * old.subgradient, self.coef_step),
            noise,
        )
        if (edges := majorant.edges) is not None:
            close = edges.differences(coef) ** 2 < noise**2 * self.edge_step / self.step
            joined = (edges.weight > 0) & (close | (jnp.abs(new.flow) < edges.weight))
            coef = _fuse(coef, problem.column_scale, edges, joined)
        if problem.offers(Trait.PROX):
            residuals += self.step * (old.score - new.score)
        return Candidate(coef, new.score, residuals, new.flow, last.curvature, jnp.array(True))

    def linear_solver(
        self, hessian_times: Callable[[Array], Array], diagonal: Array, coupling: Array | None
    ) -> Callable[[Array], Array]:
        """Solve with `design.T @ weights @ hessian_times(design) + diag(diagonal) + coupling`.

        `hessian_times` acts on one column. `diagonal` and `coupling` are those of the columns
        divided by their scale. A wide, uncoupled system is solved through n x n instead.
        """
        problem = self.problem
        weights, column_scale = problem.mass, problem.column_scale
        hessian_columns = jax.vmap(hessian_times, in_axes=1, out_axes=1)
        if coupling is not None or problem.p <= 2 * problem.n:
            hessian = (problem.design.T * weights[None, :]) @ hessian_columns(problem.design)
            hessian = hessian / jnp.outer(column_scale, column_scale) + jnp.diag(diagonal)
            hessian = hessian if coupling is None else hessian + coupling
            factor = lax.linalg.cholesky(hessian, symmetrize_input=False)
            return lambda target: (
                jax.scipy.linalg.cho_solve((factor, True), target / column_scale) / column_scale
            )

        softness = 1 / (diagonal * column_scale**2)
        kernel = (problem.design * softness[None, :]) @ problem.design.T
        system = jnp.eye(problem.n, dtype=kernel.dtype) + hessian_columns(kernel) * weights[None, :]
        factors = jax.scipy.linalg.lu_factor(system)

        def solve(target: Array) -> Array:
            score = jax.scipy.linalg.lu_solve(
                factors, hessian_times(problem.design @ (softness * target))
            )
            return softness * (target - problem.neg_gradient(score))

        return solve


def _fuse(coef: Array, column_scale: Array, edges: Edges, joined: Array) -> Array:
    """Give each connected set of joined coefficients one value: zero if any of them is zero."""
    label = edges.components(joined, len(coef))
    terms = jnp.stack([column_scale**2 * coef, column_scale**2, coef == 0], axis=1)
    total, mass, zeros = jax.ops.segment_sum(terms, label, len(coef))[label].T
    return jnp.where(zeros > 0, 0, total / mass)
