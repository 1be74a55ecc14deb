"""The groups within which rows may depend on each other."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.labels import require_same_order
from jaxrank._input.text import find_missing, label_key


def read_groups(groups: VectorLike | None, n: int, X: MatrixLike | None = None) -> AnyArray | None:
    """For each row, the number of its group: from 0, in the order of the labels."""
    if groups is None:
        return None
    require_same_order(X, groups=groups)
    dtype = object if isinstance(groups, list | tuple) else None
    labels: Any = groups if is_traced(groups) else np.asarray(groups, dtype)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape != (n,):
        raise ValueError(f"groups has shape {labels.shape}, but X has {n} rows")
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=n)[1].astype(jnp.int32)
    if np.any(missing := find_missing(labels)):
        raise ValueError(f"groups has a missing label in row {np.argmax(missing)}")
    if labels.dtype.kind in "OU":
        labels = np.fromiter(map(label_key, labels), object, n)
    try:
        codes = np.unique(labels, return_inverse=True)[1]
    except TypeError:  # labels of mixed types have no order
        codes = np.unique([repr(label) for label in labels], return_inverse=True)[1]
    if not codes.any():
        raise ValueError("groups has one label in every row, and at least two groups are needed")
    return codes.astype(np.int32)
