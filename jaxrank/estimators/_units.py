"""From the data's own units to the ones in which the estimator fits, and back."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxrank._compiling.precision import run
from jaxrank._numerics.data import Data
from jaxrank._numerics.order import normalise, quantile, robust_scale
from jaxrank._numerics.sparse import SparseDesign
from jaxrank.penalties import Fused, Linear, Penalty, grid_edges


class Units(NamedTuple):
    x_centre: np.ndarray
    x_scale: np.ndarray
    y_centre: float
    y_scale: float

    def apply(self, data: Data) -> Data:
        if isinstance(X := data.X, SparseDesign):
            X = X._replace(values=X.values / self.x_scale[X.col])
        else:
            X = (X - self.x_centre) / self.x_scale
        return data._replace(X=X, y=(data.y - self.y_centre) / self.y_scale)

    @property
    def matrix(self) -> sparse.csr_array:
        """The linear part of `restore`."""
        factors = self.y_scale / self.x_scale
        intercept = [(-self.x_centre * factors)[None, :], [[self.y_scale]]]
        return sparse.block_array([[sparse.diags_array(factors), None], intercept], format="csr")

    def restore(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The coefficients and then the intercept, along the first axis."""
        restored = self.matrix @ np.append(coef, intercept[..., None], axis=-1).T
        restored[-1] += self.y_centre
        return restored


def standard_units(data: Data, centre: bool, standardise: bool) -> Units:
    """Columns of mean zero and variance one, or of mean square one if they are not centred."""
    X, y, weights = data[:3]
    x_centre = np.zeros(X.shape[1])
    y_centre = 0.0
    if not standardise:
        return Units(x_centre, x_centre + 1, y_centre, 1.0)
    if isinstance(X, SparseDesign):  # which the fit centres for itself
        scale = np.sqrt(run(_mean_squares, data, centre=centre))
        return Units(x_centre, np.where(scale > 0, scale, 1), centre * float(np.median(y)), 1.0)
    if centre:
        # Measuring from a row makes a constant column exactly zero.
        x_centre = X[0] + np.average(X - X[0], 0, weights)
        y_centre = float(np.median(y))
    largest = np.abs(X - x_centre).max(axis=0)
    largest[largest == 0] = 1
    scale = largest * np.sqrt(np.average(((X - x_centre) / largest) ** 2, 0, weights))
    return Units(x_centre, np.where(scale > 0, scale, 1), y_centre, 1.0)


def _mean_squares(data: Data, centre: bool) -> jax.Array:
    weights = normalise(data.sample_weight)
    return (data.X.centred(weights) if centre else data.X).mean_squares(weights)


def robust_units(data: Data, centre: bool, numeric: np.ndarray, usual: Units) -> Units:
    """The `usual` units, with medians and robust scales for the numeric columns."""
    centres, scales = run(_medians_and_scales, data, centre=centre)
    return usual._replace(
        x_centre=np.where(numeric, centres, usual.x_centre),
        x_scale=np.where(numeric, scales, usual.x_scale),
    )


def _medians_and_scales(data: Data, centre: bool) -> tuple[jax.Array, jax.Array]:
    weights = normalise(data.sample_weight)
    centres = centre * jax.vmap(quantile, (1, None))(data.X, weights)
    return centres, jax.vmap(robust_scale, (1, None))(data.X - centres[None, :], weights)


def share_scales(units: Units, X: np.ndarray | SparseDesign, penalty: Penalty) -> Units:
    """Columns that a penalty compares get one scale, the geometric mean of theirs.

    With a scale each, equal coefficients or a straight trend would no longer go unpenalised.
    """
    if isinstance(X, SparseDesign) or not (rows := list(_compared(penalty, X.shape[1]))):
        return units
    links = sparse.vstack(rows)
    nodes = sparse.block_array([[None, links.T], [links, None]])
    sets = connected_components(nodes)[1][: X.shape[1]]
    varies = np.any(units.x_centre != X, axis=0)
    counts = np.bincount(sets, varies)[sets]
    logs = np.bincount(sets, varies * np.log(units.x_scale))[sets]
    shared = np.exp(logs / np.maximum(counts, 1))
    return units._replace(x_scale=np.where(np.bincount(sets)[sets] > 1, shared, units.x_scale))


def _compared(penalty: Penalty, p: int) -> Iterator[sparse.csr_array]:
    """Matrices whose rows mark what is penalised together. A wrong shape is refused later."""
    for part in jax.tree.leaves(penalty, lambda part: isinstance(part, Fused | Linear)):
        if isinstance(part, Fused):
            edges = grid_edges(p) if part.edges is None else np.array(part.edges)
            if edges.size and edges.max() < p:
                nodes = sparse.eye_array(p, format="csr")
                yield nodes[edges[:, 0]] + nodes[edges[:, 1]]
        elif isinstance(part, Linear) and part._stored.width == p:
            if len(part._bounds) == len(part.penalty._acting):
                continue  # constraints are converted to any units exactly
            yield (rows := part._stored.to_scipy() != 0)
            yield from (inner @ rows for inner in _compared(part.penalty, rows.shape[0]))
