"""Any penalty, on a linear map of the coefficients."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import Component, Rules, is_traced, static
from jaxrank._input.arrays import read_array, require_finite
from jaxrank._input.frames import Names, column_names
from jaxrank._input.labels import match_labels, row_names
from jaxrank._numerics.elementary import zero_with_derivative
from jaxrank._numerics.sparse import physical_memory
from jaxrank.penalties._base import Nested, Penalty, Sum
from jaxrank.penalties._bounds import Bounds
from jaxrank.penalties._linear_term import LinearTerm
from jaxrank.penalties._majorant import Majorant
from jaxrank.penalties._matrix import Matrix

SPARSE_FROM = 10_000  # entries; a product with a smaller matrix takes microseconds either way
MOST_COLUMNS = 10_000  # a fit refuses more, so a wider matrix is not worth factorising


class Linear(Nested):
    """`penalty(matrix @ b)`: the generalised lasso, linear constraints, overlapping groups.

    `Linear(L1(), differences(p, 2))` is trend filtering, and `Linear(Bounds(0, 0), ones((1, p)))`
    makes the coefficients sum to zero. A path fills in the inner lam.

    Attributes:
        penalty: Any penalty. Its weights, groups or bounds have an entry for each row of `matrix`.
        matrix: An array or a SciPy sparse matrix, with a column for each coefficient. A large one
            that is mostly zeros is stored as sparse. The columns of a data frame are matched to
            those of `X` by name.

    Examples:
        >>> from jaxrank.penalties import L1, Linear, differences
        >>> print(Linear(L1(1.0), differences(4, order=2))([0, 1, 2, 5]))  # one bend, of size two
        2.0
    """

    matrix: Any
    # Whether the rows are known to be differences of two coefficients, and to be independent.
    _is_graph: bool = static(default=False, init=False, repr=False)
    _independent: bool = static(default=False, init=False, repr=False)
    # Whether those two describe this matrix. It is no field, so `jax.tree.map` resets it.
    _is_read = False

    def __post_init__(self) -> None:
        self._keep_labels("matrix", column_names(self.matrix))
        rows = row_names(self.matrix)
        vars(self).update(_read_matrix(self.matrix), _is_read=True)
        super().__post_init__()
        vars(self)["penalty"] = self.penalty._for_columns(rows)

    def __getstate__(self) -> dict[str, Any]:
        sparse = isinstance(self.matrix, Matrix)  # which has no public path
        return vars(self) | {"matrix": vars(self.matrix) if sparse else self.matrix}

    def __setstate__(self, state: dict[str, Any]) -> None:
        matrix = state["matrix"]
        matrix = Matrix(**matrix) if isinstance(matrix, dict) else matrix
        vars(self).update(state, matrix=matrix)

    def _rules(self) -> Rules:
        yield "the first argument must be a penalty", isinstance(self.penalty, Penalty)
        yield from self._stored.rules()

    def _for_columns(self, *choices: Names) -> Self:
        """Also find the matrix's structure again, if `jax.tree.map` has replaced its entries.

        A traced matrix cannot be inspected, so `_rules` checks that its old structure still holds.
        """
        order = match_labels(dict(self._labels).get("matrix"), "Linear's matrix", *choices)
        if order is None and (self._is_read or is_traced(self.matrix)):
            return self._replace(_labels=())
        stored = self._stored._replace(is_graph=False)
        if is_traced(stored):
            matrix = stored.like(stored.entries).to_dense(stored.width)
        else:
            Component.__post_init__(self._replace(matrix=stored))
            matrix = stored.to_scipy()
        return type(self)(self.penalty, matrix if order is None else matrix[:, order])

    @property
    def _stored(self) -> Matrix:
        matrix = self.matrix
        return matrix if isinstance(matrix, Matrix) else Matrix.dense(matrix, self._is_graph)

    def _map(self, coef: Array) -> Matrix:
        if (width := self._stored.width) != len(coef):
            raise ValueError(f"Linear's matrix has {width} columns for {len(coef)} coefficients")
        return self._stored.like(coef)

    def _image(self, coef: Array) -> Array:
        """`matrix @ coef`, with zeros in place of what is only rounding."""
        matrix = self._map(coef)
        values = matrix @ coef
        kinks = Majorant(1 + 0 * values, values != values)  # a lasso, with a kink on every row
        exact = LinearTerm(matrix, kinks).active(coef).values
        return exact + (exact == 0).astype(values.dtype) * zero_with_derivative(values)

    def value(self, coef: Array) -> Array:
        return self.penalty.value(self._image(coef))

    def majorant(self, coef: Array) -> Majorant:
        return self.penalty.majorant(self._image(coef)).after(self._map(coef))

    @property
    def _terms(self) -> tuple[Self, ...]:
        """Each term inside, with this matrix, so that a path can give each its own lam."""
        return tuple(self._replace(penalty=term) for term in self.penalty._terms)

    def _map_terms(self, change: Callable[[Any], Penalty]) -> Penalty:
        def inside(term: Penalty) -> Penalty:
            changed = change(self._replace(penalty=term))
            return changed.penalty if isinstance(changed, Linear) else changed

        inner = self.penalty._map_terms(inside)
        return self._replace(penalty=inner) if inner._acting else Sum()

    def _factors(self, coef: Array) -> tuple[Array, Array]:
        return self.penalty._factors(self._image(coef))

    def _sizes(self, coef: Array) -> Array:
        return self.penalty._terms[0]._sizes(self._image(coef))

    def _softened(self, unit: Array, curvature: Array, wanted: ArrayLike = True) -> Self:
        """A row's unit and curvature come from its coefficients', as if those were independent."""
        unit = jnp.sqrt(self._variances(unit**2))
        curvature = 1 / self._variances(1 / curvature)
        return self._replace(penalty=self.penalty._softened(unit, curvature, wanted))

    def _variances(self, of_coef: Array) -> Array:
        return self._map(of_coef).variances(of_coef)

    @property
    def _bounds(self) -> tuple[Penalty, ...]:
        """The summands inside that make it a constraint."""
        return tuple(inner for inner in self.penalty._acting if isinstance(inner, Bounds))

    @property
    def _as_basis(self) -> "Linear | None":
        return self if self._independent and len(self._stored) <= self._stored.width else None

    @property
    def _needs_pilot(self) -> bool:
        return self.penalty._needs_pilot

    def _calibrate(self, pilot: Array) -> Self:
        return self._replace(penalty=self.penalty._calibrate(self._image(pilot)))


class Leading(Linear):
    """The inner penalty on the first coefficients, which a change of basis has made the rows."""

    @classmethod
    def of(cls, linear: Linear) -> "Leading":
        return object.__new__(cls)._replace(**vars(linear))

    def _image(self, coef: Array) -> Array:
        return coef[: len(self._stored)]

    def _variances(self, of_coef: Array) -> Array:
        return self._image(of_coef)

    def majorant(self, coef: Array) -> Majorant:
        return self.penalty.majorant(self._image(coef)).pad(len(coef))


def _read_matrix(matrix: Any) -> dict[str, Any]:
    """The fields of `Linear` that hold this matrix and its structure."""
    if isinstance(matrix, Matrix):
        if is_traced(matrix):
            return {"_is_graph": matrix.is_graph, "_independent": False}
        matrix = matrix.to_scipy()
    is_sparse = hasattr(matrix, "tocsr")
    matrix = matrix if is_sparse else read_array(matrix, "matrix")
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"Linear's matrix must have rows and columns, but has shape {matrix.shape}; for one "
            "row, use matrix[None, :]"
        )
    if is_traced(matrix):
        return {"matrix": 1.0 * matrix, "_is_graph": False, "_independent": False}
    from scipy import sparse  # which is slow to import

    rows = sparse.csr_array(matrix if is_sparse else np.asarray(matrix), dtype=float, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    if not np.isfinite(rows.data).all():
        require_finite(rows.toarray(), "matrix")
    m, p = rows.shape
    counts = np.diff(rows.indptr)
    is_graph = bool(np.all(counts == 2) and not rows.sum(axis=1).any())
    few = m * p > SPARSE_FROM and 10 * counts.max() <= p
    if not few and 8 * m * p > physical_memory() / 2:
        raise ValueError(
            f"Linear's matrix of shape {(m, p)} is too large: with {counts.max()} entries in a row "
            f"it is kept dense, in {8e-9 * m * p:.0f} GB"
        )
    stored = Matrix.by_rows(rows, is_graph) if few else rows.toarray()
    return {"matrix": stored, "_is_graph": is_graph, "_independent": _has_independent_rows(rows)}


def _has_independent_rows(rows: Any) -> bool:
    m, p = rows.shape
    counts = np.diff(rows.indptr)
    if not m <= p <= MOST_COLUMNS or not counts.all():
        return False
    ends = rows.indices[rows.indptr[:-1]], rows.indices[rows.indptr[1:] - 1]
    if any(len(np.unique(end)) == m for end in ends):  # in echelon form, as differences are
        return True
    unit = rows.toarray()  # scaled twice, so that no square overflows in a norm
    unit /= np.abs(unit).max(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    rank = np.linalg.matrix_rank(unit @ unit.T, hermitian=True, rtol=np.finfo(np.float32).eps)
    return bool(rank == m)
