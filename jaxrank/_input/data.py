"""Reading the design, the response, their weights and any offset."""

import numpy as np

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import Unused, read_array, read_design, read_vector, require_one_response
from jaxrank._input.frames import as_frame
from jaxrank._input.labels import require_same_order
from jaxrank._input.options import require_choice
from jaxrank._numerics.data import Data, count_rows
from jaxrank._numerics.sparse import is_scipy

WEIGHT_KINDS = ("auto", "counts", "relative")
SMALL_COUNT = 10  # on average; if such counts were survey weights, errors would be off threefold


EXPOSURES = (
    "the weights are not whole numbers, and may be exposures, which a likelihood does not take "
    "them for. For exposures, fit the counts with offset=log(exposure); for survey weights, pass "
    'weight_kind="relative"'
)
REPEATED = (
    "the weights are whole numbers, and as repeated rows that each have this y they would "
    "understate the spread of rates or shares. For exposures or trials, pass "
    'weight_kind="relative"; for repeated rows, weight_kind="counts"'
)


def refuse_large_counts(weights: AnyArray | None, counts: AnyArray | None = None) -> None:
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


def unused_rows(sample_weight: VectorLike | None) -> Unused:
    """A mark for each row whose weight is known to be zero, or else `False`."""
    if sample_weight is None or is_traced(sample_weight):
        return False
    return np.ravel(np.asarray(read_array(sample_weight, "sample_weight"))) == 0


def read_data(
    X: MatrixLike,
    y: VectorLike,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
    offset: VectorLike | None = None,
    *,
    sparse: bool = False,
) -> Data:
    """Check shapes always, and values where they are concrete. With `sparse`, `X` may stay so."""
    require_choice(weight_kind, "weight_kind", WEIGHT_KINDS)
    X = as_frame(X)
    require_one_response(X, y)
    require_same_order(X, y=y, sample_weight=sample_weight, offset=offset)
    unused = unused_rows(sample_weight)
    design = read_design(X, unused, sparse=sparse)
    n = len(design)
    y = read_vector(y, "y", n, unused=unused)
    if offset is not None:
        offset = read_vector(offset, "offset", n, unused=unused)
    if sample_weight is None:
        return Data(design, y, offset=offset)
    sample_weight = read_vector(sample_weight, "sample_weight", n)
    if not is_traced(sample_weight):
        _require_valid_weights(np.asarray(sample_weight, float), weight_kind)
    counts = None if weight_kind == "auto" else count_rows(sample_weight, weight_kind)
    return Data(design, y, sample_weight, counts, offset)


def read_without_response(
    X: MatrixLike, sample_weight: VectorLike | None, *, sparse: bool = False
) -> Data:
    """For what depends on the design alone. Integer zeros leave the precision to `X`."""
    X = as_frame(X)
    n = X.shape[0] if is_scipy(X) else len(X)
    return read_data(X, np.zeros(n, int), sample_weight, sparse=sparse)


def _require_valid_weights(weights: np.ndarray, kind: str) -> None:
    if np.any(negative := weights < 0):
        raise ValueError(f"sample_weight is negative in row {np.argmax(negative)}")
    if not np.any(weights):
        raise ValueError("sample_weight is zero in every row")
    if kind == "counts" and np.any(broken := weights % 1 != 0):
        raise ValueError(
            f'weight_kind is "counts", but sample_weight is {weights[broken][0]:g} in row '
            f'{np.argmax(broken)}: counts are whole numbers, and other weights are "relative"'
        )


def require_weight_kind(data: Data, is_likelihood: bool, empirical: bool = False) -> None:
    """For what depends on the sample size: refuse to guess it, where a guess could be far off.

    `empirical` is for what measures the spread between rows, and does not take it from the model.
    """
    if data.sample_weight is None or data.counts is not None:
        return
    if is_traced((data.sample_weight, data.y)):
        return
    weights = np.asarray(data.sample_weight)
    y = np.asarray(data.y, float)
    if is_likelihood and np.any(weights % 1) and not np.isin(y, [0, 1]).all():
        raise ValueError(EXPOSURES)
    if not is_likelihood or not np.any(y % 1):
        refuse_large_counts(weights)
    elif empirical and weights.max() > 1:  # otherwise trials and repeated rows give one answer
        raise ValueError(REPEATED)
