"""What a loss offers to the solvers."""

import enum
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxrank._base.numerics import slope_of
from jaxrank._base.order import Weights, explicit, normalise, quantile
from jaxrank._base.pytree import Numeric, Piece, Rules, above


class Trait(enum.Flag):
    """What a loss declares about itself. Solvers ask for these, never for a class."""

    GRADIENT = enum.auto()
    PROX = enum.auto()
    PIECEWISE_LINEAR = enum.auto()  # and positively homogeneous: value = mean(score * residual)
    KINKS = enum.auto()  # a sum of absolute values, the nearest of which it can list
    PAIRWISE = enum.auto()  # compares residuals, so it ignores a shift of them all
    QUADRATIC = enum.auto()  # grows as the square of typical residuals, not as their size
    ROBUST = enum.auto()  # its slope is bounded
    UNCALIBRATED = enum.auto()  # waits for the scale of the residuals


class Kinks(NamedTuple):
    """Terms `weight * abs(r[first] - r[second])` of a loss; without `second`, of `r[first]`.

    `score` is a subgradient of the whole loss in which each term has taken its `sign`.
    """

    first: Array
    second: Array | None
    weight: Array
    sign: Array
    score: Array


class Loss(Piece):
    """The base of all losses. A loss can be called on residuals, and multiplied by a number.

    To write your own, use `Smooth` or `Nonsmooth`.
    """

    # Keeps `numpy.float64(0.5) * loss` from becoming an array of objects.
    __array_ufunc__ = None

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
        return self._value(residuals, normalise(sample_weight))

    def __mul__(self, factor: Numeric) -> "Loss":
        return Scaled(factor, self)

    __rmul__ = __mul__

    # Below, a score is a (sub)gradient divided by the weights.

    @property
    def _traits(self) -> Trait:
        raise NotImplementedError

    def _pointwise(self, residuals: Array) -> Array:
        raise NotImplementedError

    def _value(self, residuals: Array, weights: Weights) -> Array:
        return explicit(weights, residuals) @ self._pointwise(residuals)

    def _score(self, residuals: Array, weights: Weights) -> Array:
        """A score that is the same for equal residuals."""
        return slope_of(self._pointwise, residuals)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        """Both at once, with ties broken in whichever way is cheapest."""
        return self._value(residuals, weights), self._score(residuals, weights)

    def _prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        """`(values - prox(values)) / step`, for the prox in the metric of the weights.

        The difference is asked for, not the prox, as huge values would round it away.
        """
        raise NotImplementedError

    def _count_kinks(self, n: int) -> int:
        raise NotImplementedError

    def _nearest_kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        raise NotImplementedError

    def _score_function(self, levels: Array) -> Array:
        """For a pairwise, piecewise-linear loss: the score at each level of rank in (0, 1)."""
        raise NotImplementedError

    def _location(self, residuals: Array, weights: Weights) -> Array:
        """The intercept of a pairwise loss, which the fit leaves open."""
        return quantile(residuals, weights)

    def _with_intercept(self, rule: str) -> Self:
        raise ValueError(
            f"only a rank loss has an intercept rule; {type(self).__name__} fits its own"
        )

    def _calibrate(self, scale: Array) -> Self:
        return self


class Scaled(Loss):
    """What `factor * loss` gives."""

    factor: Numeric
    loss: Loss

    def _rules(self) -> Rules:
        yield from above("a loss's factor", self.factor, 0)

    @property
    def _traits(self) -> Trait:
        return self.loss._traits

    def _value(self, residuals: Array, weights: Weights) -> Array:
        return self.factor * self.loss._value(residuals, weights)

    def _score(self, residuals: Array, weights: Weights) -> Array:
        return self.factor * self.loss._score(residuals, weights)

    def _value_and_score(self, residuals: Array, weights: Weights) -> tuple[Array, Array]:
        value, score = self.loss._value_and_score(residuals, weights)
        return self.factor * value, self.factor * score

    def _prox_score(self, values: Array, step: Array, weights: Weights) -> Array:
        return self.factor * self.loss._prox_score(values, self.factor * step, weights)

    def _count_kinks(self, n: int) -> int:
        return self.loss._count_kinks(n)

    def _nearest_kinks(self, residuals: Array, weights: Weights, count: int) -> Kinks:
        kinks = self.loss._nearest_kinks(residuals, weights, count)
        return kinks._replace(weight=self.factor * kinks.weight, score=self.factor * kinks.score)

    def _score_function(self, levels: Array) -> Array:
        return self.factor * self.loss._score_function(levels)

    def _location(self, residuals: Array, weights: Weights) -> Array:
        return self.loss._location(residuals, weights)

    def _with_intercept(self, rule: str) -> Self:
        return self._replace(loss=self.loss._with_intercept(rule))

    def _calibrate(self, scale: Array) -> Self:
        return self._replace(loss=self.loss._calibrate(scale))
