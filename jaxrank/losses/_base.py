"""What a loss offers to the solvers.

With row weights w that sum to one, the solvers write a subgradient of the loss in the residuals as
`w * psi`. For an M-estimator `psi` is the usual `rho'(r)`. The method `score` returns `psi`, which
stays of order one however many rows there are, and is defined for a row of weight zero.
"""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.devices import with_automatic_axes
from jaxrank._base.pytree import AnyArray, Component, Rules, Scalar, above
from jaxrank._numerics.elementary import divide, linearise_rows, slope_of, tiny
from jaxrank._numerics.order import Weights, explicit, normalise, quantile

Linearised: TypeAlias = tuple[Array, Callable[[Array], Array]]
"""A function's value, and a function that multiplies a matrix by its Jacobian there."""


class Trait(enum.Flag):
    """The properties that a loss declares in `traits`, from which a fit picks its algorithm."""

    GRADIENT = enum.auto()
    """It is differentiable."""
    PROX = enum.auto()
    """It is convex and defines `prox_score`."""
    PIECEWISE_LINEAR = enum.auto()
    """It is linear between kinks and scales with `r`, so it is the mean of `score * r`."""
    KINKS = enum.auto()
    """It is a linear term plus a sum of absolute values, and defines `kinks`."""
    PAIRWISE = enum.auto()
    """It depends only on differences of residuals, so `location` must set the intercept."""
    QUADRATIC = enum.auto()
    """It grows as the square of typical residuals, not as their size."""
    ROBUST = enum.auto()
    """Its derivative in each residual is bounded."""
    REDESCENDING = enum.auto()
    """Its derivative returns to zero, so a path fits every lam from the same robust start."""
    LIKELIHOOD = enum.auto()
    """It is a `Likelihood`, a function of `y` and the linear predictor and not of `r` alone."""


class Kinks(NamedTuple):
    """Some of the absolute values that make up a piecewise-linear loss.

    A term is `weight * abs(r[first] - r[second])` or, without `second`, `weight * abs(r[first])`.
    The first four fields are usually vectors. If they are matrices, the terms in one row of the
    matrix share an intercept inside their `abs`, over which the loss is minimised. That is how
    `CompositeQuantile` gives each level its own.

    Attributes:
        first: For each term, the index of a residual.
        second: For each term, the index of the residual that is subtracted; or `None`.
        weight: The factor of each term.
        sign: The sign of what is inside each `abs`, 1 or -1. Where that is zero, either will do.
        score: For each residual, the `Loss.score` of the whole loss, with each listed `abs(d)`
            replaced by `sign * d`.
    """

    first: Array
    second: Array | None
    weight: Array
    sign: Array
    score: Array


class Loss(Component):
    """The base of all losses. A loss can be called on residuals, and multiplied by a number.

    For a function of one residual, use `Smooth` or `Nonsmooth`. A subclass lists its numbers as
    dataclass fields and defines `value`. The other methods are optional. In all of them `weights`
    holds the rows' weights, which sum to one, or is `None` for equal weights, as in `jnp.average`.
    """

    # Keeps `numpy.float64(0.5) * loss` from becoming an array of objects.
    __array_ufunc__ = None

    row_fields: ClassVar[tuple[str, ...]] = ()
    """The names of the fields with a number for each row. These are split along with the rows."""

    # Whether the loss is known to be least at zero, and to grow no faster than a square.
    _least_at_zero: ClassVar[bool] = False
    _range: ClassVar[str] = "finite"  # what `_in_range` asks of a response

    def __call__(self, residuals: ArrayLike, sample_weight: ArrayLike | None = None) -> Array:
        """The loss of a vector of residuals. Its gradient is a subgradient at ties."""
        residuals = jnp.asarray(residuals)
        residuals = residuals.astype(jnp.result_type(residuals, 1.0))
        if residuals.shape[1:] == (1,):
            residuals = residuals[:, 0]
        if residuals.ndim != 1:
            raise ValueError(f"residuals must be a vector, but have shape {residuals.shape}")
        if sample_weight is not None:
            sample_weight = jnp.asarray(sample_weight, residuals.dtype).reshape(residuals.shape)
        self._require_rows(len(residuals))
        return with_automatic_axes(self.value)(residuals, normalise(sample_weight))

    def __mul__(self, factor: Scalar) -> "Loss":
        return Scaled(factor, self)

    __rmul__ = __mul__

    @property
    def traits(self) -> Trait:
        """What the loss declares: by default `PROX` if it has `prox_score`, else `GRADIENT`."""
        return Trait.GRADIENT if type(self).prox_score is Loss.prox_score else Trait.PROX

    def value(self, residuals: Array, weights: Weights) -> Array:
        """The loss. A row of weight two must count as two rows."""
        raise self._lacks("value(self, residuals, weights)")

    def score(self, residuals: Array, weights: Weights) -> Array:
        """A subgradient of `value` in the residuals, divided by the rows' weights.

        For an M-estimator this is `psi(r)`. Rows with equal residuals must get equal entries. The
        default comes from differentiating `value`.
        """
        return divide(jax.grad(self.value)(residuals, weights), explicit(weights, residuals))

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        """`(values - r) / step`, where `r` is the proximal point of `values`.

        That `r` minimises `step * value(r)` plus the weighted mean of `(r - values)**2 / 2`, so the
        result is a `score` at `r`. Return this difference directly if you can: when a value is
        huge, subtracting `r` from it would leave only rounding error.
        """
        raise self._lacks("prox_score(self, values, step, weights)")

    def count_kinks(self, n: int) -> int:
        """How many kinks the loss of `n` rows has: by default one for each row or pair."""
        return n * (n - 1) // 2 if Trait.PAIRWISE in self.traits else n

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        """The `count` kinks that are nearest to these residuals, for the simplex method."""
        raise self._lacks("kinks(self, residuals, weights, count)")

    def location(self, residuals: Array, weights: Weights) -> Array:
        """The intercept, given the residuals of a fit without one. By default it is their median.

        Only a pairwise loss needs this, as its value does not depend on the intercept.
        """
        return quantile(residuals, weights)

    def _irls_weights(self, residuals: Array, weights: Weights) -> Array:
        """The weights `psi(r) / r`, under which least squares has the same gradient."""
        residuals = jnp.where(jnp.abs(residuals) < tiny(residuals), tiny(residuals), residuals)
        return self.score(residuals, weights) / residuals

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        """`value` and `score` at once. Here tied residuals may get any valid subgradient."""
        return self.value(residuals, weights), self.score(residuals, weights)

    def _linearise_prox(self, values: Array, step: Array, weights: Weights) -> Linearised:
        """`prox_score`, and a function that multiplies a matrix by its Jacobian."""
        return linearise_rows(lambda point: self.prox_score(point, step, weights), values)

    def _smoothed(self, values: Array, width: Array, weights: Weights) -> Linearised:
        """The gradient of the loss with its kinks rounded over this width, and its Hessian.

        The default is the Moreau envelope, whose gradient is `prox_score`.
        """
        return self._linearise_prox(values, width, weights)

    @property
    def _ranks_alone(self) -> bool:
        """Whether a row's subgradient is `_score_function` of its rank, as a share of the rows."""
        return False

    def _score_function(self, levels: Array) -> Array:
        """The rank scores at these levels in (0, 1)."""
        raise NotImplementedError

    def _score_integral(self) -> Callable[[Array], Array]:
        """The integral of `_score_function` from zero. Any table is built now, outside loops."""
        raise NotImplementedError

    def _location_equation(self, residuals: Array, weights: Array) -> Array:
        """The estimating equation of `location`: it rises with the residuals, through zero."""
        return weights @ jnp.sign(residuals)

    def _with_intercept(self, rule: str) -> Self:
        raise ValueError(
            f"only a rank loss has an intercept rule; {type(self).__name__} fits its own"
        )

    @property
    def _needs_scale(self) -> bool:
        """Whether it waits for `_calibrate` to give it the scale of the residuals."""
        return False

    def _calibrate(self, scale: Array) -> Self:
        return self

    def _given(self, y: Array) -> Self:
        """The loss as a function of `_response(y) - fitted`. Only a likelihood keeps `y`."""
        return self

    def _response(self, y: Array) -> Array:
        return y

    def _saturated_value(self, weights: Weights) -> Scalar:
        """The loss of the saturated model, which `_given` subtracts from a likelihood."""
        return 0

    def _in_range(self, y: Array) -> Array:
        return jnp.ones(y.shape, bool)

    @property
    def _events(self) -> Any:
        """For a loss of censored times, the rows whose `y` is exact and not just a lower bound."""
        return None

    @property
    def _rows_given(self) -> dict[str, AnyArray]:
        return {name: getattr(self, name) for name in self.row_fields}

    def _map_rows(self, change: Callable[[AnyArray], AnyArray]) -> Self:
        return self._replace(**{name: change(rows) for name, rows in self._rows_given.items()})

    def _require_rows(self, n: int) -> None:
        for name, rows in self._rows_given.items():
            if np.shape(rows)[:1] != (n,):
                raise ValueError(f"{name} has shape {np.shape(rows)}, but there are {n} rows")


class Pointwise(Loss):
    """The weighted mean of a function of one residual."""

    def _pointwise(self, residuals: Array) -> Array:
        raise NotImplementedError

    def value(self, residuals: Array, weights: Weights) -> Array:
        return explicit(weights, residuals) @ self._pointwise(residuals)

    def score(self, residuals: Array, weights: Weights) -> Array:
        return slope_of(self._pointwise, residuals)


def _of_inner(name: str) -> Any:
    """An attribute of `Scaled` that is the inner loss's."""
    return property(lambda scaled: getattr(scaled.loss, name))


def _on_inner(name: str) -> Any:
    """A method of `Scaled` that replaces the inner loss by what its own method returns."""
    return lambda scaled, given: scaled._replace(loss=getattr(scaled.loss, name)(given))


class Scaled(Loss):
    """A multiple of a loss, as made by `factor * loss`.

    Attributes:
        factor: A positive number.
        loss: The loss that is multiplied.
    """

    factor: Scalar
    loss: Loss

    traits = _of_inner("traits")
    _ranks_alone = _of_inner("_ranks_alone")
    _location_equation = _of_inner("_location_equation")
    _needs_scale = _of_inner("_needs_scale")
    _least_at_zero = _of_inner("_least_at_zero")
    _events = _of_inner("_events")
    _rows_given = _of_inner("_rows_given")
    _response = _of_inner("_response")
    _in_range = _of_inner("_in_range")
    _range = _of_inner("_range")
    _with_intercept = _on_inner("_with_intercept")
    _map_rows = _on_inner("_map_rows")
    _calibrate = _on_inner("_calibrate")
    _given = _on_inner("_given")

    def _rules(self) -> Rules:
        yield from above("a loss's factor", self.factor, 0)

    def value(self, residuals: Array, weights: Weights) -> Array:
        return self.factor * self.loss.value(residuals, weights)

    def score(self, residuals: Array, weights: Weights) -> Array:
        return self.factor * self.loss.score(residuals, weights)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        value, subgradient = self.loss._value_and_score(residuals, weights)
        return self.factor * value, self.factor * subgradient

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        # The prox of `factor * loss` at `step` is that of `loss` at `factor * step`.
        return self.factor * self.loss.prox_score(values, self.factor * step, weights)

    def _linearise_prox(self, values: Array, step: Array, weights: Weights) -> Linearised:
        subgradient, times = self.loss._linearise_prox(values, self.factor * step, weights)
        return self.factor * subgradient, lambda columns: self.factor * times(columns)

    def _smoothed(self, values: Array, width: Array, weights: Weights) -> Linearised:
        subgradient, times = self.loss._smoothed(values, width, weights)
        return self.factor * subgradient, lambda columns: self.factor * times(columns)

    def count_kinks(self, n: int) -> int:
        return self.loss.count_kinks(n)

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        kinks = self.loss.kinks(residuals, weights, count)
        return kinks._replace(weight=self.factor * kinks.weight, score=self.factor * kinks.score)

    def _score_function(self, levels: Array) -> Array:
        return self.factor * self.loss._score_function(levels)

    def _score_integral(self) -> Callable[[Array], Array]:
        integral = self.loss._score_integral()
        return lambda levels: self.factor * integral(levels)

    def location(self, residuals: Array, weights: Weights) -> Array:
        return self.loss.location(residuals, weights)

    def _saturated_value(self, weights: Weights) -> Scalar:
        return self.factor * self.loss._saturated_value(weights)
