"""What a compiled fit checks: shapes and types as it is traced, and values as it runs."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Flag, Scalar, choose
from jaxrank._fitting.feasibility import is_feasible
from jaxrank._fitting.results import Specification
from jaxrank._numerics.data import Data
from jaxrank._numerics.sparse import map_numbers, refuse_sparse, stays_sparse
from jaxrank.losses import Trait
from jaxrank.penalties import Bounds, Ridge
from jaxrank.solvers._interface import MAX_ORDER


def require_supported(data: Data, spec: Specification) -> None:
    structure = spec.penalty._structure(data.X[0])
    if not stays_sparse(data.X):
        order = min(data.X.shape) if structure.separable else data.X.shape[1]
        if order > MAX_ORDER:
            raise ValueError(
                f"X of shape {data.X.shape} is too large: it needs a dense system of order "
                f"{order}, and the limit is {MAX_ORDER} (min(n, p), or p with a fused, linear or "
                "group penalty)"
            )
        return
    if structure.operators:
        refuse_sparse(data.X, "a fused, linear or proximal penalty")
    terms = [getattr(term, "penalty", term) for term in spec.penalty._terms]
    if all(isinstance(term, Ridge) for term in terms):
        refuse_sparse(data.X, "a penalty that selects no columns")
    if Trait.PAIRWISE in spec.loss.traits and not spec.fit_intercept:
        refuse_sparse(data.X, "a pairwise loss with fit_intercept=False")
    start = getattr(spec.solver, "start", None)
    if isinstance(start, str) and start == "unpenalised":
        refuse_sparse(data.X, "an unpenalised start")


def is_valid(
    data: Data, spec: Specification, start: Array | None, min_ratio: Scalar | None
) -> Array:
    holds: list[Flag] = [jnp.isfinite(part).all() for part in jax.tree.leaves((data, start))]
    holds += [spec._is_valid(), spec.loss._in_range(data.y).all()]
    if (weights := data.sample_weight) is not None:
        holds += [weights.min() >= 0, weights.max() > 0]
    if min_ratio is not None:
        holds += [min_ratio > 0, min_ratio <= 1]
    return jnp.array(holds).all() & is_feasible(spec.penalty, data.X[0])


def made_harmless(valid: Array, data: Data, *others: Any) -> tuple:
    """Bad input is swapped for an easy problem, so that it cannot stall or poison a batch.

    There every number in the `others` is a half and nothing is bounded, which each of them accepts.
    """

    def swap(part: Any) -> Any:
        if isinstance(part, Bounds):
            lower, upper = choose(valid, (part.lower, part.upper), (-jnp.inf, jnp.inf))
            return part._replace(lower=lower, upper=upper)
        return jnp.where(valid, part, 0.5)

    rest = choose(valid, data[1:], (0.5, *jax.tree.map(lambda _: 1, data[2:])))
    safe = Data(map_numbers(lambda X: jnp.where(valid, X, 0), data.X), *rest)
    return safe, *jax.tree.map(swap, others, is_leaf=lambda part: isinstance(part, Bounds))
