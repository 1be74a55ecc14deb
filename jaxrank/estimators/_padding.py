"""Rows of no weight and columns of zeros, so that data of similar sizes share a program."""

import itertools
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxrank._fitting.results import Specification
from jaxrank._selection.search import Rule
from jaxrank.penalties import Adaptive, Grouped, Penalty, Sum
from jaxrank.penalties._base import Term
from jaxrank.solvers import LLA
from jaxrank.solvers._interface import MAX_ORDER, SMALL_GRAM

# Small data are fitted in a blink at any size, so they get few. Others get eight to each doubling.
SMALL_SHAPES = tuple(itertools.product((128, 256, 512, 1024), (16, 32)))


def _round_up(size: int, least_step: int) -> int:
    step = max(2 ** (size.bit_length() - 4), least_step)
    padded = -(-size // step) * step
    return min(padded, MAX_ORDER) if size <= MAX_ORDER else padded


def _shape(n: int, p: int) -> tuple[int, int]:
    columns = _round_up(p, 4)
    # Padding must not cost a design its Gram matrix, in which the intercept has a column too.
    roomy = _round_up(n, 32), min(columns, SMALL_GRAM - 1) if p < SMALL_GRAM else columns
    return next((shape for shape in SMALL_SHAPES if n <= shape[0] and p <= shape[1]), roomy)


class Layout(NamedTuple):
    kept: np.ndarray  # which of the user's rows are fitted
    rows: int
    columns: int

    @classmethod
    def of(
        cls, kept: np.ndarray, rows_read: int, p: int, spec: Specification, rule: Rule
    ) -> "Layout":
        """The shape follows from the rows that were read, however many are then set aside."""
        n = int(kept.sum())
        if callable(rule):  # it would see the padding
            return cls(kept, n, p)
        by_row = [np.shape(leaf)[:1] == kept.shape for leaf in jax.tree.leaves(spec.loss)]
        if sum(by_row) > len(spec.loss._rows_given) and not kept.all():
            raise ValueError(
                f"{type(spec.loss).__name__} seems to hold a number for each row, and rows of "
                "weight zero are dropped: name its field in `row_fields`"
            )
        rows, columns = _shape(rows_read, p)
        rows = n if any(by_row) else rows  # so would a loss that has numbers for each row
        return cls(kept, rows, columns if _ignores_added_columns(spec, p) else p)

    def pad(self, values: np.ndarray, mode: Literal["constant", "edge"] = "constant") -> np.ndarray:
        sizes = zip((self.rows, self.columns), values.shape, strict=False)
        return np.pad(values, [(0, size - has) for size, has in sizes], mode)

    def lay_out(
        self, values: np.ndarray, mode: Literal["constant", "edge"] = "constant"
    ) -> np.ndarray:
        """Values for the user's rows, on the rows that are fitted."""
        values = values[self.kept]
        return np.pad(values, [(0, self.rows - len(values))] + [(0, 0)] * (values.ndim - 1), mode)

    def widen(self, values: np.ndarray, fill: float | np.ndarray = 0) -> np.ndarray:
        return np.append(values, np.broadcast_to(fill, self.columns - len(values)))

    def lay_out_spec(self, spec: Specification, p: int) -> Specification:
        def widen(term: Any) -> Any:
            if getattr(term, "weights", None) is not None:
                term = term._with(weights=self.widen(term.weights, np.inf))
            if isinstance(term, Grouped):
                singles = np.arange(len(term.groups), self.columns)
                term = term._replace(groups=self.widen(term.groups, singles))
            return term

        spec.loss._require_rows(len(self.kept))
        loss = spec.loss._map_rows(lambda values: self.lay_out(np.asarray(values)))
        penalty = spec.penalty if p == self.columns else spec.penalty._map_terms(widen)
        return spec._replace(loss=loss, penalty=penalty)


def _ignores_added_columns(spec: Specification, p: int) -> bool:
    """Vectors of the wrong length are not padded either, so that the error gives the user's p."""

    def is_innermost(part: object) -> bool:
        return isinstance(part, Penalty) and not isinstance(part, Sum | Adaptive | Grouped)

    parts = filter(is_innermost, jax.tree.leaves(spec.penalty, is_innermost))
    plain = [isinstance(x, Term) and x._separable and not getattr(x, "params", ()) for x in parts]
    started = isinstance(spec.solver, LLA) and not isinstance(spec.solver.start, str)
    shapes = {np.shape(leaf) for leaf in jax.tree.leaves(spec.penalty)}
    return all(plain) and not started and shapes <= {(), (p,)}
