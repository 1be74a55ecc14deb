"""A large sparse design, with the few operations that the solvers ask of a whole one."""

import os
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, Pytree, is_traced, static
from jaxrank._numerics.order import take

COPIES_OF_X = 8  # how many float64 copies of a dense X a fit may hold at its peak
MOST_DENSE = 2**24  # entries: a fit holds 1 GB for these, and dense products are the quicker
FEW_COLUMNS = 256  # a working set would hold a good share of these anyway


def physical_memory() -> float:
    known = hasattr(os, "sysconf")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else np.inf


def dense_bytes(shape: tuple[int, ...]) -> float:
    return 8 * COPIES_OF_X * float(np.prod(shape, dtype=float))


def is_scipy(X: object) -> bool:
    return hasattr(X, "tocsr")


def stays_sparse(X: Any) -> bool:
    if not is_scipy(X) or X.ndim != 2:
        return isinstance(X, SparseDesign)
    return X.shape[0] * X.shape[1] > MOST_DENSE and X.shape[1] > FEW_COLUMNS


def refuse_sparse(X: Any, what: str) -> None:
    if stays_sparse(X):
        raise ValueError(
            f"{what} cannot keep X sparse, and a dense X of shape {X.shape} may need "
            f"{dense_bytes(X.shape) / 1e9:.1f} GB of memory: pass X.toarray(), or fewer columns"
        )


class SparseDesign(Pytree):
    """The matrix with these entries, less `means` in every row."""

    values: Any  # as the others: NumPy's until a compiled program takes them
    row: Any
    col: Any
    shape: tuple[int, int] = static()
    heaviest: tuple[int, ...] = static()  # bounds on the entries in 1, 2, 4, ... columns
    means: Array | None = None

    ndim = 2
    __array_ufunc__ = None  # so that `vector @ design` comes here

    @classmethod
    def of(cls, matrix: Any) -> "SparseDesign":
        """From SciPy. Zeros pad it to one of eight lengths for each doubling, to share programs."""
        entries = matrix.tocsr(copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        padding = 1 + -(entries.nnz + 1) % 2 ** max(entries.nnz.bit_length() - 4, 0)
        rows, columns = np.pad(
            np.array([entries.row, entries.col], np.int32), ((0, 0), (0, padding))
        )
        totals = np.cumsum(np.sort(np.bincount(entries.col, minlength=matrix.shape[1]))[::-1])
        ends = np.minimum(2 ** np.arange(matrix.shape[1].bit_length() + 1), len(totals)) - 1
        heaviest = tuple(min(2 ** int(total).bit_length(), len(rows)) for total in totals[ends])
        return cls(np.pad(entries.data, (0, padding)), rows, columns, matrix.shape, heaviest)

    def to_scipy(self) -> Any:
        from scipy import sparse  # which is slow to import

        return sparse.csr_array((self.values, (self.row, self.col)), self.shape)

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __matmul__(self, coef: AnyArray) -> Any:
        if isinstance(coef, np.ndarray) and not is_traced(self):
            return self.to_scipy() @ coef
        products = self.values * take(jnp.asarray(coef), self.col)
        fitted = jax.ops.segment_sum(products, self.row, len(self), mode="promise_in_bounds")
        return fitted if self.means is None else fitted - self.means @ coef

    def __rmatmul__(self, weights: Array) -> Array:
        sums = self._by_column(self.values * take(weights, self.row))
        return sums if self.means is None else sums - weights.sum() * self.means

    def _by_column(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.col, self.shape[1], mode="promise_in_bounds")

    def __getitem__(self, index: Any) -> Array:
        """One row, or `[:, columns]`, as a dense array."""
        if not isinstance(index, tuple):
            return (jnp.arange(len(self)) == index).astype(self.dtype) @ self
        dense = self.take(jnp.atleast_1d(index[1])).to_dense()
        return dense if jnp.ndim(index[1]) else dense[:, 0]

    def _weight_of_zeros(self, weights: Array) -> Array:
        """For each column; it is exactly zero for one that is full on the rows with weight."""
        stored = jnp.where(self.values != 0, take(weights, self.row), 0)
        full = self._by_column((stored > 0).astype(jnp.int32)) == jnp.sum(weights > 0)
        return jnp.where(full, 0, jnp.maximum(1 - self._by_column(stored), 0))

    def centred(self, weights: Array) -> "SparseDesign":
        # Measuring from a row is exact for a constant column.
        row = self[jnp.argmax(weights)]
        beyond = jnp.where(self.values != 0, self.values - take(row, self.col), 0)
        mean = self._by_column(take(weights, self.row) * beyond)
        return self._replace(means=row + mean - self._weight_of_zeros(weights) * row)

    def mean_squares(self, weights: Array) -> Array:
        means = jnp.zeros(self.shape[1], self.dtype) if self.means is None else self.means
        beyond = jnp.where(self.values != 0, self.values - take(means, self.col), 0)
        squares = self._by_column(take(weights, self.row) * beyond**2)
        return squares + self._weight_of_zeros(weights) * means**2

    def with_ones(self) -> "SparseDesign":
        """With a last column of ones."""
        n, p = self.shape
        means = jnp.zeros(p, self.dtype) if self.means is None else self.means
        return self._replace(shape=(n, p + 1), means=jnp.append(means, -1))

    def most_entries(self, count: int) -> int:
        """How many entries any `count` columns can hold."""
        return self.heaviest[min((count - 1).bit_length(), len(self.heaviest) - 1)]

    def take(self, columns: Array) -> "SparseDesign":
        count = len(columns)
        slots = jnp.full(self.shape[1], count, jnp.int32)
        slots = take(slots.at[columns].set(jnp.arange(count, dtype=jnp.int32)), self.col)
        kept = (slots < count) & (self.values != 0)
        size = self.most_entries(count)
        places = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, size)
        found = jnp.full(size, len(slots) - 1, jnp.int32)  # the last entry is always padding
        found = found.at[places].set(jnp.arange(len(slots), dtype=jnp.int32), mode="drop")
        values, row, col = (take(part, found) for part in (self.values, self.row, slots))
        means = None if self.means is None else self.means[columns]
        col = jnp.minimum(col, count - 1)
        shape = (len(self), count)
        return SparseDesign(values, row, col, shape, self.heaviest, means)

    def to_dense(self) -> Array:
        blank = jnp.zeros(self.shape, self.dtype)
        blank = blank if self.means is None else blank - self.means[None, :]
        return blank.at[self.row, self.col].add(self.values)

    def cross(self, dense: Array) -> Array:
        """Its transpose times a dense matrix."""
        sums = self._by_column(self.values[:, None] * take(dense, self.row))
        return sums if self.means is None else sums - jnp.outer(self.means, dense.sum(axis=0))


Design: TypeAlias = AnyArray | SparseDesign


def map_numbers(change: Any, tree: Any) -> Any:
    """`jax.tree.map`, which leaves a sparse design's row and column numbers alone."""

    def apply(leaf: Any) -> Any:
        sparse = isinstance(leaf, SparseDesign)
        return leaf._replace(values=change(leaf.values)) if sparse else change(leaf)

    return jax.tree.map(apply, tree, is_leaf=lambda leaf: isinstance(leaf, SparseDesign))
