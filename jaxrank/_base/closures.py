"""A user's functions: calling them, and taking out the traced values that they close over."""

import contextlib
import dataclasses
import functools
import traceback
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrank._base.pytree import Component, Rules, is_traced, static

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr


class UntraceableError(TypeError):
    """A user's function does what JAX cannot trace."""


class HoldsFunctions(Protocol):
    """A loss or penalty with a field for each of a user's functions."""

    _forms: ClassVar[dict[str, str]]  # for each such field, the arguments that precede `params`

    @property
    def params(self) -> tuple[Any, ...]: ...


class FromFunctions(Component):
    """A loss or penalty made from a user's functions of single numbers."""

    function: Callable[..., ArrayLike] = static()
    params: tuple[Any, ...] = dataclasses.field(default=(), kw_only=True)

    _forms: ClassVar[dict[str, str]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._hoist_tracers()

    def _rules(self) -> Rules:
        yield from super()._rules()
        for name in self._forms:
            yield f"{name} must be callable", callable(getattr(self, name))
        yield "params must be a tuple", isinstance(self.params, tuple)

    def _on_each(self, name: str, values: Array, *shared: ArrayLike) -> Array:
        """The function in this field, applied to each of the values."""
        return jax.vmap(lambda value: call_given(self, name, (), value, *shared))(values)

    def _hoist_tracers(self) -> None:
        """Move the tracers that the functions close over to the end of `params`.

        A function is a static field, so `grad` and `vmap` of a fit would not see them there.
        """
        programs = {}
        for name, form in self._forms.items():
            program = _trace(getattr(self, name), *np.ones(form.count(",") + 1), *self.params)
            if program is None:
                return
            programs[name] = program
        constants = [value for program in programs.values() for value in program.consts]
        tracers = list(filter(is_traced, constants))
        if not tracers:
            return
        places = {id(tracer): place for place, tracer in enumerate(tracers)}
        for name, program in programs.items():
            sources = [places.get(id(value), (value,)) for value in program.consts]
            vars(self)[name] = functools.partial(_replay, program.jaxpr, sources, len(tracers))
        vars(self)["params"] = (*self.params, *tracers)


def _replay(
    program: "Jaxpr", sources: list[int | tuple[ArrayLike]], count: int, *arguments: Any
) -> Array:
    """Run a traced function, whose last `count` arguments are the values that it closed over.

    The source of each of its constants is a place among those, or the value itself in a tuple.
    """
    from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # late, as in schedule.py

    hoisted = arguments[-count:]
    values = [hoisted[source] if isinstance(source, int) else source[0] for source in sources]
    values += jax.tree.leaves(arguments[:-count])
    types = [jnp.result_type(variable.aval) for variable in (*program.constvars, *program.invars)]
    values = list(map(jnp.asarray, values, types))
    return jaxpr_as_fun(ClosedJaxpr(program, values[: len(sources)]))(*values[len(sources) :])[0]


@contextlib.contextmanager
def must_be_traceable(what: str) -> Iterator[None]:
    """Replace JAX's error about a tracer by one that says how to rewrite the function."""
    try:
        yield
    except jax.errors.JAXTypeError as error:
        raise UntraceableError(
            f"{what} must be traceable: use jax.numpy, and jnp.where in place of `if`"
        ) from error


def call_given(owner: HoldsFunctions, name: str, shape: tuple[int, ...], *leading: Any) -> Array:
    """Call the function in a field, with `params` last, and check the shape of its result."""
    form = f"{type(owner).__name__}'s {name}({owner._forms[name]}, *params)"
    function = getattr(owner, name)
    with must_be_traceable(form):
        try:
            found = jnp.asarray(function(*leading, *owner.params), jnp.result_type(leading[0]))
        except TypeError as error:
            if len(traceback.extract_tb(error.__traceback__)) > 1:  # raised inside the function
                raise
            raise TypeError(f"{form} was given {len(owner.params)} params: {error}") from error
    if found.shape != shape:
        wanted = f"shape {shape}" if shape else "one number"
        message = f"{form} must return {wanted}, not shape {found.shape}"
        if hasattr(owner, "row_fields"):
            message += (
                "; for a number on each row, subclass Loss and name its field in `row_fields`"
            )
        raise ValueError(message)
    return found


def refuse_closure(function: Callable[..., ArrayLike], *arguments: Any, advice: str) -> None:
    if (program := _trace(function, *arguments)) and is_traced(program.consts):
        name = getattr(function, "__name__", "the function")
        raise TypeError(f"{name} closes over a value that JAX is tracing: {advice}")


def _trace(function: Callable[..., ArrayLike], *arguments: Any) -> "ClosedJaxpr | None":
    try:
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except Exception:  # it fails again where it is called, and `call_given` then says why
        return None
