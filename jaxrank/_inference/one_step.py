"""One Newton step from a fit, for one coefficient at a time (van de Geer and others, 2014).

Let s(b) be the weighted subgradients at the fit b, and H their rate of change with the residuals.
For any direction z among the rows, and with beta the true coefficients,

    z @ s(b)  ~  z @ s(beta) - sum over k of (z @ H @ x[k]) * (b[k] - beta[k])

`nodewise.py` finds a z for column j that is nearly orthogonal under H to the other columns. Only
the term of j is then left, so that

    b[j] + z @ s(b) / (z @ H @ x[j])  ~  beta[j] + z @ s(beta) / (z @ H @ x[j])

The left side is the debiased estimate. The right side does not depend on the selection, and its
variance comes from the sandwich of `equations.py` for the two columns z and x[j].

The expansion treats b as fixed, but a fit with `df` degrees of freedom absorbs part of any change
in y. Each z is orthogonal to `rank` free columns. Of the `n - rank` dimensions that remain, the
residuals keep `n - df`, so the step is lengthened by `(n - rank) / (n - df)`. Bellec and Zhang
(2022) make such an adjustment for the lasso.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._fitting.curvature import (
    estimate_curvature,
    is_quantile,
    pair_width,
    row_curvatures,
    subgradient_range,
)
from jaxrank._fitting.lattice import find_lattice
from jaxrank._fitting.results import Fit, residuals_of
from jaxrank._fitting.support import active_set, gather, hat_trace
from jaxrank._inference.equations import linearise
from jaxrank._inference.flaws import first_flaw
from jaxrank._inference.nodewise import Nodes, prepare_nodes
from jaxrank._inference.sample import Sample
from jaxrank._inference.satterthwaite import Influence
from jaxrank._numerics.columns import centre
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, resolution, root
from jaxrank._numerics.linalg import add_ridge, cholesky_solve, weighted_gram
from jaxrank.losses import Trait
from jaxrank.solvers._interface import problem_of


class Expansion(NamedTuple):
    """All that the steps need of a fit."""

    sample: Sample  # with no columns, as each step supplies its own
    subgradients: Array
    scales: Array  # by which the columns were divided
    step_factor: Array  # `(n - rank) / (n - df)`
    inflation: Array  # the factor for the meat
    df: Array  # the customary degrees of freedom of Student's t
    flaw: Array


class Moments(NamedTuple):
    """Each field has an entry for each direction z."""

    gradient: Array  # `z @ s(b)`
    curvature: Array  # `z @ H @ x[j]`, over the step factor
    variance: Array  # of the gradient
    df: Array  # of Student's t
    lone: Array  # whether one row or group holds over half of z's square, and so hides its variance


def expand(data: Data, fit: Fit, groups: Array | None, robust: bool) -> tuple[Expansion, Nodes]:
    """Linearise the fit's equations, and set up the nodewise regressions in the metric of H."""
    problem = problem_of(data, fit.loss, fit._spec.fit_intercept)[0]
    row_weights = problem.row_weights
    counts = data.row_counts
    centred = fit._spec.fit_intercept or problem.offers(Trait.PAIRWISE)
    dimension = data.sample_size - centred
    residuals = jnp.where(row_weights > 0, residuals_of(data, fit.loss, fit.coef, fit.intercept), 0)
    lattice = find_lattice(problem, residuals, counts)
    nonzero = jnp.sum(fit._penalised_coef != 0, dtype=counts.dtype)
    no_columns = problem.design[:, :0]
    sample = Sample(
        problem, no_columns, residuals, counts, nonzero, dimension - nonzero, lattice, groups
    )
    subgradients = problem.score(sample.subgradient_point)
    if is_quantile(problem):
        subgradients = _balance_ties(sample, subgradients, fit)

    weights = row_weights * _relative_curvatures(sample, robust)
    weights = divide(weights, weights.sum(), row_weights)
    design = problem.design[:, : len(fit.coef)]
    design, scales = _standardise(design, weights, row_weights > 0, centred)
    # A kinked fit ties a residual for each nonzero coefficient, but under a ridge it ties fewer.
    ties = jnp.minimum(nonzero, _count_ties(sample))
    curvature = estimate_curvature(problem, residuals, counts, ties, lattice)
    df = _degrees_of_freedom(fit, design * root(weights * curvature)[:, None], scales)
    df = jnp.where(curvature > 0, df, nonzero)
    sample = sample._replace(df=jnp.minimum(df, ties), residual_df=dimension - df)

    errors = root((sample.squared_weights * subgradients**2) @ design**2) / curvature
    free = _free_columns(fit, errors, scales)
    # Curvatures from single residuals are mostly noise, which a lasso would overfit.
    noisy = robust and not (problem.offers(Trait.LIKELIHOOD) or problem.offers(Trait.REDESCENDING))
    steady = row_weights if noisy else weights
    nodes, rank = prepare_nodes(design, weights, steady, 1 / sample.squared_weights.sum(), free)

    orthogonal_df = dimension - rank
    least_df = jnp.minimum(orthogonal_df, sample.residual_df)
    t_df = sample._replace(residual_df=least_df).t_df
    too_few_rows = jnp.minimum(least_df, dimension - nonzero) < 1
    flaw = first_flaw(
        unconverged=~fit.converged,
        saturated=too_few_rows | (nodes.free.sum() > min(design.shape)),
        one_group=t_df < 1,
        rounded=~(curvature > 0) & lattice.rounded,
        tied=~(curvature > 0),
    )
    step_factor = jnp.maximum(orthogonal_df / sample.residual_df, 1)
    inflation = _meat_inflation(sample, subgradients, nodes, orthogonal_df, robust)
    t_df = jnp.round(lax.stop_gradient(t_df))
    return Expansion(sample, subgradients, scales, step_factor, inflation, t_df, flaw), nodes


def moments(
    data: Data, expansion: Expansion, directions: Array, columns: Array, robust: bool
) -> Moments:
    """The estimating equation of each direction, for the coefficient of its column of `data.X`."""
    sample = expansion.sample
    row_weights = sample.problem.row_weights

    def along(direction: Array, column: Array) -> Moments:
        size = root(row_weights @ direction**2)
        design = jnp.stack([divide(direction, size), column, jnp.ones_like(column)], axis=1)
        equations = linearise(sample._replace(design=design), robust)
        squares = row_weights * design[:, 0] ** 2
        if sample.groups is None:
            shares = divide(squares, sample.counts)
        else:
            shares = sample.group_sums(squares)
        df = jnp.maximum(expansion.df, 1)
        if robust:
            influence = Influence.of(sample, design[:, :1] * sample.unit_weights[:, None], df)
            df = jnp.asarray(lax.stop_gradient(influence).t_df(jnp.ones((1, 1), size.dtype)))[0]
        return Moments(
            gradient=row_weights @ (direction * expansion.subgradients),
            curvature=size * equations.hessian[0, 1] / expansion.step_factor,
            variance=size**2 * equations.meat[0, 0] * expansion.inflation,
            df=df,
            lone=robust & (shares.max() > 0.5),
        )

    return jax.vmap(along)(directions, data.X.T[columns])


def _free_columns(fit: Fit, errors: Array, scales: Array) -> Array:
    """The columns to which every other direction is made exactly orthogonal.

    They are the unpenalised ones, and those whose coefficients are beyond `sqrt(2 * log(p))`
    errors, which is the most that chance explains. Their shrinkage then biases no other estimate.
    """
    majorant = fit.penalty._structure(fit.coef)
    p = jnp.sum(scales > 0, dtype=scales.dtype)
    beyond_chance = jnp.abs(fit._penalised_coef) * scales > errors * root(2 * jnp.log(p))
    return (~majorant.penalised & ~majorant.excluded) | beyond_chance


def _meat_inflation(
    sample: Sample, subgradients: Array, nodes: Nodes, orthogonal_df: Array, robust: bool
) -> Array:
    """The factor that leaves in the meat only the noise that the directions can see.

    Shrinkage leaves a part of the subgradients along the free columns, to which the directions are
    orthogonal. That part is taken out, and the rest is spread over `orthogonal_df` dimensions in
    place of the residual degrees of freedom.
    """
    problem = sample.problem
    weights = problem.row_weights
    if not robust and problem.offers(Trait.LIKELIHOOD):  # whose meat is made of curvatures
        return jnp.minimum(sample.residual_df / orthogonal_df, 1)
    along = nodes.least_squares @ ((weights * subgradients) @ nodes.design)
    explained = divide((weights @ (subgradients * along)) ** 2, weights @ along**2)
    unexplained = jnp.maximum(1 - divide(explained, weights @ subgradients**2), 0)
    # A robust loss's meat is corrected by leverages, which here see only the step's own columns.
    # Any other has been multiplied by `n / residual_df` already.
    is_by_leverage = robust and problem.offers(Trait.ROBUST)
    return unexplained * (sample.n if is_by_leverage else sample.residual_df) / orthogonal_df


def _balance_ties(sample: Sample, subgradients: Array, fit: Fit) -> Array:
    """Give each row on a kink the subgradient, of all in its range, that makes the fit stationary.

    The change is the least, in the weighted norm, that meets the KKT conditions on the active set.
    """
    problem = sample.problem
    majorant = fit.penalty.majorant(fit.coef).pad(problem.p)
    coef = jnp.pad(fit.coef, (0, problem.p - len(fit.coef)))
    active = active_set(majorant, coef, with_free_zeros=True)
    columns, units, design = gather(problem, active, problem.n)
    unbalanced = majorant.kkt_residual(coef, problem.neg_gradient(subgradients))[columns] * units
    tied = (sample.snapped_residuals == 0) & (problem.row_weights > 0)
    gram = add_ridge(weighted_gram(design, problem.row_weights * tied), resolution(coef) / sample.n)
    balanced = subgradients - design @ cholesky_solve(gram, unbalanced)
    return jnp.where(tied, jnp.clip(balanced, *subgradient_range(problem)), subgradients)


def _count_ties(sample: Sample) -> Array:
    """How many observations lie on a kink."""
    residuals = jnp.where(sample.counts > 0, sample.snapped_residuals, jnp.nan)
    if sample.problem.offers(Trait.PAIRWISE):
        return jnp.sum(jnp.diff(jnp.sort(residuals)) == 0, dtype=residuals.dtype)
    return sample.counts @ (residuals == 0)


def _relative_curvatures(sample: Sample, robust: bool) -> Array:
    """The diagonal of H without the rows' weights, up to a common factor."""
    problem = sample.problem
    residuals = sample.residuals
    if problem.offers(Trait.REDESCENDING):  # whose own curvatures may be negative
        return problem.loss._irls_weights(residuals, problem.weights)
    if not (robust or problem.offers(Trait.LIKELIHOOD)):
        return jnp.ones_like(residuals)
    if not problem.offers(Trait.PAIRWISE):
        curvatures = row_curvatures(problem, residuals, sample.counts, sample.lattice)
        return jnp.where(problem.row_weights > 0, jnp.maximum(curvatures, 0), 0)
    # Under a pairwise loss, a row's curvature is the weight of the rows whose residuals are close.
    width = pair_width(problem, residuals, sample.n, sample.lattice)
    index = jnp.argsort(residuals)
    below = jnp.append(0, jnp.cumsum(problem.row_weights[index]))
    low, high = (jnp.searchsorted(residuals[index], residuals + way * width) for way in (-1, 1))
    return below[high] - below[low]


def _standardise(X: Array, weights: Array, real: Array, centred: bool) -> tuple[Array, Array]:
    """Columns of mean square one, and their scales. A constant column becomes exactly zero."""
    X = jnp.where(real[:, None], centre(X, weights)[0] if centred else X, 0)
    scales = root(weights @ X**2)
    return divide(X, scales[None, :]), scales


def _degrees_of_freedom(fit: Fit, rooted: Array, scales: Array) -> Array:
    """The trace of the hat matrix, where `rooted.T @ rooted` is the Hessian on these scales.

    For a lasso that is the rank of the active columns (Tibshirani and Taylor, 2012). The second
    derivative of a ridge or of a group's norm lowers it. Of the latter only the diagonal is taken.
    """
    coef = fit._penalised_coef
    majorant = fit.penalty.majorant(coef)
    stiffness = majorant.ridge
    if (groups := majorant.groups) is not None:
        norms = groups.norms(coef)
        stiffness += divide(groups.weight, norms) * (1 - divide(coef, norms) ** 2)
    least = resolution(rooted) * jnp.sum(rooted**2, axis=0)  # which keeps the system regular
    freedom = divide(active_set(majorant, coef), root(divide(stiffness, scales**2) + least))
    return hat_trace(rooted, freedom)
