"""Nodewise regressions: the part of each column that the other columns do not explain.

That part is the direction of the column's Newton step in `one_step.py`. The free columns are
projected out exactly, and the rest by a lasso of the column on the others (Zhang and Zhang, 2014).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, any_in_batch, choose, is_traced, numpy_for, when
from jaxrank._compiling import progress
from jaxrank._compiling.precision import run
from jaxrank._compiling.workers import map_chunks
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Specification
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, eps, exact_fit, noticeable, root
from jaxrank._numerics.linalg import inverse, null_projector, weighted_gram
from jaxrank._numerics.order import smallest
from jaxrank.losses import LeastSquares
from jaxrank.penalties import L1
from jaxrank.solvers import ProximalGradient

BATCH_ELEMENTS = 2**21  # each fit in a batch may hold its own copy of X
# Lams are in units of `sqrt(log(p) / n)` times the size of the residual. The residual's largest
# correlation with another column then equals lam, and bounds the bias that the step leaves.
LAM = 0.25  # at 0.5 intervals are a tenth narrower, but cover 91% among correlated columns
CHANCE = 2**0.5  # no larger correlation arises by chance: Zhang and Zhang's bound
# A round fits a column's lasso again if its correlation is above the round's limit. The second
# round is for a residual of under half the size that its lam assumed, and the later ones are for
# the few columns that are nearly dependent.
ROUNDS = (0, 2 * LAM, CHANCE, CHANCE, CHANCE, CHANCE)
# The largest share of another coefficient's error that may leak into a step. A copy leaks all.
MOST_LEAK = 0.9
GAP = 1e-2  # the lassos' duality gap, which moves an estimate by a thousandth of its error
MOST_STEPS = 5000  # a usual lasso takes under a hundred


class Nodes(NamedTuple):
    """The regressions to be solved."""

    design: Array  # of mean square one under the weights, and centred unless there is no intercept
    weights: Array  # of the rows in the Hessian; they sum to one
    lasso_weights: Array  # of the rows in the lassos; they too sum to one
    n: Array  # the effective sample size, `1 / sum(w**2)`
    free: Array  # the columns to which every other residual is orthogonal
    all_free: Array  # whether every column is free, so that no lasso is needed
    dependent: Array  # the columns that are known to be constant, or combinations of others
    least_squares: Array  # for each free column, its residual on the others, over its square
    projected: Array  # the design with the free columns projected out, as they would slow a lasso


def prepare_nodes(
    design: Array, weights: Array, lasso_weights: Array, n: Array, free: Array
) -> tuple[Nodes, Array]:
    """The regressions on a standardised design, and the rank of its free columns."""
    present = weights @ design**2 > 0
    free &= present
    # The free columns come first, and no more than n of them can be independent.
    columns = smallest(-(free + 1.0 * present), min(design.shape))
    part = design[:, columns]
    among = free[columns]
    gram = weighted_gram(part, weights)
    null = null_projector(lax.stop_gradient(gram), among)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    regular = jnp.where(jnp.outer(among, among), gram + null, identity)
    solved = (part * among[None, :]) @ inverse(regular)
    # With too few rows every column depends on the rest, and only the lasso can tell which matter.
    testable = among | present[columns] & (present.sum() < jnp.sum(weights > 0))
    involved = jnp.diag(null_projector(lax.stop_gradient(gram), testable)) > noticeable(gram)
    projected = design - part @ ((solved.T * weights[None, :]) @ design)
    projected *= (weights @ projected**2 > eps(gram))[None, :]
    dependent = ~present | jnp.zeros_like(free).at[columns].set(involved)
    residuals = jnp.zeros_like(design).at[:, columns].set(solved)
    all_free = jnp.all(free == present)
    nodes = Nodes(
        design, weights, lasso_weights, n, free, all_free, dependent, residuals, projected
    )
    return nodes, free.sum() - jnp.round(jnp.trace(null))


def nodewise_residuals(nodes: Nodes, columns: AnyArray) -> AnyArray:
    """Columns by rows, at any scale; zero for a column that cannot be told from the others."""
    data = Data(nodes.design, nodes.weights)  # from which `run` takes only the precision
    if not is_traced(nodes.all_free) and nodes.all_free:
        return run(_by_least_squares, data, nodes, columns)

    def solve(batch: AnyArray) -> Array:
        found = run(_by_lassos, data, nodes, batch)
        progress.tick(len(batch), "column")
        return found

    xp = numpy_for(columns)
    # The batches are equal, as a remainder would compile a second copy of the solver.
    count = -(-len(columns) // max(BATCH_ELEMENTS // nodes.design.size, 1))
    batches = xp.resize(columns, (count, -(-len(columns) // count)))
    with progress.bar("nodewise lassos", len(columns), "column"):
        return map_chunks(solve, batches, nodes).reshape(batches.size, -1)[: len(columns)]


def _by_least_squares(_: Data, nodes: Nodes, columns: Array) -> Array:
    return jnp.where(nodes.dependent[columns, None], 0, nodes.least_squares.T[columns])


class _Lasso(NamedTuple):
    coef: Array
    residual: Array
    size: Array  # the residual's root mean square
    correlation: Array  # its largest correlation with another column, in the units of lam
    copies: Array  # the columns that the next round does not penalise
    settled: Array  # whether it converged, and found no new copies


def _by_lassos(data: Data, nodes: Nodes, columns: Array) -> Array:
    """Scaled lassos, whose lams fall with their residuals (Sun and Zhang, 2012).

    A lasso shrinks the coefficient of a near copy, so that the residual keeps a part that both
    columns share, and the column's effect looks well determined. Such a copy is left unpenalised.
    """
    rows, p = nodes.design.shape
    roots = root(nodes.lasso_weights)
    present = jnp.sum(nodes.weights @ nodes.design**2 > 0, dtype=roots.dtype)
    unit = jnp.sqrt(jnp.log(jnp.maximum(present, 2)) / nodes.n)

    def refit(column: Array, needed: Array, last: _Lasso) -> _Lasso:
        itself = jnp.arange(p) == column
        own = nodes.least_squares[:, column]
        # A free column is not projected out of its own regression.
        loadings = divide((nodes.weights * own) @ nodes.design, nodes.weights @ own**2)
        design = nodes.projected + jnp.outer(own, loadings)
        rooted = design * roots[:, None]
        target = rooted[:, column] * needed  # a batch element that is done has nothing to fit
        factors = jnp.where(itself | nodes.free, jnp.inf, ~last.copies).astype(unit.dtype)
        # The loss is a mean over the rows, and the weights are in the design already.
        penalty = L1(LAM * unit * last.size / rows, weights=factors)
        spec = Specification(LeastSquares(), penalty, ProximalGradient(GAP, MOST_STEPS), False)
        fit = compute_fit(Data(rooted, target), spec, last.coef * needed)

        residual = design[:, column] - design @ fit.coef
        size = root(nodes.lasso_weights @ residual**2)
        overlaps = lax.stop_gradient((roots * residual) @ rooted)
        largest = jnp.abs(overlaps * ~itself).max()
        leaks = largest > jnp.minimum(CHANCE * unit, MOST_LEAK) * overlaps[column]
        copies = last.copies | leaks & (jnp.abs(fit.coef) > size)
        settled = fit.converged & jnp.all(copies == last.copies)
        found = _Lasso(fit.coef, residual, size, divide(largest, size * unit), copies, settled)
        return choose(needed, found, last)

    def one_round(lassos: _Lasso, limit: Array) -> tuple[_Lasso, None]:
        # Near saturation a smaller lam shrinks the residual, but hardly its correlations.
        saturating = 2 * jnp.count_nonzero(lassos.coef, axis=1) > nodes.n
        needed = (lassos.correlation > jnp.where(saturating, CHANCE, limit)) | ~lassos.settled
        needed &= lassos.size > exact_fit(unit)
        again = partial(jax.vmap(refit), columns, needed)
        return when(any_in_batch(needed.any()), again, lassos), None

    def begin(column: Array) -> _Lasso:
        size = (~nodes.dependent[column] & ~nodes.all_free).astype(unit.dtype)
        coef = jnp.zeros(p, unit.dtype)
        return _Lasso(coef, 0 * roots, size, 0 * size, copies=coef != 0, settled=jnp.array(False))

    lassos = lax.scan(one_round, jax.vmap(begin)(columns), jnp.array(ROUNDS, unit.dtype))[0]
    distinct = lassos.settled & (lassos.correlation <= CHANCE) & (lassos.size > exact_fit(unit))
    residuals = jnp.where(distinct[:, None], lassos.residual, 0)
    return jnp.where(nodes.all_free, _by_least_squares(data, nodes, columns), residuals)
