"""One Newton step from a fit along given directions, with the equations of its sandwich."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._fitting.curvature import estimate_curvature, find_lattice, pair_width
from jaxrank._fitting.results import Fit, residuals_of
from jaxrank._fitting.support import active_set, gather, hat_trace
from jaxrank._inference.equations import linearise, row_curvatures
from jaxrank._inference.nodewise import Nodes, prepare_nodes
from jaxrank._inference.sample import Sample
from jaxrank._inference.sandwich import first_flaw
from jaxrank._inference.satterthwaite import Influence
from jaxrank._input.data import Data
from jaxrank._numerics.columns import centre
from jaxrank._numerics.elementary import divide, resolution, root
from jaxrank._numerics.linalg import add_ridge, cholesky_solve, weighted_gram
from jaxrank.losses import Trait
from jaxrank.solvers._interface import problem_of


class Expansion(NamedTuple):
    """All that the steps need of a fit."""

    sample: Sample  # with no design
    score: Array
    groups: Array | None
    scales: Array  # by which the columns were divided
    step_factor: Array  # for the share of any change in y that the fit has absorbed
    inflation: Array  # of the meat
    df: Array  # the customary degrees of freedom of Student's t
    flaw: Array


class Moments(NamedTuple):
    """For each direction."""

    gradient: Array
    curvature: Array  # the rate at which the slope of its own column lowers that gradient
    variance: Array  # of the gradient
    df: Array  # of Student's t
    lone: Array  # whether one row or group outweighs all others, so that no sandwich can tell that


def expand(data: Data, fit: Fit, groups: Array | None, robust: bool) -> tuple[Expansion, Nodes]:
    """Linearise the fit's equations, and set up the nodewise regressions in their metric."""
    problem = problem_of(data, fit.loss, fit._spec.fit_intercept)[0]
    p = len(fit.coef)
    row_weights = problem.row_weights
    counts = data.row_counts
    n = data.sample_size
    centred = fit._spec.fit_intercept or problem.offers(Trait.PAIRWISE)
    residuals = jnp.where(row_weights > 0, residuals_of(data, fit.loss, fit.coef, fit.intercept), 0)
    lattice = find_lattice(problem, residuals, counts)
    count = jnp.sum(fit._penalised_coef != 0, dtype=n.dtype)
    sample = Sample(problem, None, residuals, counts, count, n - count - centred, lattice)  # type: ignore[arg-type]
    kinked = problem.offers(Trait.PIECEWISE_LINEAR)
    score = problem.loss.score(sample.subgradient_point, problem.weights)
    score = jnp.where(row_weights > 0, score, 0)
    if kinked and not problem.offers(Trait.PAIRWISE):
        score = _balance_ties(sample, score, fit)

    weights = row_weights * _relative_curvatures(sample, robust)
    weights = divide(weights, weights.sum(), row_weights)
    design, scales = _standardise(problem.design[:, :p], weights, row_weights > 0, centred)
    # A kinked fit ties a residual for each slope in use, but a ridge on many ties only a few.
    ties = jnp.minimum(count, _count_ties(sample))
    curvature = estimate_curvature(problem, residuals, counts, ties, lattice)
    df = _degrees_of_freedom(fit, design * root(weights * curvature)[:, None], scales)
    df = jnp.where(curvature > 0, df, count)
    sample = sample._replace(df=jnp.minimum(df, ties), residual_df=n - df - centred)

    present = jnp.sum(scales > 0, dtype=n.dtype)
    majorant = fit.penalty._structure(fit.coef)
    unpenalised = ~majorant.penalised & ~majorant.excluded
    errors = root((sample.squared_weights * score**2) @ design**2) / curvature
    beyond_chance = jnp.abs(fit._penalised_coef) * scales > errors * root(2 * jnp.log(present))
    free = unpenalised | beyond_chance
    # Curvatures from single residuals are mostly noise, which a lasso would overfit.
    noisy = robust and not (problem.offers(Trait.LIKELIHOOD) or problem.offers(Trait.REDESCENDING))
    steady = row_weights if noisy else weights
    nodes, rank = prepare_nodes(design, weights, steady, 1 / sample.squared_weights.sum(), free)

    # The directions are orthogonal to the free columns, and so see neither the shrinkage of their
    # slopes nor the noise that lies along them.
    spare = n - rank - centred
    along = nodes.least_squares @ ((row_weights * score) @ design)
    explained = divide((row_weights @ (score * along)) ** 2, row_weights @ along**2)
    left = jnp.maximum(1 - divide(explained, row_weights @ score**2), 0)
    inflation = left * sample.residual_df / spare
    if robust and problem.offers(Trait.ROBUST):  # its meat sees the leverage of one column only
        inflation *= n / sample.residual_df
    elif not robust and problem.offers(Trait.LIKELIHOOD):  # whose meat does not rest on the scores
        inflation = jnp.minimum(sample.residual_df / spare, 1)
    fewest = sample._replace(residual_df=jnp.minimum(spare, sample.residual_df))
    too_few = jnp.minimum(fewest.residual_df, n - count - centred) < 1
    flaw = first_flaw(
        unconverged=~fit.converged,
        saturated=too_few | (nodes.free.sum() > min(design.shape)),
        one_group=fewest.t_df(groups) < 1,
        rounded=~(curvature > 0) & lattice.rounded,
        tied=~(curvature > 0),
    )
    factor = jnp.maximum(spare / sample.residual_df, 1)
    t_df = jnp.round(lax.stop_gradient(fewest.t_df(groups)))
    found = Expansion(sample, score, groups, scales, factor, inflation, t_df, flaw)
    return found, nodes


def moments(
    data: Data, expansion: Expansion, directions: Array, columns: Array, robust: bool
) -> Moments:
    """The estimating equation of each direction, for the slope of its column of `data.X`."""
    sample = expansion.sample
    groups = expansion.groups
    row_weights = sample.problem.row_weights

    def along(direction: Array, column: Array) -> Moments:
        size = root(row_weights @ direction**2)
        design = jnp.stack([divide(direction, size), column, jnp.ones_like(column)], axis=1)
        hessian, meat, *_ = linearise(sample._replace(design=design), robust, groups)
        squares = row_weights * design[:, 0] ** 2
        if groups is None:
            shares = divide(squares, sample.counts)
        else:
            shares = jax.ops.segment_sum(squares, groups, len(groups))
        influence = Influence.ignored(meat[:1, :1], expansion.df)
        if robust:
            loadings = design[:, :1] * sample.unit_weights[:, None]
            influence = Influence.of(sample, loadings, groups, expansion.df)
        return Moments(
            row_weights @ (direction * expansion.score),
            size * hessian[0, 1] / expansion.step_factor,
            size**2 * meat[0, 0] * expansion.inflation,
            lax.stop_gradient(influence).t_df(jnp.ones((1, 1), size.dtype))[0],
            robust & (shares.max() > 0.5),
        )

    return jax.vmap(along)(directions, data.X.T[columns])


def _balance_ties(sample: Sample, score: Array, fit: Fit) -> Array:
    """A row on a kink has a range of scores. It takes the one that makes the fit stationary."""
    problem = sample.problem
    majorant = fit.penalty.majorant(fit.coef).pad(problem.p)
    coef = jnp.pad(fit.coef, (0, problem.p - len(fit.coef)))
    moves = active_set(majorant, coef, with_free_zeros=True)
    columns, units, design = gather(problem, moves, problem.n)
    unbalanced = majorant.kkt_residual(coef, problem.neg_gradient(score))[columns] * units
    tied = (sample.snapped_residuals == 0) & (problem.row_weights > 0)
    gram = add_ridge(weighted_gram(design, problem.row_weights * tied), resolution(coef) / sample.n)
    low, high = (problem.loss.score(jnp.full_like(score, way), None) for way in (-1, 1))
    balanced = jnp.clip(score - design @ cholesky_solve(gram, unbalanced), low, high)
    return jnp.where(tied, balanced, score)


def _count_ties(sample: Sample) -> Array:
    """How many observations lie on a kink."""
    rounded = jnp.where(sample.counts > 0, sample.snapped_residuals, jnp.nan)
    if sample.problem.offers(Trait.PAIRWISE):
        return jnp.sum(jnp.diff(jnp.sort(rounded)) == 0, dtype=rounded.dtype)
    return sample.counts @ (rounded == 0)


def _relative_curvatures(sample: Sample, robust: bool) -> Array:
    """How much each row counts in the Hessian, apart from its weight, at any scale."""
    problem = sample.problem
    residuals = sample.residuals
    if problem.offers(Trait.REDESCENDING):  # whose own curvatures may be negative
        return problem.loss._irls_weights(residuals, problem.weights)
    if not (robust or problem.offers(Trait.LIKELIHOOD)):
        return jnp.ones_like(residuals)
    if not problem.offers(Trait.PAIRWISE):
        return jnp.where(problem.row_weights > 0, jnp.maximum(row_curvatures(sample), 0), 0)
    # A row counts as much as the rows that are close to it weigh.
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

    For a lasso that is the rank of the columns in use. A ridge or a group norm lowers it.
    """
    slopes = fit._penalised_coef
    majorant = fit.penalty.majorant(fit._penalised_coef)
    stiffness = majorant.ridge
    if (groups := majorant.groups) is not None:
        norms = groups.norms(slopes)
        stiffness += divide(groups.weight, norms) * (1 - divide(slopes, norms) ** 2)
    least = resolution(rooted) * jnp.sum(rooted**2, axis=0)  # which keeps the system regular
    freedom = divide(active_set(majorant, slopes), root(divide(stiffness, scales**2) + least))
    return hat_trace(rooted, freedom)
