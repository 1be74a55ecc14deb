"""Winsorising outlying responses, which would inflate the loss of every fit alike."""

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._compiling.compiler import runs_once
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Path
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import resolution
from jaxrank._numerics.order import NORMAL_MAD, explicit, median_size, normalise, quantile
from jaxrank.losses import Trait

GROSS = 10  # scales of the residuals
BOUNDED = 1.1  # the most that a robust loss's subgradient grows beyond those scales
FEW_MISSES = 0.25  # if fewer rows than this share are off the fit, they may all be outliers


def winsorised(data: Data, path: Path) -> Data:
    """The data with `y` pulled in to ten scales beyond the path's own fits if the loss is robust.

    That far out, such a loss's subgradient no longer depends on the residual's size. So the fits
    satisfy the same optimality conditions on the new response, and need no refitting.
    """
    if Trait.LIKELIHOOD in path.loss.traits:
        return data
    return data._replace(y=run_on(_winsorise, data, path))


@runs_once
def _winsorise(data: Data, path: Path) -> Array:
    if data.offset is not None:
        return data.offset + _winsorise(data._replace(y=data.y - data.offset, offset=None), path)
    X = data.X
    y = data.y
    weights = normalise(data.sample_weight)
    n = data.sample_size
    row_weights = explicit(weights, y)
    # The reference is the least penalised fit that is far from interpolating the rows.
    sizes = jnp.sum(path._penalised_coef != 0, axis=1, dtype=n.dtype)
    sizes = jnp.where(jnp.isfinite(path.objective), sizes, jnp.inf)
    eligible = sizes <= jnp.maximum(n / jnp.log(n), sizes.min())
    best = jnp.argmin(jnp.where(eligible, path.lams.reshape(len(path), -1).sum(axis=1), jnp.inf))
    reference = X @ path.coef[best] + path.intercept[best]
    pairwise = Trait.PAIRWISE in path.loss.traits
    centre = quantile(y - reference, weights) if pairwise else jnp.zeros_like(n)

    overall = median_size(y - quantile(y, weights), weights)[0]
    size, missed = median_size(y - reference - centre, weights, resolution(n) * overall)
    limit = GROSS * jnp.where(missed < FEW_MISSES, jnp.minimum(size, overall), size) / NORMAL_MAD

    def widen(band: tuple[Array, Array], fit: tuple[Array, ...]) -> tuple[tuple, None]:
        """Each row's lowest and highest fitted value, over the fits near the reference."""
        coef, intercept, counted = fit
        fitted = X @ coef + intercept
        near = counted & (row_weights @ jnp.abs(fitted - reference) <= limit)
        fitted = jnp.where(near, fitted, reference)
        return (jnp.minimum(band[0], fitted), jnp.maximum(band[1], fitted)), None

    low, high = lax.scan(widen, (reference, reference), (path.coef, path.intercept, eligible))[0]
    pulled_in = jnp.clip(y, low + centre - limit, high + centre + limit)
    if Trait.ROBUST in path.loss.traits:
        return pulled_in
    # A user's loss does not declare whether its subgradient is bounded, so that is measured.
    residuals = pulled_in - reference
    near, far = (abs(path.loss.score(times * residuals, weights)).max() for times in (1, GROSS))
    return jnp.where(far <= BOUNDED * near, pulled_in, y)
