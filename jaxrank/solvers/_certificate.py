"""The duality gap that every solver must close before a fit counts as converged.

Take a score that is a subgradient of the loss at some residuals, and a flow within the edges'
weights. By convexity, for any rival coefficients,

    objective(coef) - objective(rival) <= slack + imbalance @ (rival - coef),

where `slack` is by how much those duals miss being subgradients at `coef`, and `imbalance` is the
part of their pull that the penalty cannot balance. The gap is the largest right-hand side over all
plausible rivals, relative to the objective. An unpenalised coefficient needs no special care.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics import eps
from jaxrank._pytree import Numeric
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers._problem import Problem

GROSS = 100  # residuals beyond this many typical ones count as that many in the gap's denominator
WIDE_COLLINEARITY = 1e-4  # without a Gram matrix, assumed least eigenvalue among free columns


class Point(NamedTuple):
    """Coefficients and their duals, with all that the gap needs to know of the rows."""

    coef: Array
    score: Array
    flow: Array  # on the edges, if there are any
    pull: Array
    value: Array  # of the loss
    slack: Array  # of the loss
    size: Array  # the loss with gross residuals pulled in, so that they loosen nothing
    radius: Array  # the root mean square of those residuals
    curvature: Array  # the Hessian of the loss is about this times the Gram matrix

    def take(self, columns: Array) -> "Point":
        return self._replace(coef=self.coef[columns], pull=self.pull[columns])


class Candidate(NamedTuple):
    """What a solver proposes."""

    coef: Array
    score: Array
    touch: Array  # residuals at which `score` is a subgradient
    flow: Array
    curvature: Array
    has_score: Array  # if not, the gradient of a smooth loss will serve

    @classmethod
    def plain(cls, coef: Array, last: Point, curvature: Array) -> "Candidate":
        return cls(coef, last.score, last.score, last.flow, curvature, jnp.array(False))


def starting_point(problem: Problem, form: Form, coef: Array) -> Point:
    coef = jnp.where(form.pinned, 0, coef)
    flow = jnp.zeros(0 if form.edges is None else len(form.edges.weight), coef.dtype)
    residuals = problem.residuals(coef)
    score = problem.loss._score(residuals, problem.shares)
    curvature = problem.score_scale / problem.residual_scale
    return measure(problem, Candidate(coef, score, residuals, flow, curvature, jnp.array(True)))


def measure(problem: Problem, candidate: Candidate) -> Point:
    coef, score, touch, flow, curvature, has_score = candidate
    residuals = problem.residuals(coef)
    value, own_score = problem.loss._value_and_score(residuals, problem.shares)
    if problem.offers(Trait.GRADIENT):
        score = jnp.where(has_score, score, own_score)
    # Differences at the level of rounding are dropped, or a residual of 1e12 would magnify them.
    miss = own_score - score
    miss = jnp.where(jnp.abs(miss) > 64 * eps(miss) * problem.score_scale, miss, 0)
    limit = GROSS * (problem.residual_scale + jnp.abs(coef) @ problem.spread)
    tame = jnp.clip(residuals, -limit, limit)

    # One product takes all the means: each on its own would compile to three kernels.
    terms = miss * (residuals - touch), tame, tame**2, own_score * tame, own_score * residuals
    slack, mean, square, size, linear_value = jnp.stack(terms) @ problem.weights
    if problem.offers(Trait.PIECEWISE_LINEAR):
        value = linear_value
    else:
        size = problem.loss._value(tame, problem.shares)
    radius = jnp.sqrt(jnp.abs(square - mean**2) if problem.offers(Trait.PAIRWISE) else square)
    pull = problem.pull(score)
    return Point(coef, score, flow, pull, value, jnp.abs(slack), jnp.abs(size), radius, curvature)


def size_and_reach(problem: Problem, form: Form, point: Point) -> tuple[Array, Array]:
    """The gap's denominator, and how far a rival's fitted values may plausibly lie."""
    # Near an exact fit the objective is rounding, which grows with the terms that cancel.
    cancelled = jnp.maximum(jnp.abs(point.coef) @ problem.spread / problem.residual_scale, 1)
    size = point.size + form.value(point.coef) + problem.least_size * cancelled
    return size, point.radius + size / problem.score_scale


def duality_gap(problem: Problem, form: Form, point: Point) -> Array:
    """A bound on the objective's relative excess over its minimum."""
    size, reach = size_and_reach(problem, form, point)
    slack, pull = point.slack, point.pull
    # A rival's penalty is at most the objective, which confines penalised coefficients.
    confinement = reach / (2 * size)
    firmness = (confinement * form.threshold / problem.spread) ** 2
    firmness += confinement * reach * form.ridge / problem.spread**2
    firmness = jnp.minimum(firmness, 1 / eps(pull))
    if form.edges is not None:
        flow = jnp.clip(point.flow, -form.edges.weight, form.edges.weight)
        differences = form.edges.differences(point.coef)
        slack += (form.edges.weight * jnp.sign(differences) - flow) @ differences
        pull -= form.edges.net_flow(flow, problem.p)
    imbalance = form.imbalance(point.coef, pull) / problem.spread

    if problem.gram is None:
        whitened = imbalance / jnp.sqrt(firmness + WIDE_COLLINEARITY)
    else:
        # The floor keeps dependent columns from magnifying rounding past the tolerance.
        firmness += form.pinned + eps(pull) ** 0.6
        metric = problem.gram + jnp.eye(problem.p, dtype=pull.dtype) * firmness[None, :]
        if (edges := form.edges) is not None:
            # A softer edge only loosens the bound, and keeps the factorisation accurate.
            softest = jnp.minimum(problem.spread[edges.head], problem.spread[edges.tail])
            stiffness = jnp.minimum(confinement * edges.weight, softest) ** 2
            metric += edges.laplacian(stiffness, problem.p) / jnp.outer(
                problem.spread, problem.spread
            )
        factor = lax.linalg.cholesky(metric, symmetrize_input=False)
        whitened = lax.linalg.triangular_solve(factor, imbalance, left_side=True, lower=True)
    return slack / size + 2 * (reach / size) * jnp.linalg.norm(whitened)


def snap(problem: Problem, form: Form, coef: Array, noise: Numeric = 0) -> Array:
    """Zero the penalised coefficients that differ from zero by rounding alone."""
    effect = jnp.abs(coef) * problem.spread
    return jnp.where(
        (effect < 8 * eps(coef) * effect.max() + noise) & (form.threshold > 0), 0, coef
    )
