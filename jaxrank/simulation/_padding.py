"""Padding cells of different sizes with rows of zero weight, so that they share one program."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxrank import methods
from jaxrank._compiling.fingerprint import fingerprint
from jaxrank._inference.leverage import SEARCH_ROWS
from jaxrank.simulation._cells import Cell
from jaxrank.simulation._designs import Design, Sample
from jaxrank.solvers._interface import SMALL_GRAM

# Compiling a method takes as long as fitting this many entries of X (measured: 0.6e6 to 15e6).
COMPILATION_COST = 3 * 10**6
SAFE_OPTIONS = {
    "criterion",
    "edges",
    "lams",
    "loss",
    "penalty",
    "scores",
    "seed",
    "support",
    "winsorise",
}


def ignores_padding(method: Callable[..., Any]) -> bool:
    """Whether rows of zero weight are known to leave this method's answer unchanged.

    That is known only of `jaxrank.methods`. A user's function may ignore weights, or count rows.
    """
    function = method.func if type(method) is partial else method
    options = method.keywords if type(method) is partial else {}
    ours = any(function is getattr(methods, name) for name in methods.__all__)
    # Random starts and folds are drawn in the shape of the data.
    sees_shape = function in (methods.mm, methods.sparse_lts, methods.auto)
    plain = options.keys() <= SAFE_OPTIONS and not getattr(options.get("loss"), "_rows_given", ())
    return ours and plain and not sees_shape and fingerprint(method, (), {}) is not None


def shape_of(design: Callable[..., Any]) -> tuple[int, ...]:
    """The shape of a design's `X`, or zeros if its data are not a matrix and a matching vector."""
    if type(design) is Design:
        return design.n, len(design.coef)
    sample = jax.eval_shape(lambda: Sample(*design(jax.random.key(0))))
    X, y = (getattr(part, "shape", ()) for part in sample[:2])
    weights = y if sample.sample_weight is None else getattr(sample.sample_weight, "shape", ())
    return X if len(X) == 2 and X[:1] == y == weights else (0, 0)


def padded_rows(shapes: dict[Cell, tuple[int, ...]], replicates: int) -> dict[Cell, int]:
    """The number of rows to pad each cell to.

    Going down from the largest size, a cell is padded to the last size that has a program, if the
    extra rows cost less than compiling another. Only small, narrow data are padded: on others, the
    number of rows determines a start or a search, and so perhaps the local minimum. Nothing is
    timed, so every process, and a resumed study, pads alike.
    """
    by_size: dict[int, dict[int, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    for cell, (n, p) in shapes.items():
        if p < SMALL_GRAM and 2 * p < n <= SEARCH_ROWS:
            by_size[p][n].append(cell)

    found: dict[Cell, int] = {}
    for p, cells in by_size.items():
        rows, *sizes = sorted(cells, reverse=True)
        for n in sizes:
            if (rows - n) * p * len(cells[n]) * replicates > COMPILATION_COST:
                rows = n
            else:  # the largest size gets weights too, or it would need a program of its own
                found |= dict.fromkeys(cells[rows] + cells[n], rows)
    return found
