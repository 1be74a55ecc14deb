"""Generators of data."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, Component, Rules, Scalar, above, afresh, static
from jaxrank._input.options import require_count
from jaxrank._numerics.elementary import own_arithmetic
from jaxrank.simulation._errors import Errors, Normal, as_tree, share_rules


class Sample(NamedTuple):
    """One replicate's data. A generator need fill only the fields that the metrics read.

    Attributes:
        X: The design.
        y: The response.
        coef: The true coefficients.
        covariance: The covariance matrix of a clean row of `X`.
        X_test: Clean rows that the methods do not see.
        y_test: Their response.
        sample_weight: If given, it is passed to every method by keyword.
    """

    X: Array
    y: Array
    coef: Array | None = None
    covariance: Array | None = None
    X_test: Array | None = None
    y_test: Array | None = None
    sample_weight: Array | None = None


class Design(Component):
    """`y = X @ coef + sigma * errors`, with normal columns. Call it on a key to get a `Sample`.

    All but `n` and `coef` are given by keyword.

    Attributes:
        n: The number of rows.
        coef: The true coefficients.
        correlation: Columns j and k have this to the power `abs(j - k)`; 0 makes them independent.
        errors: A function of `(key, n)`, such as `StudentT(3)`.
        sigma: Scales the errors.
        y_outliers: The share of rows whose `y` is raised by `y_shift`.
        y_shift: The amount by which it is raised.
        x_outliers: The share of rows whose `x` is disturbed after `y` is drawn.
        x_noise: The standard deviation of that normal disturbance: one, or one for each column.
        test_rows: The size of the test set, which has no outliers.
        test_errors: Its errors, if not `errors`.
        used_rows: If given, later rows get weight zero. Designs that differ only in this then
            share all their programs, even across studies.
    """

    n: int = static()
    coef: Any = (3, 1.5, 0, 0, 2, 0, 0, 0)  # any sequence, which becomes an array
    _: KW_ONLY
    correlation: Scalar = 0.5
    errors: Errors = Normal()
    sigma: Scalar = 1.0
    y_outliers: Scalar = 0.0
    y_shift: Scalar = 10.0
    x_outliers: Scalar = 0.0
    x_noise: float | AnyArray = 1.0
    test_rows: int = static(default=1000)
    test_errors: Errors | None = None
    used_rows: int | Array | None = None

    def __post_init__(self) -> None:
        require_count(self.n, "n")
        require_count(self.test_rows, "test_rows", 0)
        for name, value in vars(self).items():
            if callable(value):
                vars(self)[name] = as_tree(value)
            elif name not in ("n", "test_rows") and not isinstance(value, jax.Array | None):
                vars(self)[name] = np.asarray(value, float)
        super().__post_init__()

    def _rules(self) -> Rules:
        yield "coef must be a vector", np.ndim(self.coef) == 1
        yield "coef must be finite", abs(self.coef) < np.inf
        yield "correlation must lie between -1 and 1", self.correlation**2 < 1
        yield from above("sigma", self.sigma, 0, strict=False)
        yield from share_rules("y_outliers", self.y_outliers)
        yield from share_rules("x_outliers", self.x_outliers)
        if (used := self.used_rows) is not None:
            yield "used_rows must be from 1 to n", (used >= 1) & (used <= self.n)

    def __call__(self, key: Array) -> Sample:
        with own_arithmetic():
            return afresh(self)._sample(key)

    def _sample(self, key: Array) -> Sample:
        train, test, y_choice, x_choice, noise = jax.random.split(key, 5)
        X, y = self._draw(train, self.n, self.errors)
        used = jnp.arange(self.n) < (self.n if self.used_rows is None else self.used_rows)
        y += self.y_shift * _choose_rows(y_choice, used, self.y_outliers)
        disturbance = jax.random.normal(noise, X.shape) * jnp.broadcast_to(self.x_noise, X.shape)
        X += disturbance * _choose_rows(x_choice, used, self.x_outliers)[:, None]

        columns = jnp.arange(len(self.coef))
        covariance = jnp.asarray(self.correlation) ** jnp.abs(columns[:, None] - columns[None, :])
        held_out = self._draw(test, self.test_rows, self.test_errors or self.errors)
        weights = None if self.used_rows is None else used.astype(y.dtype)
        return Sample(X, y, jnp.asarray(self.coef), covariance, *held_out, weights)

    def _draw(self, key: Array, n: int, errors: Errors) -> tuple[Array, Array]:
        x_key, error_key = jax.random.split(key)
        # The columns are a stationary AR(1) series, which has the required correlations.
        shocks = jax.random.normal(x_key, (len(self.coef), n))

        def next_column(previous: Array, shock: Array) -> tuple[Array, Array]:
            column = self.correlation * previous + jnp.sqrt(1 - self.correlation**2) * shock
            return column, column

        X = jnp.concatenate([shocks[:1], lax.scan(next_column, shocks[0], shocks[1:])[1]]).T
        return X, X @ self.coef + self.sigma * errors(error_key, n)


def as_argument(design: Callable[[Array], Sample]) -> Callable[[Array], Sample]:
    """A design that `jit` can take, and for which `StudentT(3)` and `StudentT(2.5)` look alike."""

    def as_float(leaf: Any) -> Any:
        return float(leaf) if isinstance(leaf, int | np.number) else leaf

    # A user's own function may need its integers.
    return jax.tree.map(
        as_float, as_tree(design), is_leaf=lambda part: isinstance(part, jax.tree_util.Partial)
    )


def _choose_rows(key: Array, used: Array, share: Scalar) -> Array:
    """A mask of that share of the used rows, to the nearest whole row."""
    places = jnp.argsort(jnp.argsort(jax.random.uniform(key, used.shape) + ~used))
    return places < jnp.round(share * used.sum())
