"""What a loss offers to the solvers."""

import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.devices import with_automatic_axes
from jaxrank._base.pytree import Component, Numeric, Rules, above
from jaxrank._numerics.elementary import divide, linearise_rows, slope_of, tiny
from jaxrank._numerics.order import Weights, explicit, normalise, quantile


class Trait(enum.Flag):
    """What a loss declares about itself. Solvers ask for these, never for a class."""

    GRADIENT = enum.auto()
    """It is differentiable."""
    PROX = enum.auto()
    """It is convex and defines `prox_score`."""
    PIECEWISE_LINEAR = enum.auto()
    """And positively homogeneous, so that its value is the mean of `score * residual`."""
    KINKS = enum.auto()
    """It is a linear term plus a sum of absolute values, and defines `kinks`."""
    PAIRWISE = enum.auto()
    """It compares residuals, and so ignores a shift of them all."""
    QUADRATIC = enum.auto()
    """It grows as the square of typical residuals, not as their size."""
    ROBUST = enum.auto()
    """Its slope is bounded."""
    REDESCENDING = enum.auto()
    """Its slope returns to zero, so a path takes each lam from one robust start."""
    LIKELIHOOD = enum.auto()
    """It is a `Likelihood`, and so sees the response and the linear predictor apart."""


class Kinks(NamedTuple):
    """Terms `weight * abs(r[first] - r[second])` of a loss; without `second`, of `r[first]`.

    If the terms come as a table, those of each of its rows share a free shift inside their `abs`.

    Attributes:
        first: A row for each term.
        second: Another, or `None`.
        weight: Of each term.
        sign: Of what is inside each `abs`: 1 or -1, and either where that is zero.
        score: For each row, the score of the whole loss in which each term has taken its `sign`.
    """

    first: Array
    second: Array | None
    weight: Array
    sign: Array
    score: Array


class Loss(Component):
    """The base of all losses. A loss can be called on residuals, and multiplied by a number.

    For a function of one residual, use `Smooth` or `Nonsmooth`. A subclass lists its numbers as
    dataclass fields and defines `value`. Each other method is optional. In all of them `weights`
    sum to one, or are `None` if they are equal, as `jnp.average` takes them.
    """

    # Keeps `numpy.float64(0.5) * loss` from becoming an array of objects.
    __array_ufunc__ = None

    row_fields: ClassVar[tuple[str, ...]] = ()
    """The fields that hold a number for each row, and so must follow the rows."""

    _least_at_zero: ClassVar[bool] = False  # and known to grow no faster than a square
    _range: ClassVar[str] = "finite"  # what `_in_range` asks of a response

    def __call__(self, residuals: Numeric, sample_weight: Numeric = None) -> Array:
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

    def __mul__(self, factor: Numeric) -> "Loss":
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
        """A subgradient over the weights, the same for equal rows. By default, from autodiff."""
        return divide(jax.grad(self.value)(residuals, weights), explicit(weights, residuals))

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        """`(values - r) / step`, where `r` is the prox of `values`.

        That `r` minimises `step * value(r)` plus the weighted mean of `(r - values)**2 / 2`. The
        difference is asked for, not the prox, as huge values would round it away.
        """
        raise self._lacks("prox_score(self, values, step, weights)")

    def count_kinks(self, n: int) -> int:
        """How many kinks the loss of `n` rows has: by default one for each row or pair."""
        return n * (n - 1) // 2 if Trait.PAIRWISE in self.traits else n

    def kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        """The `count` kinks that are nearest to these residuals, for the simplex method."""
        raise self._lacks("kinks(self, residuals, weights, count)")

    def location(self, residuals: Array, weights: Weights) -> Array:
        """The intercept of a pairwise loss, which the fit leaves open. By default, the median."""
        return quantile(residuals, weights)

    def _irls_weights(self, residuals: Array, weights: Weights) -> Array:
        """The weights under which least squares has the same gradient: score over residual."""
        residuals = jnp.where(jnp.abs(residuals) < tiny(residuals), tiny(residuals), residuals)
        return self.score(residuals, weights) / residuals

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        """Both at once, with ties broken in whichever way is cheapest."""
        return self.value(residuals, weights), self.score(residuals, weights)

    def _linearise_prox(
        self, values: Array, step: Array, weights: Weights
    ) -> tuple[Array, Callable[[Array], Array]]:
        """`prox_score`, and a function that multiplies a matrix by its Jacobian."""
        return linearise_rows(lambda at: self.prox_score(at, step, weights), values)

    def _smoothed(
        self, values: Array, width: Array, weights: Weights
    ) -> tuple[Array, Callable[[Array], Array]]:
        """As `_linearise_prox`, for the loss with its kinks rounded over about this width."""
        return self._linearise_prox(values, width, weights)

    @property
    def _ranks_alone(self) -> bool:
        """Whether a row's score is `_score_function` of its rank."""
        return False

    def _score_function(self, levels: Array) -> Array:
        raise NotImplementedError

    def _score_integral(self) -> Callable[[Array], Array]:
        """That of `_score_function` from zero, with any table built before a loop calls it."""
        raise NotImplementedError

    def _location_equation(self, residuals: Array, weights: Array) -> Array:
        """A mean that rises with the residuals, and is zero where their `location` is."""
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
        """The loss of `_response(y) - fitted`. Only a likelihood needs to be told more."""
        return self

    def _response(self, y: Array) -> Array:
        return y

    def _saturated_value(self, weights: Weights) -> Numeric:
        """What `_given` took off the loss's value."""
        return 0

    def _in_range(self, y: Array) -> Array:
        return jnp.ones(y.shape, bool)

    @property
    def _events(self) -> Numeric:
        """For a loss of censored times, the rows whose `y` is exact and not just a lower bound."""
        return None

    @property
    def _rows_given(self) -> dict[str, Numeric]:
        return {name: getattr(self, name) for name in self.row_fields}

    def _map_rows(self, change: Callable[[Numeric], Numeric]) -> Self:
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
    return property(lambda scaled: getattr(scaled.loss, name))


def _on_inner(name: str) -> Any:
    return lambda scaled, given: scaled._replace(loss=getattr(scaled.loss, name)(given))


class Scaled(Loss):
    """What `factor * loss` gives."""

    factor: Numeric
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
        value, score = self.loss._value_and_score(residuals, weights)
        return self.factor * value, self.factor * score

    def prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return self.factor * self.loss.prox_score(values, self.factor * step, weights)

    def _linearise_prox(
        self, values: Array, step: Array, weights: Weights
    ) -> tuple[Array, Callable[[Array], Array]]:
        score, times = self.loss._linearise_prox(values, self.factor * step, weights)
        return self.factor * score, lambda columns: self.factor * times(columns)

    def _smoothed(
        self, values: Array, width: Array, weights: Weights
    ) -> tuple[Array, Callable[[Array], Array]]:
        score, times = self.loss._smoothed(values, width, weights)
        return self.factor * score, lambda columns: self.factor * times(columns)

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

    def _saturated_value(self, weights: Weights) -> Numeric:
        return self.factor * self.loss._saturated_value(weights)
