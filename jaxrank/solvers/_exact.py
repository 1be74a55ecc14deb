"""The exact solver for piecewise-linear losses."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxrank._numerics import divide, eps
from jaxrank._order import take
from jaxrank._pytree import Numeric
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers import _secant, _simplex
from jaxrank.solvers._certificate import Candidate, Point, snap
from jaxrank.solvers._newton import Shortcut, Staged
from jaxrank.solvers._problem import SMALL_GRAM, Problem

KINKS_PER_COLUMN = 10  # the speed is about the same from 8 to 18
ROWS_PER_KINK = 100  # on a tall design, pivots among more kinks cost less than the steps they spare
MOST_KINKS = 4096
FEW_KINKS = 200  # up to this many, it is faster to keep them all than to approach first
MAX_APPROACH = 20
MAX_ROUNDS = 8  # one or two are usual
NEAR = 0.2  # the approach ends with a step that passes this share of the kinks to be kept


class Exact(Staged):
    """The default for piecewise-linear losses: rank, LAD and quantile.

    A few quasi-Newton steps come close. Only the nearest kinks can still change sides, so the
    simplex method solves the small linear programme that keeps those and folds the rest into a
    linear term. What that leaves open (large blocks of ties, wide designs, other rank scores, and
    ridge, fused and group terms) is finished as by `Newton`.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    _needs: ClassVar[Trait] = Trait.PIECEWISE_LINEAR

    def _count_shortcuts(self, problem: Problem, form: Form) -> int:
        linear = form.separable and form.l2 is None and problem.offers(Trait.KINKS)
        # With nearly as many columns as rows, ranks tie in blocks too large for a list of pairs.
        crowded = problem.offers(Trait.PAIRWISE) and 2 * problem.p > problem.n
        return MAX_ROUNDS if linear and not crowded and problem.p <= SMALL_GRAM else 0

    def _can_polish(self, problem: Problem, form: Form, point: Point, memory: Any) -> Numeric:
        # The vertex next to the minimum may well be within the tolerance. But its derivative is
        # another, and LLA could step to and fro between the two for ever.
        pivoting = (memory.iterations > 0) & (
            memory.iterations < self._count_shortcuts(problem, form)
        )
        return pivoting & (point.slack > 64 * eps(point.slack) * point.size)

    def _shortcut(
        self, problem: Problem, form: Form, point: Point, last: Shortcut, first: Array
    ) -> tuple[Shortcut, Candidate]:
        total = problem.loss._count_kinks(problem.n)
        wanted = max(
            KINKS_PER_COLUMN * (problem.p + 1), min(problem.n // ROWS_PER_KINK, MOST_KINKS)
        )
        kept = total if total <= FEW_KINKS else min(total, wanted)
        base, curvature = point.coef, point.curvature
        if kept < total:
            # A step that changes the pull by x passes about `total * x / score_scale` kinks.
            negligible = NEAR * problem.score_scale * kept / total
            steps = jnp.where(first, jnp.minimum(self.max_iter, MAX_APPROACH), 0)
            base, curvature = _secant.approach(problem, form, point, negligible, steps)
            # The slack is what the folded kinks took back of the last programme's gain. If it
            # grows with the square of the step, this share of that step was too much.
            excess = jnp.clip(1 - divide(last.gain, 2 * point.slack, 1), 0, 0.95)
            base += jnp.where(first, 0, excess) * (last.base - base)
        max_pivots = jnp.minimum(self.max_iter, 8 * problem.p + 32)
        coef, score, gain = _solve_near(problem, form, base, kept, max_pivots)
        # The loss is homogeneous, so every score that it can have is a subgradient at zero.
        candidate = Candidate(coef, score, 0 * score, point.flow, curvature, jnp.array(True))
        return Shortcut(base, gain), candidate


def _solve_near(
    problem: Problem, form: Form, coef: Array, kept: int, max_pivots: Numeric
) -> tuple[Array, Array, Array]:
    """Minimise a lower bound that is exact near `coef`. Returns coef, score and its fall."""
    p, spread = problem.p, problem.spread
    residuals = problem.residuals(coef)
    kinks = problem.loss._nearest_kinks(residuals, problem.shares, kept)
    rows, gaps = take(problem.design, kinks.first), take(residuals, kinks.first)
    if kinks.second is not None:
        rows, gaps = rows - take(problem.design, kinks.second), gaps - take(residuals, kinks.second)
    folded = (kinks.weight * kinks.sign) @ rows - problem.pull(kinks.score)

    # The terms are the kinks, the coefficients times their spread, and the linear rest.
    at_zero = form.pinned | ((coef == 0) & (form.l1 > 0))
    one, unit = jnp.ones(1, coef.dtype), problem.score_scale
    l1 = jnp.where(form.pinned, jnp.inf, form.l1 / spread)
    weight = jnp.concatenate([kinks.weight, l1, unit * one])
    rates = [-rows.T / spread[:, None], jnp.eye(p, dtype=coef.dtype), folded / (unit * spread)]
    before = _simplex.Tableau(
        rates=jnp.column_stack(rates),
        residual=jnp.concatenate([gaps, coef * spread, jnp.inf * one]),
        sign=jnp.concatenate([kinks.sign, jnp.where(at_zero, 0, jnp.copysign(1, coef)), one]),
        held=jnp.where(at_zero, kept + jnp.arange(p, dtype=jnp.int32), _simplex.NO_TERM),
    )
    after, duals, gain = _simplex.minimise(before, weight, max_pivots)

    change = duals[:kept] - kinks.weight * kinks.sign
    force = jnp.zeros_like(residuals).at[kinks.first].add(change)
    if kinks.second is not None:
        force = force.at[kinks.second].add(-change)
    coef = snap(problem, form, jnp.where(form.pinned, 0, after.residual[kept:-1] / spread))
    return coef, kinks.score + divide(force, problem.weights), gain
