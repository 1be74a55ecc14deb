"""The bootstrap. A resample is a vector of weights, so all draws share one program."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import on_suitable_device, platform_of
from jaxrank._base.pytree import Numeric
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import is_outermost
from jaxrank._compiling.precision import run
from jaxrank._compiling.workers import map_chunks
from jaxrank._fitting.entry import require_single
from jaxrank._fitting.identification import require_weight_kind
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Fit, warn_if_unconverged
from jaxrank._inference.sandwich import require_fit
from jaxrank._input.data import Data
from jaxrank._input.inputs import as_key, read_groups, require_count
from jaxrank._numerics.elementary import divide, noticeable, resolution
from jaxrank._numerics.linalg import null_projector
from jaxrank._numerics.sparse import refuse_sparse
from jaxrank.losses import LeastSquares, Trait
from jaxrank.solvers._interface import problem_of

# For a chunk of draws: entries of X in all, and draws. A CPU takes them in turn, so there a chunk
# need only outweigh its call. An accelerator wants as many as its memory holds.
CPU_CHUNK = 2**19, 32
DEVICE_CHUNK = 2**22, 2**22


class Bootstrap(NamedTuple):
    """Fits to resampled rows, each field with a leading axis over the draws.

    Attributes:
        coef: The slopes.
        intercept: The intercepts.
        status: How each fit ended.
    """

    coef: Numeric
    intercept: Numeric
    status: Numeric


def bootstrap(
    fit: Fit, X: Any, y: Any, *, draws: int = 500, seed: Numeric = 0, groups: Any = None
) -> Bootstrap:
    """Refit to rows drawn with replacement, at the fit's own lam.

    The variables, any starting fit and any adaptive weights are found anew in each draw. A slope
    that a draw cannot identify, such as that of a level which it missed, is NaN in that draw.

    Args:
        fit: Gives the loss, penalty, solver and sample weights.
        X: The design that it was fitted to.
        y: The response.
        draws: How many resamples.
        seed: An integer or a JAX key.
        groups: A label for each row. Whole groups are then drawn, in place of rows.
    """
    require_fit(fit)
    require_count(draws, "draws")
    refuse_sparse(X, "the bootstrap")
    if groups is None:
        require_weight_kind(fit, y, empirical=True)
    require_single(fit)
    given = fit._data(X, y), fit._named(None), as_key(seed), read_groups(groups, len(y), X)
    entries, most = CPU_CHUNK if _runs_on_cpu(given) else DEVICE_CHUNK
    size = max(min(entries // given[0].X.size, most, draws), 1)

    def resample(places: Numeric) -> Bootstrap:
        found = run(_resample, *given, places)
        progress.tick(size, "draw")
        return found

    places = np.arange(-(-draws // size) * size, dtype=np.int32).reshape(-1, size)
    with progress.bar("bootstrap", draws, "draw"):
        chunks = map_chunks(resample, places, given)
    result = Bootstrap(*(part.reshape(places.size, *part.shape[2:])[:draws] for part in chunks))
    warn_if_unconverged(result.status, "bootstrap fits")
    return result


def _runs_on_cpu(given: Any) -> bool:
    if not is_outermost(given):
        return platform_of() == "cpu"
    with on_suitable_device(given):
        return platform_of(jax.tree.leaves(given)) == "cpu"


def _resample(data: Data, fit: Fit, key: Array, groups: Array | None, places: Array) -> Bootstrap:
    counts = units = data.row_counts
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
        slopes, intercept = find_lost(sample)
        coef = jnp.where(slopes, jnp.nan, result.coef)
        return Bootstrap(coef, jnp.where(intercept, jnp.nan, result.intercept), result.status)

    return jax.vmap(refit)(jax.vmap(partial(jax.random.fold_in, key))(places))


def _unidentified(data: Data, fit: Fit) -> Callable[[Data], tuple[Array, Array]]:
    """A function that says which slopes, and whether the intercept, a draw cannot identify."""
    data, fit = lax.stop_gradient((data, fit))
    majorant = fit.penalty.majorant(0 * fit.coef)
    p = len(fit.coef)
    asked = ~majorant.excluded
    if (linear := majorant.linear) is not None:  # a fused slope is set by its neighbours
        asked &= abs(linear.matrix).adjoint(linear.inner.threshold + linear.inner.ridge, p) == 0
    penalised = majorant.penalised | bool(majorant.proxes)
    # A loss with no intercept sees the columns as they are, whether or not it is pairwise.
    centred = fit._spec.fit_intercept
    # On a CPU a batch of factorisations would let no other chunk run.
    in_turn = jax.custom_batching.sequential_vmap(null_projector)
    project = partial(lax.platform_dependent, cpu=in_turn, default=null_projector)

    def flat_directions(sample: Data) -> tuple[Array, Array, Array]:
        problem, origin = problem_of(sample, LeastSquares(), centred)
        empty = problem.empty[:p] & asked
        standard = origin.columns / problem.column_scale[:p]
        if problem.gram is None:
            return empty, empty, jnp.any(empty & (standard != 0))
        # With too few rows every column depends on the rest, and only a penalty chooses.
        tall = jnp.sum(sample.weights > 0) > asked.sum() + 1
        null = project(problem.gram[:p, :p], asked & (tall | ~penalised | empty))
        shifts = standard @ null @ standard > resolution(null) * jnp.minimum(standard @ standard, 1)
        return empty, jnp.diag(null) > noticeable(null), shifts

    _, always, always_shifts = flat_directions(data)

    def find(sample: Data) -> tuple[Array, Array]:
        empty, flat, shifts = flat_directions(lax.stop_gradient(sample))
        return empty | (flat & ~(always & penalised)), shifts & ~always_shifts

    return find
