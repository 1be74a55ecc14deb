"""The frozen pytree that every loss, penalty, solver, problem and result is built on."""

import dataclasses
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrank._base.public import register_for_export

Scalar: TypeAlias = float | jax.Array
"""One number, which may be traced."""

AnyArray: TypeAlias = np.ndarray | jax.Array
"""An array on the host, on a device, or traced."""

Flag: TypeAlias = bool | np.bool_ | AnyArray

Rules: TypeAlias = Iterator[tuple[str, Flag]]
"""Pairs of a requirement, in words, and whether it holds."""

Tree = TypeVar("Tree")

MOST_SHOWN = 200  # characters


def static(**options: Any) -> Any:
    """Declare a field that shapes the compiled program and so is no leaf."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field, static)
)
class Pytree:
    """Subclasses become frozen dataclasses that JAX can flatten.

    JAX rebuilds trees from placeholders, so rebuilding skips `__init__` and its checks.
    """

    def __init_subclass__(cls) -> None:
        fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        leaves = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            # A field may hold either numbers or a name, and a name is no leaf.
            values = [(key, getattr(tree, key)) for key in leaves]
            names = [(key, value) for key, value in values if isinstance(value, str)]
            children = [None if isinstance(value, str) else value for _, value in values]
            return children, (*((key, getattr(tree, key)) for key in fixed), *names)

        def flatten_with_keys(tree: Any) -> tuple[Iterable[Any], tuple[Any, ...]]:
            children, settings = flatten(tree)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), settings

        def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> Any:
            tree = object.__new__(cls)
            vars(tree).update([*zip(leaves, children, strict=True), *settings])
            return tree

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
        register_for_export(cls)

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        ours = jax.tree.flatten(self)
        theirs = jax.tree.flatten(other)
        return ours[1:] == theirs[1:] and all(map(_same, ours[0], theirs[0]))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def _replace(self, **changes: Any) -> Self:
        tree = object.__new__(type(self))
        vars(tree).update(vars(self), **changes)
        return tree


def _same(left: ArrayLike, right: ArrayLike) -> bool:
    if left is right or is_traced((left, right)):
        return left is right
    return np.array_equal(left, right, equal_nan=True)


class Component(Pytree):
    """A loss, penalty or solver: a pytree whose numbers obey rules.

    Concrete numbers are checked when it is built. Traced ones end in a status.
    """

    def __post_init__(self) -> None:
        for rule, holds in self._checked_rules():
            if not is_traced(holds) and not np.all(holds):
                raise ValueError(f"{type(self).__name__}: {rule}, but got {abridged(self)}")

    def _checked_rules(self) -> list[tuple[str, Flag]]:
        try:
            return list(self._rules())
        except TypeError as error:
            raise TypeError(f"{abridged(self)} has an argument of the wrong type") from error

    def _rules(self) -> Rules:
        yield from ()

    def _lacks(self, method: str) -> NotImplementedError:
        return NotImplementedError(
            f"{type(self).__name__} must define {method}; its base class's docs say how"
        )

    def _is_valid(self) -> jax.Array:
        held = [jnp.all(holds) for _, holds in self._rules()]
        parts = jax.tree.leaves(list(vars(self).values()), lambda part: isinstance(part, Component))
        held += [part._is_valid() for part in parts if isinstance(part, Component)]
        return jnp.all(jnp.array(held, bool))


def abridged(item: object) -> str:
    """For a message, which must not print a whole array or list."""
    with np.printoptions(threshold=6, edgeitems=2, linewidth=MOST_SHOWN):
        return textwrap.shorten(repr(item), MOST_SHOWN, placeholder=" ...")


def above(name: str, value: Scalar, limit: float, *, strict: bool = True) -> Rules:
    """The rule that `value` is one finite number above `limit`."""
    yield f"{name} must be a single number (use jax.vmap for several)", np.ndim(value) == 0
    exceeds = value > limit if strict else value >= limit
    bound = "above" if strict else "at least"
    yield f"{name} must be finite and {bound} {limit:g}", exceeds & (value < np.inf)


def is_traced(tree: object) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(tree: object) -> Any:
    """`jax.numpy` if any leaf is traced, and otherwise NumPy.

    Small steps on concrete results then compile nothing, and keep float64 when JAX's x64 is off.
    """
    return jnp if is_traced(tree) else np


def afresh(tree: Tree) -> Tree:
    """The same tree, with a new view of each NumPy array.

    JAX remembers the precision in which a compiled function first captured an array. Captured again
    after the x64 flag has changed, it would stay rounded or fail to compile.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def choose(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` over whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def subtract(left: Tree, right: Tree) -> Tree:
    """`left - right` over whole trees."""
    return jax.tree.map(jnp.subtract, left, right)


def when(condition: Flag, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if the condition holds, and otherwise `tree`."""
    return jax.lax.cond(condition, change, lambda same: same, tree)


@jax.custom_batching.custom_vmap
def any_in_batch(flag: jax.Array) -> jax.Array:
    """`flag` or, under `vmap`, whether it holds anywhere. A `cond` on it stays a `cond`."""
    return flag


any_in_batch.def_vmap(lambda size, batched, flag: (any_in_batch(flag.any()), False))
