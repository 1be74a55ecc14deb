"""What the criteria need to know of a path: each fit's loss and its degrees of freedom."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._fitting.curvature import estimate_curvature
from jaxrank._fitting.pilots import irls_weights
from jaxrank._fitting.results import Path, Status, residuals_of
from jaxrank._fitting.support import active_set, first_marked, hat_trace
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, eps, resolution, root, solve_error, tiny
from jaxrank.losses import Trait
from jaxrank.penalties._majorant import Majorant
from jaxrank.penalties._prox_term import ProxTerm
from jaxrank.solvers._interface import Problem, problem_of

WIDE = 0.9  # the ratio p / n beyond which a design can be interpolated


class Profile(NamedTuple):
    problem: Problem
    n: Array
    candidates: Array  # the columns that may enter
    loss: Array
    df: Array
    least_loss: Array  # that of an exact fit
    separated: Array  # the fits whose likelihood has no maximum
    miscounted: Array | None  # whether `df` is wrong for some fit, which only a prox can cause

    @property
    def p(self) -> Array:
        return jnp.sum(self.candidates, dtype=self.n.dtype)

    @property
    def degree(self) -> int:
        return _degree(self.problem)

    @property
    def wide(self) -> Array:
        return self.p > WIDE * self.n

    @property
    def saturated(self) -> Array:
        most = jnp.maximum(self.n / jnp.log(self.n), jnp.nanmin(self.df))
        return self.separated | (self.wide & (self.df > most))


def _degree(problem: Problem) -> int:
    """The power of the residuals' scale that the loss is proportional to."""
    return 2 if problem.offers(Trait.QUADRATIC) else 1


def without_rejected(data: Data, path: Path) -> Data:
    """Drop the rows that a redescending loss rejects at its start, so no fit gains by them."""
    start = getattr(path._spec.solver, "start", "")
    if Trait.REDESCENDING not in path.loss.traits or isinstance(start, str):
        return data
    return data.repeated(irls_weights(data, path.loss, start, path._spec.fit_intercept) > 0)


def residuals_at(data: Data, path: Path, index: Array) -> Array:
    return residuals_of(data, path.loss, path.coef[index], path.intercept[index])


def take_profile(
    data: Data, path: Path, curvature: Array | None = None, by_trace: bool = False
) -> Profile:
    """Each fit's loss and degrees of freedom.

    `df` is the dimension of the fit's support. It is the trace of the hat matrix instead if the
    penalty has a ridge term, or if `by_trace` is set and the penalty has no operator term.
    """
    problem = problem_of(data, path.loss, path._spec.fit_intercept)[0]
    n = data.sample_size
    structure = path.penalty._structure(data.X[0])
    places = jnp.arange(len(path))

    def majorant(index: Array) -> Majorant:
        return path.penalty._fill(path.lams[index]).majorant(path._penalised_coef[index])

    def loss_at(index: Array) -> Array:
        return problem.loss._value_and_score(residuals_at(data, path, index), problem.weights)[0]

    # All exact fits are equally good, whatever their rounding, and none has a logarithm of -inf.
    rounding = solve_error(n) ** _degree(problem)
    least = rounding * problem.score_scale * problem.residual_scale + tiny(n)
    loss = jnp.maximum(lax.map(loss_at, places), least)

    def count(index: Array) -> Array:
        return _count(majorant(index), path._penalised_coef[index], bool(path.penalty._as_basis))

    linear = structure.linear
    df = jax.vmap(count)(places) if linear is None else lax.map(count, places)
    shrunk = structure.l2 is not None and (linear is None or not linear.matrix.is_graph)
    shrunk |= linear is not None and linear.inner.l2 is not None
    if not structure.proxes and (shrunk or (by_trace and linear is None)):
        if curvature is None:
            best = jnp.argmin(jnp.where(2 * df <= n, loss, jnp.inf))
            residuals = residuals_at(data, path, best)
            fitted_df = jnp.minimum(df[best], n / 2)
            curvature = estimate_curvature(problem, residuals, data.row_counts, fitted_df)
            typical = problem.score_scale / problem.residual_scale
            curvature = jnp.where(curvature > 0, curvature, typical)

        def trace(index: Array) -> Array:
            tangent = majorant(index)
            coef = path._penalised_coef[index]
            if tangent.linear is not None:
                return _trace_with_rows(problem, tangent, coef, curvature)
            shrinkage = tangent.quadratic_weights(coef) if by_trace else tangent.ridge
            return _trace(problem, active_set(tangent, coef), shrinkage / curvature)

        df = lax.map(trace, places)
    candidates = ~structure.excluded & ~problem.empty[: data.X.shape[1]]
    separated = path.status == Status.SEPARATION.value

    def has_hidden_kink(index: Array) -> Array:
        coef = path._penalised_coef[index]
        return jnp.array([_has_hidden_kink(term, coef) for term in majorant(index).proxes])

    miscounted = lax.map(has_hidden_kink, places).any() if structure.proxes else None
    return Profile(
        problem, n, candidates, loss, df, least, separated & ~separated.all(), miscounted
    )


def unless_miscounted(values: AnyArray, miscounted: AnyArray | None) -> AnyArray:
    """A criterion's values. Wrong degrees of freedom raise, or give NaN inside a transform."""
    if miscounted is not None and is_traced(miscounted):
        return jnp.where(miscounted, jnp.nan, values)
    if miscounted:
        raise ValueError(
            "this criterion cannot count the penalty's degrees of freedom, as its prox restricts "
            "the fits by more than zeros and equal sizes (a low rank, for example): choose lam by "
            'cross-validation, with criterion="cv"'
        )
    return values


def _count(majorant: Majorant, coef: Array, independent: bool) -> Array:
    """The dimension of the space in which the fit can move and keep its zeros, ties and bounds.

    That is the size of the active set, minus the rank of the operator's active rows on it
    (Tibshirani and Taylor, 2011). On a graph it is the number of connected non-zero blocks.
    """
    counted = active_set(majorant, coef)
    constraints = jnp.int32(0)
    if (linear := majorant.linear) is not None:
        active = linear.active(coef)[0]
        if linear.matrix.is_graph and linear.is_lasso:
            counted &= linear.matrix.components(active, len(coef)) == jnp.arange(len(coef))
        elif independent:
            counted = jnp.ones_like(counted)
            constraints = active.sum()
        else:
            rows = linear.matrix.to_dense(len(coef)) * jnp.outer(active, counted)
            rows = divide(rows, jnp.linalg.norm(rows, axis=1, keepdims=True))
            constraints = jnp.linalg.matrix_rank(lax.stop_gradient(rows))
    for term in majorant.proxes:  # `_has_hidden_kink` checks that this count is right
        if term.matrix is None:
            counted = _distinct(jnp.where(counted, coef, 0), 64 * eps(coef) * jnp.abs(coef))
        else:
            rounding = resolution(coef) * (abs(term.matrix) @ abs(coef))
            constraints += term.size - _distinct(term.apply(coef), rounding).sum()
    return jnp.maximum(counted.sum() - constraints, 0).astype(coef.dtype)


def _distinct(values: Array, rounding: Array) -> Array:
    """A mask with one true entry for each distinct non-zero value of `abs(values)`."""
    index = jnp.argsort(jnp.abs(values))
    return jnp.diff(jnp.abs(values)[index], prepend=0) > rounding[index]


def _has_hidden_kink(term: ProxTerm, coef: Array) -> Array:
    """Whether a prox holds the fit by more than its zeros and its ties in size.

    Counting the distinct non-zero sizes is right if the penalty `f` is smooth along every move
    that keeps those zeros and ties. Multiplying each value by a function of its size is such a
    move. For a step `h`, the second difference `f(b + h d) - 2 f(b) + f(b - h d)` is of order
    `h**2 f` where `f` is smooth and of order `h f` on a kink, so `h**1.5 f` tells them apart.
    """
    penalty, values = lax.stop_gradient((term.penalty, term.apply(coef)))
    step = eps(coef) ** (1 / 3)
    sizes = jnp.abs(values)
    move = step * values * jnp.cos(jnp.pi * divide(sizes, sizes.max()))
    value = penalty.value(values)
    second_difference = penalty.value(values + move) - 2 * value + penalty.value(values - move)
    return second_difference > step**1.5 * value + tiny(coef)


def _trace_with_rows(problem: Problem, majorant: Majorant, coef: Array, curvature: Array) -> Array:
    """The trace of the hat matrix `X inv(X'X + P'P) X'`, for a penalty on a linear map.

    The rows of `P` are the square roots of the ridge terms. An active row of the map, or a
    coefficient outside the active set, is a constraint, which a very large weight stands in for. If
    `X` stacked on `P` is `Q R`, the trace is the sum of squares of the first `n` rows of `Q`.
    """
    p = len(coef)
    linear = majorant.linear
    assert linear is not None
    scale = problem.column_scale[:p]
    stiff = 1 / resolution(coef)
    on_coef = root(majorant.ridge / curvature) / scale + 1 / stiff
    on_coef = jnp.where(active_set(majorant, coef), on_coef, stiff)
    on_rows = root(linear.inner.ridge / curvature)
    on_rows = jnp.where(linear.active(coef)[0], stiff / linear.spans(scale), on_rows)
    design = jnp.sqrt(problem.row_weights)[:, None] * problem.design[:, :p]
    rows = jnp.vstack([design, on_rows[:, None] * linear.matrix.to_dense(p)]) / scale[None, :]
    return jnp.sum(jnp.linalg.qr(jnp.vstack([rows, jnp.diag(on_coef)]))[0][: problem.n] ** 2)


def _trace(problem: Problem, support: Array, shrinkage: Array) -> Array:
    """The trace of `G inv(G + diag(shrinkage))`, for the Gram matrix `G` of the support."""
    if problem.is_sparse:
        columns = first_marked(support, problem.max_active)
        part = problem.take(columns)
        trace = _trace(part._replace(gram=part.full_gram()), support[columns], shrinkage[columns])
        return jnp.where(support.sum() <= len(columns), trace, support.sum())
    p = len(support)
    scale = problem.column_scale[:p]
    freedom = support / jnp.sqrt(shrinkage / scale**2 + resolution(scale))
    rooted = jnp.sqrt(problem.row_weights)[:, None] * problem.design[:, :p] / scale[None, :]
    return hat_trace(rooted, freedom, None if problem.gram is None else problem.gram[:p, :p])
