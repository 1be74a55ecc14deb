"""The estimating equations of a fit, linearised: the Hessian and the meat of its sandwich.

At the true coefficients the loss's gradient has mean zero, and its covariance is the meat. The fit
moves from there by the gradient times the inverse of the expected Hessian, so its covariance is
`inv(hessian) @ meat @ inv(hessian).T` (Huber, 1967). With weights `w` that sum to one:

              hessian                            meat
    iid       c * sum(w * outer(x, x))           variance(subgradient) * sum(w**2 * outer(x, x))
    robust    sum(w * c[i] * outer(x, x))        sum(w**2 * outer(influence, influence))
    groups    the same                           the sum of each group's total, squared

`curvature.py` estimates `c`, and `rows.py` each row's influence and any pairwise Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Scalar
from jaxrank._fitting.curvature import (
    estimate_curvature,
    is_quantile,
    is_zero,
    quantile_variances,
    second_derivatives,
)
from jaxrank._inference.rows import (
    Rows,
    location,
    pairwise_rows,
    pointwise_rows,
    with_intercept_row,
)
from jaxrank._inference.sample import Sample
from jaxrank._inference.small_samples import MOST_LEVERAGE, adjust, restored_totals
from jaxrank._numerics.elementary import divide
from jaxrank._numerics.linalg import weighted_gram
from jaxrank.losses import Trait


class Equations(NamedTuple):
    hessian: Array  # NaN if too many residuals are tied
    meat: Array
    curvature: Scalar = jnp.nan  # `c`, if the errors are taken to be alike
    scale: Scalar = jnp.nan  # and then `sqrt(variance(subgradient)) / c`


def linearise(sample: Sample, robust: bool) -> Equations:
    problem = sample.problem
    if not robust:
        return _iid(sample)
    rows = pairwise_rows(sample) if problem.offers(Trait.PAIRWISE) else pointwise_rows(sample)
    if problem.offers(Trait.ROBUST):
        return _corrected_for_leverage(sample, rows)
    return Equations(rows.hessian, _customary_meat(sample, rows.influence))


def _iid(sample: Sample) -> Equations:
    """For errors that are independent, alike and unrelated to the columns."""
    problem = sample.problem
    weights = problem.row_weights
    if problem.offers(Trait.LIKELIHOOD):  # the variance of a score is its row's curvature
        curvatures = second_derivatives(problem, sample.residuals)
        hessian = sample.gram(weights * curvatures)
        return Equations(hessian, sample.gram(sample.squared_weights * curvatures))
    if is_quantile(problem):
        variance = weights @ quantile_variances(problem)
    else:
        subgradients = problem.loss._value_and_score(sample.subgradient_point, problem.weights)[1]
        variance = weights @ subgradients**2 * sample.n / sample.residual_df
    curvature = estimate_curvature(
        problem, sample.residuals, sample.counts, sample.df, sample.lattice
    )
    hessian = curvature * sample.gram(sample.acceptance * weights)
    meat = variance * sample.gram(sample.acceptance * sample.squared_weights)
    if problem.offers(Trait.PAIRWISE):
        # As the columns are centred, the intercept's equation is uncorrelated with the others.
        intercept = location(sample)
        last = jnp.zeros_like(meat[0]).at[-1].set(1)
        hessian = with_intercept_row(hessian, intercept.slope * last)
        own_variance = sample.squared_weights.sum() * (weights @ intercept.influence**2)
        meat = with_intercept_row(meat, own_variance * last)
    return Equations(hessian, meat, curvature, jnp.sqrt(variance) / curvature)


def _customary_meat(sample: Sample, influence: Array) -> Array:
    """HC1 for least squares and HC0 for a likelihood, or with groups CR1, as in statsmodels."""
    if sample.groups is None:
        factor = 1 if sample.problem.offers(Trait.LIKELIHOOD) else sample.n / sample.residual_df
        return factor * weighted_gram(influence, sample.squared_weights)
    totals = sample.group_totals(influence)
    clusters = sample.t_df + 1
    factor = (sample.n - 1) / sample.residual_df * clusters / (clusters - 1)
    return factor * totals.T @ totals


def _corrected_for_leverage(sample: Sample, rows: Rows) -> Equations:
    """The equations of a robust loss, with the corrections of `small_samples.py`."""
    problem = sample.problem
    # A quantile's curvatures are mostly zero, yet its fit passes through a row of each category.
    curvatures = jnp.ones_like(rows.curvatures) if is_quantile(problem) else rows.curvatures
    adjustment = adjust(sample, curvatures)
    # The floors do not apply to the separate equation of a pairwise loss's intercept.
    design = sample.design.at[:, -1].multiply(not problem.offers(Trait.PAIRWISE))
    hessian = rows.hessian + weighted_gram(design, problem.row_weights * adjustment.added_curvature)

    weights = sample.squared_weights * adjustment.inflation
    by_rows = weighted_gram(rows.influence, weights)
    if sample.groups is not None:
        meat = _clustered_meat(sample, rows, adjustment.curvature)
        if is_quantile(problem):
            # Only each row's product with itself is replaced by its expectation. With very few
            # groups that may leave a matrix which is not definite.
            expected = meat + _expected_meat(sample, rows.subgradients, weights) - by_rows
            unused = jnp.diag(jnp.diag(expected) == 0)
            is_definite = jnp.isfinite(jnp.linalg.cholesky(expected + unused)).all()
            meat = jnp.where(is_definite, expected, meat)
    elif is_quantile(problem):
        meat = _expected_meat(sample, rows.subgradients, weights)
    else:
        squares = rows.subgradients**2 * adjustment.inflation
        lacking = jnp.maximum(adjustment.borrowed * (problem.row_weights @ squares) - squares, 0)
        meat = by_rows + weighted_gram(design, sample.squared_weights * lacking)
    return Equations(hessian, meat)


def _clustered_meat(sample: Sample, rows: Rows, curvatures: Array) -> Array:
    if not sample.problem.offers(Trait.PAIRWISE):
        totals = restored_totals(sample, rows.influence, curvatures)
        return totals.T @ totals
    # The hat matrix acts on the subgradients, so they take the intercept's column while it does.
    totals = restored_totals(sample, rows.influence.at[:, -1].set(rows.subgradients), curvatures)
    # In the intercept's own equation, a group's leverage is its share of the weight.
    leverage = jnp.minimum(sample.group_sums(sample.problem.row_weights), MOST_LEVERAGE)
    own = sample.group_totals(rows.influence)[:, -1]
    totals = totals.at[:, -1].set(own / jnp.sqrt(1 - leverage))
    return totals.T @ totals


def _expected_meat(sample: Sample, subgradients: Array, weights: Array) -> Array:
    """A quantile's meat, with each squared subgradient replaced by its expectation.

    In a tail, the few rows beyond the quantile would otherwise make up nearly all of it.
    """
    problem = sample.problem
    squared = sample.squared_weights
    variances = quantile_variances(problem)
    shares = jnp.where(is_zero(problem, sample.residuals), 1, divide(subgradients**2, variances))
    # This ratio is about one, unless the weights depend on the response.
    ratio = divide(squared @ shares, squared.sum() * (problem.row_weights @ shares), 1)
    return ratio * sample.gram(weights * variances)
