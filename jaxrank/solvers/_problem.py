"""The data as the solvers see them: centred, with the intercept as one more free column."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxrank._numerics import eps, tiny
from jaxrank._order import Weights, normalise, quantile, spell_out
from jaxrank._pytree import Pytree
from jaxrank.losses._base import Loss, Trait

SMALL_GRAM = 64  # up to this many columns the Gram matrix is cheap, however few the rows


class Origin(NamedTuple):
    """What was subtracted from the data."""

    columns: Array
    response: Array


class Problem(Pytree):
    """Minimise `loss(response - design @ coef)`, plus a form.

    Nothing is rescaled. The solvers measure their steps in the scales kept here instead.
    """

    design: Array
    response: Array
    shares: Weights
    loss: Loss
    spread: Array  # each column's root mean square, or the least of those for a column of zeros
    empty: Array  # which columns are zero on every row that has weight
    gram: Array | None  # of the columns divided by their spread; None for a wide design
    residual_scale: Array  # the size of a typical residual of the empty model
    score_scale: Array  # the loss's slope at such a residual
    least_size: Array  # an objective below this is an exact fit

    @property
    def n(self) -> int:
        return self.design.shape[0]

    @property
    def p(self) -> int:
        return self.design.shape[1]

    @property
    def weights(self) -> Array:
        return spell_out(self.shares, self.response)

    def offers(self, trait: Trait) -> bool:
        return trait in self.loss._traits

    def residuals(self, coef: Array) -> Array:
        return self.response - self.design @ coef

    def pull(self, score: Array) -> Array:
        """The negative gradient in the coefficients that goes with a score."""
        return (self.weights * score) @ self.design

    def full_gram(self) -> Array:
        """`gram`, also for a wide design."""
        if self.gram is not None:
            return self.gram
        return _gram(self.design, self.shares) / jnp.outer(self.spread, self.spread)

    def take(self, columns: Array) -> "Problem":
        part = self._replace(
            design=self.design[:, columns],
            spread=self.spread[columns],
            empty=self.empty[columns],
            gram=None if self.gram is None else self.gram[columns][:, columns],
        )
        return part._replace(gram=part.full_gram()) if part.p <= SMALL_GRAM else part


def pose(
    X: Array, y: Array, sample_weight: Array | None, loss: Loss, fit_intercept: bool
) -> tuple[Problem, Origin]:
    """Centre the data where that leaves the slopes unchanged, and take their scales."""
    shares = normalise(sample_weight)
    weights = spell_out(shares, y)
    pairwise = Trait.PAIRWISE in loss._traits
    origin = Origin(jnp.zeros_like(X[0]), jnp.zeros_like(y[0]))
    if fit_intercept or pairwise:
        # Subtracting a row first is exact for a constant column, or one with a huge offset.
        row = lax.stop_gradient(X)[0 if shares is None else jnp.argmax(shares)]
        X = X - row[None, :]
        mean = weights @ X
        X, origin = X - mean[None, :], Origin(row + mean, quantile(y, shares))
        y = y - origin.response
    p = X.shape[1]
    if fit_intercept and not pairwise:
        X = jnp.column_stack([X, jnp.ones_like(y)])

    gram = _gram(X, shares) if X.shape[1] <= max(len(X), SMALL_GRAM) else None
    square = weights @ X**2 if gram is None else jnp.diag(gram)
    # An edge can move the coefficient of an empty column, which then has its neighbours' units.
    # The least spread is the one with which the gap stays a bound.
    narrowest = jnp.where(square[:p] == 0, jnp.inf, square[:p]).min(initial=jnp.inf)
    spread = jnp.sqrt(jnp.where(square == 0, jnp.where(narrowest < jnp.inf, narrowest, 1), square))
    gram = None if gram is None else gram / jnp.outer(spread, spread)
    # The median of the non-zero sizes, as more than half of y may be tied.
    scale = quantile(jnp.abs(y), shares, (1 + weights @ (y == 0).astype(y.dtype)) / 2)
    scale = jnp.where(scale > 0, scale, 1)
    # Small residuals are in the probe too, as a redescending loss is flat at the large ones.
    probe = scale * jnp.array([-1, -0.3, -0.1, -1e-2, -1e-4, 1e-4, 1e-2, 0.1, 0.3, 1], y.dtype)
    score_scale = jnp.abs(loss._value_and_score(probe, None)[1]).max() + tiny(y)
    least = jnp.abs(loss._value_and_score(probe * eps(y) ** (1 / 3), None)[0]) + tiny(y) ** 2
    return Problem(X, y, shares, loss, spread, square == 0, gram, scale, score_scale, least), origin


def _gram(design: Array, shares: Weights) -> Array:
    if shares is None:
        return design.T @ design / len(design)
    return design.T @ (design * shares[:, None])
