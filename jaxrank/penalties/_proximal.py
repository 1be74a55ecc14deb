"""A convex penalty made from a user's function and its prox."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.closures import call_given, refuse_closure
from jaxrank._base.pytree import Rules, Scalar, above, static
from jaxrank.penalties._base import Penalty


class Proximal(Penalty):
    """`function(b, lam, *params)`, for any convex penalty with a known prox.

    The information criteria take the number of distinct non-zero values of `abs(b)` as the
    degrees of freedom, which is right for SLOPE and its like. Where it is wrong, as for a nuclear
    norm, they raise an error, and lam must be chosen by cross-validation.

    Attributes:
        lam: The strength of the penalty, which must grow with it. If unset, a path fills it in.
        function: A JAX function of all the coefficients, by keyword. It must not be negative.
        prox: `prox(values, step, lam, *params)` minimises
            `step * function(b, lam, *params) + sum((b - values)**2) / 2`. By keyword. The solvers
            differentiate it, so for `jax.grad` of a fit it must hold no `while_loop`.
        params: The other arguments of both, by keyword.
    """

    lam: Scalar | None = None
    function: Callable[..., ArrayLike] = static(kw_only=True)
    prox: Callable[..., ArrayLike] = static(kw_only=True)
    params: tuple[Any, ...] = dataclasses.field(default=(), kw_only=True)

    _forms: ClassVar = {"function": "b, lam", "prox": "values, step, lam"}

    def _rules(self) -> Rules:
        if self.lam is not None:
            yield from above("lam", self.lam, 0, strict=False)
        yield "function and prox must be callable", callable(self.function) and callable(self.prox)
        yield "params must be a tuple", isinstance(self.params, tuple)

    def value(self, coef: Array) -> Array:
        refuse_closure(self.function, coef, self.lam, *self.params, advice="pass it in params")
        return call_given(self, "function", (), coef, self.lam)

    def proximal(self, values: Array, step: Array) -> Array:
        return call_given(self, "prox", values.shape, values, step, self.lam)
