"""Tuning a penalty by the gradient of held-out loss.

The gradient comes from differentiating the fit's optimality conditions (Bertrand and others, 2020).
The search is over the logarithms of factors on the lams or weights, which keeps those positive.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, choose
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import read_spec
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.reporting import warn_if_unconverged
from jaxrank._fitting.results import Fit, Specification, residuals_of
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import read_data
from jaxrank._input.frames import as_frame, column_names
from jaxrank._input.labels import require_same_columns
from jaxrank._input.options import require_count, require_flag
from jaxrank._numerics.data import Data
from jaxrank._numerics.order import normalise
from jaxrank.losses import Loss, Trait
from jaxrank.penalties._base import Penalty, Term

_ADAM = optax.adam(0.1)


class Tuning(NamedTuple):
    """The result of `tune`.

    Attributes:
        fit: The fit with the lowest held-out loss. Its `penalty` holds the tuned numbers.
        history: The held-out loss at each step.
        status: The status of each step's fit. A step whose fit did not converge makes no update.
    """

    fit: Fit
    history: AnyArray
    status: AnyArray


class _Iterate(NamedTuple):
    logs: Array
    memory: optax.OptState
    coef: Array  # from which the next fit starts


class _Best(NamedTuple):
    value: Array
    fit: Fit


def tune(
    X: MatrixLike,
    y: VectorLike,
    loss: Loss,
    penalty: Penalty,
    held_out: tuple[Any, ...],
    *,
    per_feature: bool = False,
    optimiser: optax.GradientTransformation = _ADAM,
    steps: int = 100,
    sample_weight: VectorLike | None = None,
    fit_intercept: bool = True,
) -> Tuning:
    """Tune each lam, or each feature's weight, by gradient descent on the held-out loss.

    Args:
        X: The training design.
        y: The training response.
        loss: Used both to fit and on the held-out rows. In place of a piecewise-linear loss use its
            smoothed version, such as `SmoothedRank` for `Rank`.
        penalty: Its lams and weights are where the search starts. Start with a small lam, as a
            coefficient at zero gives its weight no gradient.
        held_out: `(X, y)` or `(X, y, sample_weight)`.
        per_feature: Tune one weight for each column in place of the lams.
        optimiser: Any from optax, line searches included. It works on the logarithms of the tuned
            numbers. The default is Adam at a rate of 0.1.
        steps: How many updates.
        sample_weight: For the training rows.
        fit_intercept: As in `jaxrank.fit`.
    """
    X = as_frame(X)
    held_out = as_frame(held_out[0]), *held_out[1:]
    data = read_data(X, y, sample_weight)
    test = read_data(*held_out)
    require_same_columns(held_out[0], column_names(X), data.X.shape[1])
    require_count(steps, "steps")
    require_flag(per_feature, "per_feature")
    spec = read_spec(loss, penalty, None, fit_intercept, X)
    spec.penalty._require_lams()
    if loss._rows_given:
        raise ValueError(
            f"tune cannot score held-out rows by {type(loss).__name__}, which holds data for the "
            "training rows: use jaxrank.cross_validate"
        )
    if not spec.penalty._terms:
        raise ValueError("tune needs a penalty")
    result = run(
        _descend, data, spec, test, per_feature=per_feature, optimiser=optimiser, steps=steps
    )
    warn_if_unconverged(result.status)
    return result._replace(fit=result.fit._named(column_names(X)))


def _descend(
    data: Data,
    spec: Specification,
    test: Data,
    per_feature: bool,
    optimiser: optax.GradientTransformation,
    steps: int,
) -> Tuning:
    zeros = jnp.zeros_like(data.X[0])
    structure = spec.penalty._structure(zeros)
    test = jax.tree.map(lambda leaf: leaf.astype(zeros.dtype), test)
    on_rows = structure if structure.linear is None else structure.linear.inner
    curved = any(term is not None for term in (structure.l2, structure.groups, on_rows.l2))
    if Trait.PIECEWISE_LINEAR in spec.loss.traits and not (curved or structure.proxes):
        raise ValueError(
            f"with {type(spec.loss).__name__} the fit is piecewise constant in lam, so its "
            "gradient is zero: use SmoothedRank, SmoothedLAD or SmoothedQuantile"
        )

    def held_out_loss(logs: Array, start: Array) -> tuple[Array, Fit]:
        logs = logs.astype(zeros.dtype)  # a line search may have promoted them
        factors = iter(jnp.exp(logs))

        def rescale(term: Term) -> Term:
            if not per_feature:
                return term._with(lam=term.lam * next(factors))
            weights, excluded = term._factors(zeros)
            return term._with(weights=jnp.where(excluded, jnp.inf, weights * jnp.exp(logs)))

        fit = compute_fit(data, spec._replace(penalty=spec.penalty._map_terms(rescale)), start)
        residuals = residuals_of(test, fit.loss, fit.coef, fit.intercept)
        return fit.loss._given(test.y).value(residuals, normalise(test.sample_weight)), fit

    def step(state: tuple[_Iterate, _Best], _: None) -> tuple[tuple[_Iterate, _Best], tuple]:
        now, best = state
        logs, memory, start = now
        (value, fit), gradient = jax.value_and_grad(held_out_loss, has_aux=True)(logs, start)
        change, remembered = optax.with_extra_args_support(optimiser).update(
            gradient,
            memory,
            logs,
            value=value,
            grad=gradient,
            value_fn=lambda logs: held_out_loss(logs, fit.coef)[0],
        )
        change, remembered = jax.tree.map(
            lambda new, old: jnp.asarray(new, old.dtype), (change, remembered), (logs, memory)
        )
        after = choose(fit.converged, _Iterate(logs + change, remembered, fit.coef), now)
        better = jnp.isinf(best.value) | (fit.converged & (value < best.value))
        return (after, choose(better, _Best(value, fit), best)), (value, fit.status)

    terms = spec.penalty._terms
    logs = 0 * terms[0]._factors(zeros)[0] if per_feature else jnp.zeros(len(terms), zeros.dtype)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(held_out_loss, logs, zeros)[1])
    memory = jax.tree.map(jnp.asarray, optimiser.init(logs))
    start = _Iterate(logs, memory, zeros), _Best(jnp.full((), jnp.inf, zeros.dtype), blank)
    (_, best), (history, status) = lax.scan(step, start, length=steps)
    return Tuning(best.fit, history, status)
