"""What a penalty offers to the solvers, and the bases of the built-in ones.

A penalty is a sum of terms, each with one lam. A solver never sees it, only its `Majorant`.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import (
    AnyArray,
    Component,
    Rules,
    Scalar,
    above,
    afresh,
    is_traced,
    static,
)
from jaxrank._input.frames import Names
from jaxrank._input.labels import match_labels, row_names
from jaxrank._numerics.elementary import magnitude
from jaxrank.penalties._majorant import Majorant, tangent
from jaxrank.penalties._prox_term import ProxTerm

if TYPE_CHECKING:
    from jaxrank.penalties._linear import Linear


class Penalty(Component):
    """The base of all penalties. A penalty can be called on coefficients, and added to another.

    The first argument of a built-in penalty is `lam`, glmnet's `lambda`. Leave it unset to have a
    path fill it in. The keyword `weights` gives a factor for each coefficient, like glmnet's
    `penalty.factor` but not rescaled: 0 leaves the coefficient unpenalised, and `inf` fixes it at
    zero. Weights, bounds and groups in a pandas Series are matched to a frame's columns by name.

    For a function of one coefficient use `Concave`, and for one with a prox, `Proximal`. A subclass
    lists its numbers as dataclass fields, with `lam: float | None = None` if it is to have a path.
    It defines `value`, and either `proximal` or `majorant`.
    """

    def __call__(self, coef: ArrayLike) -> Array:
        """The penalty on a vector of coefficients. It is `inf` if they break a constraint."""
        coef = jnp.asarray(coef)
        coef = coef.astype(jnp.result_type(coef, 1.0))
        self._require_ready()
        majorant = self.majorant(coef)
        outside = jnp.abs(majorant.clip(coef) - coef) > 0
        infeasible = jnp.any((majorant.excluded & (coef != 0)) | outside)
        if (linear := majorant.linear) is not None:
            infeasible |= jnp.any(linear.violation(linear.active(coef).values) > 0)
        return jnp.where(infeasible, jnp.inf, self.value(coef))

    def __add__(self, other: "Penalty") -> "Penalty":
        if not isinstance(other, Penalty):
            return NotImplemented
        parts = (side.parts if isinstance(side, Sum) else (side,) for side in (self, other))
        return Sum(tuple(itertools.chain(*parts)))

    @property
    def convex(self) -> bool:
        """Whether the penalty is convex and so is its own majorant, which needs no LLA steps.

        By default this is true of a subclass that defines `proximal` and not `majorant`.
        """
        return type(self).majorant is Penalty.majorant

    def value(self, coef: Array) -> Array:
        """The penalty, which must not be negative. Any bounds are left to `majorant`."""
        raise self._lacks("value(self, coef)")

    def proximal(self, values: Array, step: Array) -> Array:
        """The `b` that minimises `step * value(b) + sum((b - values)**2) / 2`, if convex."""
        raise self._lacks("proximal(self, values, step) or majorant(self, coef)")

    def majorant(self, coef: Array) -> Majorant:
        """A convex bound that, up to a constant, is above the penalty and touches it at `coef`.

        Build it with `tangent`. A fit minimises the loss plus this function, takes a new one at
        the minimum, and repeats: the local linear approximation of Zou and Li (2008).
        """
        return tangent(coef)._replace(proxes=(ProxTerm(self, len(coef)),))

    @property
    def _acting(self) -> tuple["Penalty", ...]:
        """The summands, with sums inside sums opened."""
        return (self,)

    @property
    def _as_basis(self) -> "Linear | None":
        """The penalty as one `Linear`, if it is just that and has independent rows."""
        return None

    @property
    def _terms(self) -> tuple[Any, ...]:
        """The parts that each have one lam."""
        return (self,) if hasattr(self, "lam") else ()

    def _map_terms(self, change: Callable[[Any], "Penalty"]) -> "Penalty":
        return change(self) if self._terms else self

    def _with(self, **changes: ArrayLike) -> Self:
        """The same term with another `lam` or other `weights`."""
        return self._replace(**changes)

    def _for_columns(self, *choices: Names) -> Self:
        """The penalty, with its labelled fields put in the order of the columns of that name."""
        return jax.tree.map(
            lambda part: part._for_columns(*choices) if isinstance(part, Penalty) else part,
            self,
            is_leaf=lambda part: isinstance(part, Penalty) and part is not self,
        )

    def _factors(self, coef: Array) -> tuple[Array, Array]:
        raise TypeError(f"{type(self).__name__} has no weights to adapt or tune")

    def _structure(self, like: Array) -> Majorant:
        """The majorant at zero with unset lams at one: it shows which terms act, and where."""
        return self._fill(jnp.ones((), like.dtype)).majorant(jnp.zeros_like(like))

    def _softened(self, unit: Array, curvature: Array, wanted: ArrayLike = True) -> "Penalty":
        """The penalty whose tangent at zero starts LLA. If not `wanted`, it acts as this one.

        A change of `unit` in a coefficient moves the fit by a typical residual, and `curvature` is
        about the loss's second derivative in that coefficient.
        """
        return self

    @property
    def _needs_pilot(self) -> bool:
        return False

    def _calibrate(self, pilot: Array) -> "Penalty":
        """The penalty with any adaptive weights computed from these pilot coefficients."""
        return self

    @property
    def _set(self) -> "Penalty":
        """All but the terms whose lam is unset."""
        return self._map_terms(lambda term: Sum() if term.lam is None else term)

    @property
    def _unset(self) -> "Penalty":
        return Sum(tuple(term for term in self._terms if term.lam is None))

    def _fill(self, lam: Any) -> "Penalty":
        """Set every unset lam: all to one number, or in turn to the entries of a vector."""
        lams = iter(lam) if lam.ndim else itertools.repeat(lam)
        return self._map_terms(
            lambda term: term._with(lam=next(lams)) if term.lam is None else term
        )

    def _require_ready(self) -> None:
        self._require_lams()
        if self._needs_pilot:
            raise ValueError("Adaptive gets its weights from a fit: use fit.penalty")

    def _require_lams(self) -> None:
        for term in self._unset._terms:
            raise term._lacks_lam()

    def _lacks_lam(self) -> ValueError:
        name = type(self).__name__
        return ValueError(f"{name} has no lam: give one, as in {name}(0.1), or use fit_path")


class Labelled(Penalty):
    """A penalty that keeps the labels of its fields until a fit brings the columns' names."""

    _labels: tuple[tuple[str, Names], ...] = static(default=(), kw_only=True, repr=False)

    def _keep_labels(self, field: str, labels: Names = None) -> None:
        if labels := labels or row_names(getattr(self, field)):
            vars(self)["_labels"] = tuple((dict(self._labels) | {field: tuple(labels)}).items())

    def _for_columns(self, *choices: Names) -> Self:
        changes: dict[str, Any] = {"_labels": ()}
        for field, labels in self._labels:
            order = match_labels(labels, f"{type(self).__name__}'s {field}", *choices)
            if order is not None and np.shape(values := getattr(self, field)) == order.shape:
                is_static = isinstance(values, tuple)
                changes[field] = tuple(values[j] for j in order) if is_static else values[order]
        return super()._for_columns(*choices)._replace(**changes)


class Term(Labelled):
    """A penalty with one lam, and a weight for each coefficient."""

    lam: Any = None
    weights: Any = dataclasses.field(default=None, kw_only=True)

    convex = True
    _separable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._keep_labels("weights")
        if isinstance(self.weights, list | tuple) and is_traced(self.weights):
            vars(self)["weights"] = jnp.asarray(self.weights)
        elif self.weights is not None and not isinstance(self.weights, jax.Array):
            vars(self)["weights"] = np.asarray(self.weights, float)
        super().__post_init__()

    def _rules(self) -> Rules:
        if self.lam is not None:
            yield from above("lam", self.lam, 0, strict=False)
        if self.weights is not None:
            yield "weights must be a vector", np.ndim(self.weights) == 1
            yield "weights must not be negative or NaN", self.weights >= 0

    @property
    def _lam(self) -> Scalar:
        """`lam`, which must have been set."""
        if self.lam is None:
            raise self._lacks_lam()
        return self.lam

    def value(self, coef: Array) -> Array:
        return self.majorant(coef).value(coef)

    def _sizes(self, coef: Array) -> Array:
        """For each coefficient, the size by which the penalty judges it."""
        return magnitude(coef)

    def _elementwise(self, coef: Array) -> Array:
        """What each coefficient adds to a separable penalty."""
        majorant = self.majorant(coef)
        return majorant.l1 * magnitude(coef) + majorant.ridge * coef**2 / 2

    def _factors(self, coef: Array) -> tuple[Array, Array]:
        """The weights with zero in place of `inf`, and where those places are."""
        weights = jnp.ones_like(coef) if self.weights is None else afresh(self.weights)
        if weights.shape != coef.shape:
            name = type(self).__name__
            raise ValueError(f"{name} has {len(weights)} weights for {len(coef)} coefficients")
        excluded = jnp.isinf(weights)
        return jnp.where(excluded, 0, weights).astype(coef.dtype), excluded


class Nested(Labelled):
    """A penalty on some function of the coefficients. The one inside holds lam and the weights."""

    penalty: Penalty

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    @property
    def lam(self) -> Scalar | None:
        """The `lam` of the inner penalty."""
        return self.penalty._terms[0].lam

    @property
    def weights(self) -> AnyArray | None:
        """The `weights` of the inner penalty."""
        return getattr(self.penalty, "weights", None)

    def _with(self, **changes: ArrayLike) -> Self:
        return self._replace(penalty=self.penalty._with(**changes))


class Sum(Penalty):
    """A sum of penalties, as made by `penalty + penalty`.

    Attributes:
        parts: The penalties that are added. With none, the fit is unpenalised.
    """

    parts: tuple[Penalty, ...] = ()

    @property
    def _acting(self) -> tuple[Penalty, ...]:
        return tuple(inner for part in self.parts for inner in part._acting)

    @property
    def _as_basis(self) -> "Linear | None":
        return self._acting[0]._as_basis if len(self._acting) == 1 else None

    @property
    def convex(self) -> bool:
        return all(part.convex for part in self.parts)

    def value(self, coef: Array) -> Array:
        return sum((part.value(coef) for part in self.parts), jnp.zeros((), coef.dtype))

    def majorant(self, coef: Array) -> Majorant:
        return sum((part.majorant(coef) for part in self.parts), tangent(coef))

    @property
    def _terms(self) -> tuple[Term, ...]:
        return tuple(term for part in self.parts for term in part._terms)

    def _map_terms(self, change: Callable[[Any], Penalty]) -> "Sum":
        return Sum(tuple(part._map_terms(change) for part in self.parts))

    def _softened(self, unit: Array, curvature: Array, wanted: ArrayLike = True) -> "Sum":
        return Sum(tuple(part._softened(unit, curvature, wanted) for part in self.parts))

    @property
    def _needs_pilot(self) -> bool:
        return any(part._needs_pilot for part in self.parts)

    def _calibrate(self, pilot: Array) -> "Sum":
        return Sum(tuple(part._calibrate(pilot) for part in self.parts))
