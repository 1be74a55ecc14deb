"""The rows that a fit is given: the design, the response, their weights and any offset."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._input import inputs
from jaxrank._input.frames import as_frame, require_same_order
from jaxrank._numerics.sparse import stays_sparse

WEIGHT_KINDS = ("auto", "counts", "relative")
SMALL_COUNT = 10  # on average; if such counts were survey weights, errors would be off threefold


class Data(NamedTuple):
    X: Numeric
    y: Numeric
    sample_weight: Numeric = None
    counts: Numeric = None  # how many observations each row is, if the weights alone do not say
    offset: Numeric = None  # a known term of the linear predictor

    @property
    def weights(self) -> jax.Array:
        return jnp.ones_like(self.y) if self.sample_weight is None else self.sample_weight

    @property
    def row_counts(self) -> jax.Array:
        if self.counts is None and self.sample_weight is None:
            return jnp.ones_like(self.y)
        counts = count_rows(self.sample_weight, "auto") if self.counts is None else self.counts
        return jax.lax.stop_gradient(counts)

    @property
    def sample_size(self) -> jax.Array:
        return self.row_counts.sum()

    def less_offset(self, values: Numeric) -> Numeric:
        return values if self.offset is None else values - self.offset

    def repeated(self, times: Numeric) -> "Data":
        """Each row so many times, as in a fold or a draw."""
        counts = self.row_counts if self.counts is None else self.counts
        return self._replace(sample_weight=self.weights * times, counts=counts * times)


def count_rows(weights: Numeric, kind: str) -> Numeric:
    """The rule for the sample size: counts are so many observations, and other rows are one."""
    xp: Any = jnp if is_traced(weights) else np
    are_counts = xp.all(weights == xp.round(weights)) if kind == "auto" else kind == "counts"
    return xp.where(are_counts, weights, (weights > 0).astype(weights.dtype))


def refuse_large_counts(weights: Numeric, counts: Numeric = None) -> None:
    """Unless `counts` says how the weights are to be read."""
    if weights is None or counts is not None or is_traced(weights):
        return
    weights = np.asarray(weights)
    rows = np.count_nonzero(weights)
    total = count_rows(weights, "auto").sum()
    if total > SMALL_COUNT * rows:
        raise ValueError(
            "sample_weight holds whole numbers, so the sample size is either their sum, "
            f'{total:,.0f}, or the {rows:,} rows: fit with weight_kind="counts" if they are '
            'repeated rows, and with weight_kind="relative" if they are survey weights'
        )


def unused_rows(sample_weight: Any) -> Any:
    """A mark for each row whose weight is known to be zero, or else `False`."""
    if sample_weight is None or is_traced(sample_weight):
        return False
    return np.ravel(np.asarray(inputs.read_array(sample_weight, "sample_weight"))) == 0


def read_data(
    X: Any,
    y: Any,
    sample_weight: Any = None,
    weight_kind: str = "auto",
    offset: Any = None,
    *,
    sparse: bool = False,
) -> Data:
    """Check shapes always, and values where they are concrete. With `sparse`, `X` may stay so."""
    inputs.require_choice(weight_kind, "weight_kind", WEIGHT_KINDS)
    X = as_frame(X)
    inputs.require_one_response(X, y)
    require_same_order(X, y=y, sample_weight=sample_weight, offset=offset)
    unused = unused_rows(sample_weight)
    X = inputs.read_sparse(X) if sparse and stays_sparse(X) else inputs.read_matrix(X, unused)
    n = len(X)
    y = inputs.read_vector(y, "y", n, unused=unused)
    offset = None if offset is None else inputs.read_vector(offset, "offset", n, unused=unused)
    if sample_weight is None:
        return Data(X, y, offset=offset)
    sample_weight = inputs.read_vector(sample_weight, "sample_weight", n)
    if not is_traced(sample_weight):
        weights = np.asarray(sample_weight, float)
        if np.any(negative := weights < 0):
            raise ValueError(f"sample_weight is negative in row {np.argmax(negative)}")
        if not np.any(weights):
            raise ValueError("sample_weight is zero in every row")
        if weight_kind == "counts" and np.any(broken := weights % 1 != 0):
            raise ValueError(
                f'weight_kind is "counts", but sample_weight is {weights[broken][0]:g} in row '
                f'{np.argmax(broken)}: counts are whole numbers, and other weights are "relative"'
            )
    counts = None if weight_kind == "auto" else count_rows(sample_weight, weight_kind)
    return Data(X, y, sample_weight, counts, offset)
