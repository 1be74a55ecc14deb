"""Why a fit may have no standard errors at all. A compiled program returns the reason's number."""

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import is_traced

FLAWS = {
    "unconverged": "the fit did not converge",
    "saturated": (
        "the fit has as many coefficients as there are observations, or over 1,000 of a sparse X"
    ),
    "one_group": "all the rows with weight are in one of the groups",
    "rounded": (
        "rounding leaves y so few values that too many residuals are tied; use a smooth loss, "
        "such as Huber, or SmoothedRank with a bandwidth of one step of y"
    ),
    "tied": "too many residuals are tied, or too few are close, to estimate their density",
    "fused": "the penalty ties or constrains coefficients together; use jaxrank.bootstrap",
}


def first_flaw(**found: Array | bool) -> Array:
    """The number of the first flaw that was found, counting from one; or zero."""
    return jnp.select(list(found.values()), [1 + list(FLAWS).index(name) for name in found], 0)


def describe(flaw: Array) -> str:
    """The flaw in words. It is empty if there is none, or if the number is traced."""
    return "" if is_traced(flaw) else ["", *FLAWS.values()][int(flaw)]
