"""The default grid of lams, from the empty model to the nearly unpenalised one.

Its top is the least lam at which the empty model meets the optimality conditions. Its bottom is
the lam at which the most gradient that the penalty can balance is a small share of the empty
model's steepest. Both are roots of monotone functions of lam, so they serve any penalty, and the
implicit function theorem gives their derivatives.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Scalar, is_traced
from jaxrank._fitting.intercept import at_best_intercept
from jaxrank._fitting.noise import noise_gradient
from jaxrank._numerics.elementary import bisect, divide, eps, irregular, largest, resolution
from jaxrank._numerics.order import quantile
from jaxrank.losses import Trait
from jaxrank.penalties import Grouped, Penalty
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._interface import Driver, Problem, Scope, solve_afresh

DEPTH = 1e-3  # of the steepest gradient: where a grid ends, as in scikit-learn
HUGE = 1e6
WEAK_ROWS = 0.1  # the share of a basis's rows, such as a trend's outermost, that do not set its end
RIDGE_EFFECT = 1e-3  # ridge never empties a model, so effects this small, relative to y, must do


class Grid(NamedTuple):
    lams: Array
    converged: Array  # whether the empty model was found, within the problem's scope


class GridOptions(NamedTuple):
    sample_size: Array
    min_ratio: Scalar | None
    positive_weights: bool  # whether no weight of a term whose lam is unset can be zero


class _EmptyModel(NamedTuple):
    """The fit at an infinite lam."""

    coef: Array
    neg_gradient: Array
    multiplier: Array
    converged: Array


def product_grid(driver: Driver, counts: tuple[int, ...], options: GridOptions) -> Grid:
    """Every combination of lams from the default grid that each unset term has on its own."""
    penalty = driver.penalty
    grids = [
        default_grid(driver._replace(penalty=penalty._set + term), count, options)
        for term, count in zip(penalty._unset._terms, counts, strict=True)
    ]
    axes, converged = zip(*grids, strict=True)
    lams = jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)
    return Grid(lams.reshape(-1, len(axes)), jnp.stack(converged).all())


def default_grid(driver: Driver, count: int, options: GridOptions) -> Grid:
    """`count` lams, evenly spaced in logarithm."""
    ends = _Ends(driver, options.positive_weights)
    unit = ends.unit
    # At the threshold itself the empty model may be one of several optima, so the top is above it.
    # No vertex gives the multipliers of a prox, so they are less exact and need a wider margin.
    margin = 1 + 4 * resolution(unit) + 10 * RIDGE_EFFECT * ends.has_prox
    top = _last_positive(ends.violation, unit) * margin
    # With no gradient, as when y is constant, every lam gives the same fit and any grid will do.
    violated = ends.violation(top / 2) > 64 * eps(unit) * driver.problem.score_scale
    top = jnp.where(violated, top, 1)
    min_ratio = options.min_ratio
    if min_ratio is None:
        bottom = ends.bottom(top, options.sample_size)
        min_ratio = jnp.where(violated, jnp.minimum(bottom / top, 10 * DEPTH), DEPTH)
    lams = top * min_ratio ** jnp.asarray(np.linspace(0, 1, count), unit.dtype)
    return Grid(lams, ends.empty.converged)


class _Ends:
    """The functions of lam whose roots are the grid's ends."""

    def __init__(self, driver: Driver, positive_weights: bool) -> None:
        self.driver = driver
        self.problem = problem = driver.problem
        self.p = len(driver.anchor)
        self.zeros = jnp.zeros_like(driver.anchor)
        self.unit = jnp.ones((), self.zeros.dtype)
        self.column_scale = problem.column_scale[: self.p]
        self.fixed = driver.first_penalty(driver.penalty._set).majorant(driver.anchor)
        # No multiplier on a row of differences can exceed the sum of all gradients.
        most_multiplier = lax.stop_gradient(1e3 * problem.score_scale * self.column_scale.sum())

        self.unset = self.unset_at(self.unit, self.zeros)
        self.most_lam = jnp.inf * self.unit
        if self.unset.proxes:
            self.most_lam = self._overwhelming_lam()
            self.unset = self.unset._replace(proxes=self.unset_at(self.most_lam, self.zeros).proxes)
        linear = self.unset.linear
        self.has_prox = bool(self.unset.proxes) or (
            linear is not None and linear.inner.groups is not None
        )

        null = _at_infinity(self.fixed, self.unset, most_multiplier)
        self.excluded = self.unset.excluded | self.fixed.excluded
        self.empty = _empty_model(problem, null, driver.penalty, positive_weights)
        if (linear := self.fixed.linear) is not None and linear.inner.box is not None:
            # The multipliers of constraints are left out, as they may only be fighting the penalty.
            bounded = jnp.isfinite(jnp.stack(linear.inner.box)).any(axis=0)
            multiplier = self.empty.multiplier.at[: linear.size].multiply(~bounded)
            self.empty = self.empty._replace(multiplier=multiplier)
        gradients = jnp.where(self.unset.excluded, 0, self.empty.neg_gradient / self.column_scale)
        self.steepest = largest(jnp.abs(gradients))
        self.step = problem.residual_scale / problem.score_scale / self.column_scale**2
        self.lifts = [  # from a gradient to the least multiplier that balances it
            None if term.matrix is None else jnp.linalg.pinv(term.matrix.to_dense(self.p).T)
            for term in self.unset.proxes
        ]

    def unset_at(self, lam: Array, anchor: Array) -> Majorant:
        """The tangent of the terms whose lam is unset, at this lam."""
        return self.driver.first_penalty(self.driver.penalty._unset._fill(lam)).majorant(anchor)

    def _overwhelming_lam(self) -> Array:
        """A prox needs a finite lam. At this one, any effect costs far more than the whole loss."""
        problem = self.problem
        probe = problem.residual_scale / self.column_scale * irregular(self.p, self.unit)
        probe = self.unset.feasible(probe, eps(self.unit) / self.column_scale**2)
        cost = HUGE * problem.score_scale * problem.residual_scale

        def shortfall(lam: Array) -> Array:
            return cost - sum(term.value(probe) for term in self.unset_at(lam, self.zeros).proxes)

        return _last_positive(shortfall, self.unit)

    def _ridge_slope(self, majorant: Majorant) -> Array:
        """At an effect as large as a typical residual."""
        return majorant.ridge * self.problem.residual_scale / self.column_scale

    def _past_proxes(self, majorant: Majorant, coef: Array, gradient: Array) -> Array:
        """What is left of a gradient after the proxes have balanced what they can."""
        for term, lift in zip(majorant.proxes, self.lifts, strict=True):
            steps = term.steps(self.step)
            multiplier = term.apply(gradient) if lift is None else lift @ gradient
            move = term.nearest(coef, multiplier, steps) - term.apply(coef)
            gradient = term.adjoint(move / steps, self.p)
        return gradient

    def violation(self, lam: Array) -> Array:
        """How far the empty model is from its optimality conditions: positive below the top."""
        empty = self.empty
        # Past the most lam, what a prox returns is all rounding.
        own = self.unset_at(jnp.minimum(lam, self.most_lam), self.driver.anchor)
        majorant = self.fixed + own._replace(proxes=())
        coef = majorant.clip(empty.coef if own.proxes else self.zeros)
        left = majorant.kkt_residual(coef, empty.neg_gradient - majorant.adjoint(empty.multiplier))
        allowed = jnp.where(own.threshold > 0, 0, RIDGE_EFFECT * self._ridge_slope(own))
        excess = (jnp.abs(self._past_proxes(own, coef, left)) - allowed) / self.column_scale
        if own.proxes:
            excess -= RIDGE_EFFECT * self.steepest
        worst = largest(
            jnp.where(self.excluded | self.unset.penalised | bool(own.proxes), excess, 0)
        )
        if own.linear is None or majorant.linear is None:
            return worst

        # The rows of a linear map have conditions of the same form, on their multipliers.
        inner = own.linear.inner
        spans = own.linear.spans(self.column_scale)
        multiplier = empty.multiplier[: majorant.linear.size][-own.linear.size :]
        allowed = RIDGE_EFFECT * inner.ridge * self.problem.residual_scale * spans
        allowed = jnp.where(inner.threshold > 0, 0, allowed)
        excess = (jnp.abs(inner.kkt_residual(0 * multiplier, multiplier)) - allowed) * spans
        return jnp.maximum(worst, largest(jnp.where(inner.penalised, excess, 0)))

    def strength(self, lam: Array) -> Array:
        """The most standardised gradient that the penalty can balance on any coefficient."""
        own = self.unset_at(lam, self.zeros)
        gradient = self.empty.neg_gradient
        by_proxes = jnp.abs(gradient - self._past_proxes(own, self.zeros, gradient))
        balanced = own.threshold + self._ridge_slope(own) + by_proxes
        if (linear := own.linear) is not None:
            matrix = abs(linear.matrix)
            if matrix.is_graph:  # an edge counts at one of its ends
                matrix = matrix._replace(entries=jnp.maximum(linear.matrix.entries, 0))
            ridge = (
                linear.inner.ridge * self.problem.residual_scale * linear.spans(self.column_scale)
            )
            balanced += matrix.adjoint(linear.inner.threshold + ridge, self.p)
        scale = self.column_scale
        if self.driver.penalty._as_basis:
            # A basis's scales span decades, and a grid that reached the least would interpolate.
            scale = jnp.maximum(scale, quantile(lax.stop_gradient(scale), None, WEAK_ROWS))
        return largest(jnp.where(self.problem.empty[: self.p], 0, balanced / scale))

    def bottom(self, top: Array, n: Array) -> Array:
        floor = _least_strength(self.problem, self.steepest, n, self.excluded)
        bottom = _last_positive(lambda lam: floor - self.strength(lam), self.unit)
        if not self.unset.proxes:
            return bottom
        # A constraint that excludes zero is felt however small its lam.
        in_proportion = floor / self.steepest * top
        is_constraint = self.strength(eps(top) * in_proportion) > floor
        return jnp.where(is_constraint, in_proportion, bottom)


def _at_infinity(fixed: Majorant, unset: Majorant, most_multiplier: Array) -> Majorant:
    """The terms whose lam is set, with those whose lam is not at infinity."""
    linear = unset.linear
    box = None
    zeros = jnp.zeros_like(fixed.l1)
    l1 = zeros
    excluded = fixed.excluded | unset.excluded | unset.penalised
    if linear is not None:
        lengths = jnp.sqrt(linear.steps(zeros + 1) / 2)
        weight = jnp.where(linear.inner.penalised, most_multiplier / lengths, 0)
        linear = linear._replace(inner=Majorant(weight, linear.inner.excluded))
    if fixed.is_constrained:  # and perhaps kept from zero
        l1 = jnp.where(excluded, most_multiplier, l1)
        excluded = fixed.excluded | unset.excluded
    elif fixed.box is not None:  # the nearest that a coefficient may come to zero
        rest = fixed.clip(zeros)
        box = jnp.where(excluded, rest, -jnp.inf), jnp.where(excluded, rest, jnp.inf)
        excluded &= rest == 0
    return fixed + Majorant(l1, excluded, None, linear, None, unset.proxes, box)


def _least_strength(problem: Problem, steepest: Array, n: Array, excluded: Array) -> Array:
    """The strength of penalty at which a grid ends: a share of the steepest gradient, or less."""
    p = jnp.sum(~problem.empty[: len(excluded)], dtype=n.dtype)
    floor = DEPTH * steepest
    if problem.offers(Trait.PIECEWISE_LINEAR):
        return floor  # its gradient does not grow with the effects
    # One huge effect makes the steepest gradient huge, and leaves that of the noise as it was.
    noise = noise_gradient(lax.stop_gradient(problem), n, p, excluded)
    decades = jnp.ceil(jnp.log10(jnp.fmax(divide(2 * lax.stop_gradient(floor), noise), 1)))
    return floor * 0.1**decades


def has_positive_weights(penalty: Penalty) -> bool:
    """Whether that is known before tracing. It spares the grid a solver for unpenalised columns."""
    given = [getattr(term, "weights", None) for term in penalty._unset._terms]
    return not is_traced(given) and all(
        weights is None or np.min(np.asarray(weights)) > 0 for weights in given
    )


def _empty_model(
    problem: Problem, majorant: Majorant, penalty: Penalty, positive_weights: bool
) -> _EmptyModel:
    """It is written down if a term is sure to empty every column, and is otherwise solved for."""
    zeros = jnp.zeros_like(majorant.l1)
    p = len(majorant.l1)

    def empties_all(term: Penalty) -> bool:
        known = isinstance(term, Term | Grouped) and (positive_weights or term.weights is None)
        return known and not term._structure(zeros).operators

    confined = majorant.box is not None or majorant.is_constrained or majorant.proxes
    plain = problem.p == p or problem.loss.traits & (Trait.GRADIENT | Trait.PIECEWISE_LINEAR)
    if plain and not confined and any(map(empties_all, penalty._unset._terms)):
        duals = majorant.join(0 * operator.apply(zeros) for operator in majorant.operators)
        has_intercept = problem.p > p
        y = problem.response
        score = at_best_intercept(problem, problem.score) if has_intercept else problem.score(y)
        return _EmptyModel(zeros, problem.neg_gradient(score)[:p], duals, jnp.array(True))
    is_whole = problem.scope is Scope.WHOLE
    problem = problem if is_whole else problem._replace(scope=Scope.FIRST_SET)
    outcome = solve_afresh(problem, majorant)
    coef, score, multiplier = outcome.solution
    neg_gradient = problem.neg_gradient(score)[:p]
    return _EmptyModel(coef[:p], neg_gradient, multiplier, outcome.converged | is_whole)


def _last_positive(function: Callable[[Array], Array], unit: Array) -> Array:
    """The lam at which a falling function stops being positive, with its derivative."""
    span = 0.3 * math.log(float(jnp.finfo(unit.dtype).max)) * unit

    def solve(of_log: Callable[[Array], Array], _: Array) -> Array:
        # Just inside, the function still has the slope that the derivative needs.
        return bisect(lambda log_lam: of_log(log_lam) > 0, -span, span)[0] - 16 * eps(unit)

    def solve_linear(linear: Callable[[Array], Array], target: Array) -> Array:
        return target * divide(1, linear(unit))

    found = lax.custom_root(lambda log_lam: function(jnp.exp(log_lam)), unit, solve, solve_linear)
    return jnp.exp(found)
