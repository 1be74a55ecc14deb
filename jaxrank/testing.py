"""Check a loss or a penalty against what the solvers assume of it."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.closures import UntraceableError
from jaxrank.losses import Loss, Smooth, Trait
from jaxrank.penalties import Linear, Penalty

__all__ = ["check_loss", "check_penalty"]

_SIZE = 24
_SCALES = (0.01, 0.3, 1.0, 3.0, 30.0)
_TOLERANCE = 1e-7


def check_loss(loss: Loss, *, convex: bool = True) -> None:
    """Raise an `AssertionError` that names the first clause of the contract that `loss` breaks.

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
        counts = rng.integers(1, 4, size)
        weights = jnp.asarray(counts / counts.sum())
        value = jax.jit(lambda r: loss(r, weights))
        score = jax.jit(lambda r: loss.score(r, weights))
        prox_score = jax.jit(lambda values, step: loss.prox_score(values, step, weights))

        def supports(slope: Any, at: Any, others: Any) -> bool:
            terms = (others - at[None, :]) * (weights * slope)[None, :]
            heights = np.array([value(at) for at in others])
            size = abs(terms).sum(axis=1)
            return _at_least(heights, value(at) + terms.sum(axis=1), size + unit)

        unit = np.abs(value(np.full(size, 0.01) * (-1) ** np.arange(size)))  # of rounding near zero

        for scale in _SCALES:
            at = scale * rng.normal(size=size)
            tied = scale * np.round(at / scale)
            others = scale * rng.normal(size=(20, size)) * np.geomspace(1e-3, 3, 20)[:, None]
            if scale > _SCALES[0] and np.isposinf([value(2 * at), value(-2 * at)]).any():
                continue  # it has only outgrown the floating-point numbers
            for point in (at, tied):
                finite = np.isfinite(value(point)) and np.isfinite(score(point)).all()
                _require(loss, finite, "its value and gradient must be finite, also at zero")
                _require(loss, _at_least(value(point), 0, unit), "it must not be negative")
                if convex or Trait.GRADIENT not in loss.traits:
                    holds: Any = supports(score(point), point, point[None, :] + others)
                    clause = "it must be convex, with a gradient that is a subgradient"
                    way_out = "; if it is not meant to be, call check_loss(loss, convex=False)"
                    _require(loss, holds, clause + way_out * (Trait.GRADIENT in loss.traits))
            repeated = loss._map_rows(lambda rows: np.repeat(rows, counts, axis=0))
            rise = repeated(np.repeat(at, counts)) - repeated(np.zeros(counts.sum()))
            holds = _close(rise + value(0 * at), value(at), value(0 * at))
            _require(loss, holds, "whole weights must act as repeated rows")
            if Trait.PAIRWISE in loss.traits:
                _require(loss, _close(value(at + scale), value(at)), "it must ignore a shift")
                holds = _close(loss._map_rows(np.flip)(at[::-1], weights[::-1]), value(at))
                holds &= _close(weights @ score(at), 0, abs(score(at)).max())
                _require(loss, holds, "it must be even in each difference")
            if Trait.PIECEWISE_LINEAR in loss.traits:
                holds = _close((weights * score(at)) @ at, value(at))
                _require(loss, holds, "its value must be the mean of score * residual")
            if Trait.KINKS in loss.traits:
                _check_kinks(loss, jnp.asarray(at), weights, at + others[-1])
            if Trait.GRADIENT in loss.traits:
                # Across a kink the gradient jumps alike however narrow the window.
                nudges = np.outer([1e-12, 1e-8], scale * rng.normal(size=size))
                narrow, wide = (abs(score(tied + by) - score(tied - by)) for by in nudges)
                holds = _at_least(0.9 * wide, narrow, abs(score(tied)) + abs(score(at)).mean())
                _require(loss, holds, "its gradient must be continuous; for a kink, use Nonsmooth")
            if Trait.PROX in loss.traits:
                for step in (0.1, 2.0):
                    slope = prox_score(at, step)
                    nearest = at - step * slope
                    holds = supports(slope, nearest, nearest[None, :] + others)
                    _require(loss, holds, "its prox must minimise step * loss(r) + (r - v)**2 / 2")


def _check_likelihood(loss: Loss, convex: bool) -> None:
    """At each of some responses that it accepts, it is a smooth loss of the linear predictor."""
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


def _check_kinks(loss: Loss, at: jax.Array, weights: jax.Array, other: np.ndarray) -> None:
    """All the kinks and the linear rest give the loss anywhere."""
    kinks = loss.kinks(at, weights, loss.count_kinks(len(at)))
    inside = other[kinks.first] - (0 if kinks.second is None else other[kinks.second])
    inside = inside - (inside.T[:, :, None] if inside.ndim == 2 else np.zeros((1, 1)))  # any shift
    excess = np.sum(np.asarray(kinks.weight) * (abs(inside) - np.asarray(kinks.sign) * inside), -1)
    model = (weights * kinks.score) @ other + excess.min(axis=0).sum()
    _require(loss, _close(model, loss(other, weights)), "its kinks must add up to it")


def check_penalty(penalty: Penalty, *, size: int | None = None) -> None:
    """Raise an `AssertionError` that names the first clause of the contract that `penalty` breaks.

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
        slopes = 0 * zeros
        for lam in (0.01, 0.3, 3.0):
            filled = penalty._fill(np.float64(lam))
            value = jax.jit(jax.vmap(filled.value))
            _check_tree(filled, zeros.astype(jnp.float32))
            at_zero = filled.majorant(zeros)
            before = slopes
            slopes = at_zero.l1
            _require(penalty, at_zero.proxes or filled.value(zeros) == 0, "it must be zero at zero")
            _require(penalty, np.isfinite(slopes).all(), "its slope at zero must be finite")
            _require(penalty, _at_least(slopes, before), "its slope at zero must grow with lam")
            for scale in _SCALES:
                at = scale * rng.normal(size=size) * allowed
                nudges = rng.normal(size=(20, size)) * np.geomspace(1e-3, 3, 20)[:, None]
                for term in at_zero.proxes:
                    _check_prox(term.penalty, jnp.asarray(at), scale * nudges)
                if at_zero.proxes:
                    continue
                heights = np.append(0, value(np.outer(np.linspace(0, 1, 20), at)))
                holds = _at_least(heights[1:], heights[:-1], 1e-3)
                _require(penalty, holds, "it must be finite and rise with abs(b)")
                majorant = filled.majorant(jnp.asarray(at))
                others = at * (1 + nudges)
                above = jax.vmap(majorant.value)(others) - majorant.value(jnp.asarray(at))
                holds = _at_least(value(at[None, :]) + above, value(others), abs(above) + 1e-3)
                _require(penalty, holds, "it must be concave in abs(b), and so below its majorant")
                holds = not filled.convex or np.allclose(majorant.l1, slopes)
                _require(
                    penalty, holds, "if it says that it is convex, it must be its own majorant"
                )


def _check_prox(penalty: Penalty, values: jax.Array, nudges: np.ndarray) -> None:
    """What the prox takes away is a subgradient at the point that it gives."""
    for step in (0.1, 2.0):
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


def _check_tree(piece: Any, single: jax.Array) -> None:
    """The piece passes through `jit` as an argument, and keeps the precision of its input."""
    cast = jax.tree.map(lambda leaf: jnp.asarray(leaf, single.dtype), piece)
    try:
        value = jax.eval_shape(lambda piece, values: piece(values), cast, single)
    except (jax.errors.JAXTypeError, UntraceableError) as error:
        message = "it must be traceable: use jax.numpy, and jnp.where in place of `if`"
        raise AssertionError(f"{type(piece).__name__}: {message}") from error
    chex.assert_shape(value, ())
    _require(piece, value.dtype == single.dtype, "it must keep the precision of its input")


def _at_least(large: Any, small: Any, size: Any = 0) -> bool:
    """Up to the rounding of `small`, and of terms of this size."""
    return bool(np.all(large >= small - _TOLERANCE * (np.abs(small) + np.abs(size))))


def _close(left: Any, right: Any, size: Any = 0) -> bool:
    return _at_least(left, right, size) and _at_least(right, left, size)


def _require(piece: Any, holds: Any, clause: str) -> None:
    if not holds:
        raise AssertionError(f"{type(piece).__name__}: {clause}")
