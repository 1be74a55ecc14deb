"""Count what a program would do on an accelerator, by running its CUDA branches on the CPU."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from jaxrank import lockstep
from jaxrank._batching.flow_chart import scan_layout


class Counts(NamedTuple):
    trips: float = 0.0  # passes through a loop's body; each waits for the one before
    branches: float = 0.0  # conditions that the host must read
    elements: float = 0.0  # numbers written, gathered or scattered

    def plus(self, **more):
        return self._replace(**{name: getattr(self, name) + by for name, by in more.items()})


def count(function, *arguments):
    """The function's result, and its `Counts`. The x64 flag must be on, to hold them."""
    with lockstep():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    start = Counts(*jnp.zeros(3))
    leaves, counts = jax.jit(lambda *given: evaluate(program, given, start))(
        *jax.tree.leaves(arguments)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves), Counts(*map(float, counts))


def evaluate(program, given, counts, carried=()):
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(
        zip(
            (*jaxpr.constvars, *jaxpr.invars),
            (*getattr(program, "consts", ()), *given),
            strict=True,
        )
    )
    value = lambda at: jnp.asarray(at.val, at.aval.dtype) if isinstance(at, Literal) else values[at]
    for step in jaxpr.eqns:
        inputs, primitive = [value(at) for at in step.invars], step.primitive
        called = [step.params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in step.params]
        if primitive.name in JUMPS:
            results, counts = JUMPS[primitive.name](step.params, inputs, counts)
        elif called:
            results, counts = evaluate(called[0], inputs, counts)
        else:
            results = jax.tree.leaves(primitive.bind(*inputs, **step.params))
            # A loop's own state is updated in place.
            in_place = primitive.name == "scatter" and any(step.invars[0] is at for at in carried)
            written = step.invars[2:] if in_place else step.outvars
            counts = counts.plus(elements=sum(at.aval.size for at in written))
        values.update(zip(step.outvars, results, strict=True))
    return [value(at) for at in jaxpr.outvars], counts


def branch(params, inputs, counts):
    index, *operands = inputs
    if platforms := params.get("branches_platforms"):
        on_cuda = [names is None or "cuda" in names for names in platforms].index(True)
        return evaluate(params["branches"][on_cuda], operands, counts)
    arms = [lambda counts, arm=arm: evaluate(arm, operands, counts) for arm in params["branches"]]
    return lax.switch(index, arms, counts.plus(branches=1))


def repeat(params, inputs, counts):
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    going = lambda carry: evaluate(params["cond_jaxpr"], inputs[:first] + carry, counts)[0][0]

    def trip(state):
        carry, counts = state
        body = params["body_jaxpr"]
        carried = body.jaxpr.invars[second - first :]
        after, counts = evaluate(body, inputs[first:second] + carry, counts, carried)
        if not params["cond_jaxpr"].out_avals[0].shape:
            return after, counts.plus(trips=1, branches=1)
        keep = lambda new, old: (
            jnp.where(going(carry).T, new.T, old.T).T
        )  # one flag for each member
        return list(map(keep, after, carry)), counts.plus(trips=1, branches=1)

    with jax.numpy_rank_promotion("allow"):
        start = inputs[second:], counts.plus(branches=1)
        return lax.while_loop(lambda state: going(state[0]).any(), trip, start)


def scan(params, inputs, counts):
    consts, carried = scan_layout(params)

    def trip(state, slices):
        results, counts = evaluate(params["jaxpr"], inputs[:consts] + state[0] + slices, state[1])
        return (results[:carried], counts.plus(trips=1)), results[carried:]

    start, slices = (inputs[consts:][:carried], counts), inputs[consts + carried :]
    (carry, counts), stacks = lax.scan(trip, start, slices, params["length"], params["reverse"])
    return carry + stacks, counts


JUMPS = {"cond": branch, "while": repeat, "scan": scan}
