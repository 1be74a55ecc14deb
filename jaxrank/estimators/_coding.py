"""Factors as columns: dummies for the user, and for the fit, contrasts that favour no level."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxrank._input.factors import Levels
from jaxrank.penalties import Grouped, Penalty, Ridge
from jaxrank.penalties._base import Term


def reported_levels(levels: Levels, fit_intercept: bool) -> dict[int, range]:
    """The levels with a dummy: all but the first, unless the factor carries the intercept."""
    whole = None if fit_intercept else min(levels, default=None)
    return {place: range(place != whole, len(names)) for place, names in levels.items()}


def term_names(names: Sequence[str], levels: Levels, fit_intercept: bool) -> list[str]:
    shown = reported_levels(levels, fit_intercept)
    return [
        name if k is None else f"{name}[{levels[place][k]}]"
        for place, name in enumerate(names)
        for k in shown.get(place, [None])
    ]


def term_sources(p: int, levels: Levels, fit_intercept: bool) -> np.ndarray:
    """For each term, its column's place in the frame."""
    shown = reported_levels(levels, fit_intercept)
    return np.repeat(np.arange(p), [len(shown.get(place, [0])) for place in range(p)])


def dummies(X: np.ndarray, levels: Levels, fit_intercept: bool) -> np.ndarray:
    if not levels:
        return X
    shown = reported_levels(levels, fit_intercept)
    return 1.0 * np.column_stack(
        [x[:, None] == shown[place] if place in levels else x for place, x in enumerate(X.T)]
    )


def dummies_of_new_rows(
    X: Any, levels: Levels, fit_intercept: bool, shares: np.ndarray | None
) -> Any:
    """A level that the fit never saw is the mean of the others, by their `shares` of its rows."""
    if shares is None:
        return X
    sources = term_sources(X.shape[1], levels, fit_intercept)
    is_unseen = (X[:, sources] < 0) & np.isin(sources, list(levels))
    return np.where(is_unseen, shares, dummies(X, levels, fit_intercept))


class Coding(NamedTuple):
    design: np.ndarray
    sources: np.ndarray  # for each of its columns, the place in the frame
    report: sparse.csr_array  # from its coefficients and then its intercept to the dummies'


def code(
    X: np.ndarray, weights: np.ndarray, levels: Levels, fit_intercept: bool, standardise: bool
) -> Coding:
    """Factors are always fitted with an intercept, which `report` may hand to the first."""
    p = X.shape[1]
    if not levels:
        return Coding(X, np.arange(p), sparse.eye_array(p + 1, format="csr"))
    shown = reported_levels(levels, fit_intercept)
    columns = []
    blocks = []
    base = []
    for place, x in enumerate(X.T):
        table = np.array([[0.0], [1.0]])
        if place in levels:
            table = _contrasts(x.astype(int), weights if standardise else None)
        columns.append(table[x.astype(int)] if place in levels else x[:, None])
        blocks.append((table - table[0])[shown.get(place, [1])])
        base.append(table[0])
    report = sparse.block_diag(list(map(sparse.coo_array, [*blocks, np.zeros((1, 1))])), "csr")
    origins = np.repeat([*range(p), -1], [*map(len, blocks), 1])
    holds_intercept = origins == (-1 if fit_intercept else min(levels))
    first_levels = sparse.csr_array(np.concatenate([*base, [1]])[None])
    baseline = sparse.csr_array(holds_intercept[:, None] * 1.0) @ first_levels
    sources = np.repeat(np.arange(p), [block.shape[1] for block in blocks])
    if not len(sources):
        raise ValueError("X has no columns but factors of one level")
    return Coding(np.column_stack(columns), sources, sparse.csr_array(report + baseline))


def _contrasts(codes: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Levels by Helmert's contrasts, in the order in which the levels first appear.

    With weights they are uncorrelated and of variance one. Without, any two levels are one apart.
    """
    order = np.argsort(np.unique(codes, return_index=True)[1])
    shares = np.full(len(order), 2.0)
    if weights is not None:
        shares = np.bincount(codes, weights)[order] / weights.sum()
    before = np.cumsum(shares)[:-1]
    own = shares[1:]
    table = np.eye(len(order), len(own), -1) / own - np.tri(len(own), len(order)).T / before
    return (table / np.sqrt(1 / own + 1 / before))[np.argsort(order)]


def by_factor(penalty: Penalty, sources: np.ndarray, width: int) -> Penalty:
    """The penalty, with each factor's columns as one group. `width` is that of the frame."""
    same = np.diff(sources) == 0

    def group(term: Penalty) -> Penalty:
        if not isinstance(term, Term) or not term._separable:
            raise ValueError(
                f"{type(term).__name__} cannot treat a factor's levels alike: code the factors as "
                "numbers yourself, or use a lasso, ridge or concave penalty"
            )
        weights = term.weights
        if weights is not None and len(weights) == width:
            term = term._with(weights=np.asarray(weights)[sources])
        elif np.shape(weights) == sources.shape and np.any((weights[1:] != weights[:-1])[same]):
            raise ValueError("a factor is penalised as a whole, so its weights must be equal")
        # A plain ridge is the same in any orthonormal contrasts, and one column is a group already.
        plain = (isinstance(term, Ridge) and not penalty._needs_pilot) or not same.any()
        return term if plain else Grouped(term, sources)

    return penalty._map_terms(group)
