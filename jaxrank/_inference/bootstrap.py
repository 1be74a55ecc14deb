"""The bootstrap. A resample is a vector of weights, so all draws share one program."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.inputs import Data, as_key, require_count
from jaxrank._base.numerics import divide
from jaxrank._base.order import row_counts
from jaxrank._base.pytree import Numeric
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.results import Fit, warn_if_unconverged

BATCH_ELEMENTS = 2**22  # each draw in a batch holds its own centred copy of X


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


def bootstrap(fit: Fit, X: Any, y: Any, *, draws: int = 500, seed: Numeric = 0) -> Bootstrap:
    """Refit to rows drawn with replacement, at the fit's own lam.

    The variables, any starting fit and any adaptive weights are found anew in each draw.

    Args:
        fit: Gives the loss, penalty, solver and sample weights.
        X: The design that it was fitted to.
        y: The response.
        draws: How many resamples.
        seed: An integer or a JAX key.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}: index or select from a path")
    require_count(draws, "draws")
    result = run_on(_resample, fit, X, y, as_key(seed), draws=draws)
    warn_if_unconverged(result.status, "bootstrap fits")
    return result


@partial(jax.jit, static_argnames="draws")
def _resample(data: Data, fit: Fit, key: Array, draws: int) -> Bootstrap:
    counts = row_counts(data.sample_weight, data.y)
    each = 1 if data.sample_weight is None else divide(data.sample_weight, counts)

    def refit(key: Array) -> Bootstrap:
        drawn = jax.random.multinomial(key, counts.sum(), counts / counts.sum(), dtype=counts.dtype)
        result = compute_fit(data._replace(sample_weight=drawn * each), fit._recipe, fit.coef)
        return Bootstrap(result.coef, result.intercept, result.status)

    # Whole batches only, as a remainder would compile a second copy of the solver.
    batches = -(-draws * data.X.size // BATCH_ELEMENTS)
    size = -(-draws // min(batches, draws))
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(-(-draws // size) * size))
    return jax.tree.map(lambda part: part[:draws], lax.map(refit, keys, batch_size=size))
