"""The bootstrap. A resample is a vector of weights, so all draws share one program."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import on_suitable_device, platform_of
from jaxrank._base.pytree import AnyArray
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import is_outermost
from jaxrank._compiling.precision import run
from jaxrank._compiling.workers import map_chunks
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.reporting import warn_if_unconverged
from jaxrank._fitting.results import Fit
from jaxrank._inference.observations import read_observations
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.options import Seed, as_key, require_count
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, noticeable, resolution
from jaxrank._numerics.linalg import null_projector
from jaxrank._numerics.sparse import refuse_sparse
from jaxrank.losses import LeastSquares, Trait
from jaxrank.solvers._interface import problem_of

# A CPU takes a chunk's draws in turn, so there a chunk need only outweigh the cost of its call. An
# accelerator wants as many draws at once as its memory holds.
CPU_DRAWS = 32
CPU_ENTRIES = 2**19  # of X, over all the draws of a chunk
DEVICE_ENTRIES = 2**22


class Bootstrap(NamedTuple):
    """Fits to resampled rows, each field with a leading axis over the draws.

    Attributes:
        coef: The coefficients, draws by columns.
        intercept: The intercepts.
        status: How each fit ended: a `Status`, as an integer.
    """

    coef: AnyArray
    intercept: AnyArray
    status: AnyArray


def bootstrap(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    *,
    draws: int = 500,
    seed: Seed = 0,
    groups: VectorLike | None = None,
) -> Bootstrap:
    """Refit to rows drawn with replacement, at the fit's own lam.

    The selection, any pilot fit and any adaptive weights are repeated in each draw. If a draw
    cannot identify a coefficient, as when it misses a level of a factor, that coefficient is NaN.

    Args:
        fit: A result of `fit` or `select`. It supplies the loss, penalty, solver and weights.
        X: The design that it was fitted to.
        y: The response that it was fitted to.
        draws: The number of resamples.
        seed: An integer or a JAX key.
        groups: A cluster label for each row. Whole groups are then drawn, in place of rows.
    """
    require_count(draws, "draws")
    refuse_sparse(X, "the bootstrap")
    data, groups, _ = read_observations(fit, X, y, "robust", groups)
    given = data, fit._named(None), as_key(seed), groups
    size = _chunk_size(given, data.X.size, draws)

    def resample(places: AnyArray) -> Bootstrap:
        found = run(_resample, *given, places)
        progress.tick(size, "draw")
        return found

    places = np.arange(-(-draws // size) * size, dtype=np.int32).reshape(-1, size)
    with progress.bar("bootstrap", draws, "draw"):
        chunks = map_chunks(resample, places, given)
    result = Bootstrap(*(part.reshape(places.size, *part.shape[2:])[:draws] for part in chunks))
    warn_if_unconverged(result.status, "bootstrap fits")
    return result


def _chunk_size(arguments: object, entries: int, draws: int) -> int:
    """The number of draws in a chunk, for a design of so many entries, on its device."""
    platform = platform_of()
    if is_outermost(arguments):
        with on_suitable_device(arguments):
            platform = platform_of(jax.tree.leaves(arguments))
    most = (
        min(CPU_ENTRIES // entries, CPU_DRAWS) if platform == "cpu" else DEVICE_ENTRIES // entries
    )
    return max(min(most, draws), 1)


def _resample(data: Data, fit: Fit, key: Array, groups: Array | None, places: Array) -> Bootstrap:
    """The draws of these numbers. Each has its own key, so that none depends on the chunks."""
    counts = data.row_counts
    units = counts  # what is drawn: observations, or groups
    if groups is not None:
        units = jnp.sign(jax.ops.segment_sum(counts, groups, len(counts)))
    # A redescending loss takes any adaptive weights from its start, which must then be its own.
    own_start = Trait.REDESCENDING in fit.loss.traits and fit._spec.penalty._needs_pilot
    start = None if own_start else fit._penalised_coef
    find_lost = _unidentified(data, fit)

    def refit(key: Array) -> Bootstrap:
        drawn = jax.random.multinomial(key, units.sum(), units / units.sum(), dtype=units.dtype)
        drawn = drawn if groups is None else drawn[groups] * counts
        sample = data._replace(sample_weight=drawn * divide(data.weights, counts), counts=drawn)
        result = compute_fit(sample, fit._spec, start)
        lost_coef, lost_intercept = find_lost(sample)
        coef = jnp.where(lost_coef, jnp.nan, result.coef)
        return Bootstrap(coef, jnp.where(lost_intercept, jnp.nan, result.intercept), result.status)

    return jax.vmap(refit)(jax.vmap(partial(jax.random.fold_in, key))(places))


class _Flat(NamedTuple):
    """What a design leaves undetermined."""

    empty: Array  # the columns that are constant
    dependent: Array  # those that take part in a linear dependence
    shifts: Array  # whether such a dependence moves the intercept


def _unidentified(data: Data, fit: Fit) -> Callable[[Data], tuple[Array, Array]]:
    """A function of a draw: which coefficients it cannot identify, and whether the intercept."""
    data, fit = lax.stop_gradient((data, fit))
    majorant = fit.penalty.majorant(0 * fit.coef)
    p = len(fit.coef)
    asked = ~majorant.excluded
    if (linear := majorant.linear) is not None:  # its neighbours set a fused coefficient
        asked &= abs(linear.matrix).adjoint(linear.inner.threshold + linear.inner.ridge, p) == 0
    penalised = majorant.penalised | bool(majorant.proxes)
    # A loss with no intercept sees the columns as they are, whether or not it is pairwise.
    centred = fit._spec.fit_intercept
    # On a CPU a batch of factorisations would let no other chunk run.
    in_turn = jax.custom_batching.sequential_vmap(null_projector)
    project = partial(lax.platform_dependent, cpu=in_turn, default=null_projector)

    def flat_directions(sample: Data) -> _Flat:
        problem, origin = problem_of(sample, LeastSquares(), centred)
        empty = problem.empty[:p] & asked
        standard = origin.columns / problem.column_scale[:p]
        if problem.gram is None:
            return _Flat(empty, empty, jnp.any(empty & (standard != 0)))
        # With too few rows every column depends on the rest, and only a penalty chooses.
        tall = jnp.sum(sample.weights > 0) > asked.sum() + 1
        null = project(problem.gram[:p, :p], asked & (tall | ~penalised | empty))
        shifts = standard @ null @ standard > resolution(null) * jnp.minimum(standard @ standard, 1)
        return _Flat(empty, jnp.diag(null) > noticeable(null), shifts)

    # A dependence that all the data share is no fault of a draw, if the penalty resolves it.
    always = flat_directions(data)

    def find(sample: Data) -> tuple[Array, Array]:
        flat = flat_directions(lax.stop_gradient(sample))
        lost = flat.empty | (flat.dependent & ~(always.dependent & penalised))
        return lost, flat.shifts & ~always.shifts

    return find
