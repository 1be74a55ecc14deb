"""A user's function may close over traced values, which a compiled fit must get as arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxrank._base.pytree import is_traced


def _trace(function: Callable[..., Any], *arguments: Any) -> ClosedJaxpr | None:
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
    captured = [
        value for each in programs.values() if each for value in each.consts if is_traced(value)
    ]
    if not captured or not all(programs.values()):
        return
    places = {id(value): place for place, value in enumerate(captured)}

    def replay(program: Any, consts: list[Any], *arguments: Any) -> Any:
        given, hoisted = jax.tree.leaves(arguments[: -len(captured)]), arguments[-len(captured) :]
        values = [hoisted[at] if isinstance(at, int) else at[0] for at in consts] + given
        types = [variable.aval.dtype for variable in (*program.constvars, *program.invars)]
        values = [jnp.asarray(value, dtype) for value, dtype in zip(values, types, strict=True)]
        return jaxpr_as_fun(ClosedJaxpr(program, values[: len(consts)]))(*values[len(consts) :])[0]

    for name, program in programs.items():
        assert program is not None
        consts = [places.get(id(value), (value,)) for value in program.consts]
        vars(piece)[name] = functools.partial(replay, program.jaxpr, consts)
    vars(piece)["params"] = (*params, *captured)
