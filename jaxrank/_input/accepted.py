"""The types that a user may pass for a table or a column of numbers."""

from typing import Protocol, TypeAlias

from numpy.typing import ArrayLike


class FrameLike(Protocol):
    """A data frame, eager or lazy, of any library that narwhals reads."""

    @property
    def columns(self) -> object: ...


class SparseLike(Protocol):
    """A SciPy sparse matrix or array."""

    def tocsr(self) -> object: ...


VectorLike: TypeAlias = ArrayLike
"""A NumPy or JAX array, a series or a list."""

MatrixLike: TypeAlias = ArrayLike | FrameLike | SparseLike
