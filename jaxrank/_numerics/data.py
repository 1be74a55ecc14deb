"""The rows that a fit is given: the design, the response, their weights and any offset."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrank._base.pytree import AnyArray, numpy_for


class Data(NamedTuple):
    X: Any  # an array, or a `SparseDesign`
    y: Any
    sample_weight: Any = None
    counts: Any = None  # how many observations each row is, if the weights alone do not say
    offset: Any = None  # a known term of the linear predictor

    @property
    def weights(self) -> Array:
        return jnp.ones_like(self.y) if self.sample_weight is None else self.sample_weight

    @property
    def row_counts(self) -> Array:
        if self.counts is None and self.sample_weight is None:
            return jnp.ones_like(self.y)
        counts = count_rows(self.sample_weight, "auto") if self.counts is None else self.counts
        return lax.stop_gradient(counts)

    @property
    def sample_size(self) -> Array:
        return self.row_counts.sum()

    def less_offset(self, values: Array) -> Array:
        return values if self.offset is None else values - self.offset

    def repeated(self, times: ArrayLike) -> "Data":
        """Each row so many times, as in a fold or a draw."""
        counts = self.row_counts if self.counts is None else self.counts
        return self._replace(sample_weight=self.weights * times, counts=counts * times)


def count_rows(weights: AnyArray, kind: str) -> Any:
    """The rule for the sample size: counts are so many observations, and other rows are one."""
    xp = numpy_for(weights)
    are_counts = xp.all(weights == xp.round(weights)) if kind == "auto" else kind == "counts"
    return xp.where(are_counts, weights, (weights > 0).astype(weights.dtype))
