"""The matrix of a penalty on a linear map, dense or stored by rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.devices import varying
from jaxrank._base.pytree import AnyArray, Pytree, Rules, afresh, static

SHORT_ROWS = 8  # entries; enough for differences, whose products are then one kernel


class Matrix(Pytree):
    """A matrix that acts on the first `width` entries of a vector, so an intercept may follow.

    A sparse one lists the same number of entries for every row, with their column numbers.
    """

    entries: Any  # each row's, padded with zeros
    columns: Any  # of those entries; None if the matrix is dense
    width: int = static()
    is_graph: bool = static(default=False)  # whether each row is a weighted difference of two

    @classmethod
    def dense(cls, entries: AnyArray, is_graph: bool = False) -> "Matrix":
        return cls(entries, None, entries.shape[1], is_graph)

    @classmethod
    def by_rows(cls, rows: Any, is_graph: bool) -> "Matrix":
        """From a SciPy matrix of compressed rows."""
        counts = np.diff(rows.indptr)
        filled = np.arange(max(counts.max(), 1))[None, :] < counts[:, None]
        entries, columns = np.zeros((2, *filled.shape))
        entries[filled] = rows.data
        columns[filled] = rows.indices
        return cls(entries, columns, rows.shape[1], is_graph)

    def to_scipy(self) -> Any:
        from scipy import sparse  # which is slow to import

        if self.columns is None:
            return sparse.csr_array(np.asarray(self.entries))
        rows = np.repeat(np.arange(len(self)), self.entries.shape[1])
        places = rows, np.asarray(self.columns, int).ravel()
        return sparse.csr_array((np.ravel(self.entries), places), (len(self), self.width))

    def rules(self) -> Rules:
        """What `jax.tree.map` can break, as it replaces the leaves but not the static fields."""
        yield "matrix must be finite", abs(self.entries) < np.inf
        if self.columns is not None:
            yield "matrix must keep its column numbers", are_indices(self.columns, self.width)
        if self.is_graph:
            balanced = (self.entries.sum(axis=-1) == 0) & ((self.entries != 0).sum(axis=-1) <= 2)
            yield "a matrix of differences must stay one", balanced

    def like(self, coef: Array) -> "Matrix":
        """The matrix in the precision of `coef`, and with integers for its column numbers.

        A penalty stores those as floats, so that `grad` accepts it.
        """
        entries, columns = afresh((self.entries, self.columns))
        if columns is not None:
            columns = jnp.asarray(columns).astype(jnp.int32)
        return self._replace(entries=jnp.asarray(entries, coef.dtype), columns=columns)

    def __len__(self) -> int:
        return len(self.entries)

    def __abs__(self) -> "Matrix":
        return self._replace(entries=abs(self.entries))

    def __matmul__(self, coef: Array) -> Array:
        if self.columns is None:
            return self.entries @ coef[: self.width]

        def add(total: Array, entries: Array, columns: Array) -> Array:
            return total + jnp.sum(entries * coef[columns], axis=1)

        return self._accumulate(add, (len(self),), coef)

    def adjoint(self, values: Array, size: int) -> Array:
        if self.columns is None:
            return jnp.pad(values @ self.entries, (0, size - self.width))

        def add(total: Array, entries: Array, columns: Array) -> Array:
            return total.at[columns].add(entries * values[:, None])

        return self._accumulate(add, (size,), values)

    def variances(self, of_coef: Array) -> Array:
        """Those of `matrix @ b`, for independent b. An empty row gets that of `b[0]`, not zero."""
        variances = self._replace(entries=self.entries**2) @ of_coef
        return jnp.where(variances > 0, variances, of_coef[0])

    def gram(self, weights: Array, size: int) -> Array:
        """`A' diag(weights) A`, padded to this size."""
        weighted = self.entries * weights[:, None]
        if self.columns is None:
            return jnp.pad(weighted.T @ self.entries, (0, size - self.width))

        def add(total: Array, entries: Array, columns: Array) -> Array:
            places = columns[:, :, None], self.columns[:, None, :]
            return total.at[places].add(entries[:, :, None] * weighted[:, None, :])

        return self._accumulate(add, (size, size), weights)

    def _accumulate(self, add: Callable[..., Array], shape: tuple[int, ...], like: Array) -> Array:
        """Add up long rows one entry at a time, or a Jacobian would copy them for each column."""
        total = jnp.zeros(shape, like.dtype)
        rows = (self.entries, self.columns)
        if self.entries.shape[1] <= SHORT_ROWS:
            return add(total, *rows)
        step = jax.checkpoint(lambda total, entry: (add(total, *entry), None))
        by_entry = [part.T[:, :, None] for part in rows]
        return lax.scan(step, varying(total, (rows, like)), by_entry)[0]

    def to_dense(self, size: int) -> Array:
        if self.columns is None:
            return jnp.pad(self.entries, ((0, 0), (0, size - self.width)))
        rows = jnp.arange(len(self))[:, None]
        blank = jnp.zeros((len(self), size), self.entries.dtype)
        return blank.at[rows, self.columns].add(self.entries)

    def above(self, other: "Matrix") -> "Matrix":
        """This matrix's rows, and then the other's."""
        parts = (self, other)
        is_graph = self.is_graph and other.is_graph
        width = max(self.width, other.width)
        if self.columns is None or other.columns is None:
            return Matrix.dense(jnp.vstack([part.to_dense(width) for part in parts]), is_graph)
        most = max(part.entries.shape[1] for part in parts)

        def stack(*blocks: Array) -> Array:
            return jnp.vstack(
                [jnp.pad(block, ((0, 0), (0, most - block.shape[1]))) for block in blocks]
            )

        entries = stack(self.entries, other.entries)
        columns = stack(self.columns, other.columns)
        return Matrix(entries, columns, width, is_graph)

    def after(self, first: "Matrix") -> "Matrix":
        """The product `self @ first`."""
        return Matrix.dense(self.to_dense(len(first)) @ first.to_dense(first.width))

    def components(self, joined: Array, size: int) -> Array:
        """For each node of a graph, the first one that it reaches along the `joined` rows."""
        ends = jnp.stack([self.entries.argmin(axis=1), self.entries.argmax(axis=1)], axis=1)
        if self.columns is not None:
            ends = jnp.take_along_axis(self.columns, ends, axis=1)

        def merge(state: tuple[Array, Array]) -> tuple[Array, Array]:
            label, _ = state
            lowest = jnp.where(joined, label[ends].min(axis=1), size)
            merged = label.at[label[ends]].min(lowest[:, None])
            merged = merged[merged]  # pointer jumping, which halves the length of a chain
            return merged, jnp.any(merged != label)

        start = jnp.arange(size, dtype=jnp.int32), jnp.array(True)
        return lax.while_loop(lambda state: state[1], merge, varying(start, joined))[0]


def are_indices(values: AnyArray, size: int) -> AnyArray:
    return (values % 1 == 0) & (values >= 0) & (values < size)
