"""A penalty made from a user's function."""

from collections.abc import Callable
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.closures import FromFunctions
from jaxrank._base.pytree import static
from jaxrank.penalties._folded import Folded


class Concave(FromFunctions, Folded):
    """`sum(function(abs(b), lam, *params))`, as in `Concave(0.1, function=my_penalty)`.

    Attributes:
        function: A JAX function, by keyword. It must be concave and non-decreasing in its first
            argument, with a derivative that is finite at zero and grows with `lam`.
        params: Its other arguments, by keyword. Numbers passed here can be changed without
            compiling again; numbers in a closure cannot.
    """

    function: Callable[..., ArrayLike] = static(kw_only=True)

    _forms: ClassVar = {"function": "size, lam"}

    def _curve(self, size: Array) -> Array:
        return self._on_each("function", size, self._lam)
