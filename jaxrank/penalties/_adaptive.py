"""Adaptive weights (Zou, 2006)."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Rules, Scalar, above
from jaxrank.penalties._base import Penalty, Term
from jaxrank.penalties._majorant import Majorant


class Adaptive(Penalty):
    """A penalty whose weights are multiplied by `1 / abs(pilot)**power`.

    The pilot is a first fit, to the same rows and with the same loss, so each fold of a
    cross-validation has its own. It is unpenalised if n > 2p. Otherwise it is a lasso, and a
    coefficient that the lasso sets to zero stays zero.

    Attributes:
        penalty: The penalty to adapt: `Adaptive(L1())` is the adaptive lasso.
        power: A positive exponent. A larger one spares large coefficients more.
    """

    penalty: Penalty
    power: Scalar = 1.0

    _needs_pilot = True

    def _rules(self) -> Rules:
        yield "the first argument must be a penalty", isinstance(self.penalty, Penalty)
        yield from above("power", self.power, 0)

    @property
    def _terms(self) -> tuple[Term, ...]:
        return self.penalty._terms

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    def value(self, coef: Array) -> Array:
        return self.penalty.value(coef)

    def majorant(self, coef: Array) -> Majorant:
        return self.penalty.majorant(coef)

    def _map_terms(self, change: Callable[[Term], Penalty]) -> Penalty:
        return self._replace(penalty=self.penalty._map_terms(change))

    def _calibrate(self, pilot: Array) -> Penalty:
        def reweight(term: Term) -> Term:
            factors, excluded = term._factors(pilot)
            sizes = term._sizes(pilot)
            boost = jnp.where(sizes == 0, 1, sizes) ** -self.power
            excluded = excluded | ((sizes == 0) & (factors > 0))
            return term._with(weights=jnp.where(excluded, jnp.inf, factors * boost))

        return self.penalty._calibrate(pilot)._map_terms(reweight)
