"""A traced function as a flow chart: basic blocks of operations, and the jumps between them."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, jaxpr_as_fun

WRAPPERS = {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2"}
CALLS = {"jit", "closed_call"}
STRAIGHT = ("scatter", "reduce", "custom_linear_solve")  # they hold programs, but no loop of ours


class UnknownJump(Exception):
    """The program has an operation that may jump, or have an effect, in a way that is not known."""


@dataclasses.dataclass(frozen=True, order=True)
class Slot:
    """A variable of the chart. An operand that is no slot is a constant."""

    shape: tuple[int, ...] = dataclasses.field(compare=False)
    dtype: Any = dataclasses.field(compare=False)
    number: int = dataclasses.field(default_factory=itertools.count().__next__)  # JAX sorts keys


class Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[Any]  # slots or constants
    outputs: list[Slot]


@dataclasses.dataclass(eq=False)
class BasicBlock:
    """Runs its steps, makes all its moves at once, and jumps to `targets[test]`."""

    steps: list[Step] = dataclasses.field(default_factory=list)
    moves: dict[Slot, Any] = dataclasses.field(default_factory=dict)
    test: Any = 0
    targets: Sequence["BasicBlock"] = ()

    @property
    def writes(self) -> list[Slot]:
        return [*(slot for step in self.steps for slot in step.outputs), *self.moves]

    @property
    def reads(self) -> set[Slot]:
        """The slots that other blocks, or an earlier pass through this one, must have written."""
        inputs = [operand for step in self.steps for operand in step.inputs]
        operands = *inputs, *self.moves.values(), self.test
        slots = {operand for operand in operands if isinstance(operand, Slot)}
        return slots - {slot for step in self.steps for slot in step.outputs}

    def run(self, known: dict[Slot, Any]) -> tuple[Any, dict[Slot, Any]]:
        """The value of the test, and what is known afterwards."""

        def read(operand: Any) -> Any:
            return known[operand] if isinstance(operand, Slot) else operand

        for equation, inputs, outputs in self.steps:
            found = equation.primitive.bind(*map(read, inputs), **equation.params)
            known.update(zip(outputs, jax.tree.leaves(found), strict=True))
        return read(self.test), known | {slot: read(source) for slot, source in self.moves.items()}


class Chart:
    """The blocks of a program, in an order in which only the end of a loop jumps back."""

    def __init__(self, program: Any) -> None:
        self.blocks = [BasicBlock()]
        self.inputs = _slots(program.jaxpr.invars)
        self.outputs = _slots(program.jaxpr.outvars)
        if program.effects:
            raise UnknownJump
        try:
            self._close(self.outputs, self._walk(program, self.inputs))
        except (KeyError, StopIteration) as error:  # a release has renamed a parameter
            raise UnknownJump from error

    def _open(self) -> BasicBlock:
        self.blocks.append(BasicBlock())
        return self.blocks[-1]

    def _close(self, slots: list[Slot], values: list[Any], test: Any = 0) -> BasicBlock:
        """End the last block by moving these values into these slots."""
        block = self.blocks[-1]
        pairs = zip(slots, values, strict=True)
        block.moves = {slot: value for slot, value in pairs if slot is not value}
        block.test = test
        return block

    def _walk(self, program: Any, arguments: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        given = [*getattr(program, "consts", ()), *arguments]
        operands = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(atom: Any) -> Any:
            is_literal = isinstance(atom, Literal)
            return np.asarray(atom.val, atom.aval.dtype) if is_literal else operands[atom]

        for equation in jaxpr.eqns:
            inputs = list(map(read, equation.invars))
            outputs = _slots(equation.outvars)
            if (inner := _inlined(equation)) is not None:
                outputs = self._walk(inner, inputs)
            elif equation.primitive.name == "cond":
                outputs = self._cond(equation.params, inputs, outputs)
            elif equation.primitive.name == "while":
                outputs = self._while(equation.params, inputs, outputs)
            else:
                self.blocks[-1].steps.append(Step(equation, inputs, outputs))
            operands.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def _cond(self, params: dict[str, Any], inputs: list[Any], outputs: list[Slot]) -> list[Any]:
        if platforms := params.get("branches_platforms"):  # that for any platform has wide steps
            return self._walk(params["branches"][platforms.index(None)], inputs[1:])
        index, *operands = inputs
        branches = params["branches"]
        # A branch that does nothing needs no block: the fork writes its results for all, and the
        # other branches then read their operands from there.
        idle = next((branch for branch in branches if not branch.jaxpr.eqns), None)
        passed = [] if idle is None else self._walk(idle, operands)
        fork = self._close(outputs[: len(passed)], passed, index)
        moved = {id(value): slot for value, slot in zip(passed, outputs, strict=False)}
        operands = [moved.get(id(old), old) if isinstance(old, Slot) else old for old in operands]
        starts = []
        ends = []
        for branch in branches:
            starts.append(None if branch is idle else self._open())
            if branch is not idle:
                ends.append(self._close(outputs, self._walk(branch, operands)))
        after = self._open()
        fork.targets = [start or after for start in starts]
        for end in ends:
            end.targets = [after]
        return outputs

    def _while(self, params: dict[str, Any], inputs: list[Any], carry: list[Slot]) -> list[Any]:
        for_test, for_body, start = _split(inputs, params["cond_nconsts"], params["body_nconsts"])

        def close(values: list[Any]) -> BasicBlock:
            (test,) = self._walk(params["cond_jaxpr"], [*for_test, *values])
            return self._close(carry, values, test)

        before = close(start)
        body = self._open()
        end = close(self._walk(params["body_jaxpr"], [*for_body, *carry]))
        before.targets = end.targets = [self._open(), body]
        return carry


def _inlined(equation: JaxprEqn) -> Any:
    """The program that replaces an operation, so that only `cond` and a plain `while` jump."""
    name = equation.primitive.name
    params = equation.params
    if name == "scan" or (name == "while" and params["cond_jaxpr"].out_avals[0].shape):
        types = [jax.ShapeDtypeStruct(slot.shape, slot.dtype) for slot in _slots(equation.invars)]
        rewrite = _scan_as_while if name == "scan" else _while_any
        return jax.make_jaxpr(partial(rewrite, params))(types)
    return _called(equation) if name not in ("cond", "while") and _must_open(equation) else None


def _while_any(params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    """A loop in which an inner `vmap` has left a test for each of its elements."""
    for_test, for_body, start = _split(inputs, params["cond_nconsts"], params["body_nconsts"])
    going = partial(jaxpr_as_fun(params["cond_jaxpr"]), *for_test)

    def step(old: list[Any]) -> list[Any]:
        new = jaxpr_as_fun(params["body_jaxpr"])(*for_body, *old)
        return jax.tree.map(partial(_select_elements, going(*old)[0]), new, old)

    return lax.while_loop(lambda values: going(*values)[0].any(), step, start)


def _scan_as_while(params: dict[str, Any], inputs: list[Any]) -> list[Any]:
    consts, start, slices = _split(inputs, *scan_layout(params))
    body = params["jaxpr"]
    length = params["length"]

    def step(state: tuple) -> tuple:
        done, carry, stacks = state
        place = length - 1 - done if params["reverse"] else done
        own = (lax.dynamic_index_in_dim(part, place, keepdims=False) for part in slices)
        found = jaxpr_as_fun(body)(*consts, *carry, *own)
        stacks = jax.tree.map(lambda old, new: old.at[place].set(new), stacks, found[len(start) :])
        return done + 1, found[: len(start)], stacks

    stacks = [jnp.zeros((length, *aval.shape), aval.dtype) for aval in body.out_avals[len(start) :]]
    state = jnp.int32(0), start, stacks
    _, carry, stacks = (
        lax.while_loop(lambda state: state[0] < length, step, state) if length else state
    )
    return [*carry, *stacks]


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "ft_in" in params:  # as in JAX 0.12
        consts, carry, _ = params["ft_in"].unpack()
        return len(consts), len(carry)
    return params["num_consts"], params["num_carry"]


def _select_elements(flags: Any, new: Any, old: Any) -> Any:
    """`jnp.where`, with the flags along the leading axes."""
    return lax.select(lax.broadcast_in_dim(flags, old.shape, range(flags.ndim)), new, old)


def _split(items: list[Any], first: int, second: int) -> tuple[list[Any], ...]:
    return items[:first], items[first : first + second], items[first + second :]


def _slots(variables: Sequence[Any]) -> list[Slot]:
    return [Slot(variable.aval.shape, variable.aval.dtype) for variable in variables]


def _called(equation: JaxprEqn) -> Any:
    params = equation.params
    return next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)


def _must_open(equation: JaxprEqn) -> bool:
    """Whether an operation is a jump, holds one, or is wrapped in rules for a transform."""
    name = equation.primitive.name
    if name in CALLS:
        inner = _called(equation)
        return any(list(map(_must_open, getattr(inner, "jaxpr", inner).eqns)))
    if name in {"while", "scan", "cond", *WRAPPERS}:
        return True
    if not name.startswith(STRAIGHT) and any(map(_is_program, jax.tree.leaves(equation.params))):
        raise UnknownJump(name)
    return False


def _is_program(parameter: Any) -> bool:
    return hasattr(getattr(parameter, "jaxpr", parameter), "eqns")
