"""The lam that comes from the design alone."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, Scalar
from jaxrank._compiling.precision import run
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import read_without_response
from jaxrank._input.options import Seed, as_key, require_count, require_flag, require_share
from jaxrank._numerics.data import Data
from jaxrank.losses import Loss, Rank, Trait
from jaxrank.solvers._interface import problem_of

SAFETY_FACTOR = 1.01  # Wang, Peng, Bradic, Li and Wu (2020)
LEVEL = 0.9
DRAWS = 1000


def tuning_free_lam(
    X: MatrixLike,
    loss: Loss = Rank(),
    *,
    sample_weight: VectorLike | None = None,
    fit_intercept: bool = True,
    level: Scalar = LEVEL,
    draws: int = DRAWS,
    seed: Seed = 0,
) -> AnyArray:
    """The lasso's lam that pure noise rarely exceeds (Wang, Peng, Bradic, Li and Wu, 2020).

    At the true coefficients the residuals' ranks are a random permutation, whatever the errors'
    distribution. This is 1.01 times a quantile of the gradient's sup-norm under such ranks.

    Args:
        X: The design.
        loss: A rank, LAD or quantile loss.
        sample_weight: As in `fit`, but each row is one draw, however heavy.
        fit_intercept: As in `fit`.
        level: Which quantile of the sup-norm to take.
        draws: How many permutations to simulate.
        seed: An integer or a JAX key.
    """
    require_count(draws, "draws")
    require_flag(fit_intercept, "fit_intercept")
    require_share(level, "level")
    data = read_without_response(X, sample_weight, sparse=True)
    return simulate_lam(data, loss, bool(fit_intercept), seed, level, draws)


def simulate_lam(
    data: Data, loss: Loss, centre: bool, seed: Seed, level: Scalar = LEVEL, draws: int = DRAWS
) -> AnyArray:
    if not isinstance(loss, Loss) or Trait.PIECEWISE_LINEAR not in loss.traits:
        kind = type(loss).__name__ if isinstance(loss, Loss) else repr(loss)
        raise TypeError(f"the tuning-free lam needs a rank, LAD or quantile loss, not {kind}")
    for name in loss._rows_given:
        raise TypeError(
            "the tuning-free lam needs a rank, LAD or quantile loss that treats all rows alike, "
            f"but this one's {name} has a number for each row: choose lam by cross-validation"
        )
    data = data._replace(y=np.zeros(len(data.y), int), counts=None)
    return run(_simulate_lam, data, loss, 1.0 * level, as_key(seed), draws=draws, centre=centre)


def _simulate_lam(
    data: Data, loss: Loss, level: Array, key: Array, draws: int, centre: bool
) -> Array:
    problem, _ = problem_of(data, loss, fit_intercept=centre)
    # The mean subgradient, `negative * low + (1 - negative) * high`, is zero at the truth.
    low, high = loss.score(jnp.array([-1, 1], level.dtype), None)
    negative = high / (high - low)

    def sup_norm(key: Array) -> Array:
        noise = jax.random.uniform(key, data.y.shape, data.y.dtype) - negative
        neg_gradient = problem.neg_gradient(loss._value_and_score(noise, problem.weights)[1])
        return jnp.abs(neg_gradient[: data.X.shape[1]]).max()

    norms = lax.map(sup_norm, jax.random.split(key, draws), batch_size=min(draws, 20))
    return SAFETY_FACTOR * jnp.quantile(norms, level)
