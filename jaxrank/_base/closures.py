"""A user's functions: calling them, and taking out the traced values that they close over."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Component, Rules, is_traced


class UntraceableError(TypeError):
    """A user's function does what JAX cannot trace."""


class FromFunctions(Component):
    """A piece with a field for each of a user's functions, and `params` for their arguments."""

    _forms: ClassVar[dict[str, str]]  # for each function, the arguments before `params`

    def __post_init__(self) -> None:
        super().__post_init__()
        hoist(self, **{name: form.count(",") + 1 for name, form in self._forms.items()})

    def _rules(self) -> Rules:
        yield from super()._rules()
        for name in self._forms:
            yield f"{name} must be callable", callable(getattr(self, name))
        yield "params must be a tuple", isinstance(self.params, tuple)  # type: ignore[attr-defined]


def call_given(piece: Any, name: str, shape: tuple[int, ...], *arguments: Any) -> jax.Array:
    """Call the function in a piece's field, and say what to write if it is not as it must be."""
    function = getattr(piece, name)
    form = f"{type(piece).__name__}'s {name}({piece._forms[name]}, *params)"
    try:
        found = jnp.asarray(function(*arguments), jnp.result_type(arguments[0]))
    except jax.errors.JAXTypeError as error:
        raise UntraceableError(
            f"{form} must be traceable: use jax.numpy, and jnp.where in place of `if`"
        ) from error
    except TypeError as error:
        if len(inspect.getinnerframes(error.__traceback__)) > 1:  # type: ignore[arg-type]
            raise
        raise TypeError(f"{form} was given {len(piece.params)} params: {error}") from error
    if found.shape != shape:
        advice = "; for a number on each row, subclass Loss and name its field in `row_fields`"
        advice = advice if hasattr(piece, "row_fields") else ""
        wanted = f"shape {shape}" if shape else "one number"
        raise ValueError(f"{form} must return {wanted}, not shape {found.shape}{advice}")
    return found


def on_each(piece: Any, name: str, values: jax.Array, *others: Any) -> jax.Array:
    return jax.vmap(lambda value: call_given(piece, name, (), value, *others))(values)


def _trace(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except Exception:  # it fails again where it is used, and the checkers then say why
        return None


def refuse_closure(function: Callable[..., Any], *arguments: Any, advice: str) -> None:
    if (program := _trace(function, *arguments)) and is_traced(program.consts):
        raise TypeError(f"{function!r} closes over a value that JAX is tracing: {advice}")


def hoist(piece: Any, **arities: int) -> None:
    """Move the tracers that a new piece's functions close over to the end of its `params`.

    `arities` gives, for each function by name, how many numbers it takes before the `params`.
    """
    params = piece.params
    programs = {
        name: _trace(getattr(piece, name), *np.ones(arity), *params)
        for name, arity in arities.items()
    }
    captured = [at for each in programs.values() if each for at in each.consts if is_traced(at)]
    if not captured or not all(programs.values()):
        return
    places = {id(value): place for place, value in enumerate(captured)}

    def replay(program: Any, consts: list[Any], *arguments: Any) -> Any:
        given = jax.tree.leaves(arguments[: -len(captured)])
        hoisted = arguments[-len(captured) :]
        values = [hoisted[at] if isinstance(at, int) else at[0] for at in consts] + given
        types = [variable.aval.dtype for variable in (*program.constvars, *program.invars)]
        values = [jnp.asarray(value, dtype) for value, dtype in zip(values, types, strict=True)]
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun  # late, as in schedule.py

        return jaxpr_as_fun(ClosedJaxpr(program, values[: len(consts)]))(*values[len(consts) :])[0]

    for name, program in programs.items():
        assert program is not None
        consts = [places.get(id(value), (value,)) for value in program.consts]
        vars(piece)[name] = functools.partial(replay, program.jaxpr, consts)
    vars(piece)["params"] = (*params, *captured)
