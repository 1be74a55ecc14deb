"""The difference matrices of trend filtering.

With D1 the matrix of first differences, and positions x, that of order k + 1 is

    D1 @ diag(k / (x[k:] - x[:-k])) @ D(k)

(Tibshirani, 2014). For the positions 0, 1, ... the diagonal is one.
"""

import numpy as np

from jaxrank._base.pytree import is_traced
from jaxrank._input.accepted import VectorLike
from jaxrank._input.arrays import read_array, require_finite
from jaxrank._input.options import require_count


def differences(p: int, order: int = 1, positions: VectorLike | None = None) -> np.ndarray:
    """The `p - order` by `p` matrix that takes differences of this order, as `numpy.diff` does.

    Under `Linear(L1(), ...)`, order 1 gives a piecewise constant fit, 2 a piecewise linear one
    and 3 a piecewise quadratic one.

    Args:
        p: The number of coefficients.
        order: Zero or more. Order zero gives the identity.
        positions: Where the coefficients lie: p increasing numbers, or dates, which count in days.
            The differences are then divided, as in trend filtering (Tibshirani, 2014), so that a
            polynomial in the positions of degree below `order` costs nothing. By default 0, 1, ...

    Examples:
        >>> from jaxrank.penalties import differences
        >>> print(differences(3, order=2, positions=[0, 1, 5]))  # the change of slope
        [[ 1.   -1.25  0.25]]
    """
    require_count(order, "order", 0)
    require_count(p, "p", order + 1)
    places = np.arange(p) if positions is None else _read_positions(positions, p)
    matrix = np.eye(p)
    for k in range(order):
        if k:
            matrix *= (k / (places[k:] - places[:-k]))[:, None]
        matrix = np.diff(matrix, axis=0)
    return matrix


def _read_positions(positions: VectorLike, p: int) -> np.ndarray:
    if is_traced(positions):
        raise TypeError(
            "positions must be concrete: build each matrix outside the transform, and pass it in"
        )
    if np.shape(positions) != (p,):
        raise ValueError(f"positions has shape {np.shape(positions)}, but p is {p}: give one each")
    if (places := np.asarray(positions)).dtype.kind == "M":  # days since 1970 would be rounded
        places = places - places[0].astype("datetime64[s]")
    places = np.asarray(read_array(places, "positions"))
    require_finite(places, "positions")
    for j in np.flatnonzero(places[1:] < places[:-1])[:1]:
        raise ValueError(
            f"positions must increase, but entry {j + 1} is out of order: sort them, and the "
            "columns of X with them"
        )
    for j in np.flatnonzero(places[1:] == places[:-1])[:1]:
        raise ValueError(
            f"positions must be distinct, but entry {j + 1} repeats the last: give tied rows one "
            "coefficient, by `positions, k = np.unique(times, return_inverse=True)` and "
            "`X = np.eye(len(positions))[k]`"
        )
    return places.astype(np.int64 if places.dtype.kind in "biu" else float)
