"""Small numerical helpers whose derivatives stay finite."""

import contextlib
import math
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrank._base.devices import varying
from jaxrank._base.pytree import AnyArray, Scalar

FARTHEST = 1e15  # scales; only a row of no weight lies beyond


def x64_enabled() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == jnp.float64


@contextlib.contextmanager
def own_arithmetic() -> Iterator[None]:
    """Full precision in products, and masks that act as numbers, whatever the user has set."""
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield


def eps(like: AnyArray) -> float:
    """The rounding unit of an array's type."""
    return float(jnp.finfo(like.dtype).eps)


def roundoff(like: AnyArray) -> float:
    """The most that long sums and factorisations leave of a zero, as a share of their terms."""
    return eps(like) ** 0.75


def solve_error(like: AnyArray) -> float:
    """The share of its terms that an iterative or ill-conditioned solve leaves of a zero."""
    return eps(like) ** 0.6


def resolution(like: AnyArray) -> float:
    """Half of the digits. What a solver finds is taken as equal if it differs by a lesser share."""
    return eps(like) ** 0.5


def exact_fit(like: AnyArray) -> float:
    """Residuals below this share of the response's scale count as none."""
    return eps(like) ** (1 / 3)


def noticeable(like: AnyArray) -> float:
    """A share that no rounding explains, even after a nearly singular solve."""
    return eps(like) ** 0.25


def tiny(like: AnyArray) -> float:
    """A positive number that is negligible, yet safe to square and divide by."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.4


def irregular(count: int, like: Array) -> Array:
    """Fixed numbers from -1 to 1 with no pattern. Only equal rows project alike on them."""
    return jnp.cos(jnp.arange(count, dtype=like.dtype) ** 2)


def divide(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def root(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(square <= 0, 0, jnp.sqrt(jnp.where(square <= 0, 1, square)))


def magnitude(values: Array) -> Array:
    """The absolute value, with derivative zero at zero."""
    return jnp.sign(values) * values


@jax.custom_jvp
def largest(values: Array) -> Array:
    """`max` of a vector, with the derivative of one largest entry.

    JAX's own rule looks for the entries that equal the maximum. XLA may compute them again with
    other rounding, and it then finds none, and gives NaN.
    """
    return values.max()


largest.defjvps(lambda change, _, values: change[jnp.argmax(values)])


def soft_threshold(values: Array, threshold: Scalar) -> Array:
    """Move values towards zero by `threshold`; a threshold of zero is the identity."""
    return jnp.where(jnp.abs(values) >= threshold, values - jnp.sign(values) * threshold, 0)


def slope_of(function: Callable[[Array], Array], values: Array) -> Array:
    """The derivative of a function that acts on each element alone."""
    return jax.jvp(function, (values,), (jnp.ones_like(values),))[1]


def linearise_rows(
    function: Callable[[Array], Array], values: Array
) -> tuple[Array, Callable[[Array], Array]]:
    """The function of a vector, and one that multiplies a matrix by its Jacobian."""
    found, times = jax.linearize(function, values)

    def multiply(columns: Array) -> Array:
        # A slope may be infinite at a point, as that of the gradient of `abs(r)**1.5` is at zero.
        return jnp.nan_to_num(jax.vmap(times, in_axes=1, out_axes=1)(columns), posinf=0, neginf=0)

    return found, multiply


def off_zero(values: Array) -> Array:
    """Values with no exact zero, at which a user's norm or quotient has a derivative of NaN."""
    return values + (values == 0).astype(values.dtype) * tiny(values)


def bisect(
    is_below: Callable[[Array], Array], low: Array, high: Array, steps: int = 64
) -> tuple[Array, Array]:
    """Narrow a bracket around the point at which `is_below` turns false."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low / 2 + high / 2
        below = is_below(middle)
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return lax.fori_loop(0, steps, halve, varying((low, high), (low, high, is_below(low))))


def lowest_point(slope: Callable[[Array], Array], like: Array, scale: Scalar = 0) -> Array:
    """Where each convex function is least, or its slope has fallen to the rounding of `scale`."""
    zeros = jnp.zeros_like(like)
    first = slope(zeros)
    flat = 4 * eps(like) * scale

    def falls(far: Array) -> Array:
        return jnp.sign(first) * slope(-jnp.sign(first) * jnp.sinh(far)) > flat

    return -jnp.sign(first) * jnp.sinh(bisect(falls, zeros, zeros + math.asinh(FARTHEST))[0])


def zero_with_derivative(values: Array) -> Array:
    """Zeros with the derivatives of `values`."""
    return values - lax.stop_gradient(values)


def follow_root(function: Callable[[Array], Array], found: Array) -> Array:
    """The root of an elementwise function, found by any means, now with its derivatives.

    They come from two Newton steps of length zero, and are exact to the third order.
    """
    found = lax.stop_gradient(found)
    for _ in range(2):
        value, slope = jax.jvp(function, (found,), (jnp.ones_like(found),))
        found -= divide(zero_with_derivative(value), slope)
    return found
