"""Methods from outside JAX, which run on the host."""

import warnings
from collections.abc import Callable
from operator import itemgetter, methodcaller
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrank._base.pytree import AnyArray, Pytree, abridged, is_traced
from jaxrank._fitting.results import ConvergenceWarning, Status
from jaxrank._input.accepted import VectorLike
from jaxrank.simulation._chunks import AXIS
from jaxrank.simulation._designs import Sample
from jaxrank.simulation._sklearn import NotLinearError, coef_and_intercept, fit_clone

Complain: TypeAlias = Callable[[Exception], None]


class ExternalFit(Pytree):
    """What a metric can read of an external method's answer."""

    coef: AnyArray
    intercept: float | AnyArray
    status: int | AnyArray

    @classmethod
    def failed(cls, p: int) -> "ExternalFit":
        return cls(np.full(p, np.nan), np.nan, Status.NUMERICAL_FAILURE.value)

    @property
    def converged(self) -> bool | AnyArray:
        return self.status == Status.CONVERGED.value

    def predict(self, X: AnyArray) -> AnyArray:
        return X @ self.coef + self.intercept


def external(method: Any) -> "External":
    """A method for `run_study` that runs in Python, on the same draws and with the same metrics.

    It never sees a row of weight zero. If the other weights are not all one, it gets them as
    `sample_weight`. Metrics can read the fit's `coef`, `intercept`, `predict`, `status` and
    `converged`. Where it raises, the status is `NUMERICAL_FAILURE` and the metrics are NaN; where
    it gives a `ConvergenceWarning`, the status is `MAX_ITER`.

    Args:
        method: A scikit-learn linear estimator or pipeline, which is cloned for each replicate.
            Of a GLM or a binary classifier, the linear predictor is read. Or a function from NumPy
            `(X, y)` to the coefficients or to `(coef, intercept)`. Seed any randomness in it, or
            its checkpoint will be taken for another study's.
    """
    if isinstance(method, type):
        raise TypeError(f"external needs an instance, such as {method.__name__}(), not the class")
    if not (hasattr(method, "fit") or callable(method)):
        raise TypeError(
            f"external needs an estimator or a function of (X, y), not {abridged(method)}"
        )
    return method if isinstance(method, External) else External(method)


class External:
    def __init__(self, method: Any) -> None:
        self.method = method
        self.__name__ = getattr(getattr(method, "func", method), "__name__", type(method).__name__)

    def __call__(
        self,
        X: AnyArray,
        y: AnyArray,
        sample_weight: VectorLike | None = None,
        complain: Complain | None = None,
    ) -> ExternalFit:
        """One fit. If `complain` is given, it is told what the method raises or warns of."""
        if is_traced((X, y)):
            raise TypeError("external(...) cannot be traced: give it to run_study unwrapped")
        given = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        X, y, given = (np.asarray(part)[given != 0] for part in (X, y, given))
        weights = {} if np.all(given == 1) else {"sample_weight": given}
        try:
            with warnings.catch_warnings(record=True, action="always") as caught:
                answer = self._run(X, y, weights)
        except Exception as error:
            if weights and "sample_weight" in str(error):
                raise TypeError(
                    f"the design weights its rows, but {self.__name__} has no sample_weight"
                ) from error
            # scikit-learn's error for a bad setting has no public name.
            mistaken = type(error).__name__ in (NotLinearError.__name__, "InvalidParameterError")
            if complain is None or mistaken:
                raise
            complain(error)
            return ExternalFit.failed(X.shape[1])
        for each in caught:
            (complain or warnings.warn)(each.message)  # type: ignore[arg-type]
        coef, intercept = self._read(answer, X.shape[1])
        if not np.isfinite([*coef, intercept]).all():
            return ExternalFit.failed(X.shape[1])
        # scikit-learn, statsmodels and jaxrank each have a class of this name.
        stopped = any(each.category.__name__ == ConvergenceWarning.__name__ for each in caught)
        return ExternalFit(coef, intercept, int(Status.MAX_ITER if stopped else Status.CONVERGED))

    def _run(self, X: np.ndarray, y: np.ndarray, weights: dict[str, np.ndarray]) -> Any:
        if hasattr(self.method, "fit"):
            return coef_and_intercept(fit_clone(self.method, X.copy(), y.copy(), **weights), X)
        return self.method(X.copy(), y.copy(), **weights)

    def _read(self, answer: Any, p: int) -> tuple[np.ndarray, float]:
        try:
            paired = isinstance(answer, tuple | list) and len(answer) == 2
            paired = paired and (p == 1 or np.size(answer[0]) > 1)
            coef, intercept = answer if paired else (answer, 0.0)
            if coef is None or intercept is None:  # which NumPy would take for NaN
                raise TypeError("None is not a number")
            return np.asarray(coef, float).reshape(p), np.asarray(intercept, float).item()
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.__name__} must return {p} coefficients or (coef, intercept), not "
                f"{abridged(answer)}"
            ) from error

    def fit_chunk(
        self, samples: Sample, wanted: np.ndarray, mesh: Mesh, complain: Complain
    ) -> ExternalFit:
        """The fits, laid out as the samples are. Each process fits those on its own devices."""
        split = NamedSharding(mesh, PartitionSpec(AXIS))
        data = jax.device_put((samples.X, samples.y, samples.sample_weight), split)
        size, _, p = samples.X.shape
        fits = [ExternalFit.failed(p)] * size
        for shard, held in enumerate(data[0].addressable_shards):
            own = jax.device_get(jax.tree.map(methodcaller("addressable_data", shard), data))
            for row, place in enumerate(range(size)[held.index[0]]):
                if wanted[place]:
                    X, y, weights = jax.tree.map(itemgetter(row), own)
                    fits[place] = self(X, y, weights, complain)
        stacked = jax.tree.map(lambda *parts: np.stack(parts), *fits)
        lay_out = jax.make_array_from_callback
        return jax.tree.map(lambda whole: lay_out(whole.shape, split, whole.__getitem__), stacked)
