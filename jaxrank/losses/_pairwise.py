"""A user's smooth function of the difference of two residuals."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrank._base.closures import FromFunctions, call_given
from jaxrank._numerics.order import Weights, explicit
from jaxrank.losses._base import Trait
from jaxrank.losses._rank import Dispersion

PAIRS_AT_ONCE = 2**17  # a block this size stays in a core's cache


class Pairwise(FromFunctions, Dispersion):
    """The sum over i < j of `w[i] * w[j] * function(r[i] - r[j], *params) / sum(w)**2`.

    It takes O(n^2) time and O(n) memory. If the function is not convex, a fit is a stationary
    point.

    Attributes:
        function: An even, differentiable JAX function of one difference.
        params: Its other arguments, by keyword, as for `Smooth`.
        intercept: `"median"` or `"hodges-lehmann"`, as for `Rank`. By keyword.
    """

    traits = Trait.GRADIENT | Trait.PAIRWISE | Trait.QUADRATIC
    _forms: ClassVar = {"function": "difference"}

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        n = len(residuals)
        row_weights = explicit(weights, residuals)

        def cost(difference: Array) -> Array:
            return call_given(self, "function", (), difference)

        # Reverse mode recomputes each block, as keeping them all would take O(n^2) memory.
        @jax.checkpoint
        def against_all(block: Array) -> tuple[Array, Array]:
            differences = block[:, None] - residuals[None, :]
            ones = jnp.ones_like(differences)
            costs, derivatives = jax.jvp(jax.vmap(jax.vmap(cost)), (differences,), (ones,))
            return costs @ row_weights, derivatives @ row_weights

        blocks = -(-n * n // PAIRS_AT_ONCE)
        size = -(-n // min(blocks, n))
        sums = lax.map(against_all, jnp.resize(residuals, (-(-n // size), size)))
        values, gradient = (part.ravel()[:n] for part in sums)
        # The sum over all i and j counts each pair twice, and pairs each row with itself.
        with_itself = row_weights * cost(jnp.zeros_like(row_weights[0]))
        return row_weights @ (values - with_itself) / 2, gradient
