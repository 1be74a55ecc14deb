"""The fused lasso (Tibshirani and others, 2005), along a chain or over any graph."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import is_traced, static
from jaxrank.penalties._base import Term
from jaxrank.penalties._majorant import Majorant, tangent
from jaxrank.penalties._matrix import Matrix


class Fused(Term):
    """`lam * sum(abs(b[j] - b[i]))` over edges `(i, j)`.

    With `weights`, an edge takes the smaller of the factors at its two ends.

    Attributes:
        edges: Pairs of column numbers. By default each column is joined to the next.
    """

    edges: Any = static(default=None)

    _separable = False

    def __post_init__(self) -> None:
        if is_traced(self.edges):
            raise TypeError("Fused: edges must be concrete, so build them outside the transform")
        if self.edges is not None:
            pairs = np.asarray(self.edges)
            if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu" or np.any(pairs < 0):
                raise ValueError("Fused: edges must be pairs of column numbers, counted from 0")
            vars(self)["edges"] = tuple(map(tuple, pairs.tolist()))
        super().__post_init__()

    def majorant(self, coef: Array) -> Majorant:
        factors, excluded = self._factors(coef)
        pairs = grid_edges(len(coef)) if self.edges is None else np.array(self.edges)
        if pairs.size == 0:
            return Majorant(jnp.zeros_like(coef), excluded)
        if pairs.max() >= len(coef):
            raise ValueError(f"Fused has an edge to column {pairs.max()} of {len(coef)} columns")
        ends = jnp.asarray(pairs, jnp.int32)
        smaller = jnp.where(excluded, jnp.inf, factors)[ends].min(axis=1)
        weight = self._lam * jnp.where(jnp.isinf(smaller), 0, smaller)
        signs = jnp.broadcast_to(jnp.array([-1, 1], coef.dtype), ends.shape)
        graph = Matrix(signs, ends, len(coef), is_graph=True)
        return tangent(weight, l1=weight).after(graph)._replace(excluded=excluded)


def grid_edges(*shape: int) -> np.ndarray:
    """The edges between neighbours in an array of this shape, flattened row by row.

    `Fused(lam, grid_edges(20, 20))` fuses a 20 x 20 image in both directions.
    """
    cells = np.arange(np.prod(shape)).reshape(shape)
    lines = (np.moveaxis(cells, axis, 0) for axis in range(len(shape)))
    return np.concatenate([np.stack([line[:-1].ravel(), line[1:].ravel()], 1) for line in lines])
