"""Check a loss or a penalty against what the solvers assume of it."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.closures import UntraceableError, must_be_traceable
from jaxrank._base.pytree import AnyArray
from jaxrank.losses import Loss, Smooth, Trait
from jaxrank.penalties import Linear, Penalty

__all__ = ["check_loss", "check_penalty"]

_SIZE = 24
_SCALES = (0.01, 0.3, 1.0, 3.0, 30.0)
_STEPS = (0.1, 2.0)
_TOLERANCE = 1e-7


def check_loss(loss: Loss, *, convex: bool = True) -> None:
    """Test a loss numerically, and raise an `AssertionError` that names the first fault found.

    The loss must be finite, non-negative and convex, and must treat a row of weight two as two
    rows. Each property that it declares in `traits` is tested too.

    Args:
        loss: The loss to check, on random residuals of sizes from 0.01 to 30, with ties and zeros.
        convex: Set it to false for a smooth loss that is not meant to be convex.
    """
    rng = np.random.default_rng(0)
    size = next((len(rows) for rows in loss._rows_given.values()), _SIZE)
    with jax.enable_x64(True):
        loss = loss._calibrate(jnp.ones(())) if loss._needs_scale else loss
        if Trait.LIKELIHOOD in loss.traits:
            return _check_likelihood(loss, convex)
        _check_tree(loss, jnp.ones(size, jnp.float32))
        probe = _Probe(loss, rng.integers(1, 4, size))
        for scale in _SCALES:
            residuals = scale * rng.normal(size=size)
            tied = scale * np.round(residuals / scale)
            moves = scale * _random_moves(rng, size)
            doubled = [probe.value(2 * residuals), probe.value(-2 * residuals)]
            if scale > _SCALES[0] and np.isposinf(doubled).any():
                continue  # an overflow at large residuals is no fault
            probe.check_shape(residuals, moves, convex)
            probe.check_shape(tied, moves, convex)
            probe.check_weights(residuals)
            if Trait.PAIRWISE in loss.traits:
                probe.check_pairwise(residuals, scale)
            if Trait.PIECEWISE_LINEAR in loss.traits:
                probe.check_homogeneous(residuals)
            if Trait.KINKS in loss.traits:
                probe.check_kinks(residuals, residuals + moves[-1])
            if Trait.GRADIENT in loss.traits:
                probe.check_continuous(residuals, tied, scale * rng.normal(size=size))
            if Trait.PROX in loss.traits:
                probe.check_prox(residuals, moves)


class _Probe:
    """A loss under whole-number weights, with its methods compiled once for all the checks."""

    def __init__(self, loss: Loss, counts: np.ndarray) -> None:
        self.loss = loss
        self.counts = counts
        self.weights = jnp.asarray(counts / counts.sum())
        self.value = jax.jit(lambda r: loss(r, self.weights))
        self.subgradient = jax.jit(lambda r: loss.score(r, self.weights))
        self.prox_score = jax.jit(lambda values, step: loss.prox_score(values, step, self.weights))
        self.require = functools.partial(_require, loss)
        # The loss of small residuals sets the rounding that is allowed near zero.
        self.floor = abs(self.value(0.01 * (-1) ** np.arange(len(counts))))

    def is_subgradient(self, psi: Array, point: AnyArray, moves: np.ndarray) -> bool:
        """Whether `loss(point + move) >= loss(point) + (weights * psi) @ move` for each move."""
        terms = moves * (self.weights * psi)[None, :]
        heights = np.array([self.value(point + move) for move in moves])
        tangent = self.value(point) + terms.sum(axis=1)
        return _at_least(heights, tangent, abs(terms).sum(axis=1) + self.floor)

    def check_shape(self, point: np.ndarray, moves: np.ndarray, convex: bool) -> None:
        value = self.value(point)
        psi = self.subgradient(point)
        finite = np.isfinite(value) and np.isfinite(psi).all()
        self.require(finite, "its value and gradient must be finite, also at zero")
        self.require(_at_least(value, 0, self.floor), "it must not be negative")
        clause = "it must be convex, with a gradient that is a subgradient"
        if Trait.GRADIENT in self.loss.traits:
            if not convex:
                return
            clause += "; if it is not meant to be, call check_loss(loss, convex=False)"
        self.require(self.is_subgradient(psi, point, moves), clause)

    def check_weights(self, point: np.ndarray) -> None:
        """Only the rise from zero is compared, as repeated rows add a constant to some losses."""
        repeated = self.loss._map_rows(lambda rows: np.repeat(rows, self.counts, axis=0))
        rise = repeated(np.repeat(point, self.counts)) - repeated(np.zeros(self.counts.sum()))
        at_zero = self.value(0 * point)
        holds = _close(rise + at_zero, self.value(point), at_zero)
        self.require(holds, "whole weights must act as repeated rows")

    def check_pairwise(self, point: np.ndarray, shift: float) -> None:
        value = self.value(point)
        psi = self.subgradient(point)
        self.require(_close(self.value(point + shift), value), "it must ignore a shift")
        backwards = self.loss._map_rows(np.flip)(point[::-1], self.weights[::-1])
        holds = _close(backwards, value) and _close(self.weights @ psi, 0, abs(psi).max())
        self.require(holds, "it must be even in each difference")

    def check_homogeneous(self, point: np.ndarray) -> None:
        holds = _close((self.weights * self.subgradient(point)) @ point, self.value(point))
        self.require(holds, "its value must be the mean of score * residual")

    def check_kinks(self, point: np.ndarray, other: np.ndarray) -> None:
        """All the kinks at one point, with the linear term, give the loss at any other."""
        kinks = self.loss.kinks(jnp.asarray(point), self.weights, self.loss.count_kinks(len(point)))
        first, second, weight, sign, psi = jax.tree.map(np.asarray, kinks)
        inside = other[first] - (0 if second is None else other[second])
        # Terms that share an intercept are least where it cancels one of them, so each is tried.
        inside = inside - (inside.T[:, :, None] if inside.ndim == 2 else np.zeros((1, 1)))
        excess = np.sum(weight * (abs(inside) - sign * inside), axis=-1)
        model = (self.weights * psi) @ other + excess.min(axis=0).sum()
        self.require(_close(model, self.value(other)), "its kinks must add up to it")

    def check_continuous(self, point: np.ndarray, tied: np.ndarray, direction: np.ndarray) -> None:
        """Across a kink, the gradient jumps as much over a narrow window as over a wide one."""
        psi = self.subgradient
        narrow, wide = (
            abs(psi(tied + width * direction) - psi(tied - width * direction))
            for width in (1e-12, 1e-8)
        )
        holds = _at_least(0.9 * wide, narrow, abs(psi(tied)) + abs(psi(point)).mean())
        self.require(holds, "its gradient must be continuous; for a kink, use Nonsmooth")

    def check_prox(self, values: np.ndarray, moves: np.ndarray) -> None:
        for step in _STEPS:
            psi = self.prox_score(values, step)
            holds = self.is_subgradient(psi, values - step * psi, moves)
            self.require(holds, "its prox must minimise step * loss(r) + (r - v)**2 / 2")


def _check_likelihood(loss: Loss, convex: bool) -> None:
    """With the response held fixed, a likelihood must be a smooth loss of the linear predictor."""
    responses = jnp.array([-3, -1, 0, 0.3, 1, 2, 7])
    responses = responses[loss._in_range(responses)]
    _require(loss, len(responses), "it must be finite, and bounded below in eta")
    for y in responses[:, None]:
        given = loss._given(y)
        row = Smooth(lambda r, given: given.value(r[None], None) + 1, params=(given,))
        try:
            check_loss(row, convex=convex)
        except AssertionError as error:
            _require(loss, False, f"at y = {y[0]:g}, {str(error).removeprefix('Smooth: ')}")


def check_penalty(penalty: Penalty, *, size: int | None = None) -> None:
    """Test a penalty numerically, and raise an `AssertionError` that names the first fault found.

    A penalty with a prox must be convex, and its prox must be correct. Any other must be zero at
    zero, rise with `abs(b)`, and lie below its majorant.

    Args:
        penalty: The penalty to check. An unset lam is tried at several values.
        size: How many coefficients; it must agree with any weights, groups, edges or bounds. By
            default it is the length of a vector in the penalty, or 24.
    """
    if any(isinstance(part, Linear) for part in penalty._acting):
        for part in penalty._acting:
            if isinstance(part, Linear):
                check_penalty(part.penalty, size=len(part._stored))
            else:
                check_penalty(part, size=size)
        return
    rng = np.random.default_rng(0)
    size = size or next(
        (len(leaf) for leaf in jax.tree.leaves(penalty) if np.ndim(leaf) == 1), _SIZE
    )
    with jax.enable_x64(True):
        zeros = jnp.zeros(size)
        penalty = penalty._calibrate(zeros + 1)
        allowed = ~np.asarray(penalty._structure(zeros).excluded)
        last_slope = zeros
        for lam in (0.01, 0.3, 3.0):
            filled = penalty._fill(np.float64(lam))
            value = jax.jit(jax.vmap(filled.value))
            _check_tree(filled, zeros.astype(jnp.float32))
            at_zero = filled.majorant(zeros)
            slope = at_zero.l1
            _require(penalty, at_zero.proxes or filled.value(zeros) == 0, "it must be zero at zero")
            _require(penalty, np.isfinite(slope).all(), "its slope at zero must be finite")
            _require(penalty, _at_least(slope, last_slope), "its slope at zero must grow with lam")
            last_slope = slope
            for scale in _SCALES:
                coef = jnp.asarray(scale * rng.normal(size=size) * allowed)
                moves = _random_moves(rng, size)
                for term in at_zero.proxes:
                    _check_prox(term.penalty, coef, scale * moves)
                if not at_zero.proxes:
                    _check_majorant(filled, value, slope, coef, coef[None, :] * (1 + moves))


def _check_majorant(
    penalty: Penalty, value: Callable[[AnyArray], Array], slope: Array, coef: Array, others: Array
) -> None:
    """`value` gives the penalty of each row of a matrix, and `slope` is its derivative at zero."""
    heights = np.append(0, value(np.outer(np.linspace(0, 1, len(others)), coef)))
    holds = _at_least(heights[1:], heights[:-1], 1e-3)
    _require(penalty, holds, "it must be finite and rise with abs(b)")
    majorant = penalty.majorant(coef)
    rise = jax.vmap(majorant.value)(others) - majorant.value(coef)
    holds = _at_least(value(coef[None, :]) + rise, value(others), abs(rise) + 1e-3)
    _require(penalty, holds, "it must be concave in abs(b), and so below its majorant")
    holds = not penalty.convex or np.allclose(majorant.l1, slope)
    _require(penalty, holds, "if it says that it is convex, it must be its own majorant")


def _check_prox(penalty: Penalty, values: Array, nudges: np.ndarray) -> None:
    """If b is the prox of v, then `(v - b) / step` must be a subgradient at b."""
    for step in _STEPS:
        nearest = penalty.proximal(values, jnp.asarray(step))
        height = penalty.value(nearest)
        _require(penalty, np.isfinite(height), "it must be finite at its prox")
        _require(penalty, _at_least(height, 0, 1e-3), "it must not be negative")
        moves = np.vstack([nudges, np.outer([-0.5, -0.01, 0.01], nearest)])
        others = jax.vmap(penalty.value)(nearest[None, :] + moves)
        below = height + moves @ (values - nearest) / step
        size = abs(height) + abs(moves) @ abs(values) / step
        clause = "with a prox that minimises step * penalty(b) + sum((b - v)**2) / 2"
        _require(penalty, _at_least(others, below, size), f"it must be convex, {clause}")


def _check_tree(checked: Loss | Penalty, single: Array) -> None:
    """It must pass through `jit` as an argument, and keep the precision of its input."""
    cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, single.dtype), checked)
    try:
        with must_be_traceable("it"):
            value = jax.eval_shape(lambda function, values: function(values), cast, single)
    except UntraceableError as error:
        raise AssertionError(f"{type(checked).__name__}: {error}") from error
    _require(checked, value.shape == (), "its value must be one number")
    _require(checked, value.dtype == single.dtype, "it must keep the precision of its input")


def _random_moves(rng: np.random.Generator, size: int) -> np.ndarray:
    """Twenty directions, whose entries have sizes from 0.001 to 3."""
    return rng.normal(size=(20, size)) * np.geomspace(1e-3, 3, 20)[:, None]


def _at_least(large: AnyArray | float, small: AnyArray | float, size: AnyArray | float = 0) -> bool:
    """`large >= small` everywhere, up to the rounding of `small` and of terms of this size."""
    return bool(np.all(large >= small - _TOLERANCE * (np.abs(small) + np.abs(size))))


def _close(left: Array, right: Array | float, size: Array | float = 0) -> bool:
    return _at_least(left, right, size) and _at_least(right, left, size)


def _require(checked: Loss | Penalty, holds: object, clause: str) -> None:
    if not holds:
        raise AssertionError(f"{type(checked).__name__}: {clause}")
