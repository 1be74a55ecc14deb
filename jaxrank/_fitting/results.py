"""What fits and paths return."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base import stored
from jaxrank._base.codes import Code
from jaxrank._base.pytree import AnyArray, Component, Pytree, is_traced, static
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_array, read_sparse, read_vector, require_finite
from jaxrank._input.frames import Columns, Names, as_frame, column_names
from jaxrank._input.labels import require_same_columns, require_same_order
from jaxrank._numerics.data import Data
from jaxrank._numerics.sparse import SparseDesign, stays_sparse
from jaxrank.losses import Loss
from jaxrank.penalties import Penalty
from jaxrank.solvers import LLA, Solver
from jaxrank.solvers._interface import Algorithm, Problem, problem_of

PER_LAM = "coef", "intercept", "objective", "gap", "status", "iterations", "algorithm", "_shift"


class Status(Code):
    """How a fit ended. `fit.status` holds one of these as an integer."""

    CONVERGED = 0
    """`gap` is within the solver's tolerance."""
    MAX_ITER = 1
    """The iterations ran out first. The coefficients are the last that were tried."""
    INVALID_INPUT = 2
    """Traced input held NaN, inf or a parameter out of range. The coefficients are NaN."""
    NUMERICAL_FAILURE = 3
    """The arithmetic overflowed, or your own loss, penalty or criterion returned NaN."""
    SEPARATION = 4
    """The likelihood has no maximum, as some unpenalised coefficients would go to infinity."""


class ConvergenceWarning(UserWarning):
    """A fit outside any JAX transform did not converge."""


class GridEdgeWarning(UserWarning):
    """A criterion chose a lam at the edge of its grid, so a better one may lie beyond."""


class Specification(Component):
    """What was asked for, which is enough to fit again on other weights."""

    loss: Loss
    penalty: Penalty
    solver: Solver | LLA | None
    fit_intercept: bool = static()

    def problem(self, data: Data) -> Problem:
        return problem_of(data, self.loss, self.fit_intercept)[0]


class Result(Pytree):
    """The fields that fits and paths share. In float64 with x64 off, the arrays are NumPy's."""

    coef: Array
    intercept: Array
    objective: Array
    gap: Array
    status: Array
    loss: Loss
    penalty: Penalty
    _spec: Specification = dataclasses.field(repr=False)
    _sample_weight: Array | None = dataclasses.field(repr=False)
    _names: Names = static(repr=False)
    iterations: Any = dataclasses.field(default=0, repr=False, kw_only=True)
    algorithm: Any = dataclasses.field(default=int(Algorithm.UNKNOWN), repr=False, kw_only=True)
    _counts: Array | None = dataclasses.field(default=None, repr=False, kw_only=True)
    _offset: Array | None = dataclasses.field(default=None, repr=False, kw_only=True)
    # What was added to `coef`, where columns stand in for the intercept.
    _shift: Array | None = dataclasses.field(default=None, repr=False, kw_only=True)

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    @property
    def _gave_up(self) -> bool:
        """Whether a solver with more to fall back on might do better."""
        found = np.asarray(self.status).ravel().tolist()
        return Status.MAX_ITER in found or Status.NUMERICAL_FAILURE in found

    @property
    def _penalised_coef(self) -> Array:
        """The coefficients as the penalty sees them."""
        return self.coef if self._shift is None else self.coef - self._shift

    def predict(self, X: MatrixLike, *, offset: VectorLike | None = None) -> AnyArray:
        """`offset + intercept + X @ coef` for rows or for one row. Any leading axes come first.

        A fit that had an offset needs one here: a number for each row, or one for all, such as 0.
        """
        X = as_frame(X)
        require_same_columns(X, self._names, self.coef.shape[-1])
        fitted = self._predict_sparse(read_sparse(X)) if stays_sparse(X) else self._predict_dense(X)
        if offset is None and self._offset is not None:
            raise ValueError(
                "the fit had an offset, so predict needs one: that of the new rows, or offset=0 "
                "to leave it out"
            )
        if offset is None:
            return fitted
        require_same_order(X, offset=offset)
        offset = read_array(offset, "offset")
        offset = offset if is_traced(offset) else np.asarray(offset)  # which JAX would round
        if fitted.ndim < self.coef.ndim or not offset.ndim:  # one row, or one number for all
            return fitted + read_vector(offset.reshape(-1), "offset", 1)[0]
        offset = read_vector(offset, "offset", fitted.shape[-1])
        return fitted + offset.reshape((1,) * (fitted.ndim - 1) + (-1,))

    def _predict_dense(self, X: MatrixLike) -> AnyArray:
        names = column_names(X)
        X = read_array(X, "X")
        require_finite(X, "X", names)
        intercept = self.intercept[..., None] if X.ndim == 2 else self.intercept
        if isinstance(self.coef, np.ndarray) and not is_traced(X):
            return self.coef @ np.asarray(X).T + intercept
        return jnp.matmul(self.coef, X.T, precision="highest") + intercept

    def _predict_sparse(self, X: SparseDesign) -> AnyArray:
        coefs = self.coef.reshape(-1, X.shape[1])
        if is_traced(coefs):
            fitted = jax.lax.map(X._replace(values=X.values.astype(coefs.dtype)).__matmul__, coefs)
        else:
            fitted = (X @ np.asarray(coefs).T).T
        return fitted.reshape(*self.coef.shape[:-1], -1) + self.intercept[..., None]

    def __getstate__(self) -> dict[str, Any]:
        # Neither `Specification` nor `Columns` has a public path.
        kinds = getattr(self._names, "kinds", None)
        state = vars(self) | {"_recipe": vars(self._spec), "_kinds": kinds}
        del state["_spec"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        spec = state.pop("_recipe")
        if kinds := state.pop("_kinds", None):
            state["_names"] = Columns.of(state["_names"], kinds)
        if isinstance(spec, dict):
            spec = object.__new__(Specification)._replace(**spec)
        vars(self).update(stored.upgrade_result(state), _spec=spec)

    def _named(self, names: Names) -> Self:
        return self._replace(_names=names)


class Fit(Result):
    """One fitted model, as a pytree. Under `vmap` every field gains a leading axis.

    Attributes:
        coef: The coefficients. Zeros are exact.
        intercept: Zero if `fit_intercept=False`.
        objective: The loss plus the penalty.
        gap: A bound on the relative error of the last convex problem's objective.
        status: A `Status`, as an integer.
        iterations: Pivots and steps of every kind, over all of LLA's problems. Pilot fits are not
            counted. It is zero if the start was optimal, and in a fit stored before 1.2.
        algorithm: The `Algorithm` that took the last of them, as an integer.
        loss: The loss, with any default (Huber's delta) filled in.
        penalty: The penalty, with its lam and any adaptive weights filled in.
        at_edge: Whether `select` chose this fit at an edge of its grid.
    """

    at_edge: Array | np.bool_

    @property
    def lam(self) -> AnyArray:
        """The penalty's lam: zero if there is none, and one for each term of a sum."""
        lams = [term.lam for term in self.penalty._terms] or [0 * self.gap]
        stack = np.stack if isinstance(self.coef, np.ndarray) else jnp.stack
        return lams[0] if len(lams) == 1 else stack(lams, axis=-1)

    def _resting_on(self, status: AnyArray) -> "Fit":
        """This fit, marked as failed if any of the fits that led to it was."""
        return self._replace(status=self.status + self.converged.astype("int32") * status.max())


class Path(Result):
    """Fits along a grid, as a pytree. `path[k]` is the `Fit` at `lams[k]`.

    `coef`, `intercept`, `objective`, `gap`, `status`, `converged`, `iterations` and `algorithm` are
    as in a `Fit`, with a leading axis over the grid. `loss` and `penalty` are shared, the latter
    with its lams unset.

    Attributes:
        lams: The grid, in the order given.
        stopped_early: Whether a default grid was cut short, because the fit had as many
            coefficients as the rows can determine, or separated them. The later places then
            repeat that lam and fit.
    """

    lams: Array
    stopped_early: Array | bool = dataclasses.field(default=False, repr=False, kw_only=True)

    def __len__(self) -> int:
        return self.gap.shape[-1]

    def __getitem__(self, index: int | np.integer | AnyArray) -> Fit:
        if self.gap.ndim != 1:
            raise ValueError("this is a batch of paths: index it under jax.vmap")
        if isinstance(index, int | np.integer) and not -len(self) <= index < len(self):
            raise IndexError(f"index {index} is outside a path of {len(self)} fits")

        def pick(values: AnyArray) -> AnyArray:
            return jnp.asarray(values)[index] if is_traced(index) else values[index, ...]

        fields = {name: getattr(self, name) for name in Result.__dataclass_fields__}
        fields |= jax.tree.map(pick, {name: fields[name] for name in PER_LAM})
        lam = pick(self.lams)
        spec = self._spec._replace(penalty=self._spec.penalty._fill(lam))
        fields |= {"penalty": self.penalty._fill(lam), "_spec": spec}
        return Fit(**fields, at_edge=np.False_)


def residuals_of(data: Data, loss: Loss, coef: AnyArray, intercept: ArrayLike = 0) -> jax.Array:
    """What a loss is a function of. For a likelihood that is minus the linear predictor."""
    return data.less_offset(loss._response(data.y)) - intercept - data.X @ coef
