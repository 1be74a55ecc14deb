"""The flat loop that an accelerator runs, beside the CPU's own schedule, and sharded batches."""

import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank._batching import flat_loop, flow_chart
from jaxrank._batching.schedule import Schedule
from jaxrank.losses import Huber, Rank
from jaxrank.penalties import L1, MCP, SCAD

pytestmark = pytest.mark.usefixtures("x64")

XS, YS = map(np.stack, zip(*(make_data(40, 5, seed) for seed in range(6)), strict=True))


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [(Rank(), SCAD()), (Huber(1.0), MCP())],
    ids=["rank", "huber"],
)
@pytest.mark.slow
def test_lockstep_agrees_with_members_in_turn(loss, penalty):
    ys = np.vstack([YS[:4], np.round(YS[4] / 3), np.full(40, np.nan)])

    def total(X, y):
        path = jaxrank.fit_path(X, y, loss, penalty, num_lams=6)
        return path.coef[-1].sum(), path

    batch = jax.jit(jax.vmap(jax.grad(total, 1, has_aux=True)))
    gradient, path = batch(XS, ys)
    with jaxrank.lockstep():
        other_gradient, other = batch(XS, ys)
    assert batch._cache_size() == 2
    assert path.converged[:5].all()
    np.testing.assert_array_equal(other.status, path.status)
    np.testing.assert_array_equal(other.coef[:4] != 0, path.coef[:4] != 0)
    np.testing.assert_allclose(other.objective, path.objective, rtol=1e-9)
    np.testing.assert_allclose(other_gradient[:4], gradient[:4], atol=1e-5)


def test_loops_that_an_inner_vmap_has_batched_run_flat():
    def halvings(values):
        halve = lambda state: (state[0] + 1, state[1] / 2)
        return jax.vmap(
            lambda at: jax.lax.while_loop(lambda state: state[1] > 1, halve, (0, at))[0]
        )(values)

    with jaxrank.lockstep():
        found = jax.vmap(lambda row: Schedule.current().run(halvings, row))(abs(YS))
    np.testing.assert_array_equal(found, np.maximum(np.ceil(np.log2(abs(YS))), 0))


def test_an_unknown_jump_falls_back_to_plain_vmap(monkeypatch):
    def halvings(value):
        halve = jax.checkpoint(lambda state: (state[0] + 1, state[1] / 2))
        return jax.lax.while_loop(lambda state: state[1] > 1, halve, (0, value))[0]

    values = abs(YS[0])
    monkeypatch.setattr(flow_chart, "WRAPPERS", set())
    with pytest.raises(flow_chart.UnknownJump):
        flow_chart.Chart(jax.make_jaxpr(halvings)(values[0]))
    found = flat_loop.flat_map(halvings, values)
    np.testing.assert_array_equal(found, np.maximum(np.ceil(np.log2(values)), 0))


@pytest.mark.parametrize("size", [1, 5, 100])
def test_branches_that_swap_or_pass_their_operands_run_flat(size):
    def collatz(start):
        def step(state):
            count, pair = state
            pair = jax.lax.cond(count % 3 == 0, lambda at: at[::-1], lambda at: at, pair)
            options = lambda a, b: (b, b), lambda a, b: (3 * a + 1, b), lambda a, b: (a // 2, a)
            return count + 1, jax.lax.switch(jax.numpy.sum(pair[0] + count) % 3, options, *pair)

        return jax.lax.while_loop(lambda at: at[0] < start % 17, step, (0, (start, 2 * start)))

    starts = np.arange(size) + 5
    np.testing.assert_equal(
        *jax.device_get([at(collatz, starts) for at in (flat_loop.flat_map, jax.lax.map)])
    )


def test_nested_batches_are_one_batch():
    fit = lambda X, y, lam: jaxrank.fit(X, y, Huber(1.0), L1(lam)).objective
    grid = jax.vmap(jax.vmap(fit, (0, 0, None)), (None, None, 0))
    with jaxrank.lockstep():
        found = grid(XS[:2], YS[:2], np.array([0.1, 0.2, 0.5]))
    expected = [[fit(XS[k], YS[k], lam) for k in range(2)] for lam in (0.1, 0.2, 0.5)]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.simulation
def test_a_batch_does_little_more_arithmetic_than_its_members_in_turn():
    count = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/counter.py"))["count"]
    path = lambda X, y: jaxrank.fit_path(X, y, Huber(1.0), SCAD(), num_lams=10).converged
    done, together = count(jax.vmap(path), XS, YS)
    in_turn = count(lambda Xs, ys: jax.lax.map(lambda at: path(*at), (Xs, ys)), XS, YS)[1]
    assert done.all()
    assert together.elements < 4 * in_turn.elements


@pytest.mark.slow
def test_jaxs_ways_to_shard():
    subprocess.run([sys.executable, Path(__file__).with_name("sharded_script.py")], check=True)
