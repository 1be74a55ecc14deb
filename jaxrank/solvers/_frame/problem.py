"""The data as the solvers see them: centred, with the intercept as one more free column."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import Pytree, static
from jaxrank._numerics.columns import centre, scales_of
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import exact_fit, lowest_point, resolution, tiny
from jaxrank._numerics.order import Weights, explicit, median_size, normalise, quantile
from jaxrank._numerics.sparse import SparseDesign
from jaxrank.losses import Loss, Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.solvers._frame import plan
from jaxrank.solvers._frame.plan import Plan, Scope, Structure


class Origin(NamedTuple):
    """What was subtracted from the data."""

    columns: Array
    response: Array


class Problem(Pytree):
    """Minimise `loss(response - design @ coef)`, plus a majorant.

    Nothing is rescaled. The solvers measure their steps in the scales kept here instead.
    """

    design: Any  # an array, or a `SparseDesign`
    response: Array
    weights: Weights
    loss: Loss
    column_scale: Array  # each column's root mean square; the least of those for an empty one
    empty: Array  # which columns are zero on every row that has weight
    gram: Array | None  # of the columns divided by their scale; None for a wide design
    residual_scale: Array  # the size of a typical residual of the empty model
    score_scale: Array  # the loss's slope at such a residual
    least_size: Array  # an objective below this is an exact fit
    off_centre: Array | None = None  # whether zero residuals are worse than the null model's
    entries: SparseDesign | None = None  # a gathered design again, if its products are quicker
    scope: Scope = static(default=Scope.WHOLE)
    ill_conditioned: bool = static(default=False)  # as the basis of higher differences is

    @property
    def n(self) -> int:
        return self.design.shape[0]

    @property
    def p(self) -> int:
        return self.design.shape[1]

    @property
    def row_weights(self) -> Array:
        return explicit(self.weights, self.response)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.design, SparseDesign)

    @property
    def max_active(self) -> int:
        """How many columns to gather, for what must hold all those of a fit."""
        return min(self.n, self.p, plan.SPARSE_ACTIVE if self.is_sparse else self.p)

    def offers(self, trait: Trait) -> bool:
        return trait in self.loss.traits

    def plan(self, majorant: Majorant, ignored: Trait = Trait(0)) -> Plan:
        traits = self.loss.traits & ~ignored
        if self.is_sparse:
            return plan.sparse_plan(self.n, self.p, traits, self.scope)
        given = self.n, self.p, traits, Structure.of(majorant), self.loss.count_kinks(self.n)
        ranks = self.loss._ranks_alone and (majorant.l2 is None or majorant.l2_may_vanish)
        return plan.plan(*given, self.gram is not None, ranks, self.ill_conditioned, self.scope)

    def residuals(self, coef: Array) -> Array:
        return self.response - self.times(coef)

    def score(self, residuals: Array) -> Array:
        """The loss's subgradient, and zero for a row of no weight, whose own may overflow."""
        return jnp.where(self.row_weights > 0, self.loss.score(residuals, self.weights), 0)

    def times(self, coef: Array) -> Array:
        return (self.design if self.entries is None else self.entries) @ coef

    def cross(self, columns: Array) -> Array:
        """The design's transpose, times the weights, times a matrix."""
        weighted = self.row_weights[:, None] * columns
        if self.entries is not None and len(self.entries.values) <= 2 * self.n:  # for its memory
            return self.entries.cross(weighted)
        return self.design.T @ weighted

    def neg_gradient(self, score: Array) -> Array:
        """The negative gradient in the coefficients that goes with a subgradient of the loss."""
        return (self.row_weights * score) @ (self.design if self.entries is None else self.entries)

    def best_shift(self) -> Array:
        """The loss's own intercept or, if that is infinite, where its slope rounds to zero."""

        def slope(place: Array) -> Array:
            return -self.row_weights @ self.score(self.response - place * self.residual_scale)

        return self.residual_scale * lowest_point(slope, self.response[0])

    def full_gram(self) -> Array:
        """`gram`, also for a wide design."""
        if self.gram is not None:
            return self.gram
        gram = _gram(self.design, self.weights) if self.entries is None else self.cross(self.design)
        return self.standardised(gram)

    def standardised(self, hessian: Array) -> Array:
        return hessian / jnp.outer(self.column_scale, self.column_scale)

    def take(self, columns: Array) -> "Problem":
        entries = self.design.take(columns) if self.is_sparse else None
        quicker = entries is not None and plan.multiplies_sparse(entries)
        part = self._replace(
            design=self.design[:, columns] if entries is None else entries.to_dense(),
            entries=entries if quicker else None,
            column_scale=self.column_scale[columns],
            empty=self.empty[columns],
            gram=None if self.gram is None else self.gram[columns][:, columns],
        )
        return part._replace(gram=part.full_gram()) if part.p <= plan.SMALL_GRAM else part


def problem_of(data: Data, loss: Loss, fit_intercept: bool) -> tuple[Problem, Origin]:
    """Centre the data where that leaves the coefficients unchanged, and take their scales."""
    loss._require_rows(len(data.y))
    X = data.X
    y = data.less_offset(loss._response(data.y))
    loss = loss._given(data.y)
    weights = normalise(data.sample_weight)
    row_weights = explicit(weights, y)
    pairwise = Trait.PAIRWISE in loss.traits
    origin = Origin(jnp.zeros_like(X[0]), jnp.zeros_like(y[0]))
    if fit_intercept or pairwise:
        X, means = centre(X, weights)
        origin = Origin(means, quantile(y, weights))
        y = y - origin.response
    p = X.shape[1]
    sparse = isinstance(X, SparseDesign)
    has_intercept = fit_intercept and not pairwise
    if has_intercept:
        X = X.with_ones() if sparse else jnp.column_stack([X, jnp.ones_like(y)])

    gram = _gram(X, weights) if plan.keeps_gram(*X.shape) and not sparse else None
    if sparse:
        square = X.mean_squares(row_weights)
    else:
        square = row_weights @ X**2 if gram is None else jnp.diag(gram)
    column_scale = scales_of(square, p)
    gram = None if gram is None else gram / jnp.outer(column_scale, column_scale)
    scale = median_size(y, weights)[0]
    scale = jnp.where(scale > 0, scale, 1)
    probe = scale * jnp.array([-1, -0.3, -0.1, -1e-2, -1e-4, 1e-4, 1e-2, 0.1, 0.3, 1], y.dtype)
    by_row = any(jnp.shape(leaf)[:1] == y.shape for leaf in jax.tree.leaves(loss))
    probe = jnp.resize(probe, y.shape) if by_row else probe
    score_scale = jnp.abs(loss._value_and_score(probe, None)[1]).max() + tiny(y)
    if not loss.traits & (Trait.PROX | Trait.PAIRWISE | Trait.LIKELIHOOD):
        # Such a loss may redescend, and on precise data it is then flat at all of those residuals.
        for share in (1e-5, 1e-10):
            score_scale = jnp.fmax(score_scale, jnp.abs(loss.score(share * probe, None)).max())
    least = jnp.abs(loss._value_and_score(probe * exact_fit(y), None)[0]) + tiny(y) ** 2
    empty = square == 0
    problem = Problem(X, y, weights, loss, column_scale, empty, gram, scale, score_scale, least)
    if loss._least_at_zero or loss.traits & (Trait.PIECEWISE_LINEAR | Trait.ROBUST):
        return problem, origin

    known = lax.stop_gradient(problem)
    if Trait.LIKELIHOOD in loss.traits:
        # Columns may stand in for the intercept, so the scales are taken as if there were one.
        shift = known.best_shift()
        problem = problem._replace(**_null_scales(known, shift), off_centre=jnp.array(True))
        shift *= has_intercept
    else:
        shift = _shift_if_far(known) if has_intercept else jnp.zeros_like(scale)
        problem = _within_null_scales(problem, shift, probe)
    return problem._replace(response=y - shift), origin._replace(response=origin.response + shift)


def _within_null_scales(problem: Problem, shift: Array, probe: Array) -> Problem:
    """A user's loss may be least anywhere, and may grow at any rate.

    The probe can then lie where no fit would ever go, and scales from there would loosen the gap.
    Those of the null model are taken instead.
    """
    known = lax.stop_gradient(problem)
    null, score = known.loss._value_and_score(known.response - shift, known.weights)
    null = jnp.abs(null)
    steepest = jnp.where(problem.row_weights > 0, jnp.abs(score), 0).max()
    too_far = ~(jnp.abs(problem.loss._value_and_score(probe, None)[0]) <= null) & (steepest > 0)
    least = problem.least_size
    return problem._replace(
        off_centre=~(jnp.abs(known.loss.value(0 * known.response, known.weights)) <= null),
        score_scale=jnp.where(
            too_far, jnp.fmin(problem.score_scale, steepest), problem.score_scale
        ),
        least_size=jnp.where(too_far, jnp.fmin(least, exact_fit(null) * null), least),
    )


def _null_scales(problem: Problem, shift: Array) -> dict[str, Array]:
    """A likelihood's scales are those of the null model's scores and working residuals."""
    y = problem.response - shift
    weights = problem.row_weights

    def score_at(residuals: Array) -> Array:
        return problem.loss.score(residuals, problem.weights)

    score, curvatures = jax.jvp(score_at, (y,), (jnp.ones_like(y),))
    curvature = weights @ curvatures
    size = weights @ jnp.abs(y)
    scale = jnp.sqrt(weights @ score**2) / curvature
    # A response of one class has no null model, and a constant one is fitted exactly.
    exists = (weights @ score_at(y - 1) < 0) & (weights @ score_at(y + 1) > 0)
    exists &= scale * resolution(y) < 1 + size
    scale = jnp.where(exists & (scale > resolution(y) * size), scale, 1)
    score_scale = jnp.where(exists, scale * curvature, problem.score_scale)
    least = exact_fit(y) * scale * score_scale
    return {"residual_scale": scale, "score_scale": score_scale, "least_size": least}


def _shift_if_far(problem: Problem) -> Array:
    """From the median to the loss's own intercept, if the median is far worse."""
    y = problem.response
    loss = problem.loss
    weights = problem.weights
    best = problem.best_shift()
    here = loss.value(y, weights)
    there = loss.value(y - best, weights)
    return jnp.where(jnp.isfinite(there) & ~(here <= there + jnp.abs(there)), best, 0)


def _gram(design: Array, weights: Weights) -> Array:
    if weights is None:
        return design.T @ design / len(design)
    return design.T @ (design * weights[:, None])
