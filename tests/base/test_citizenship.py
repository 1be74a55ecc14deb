"""Pieces and results among JAX's own tools: equality, export, closures and compiled programs."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank._compiling import compiler
from jaxrank.losses import Huber, LeastSquares, Loss, Rank, Smooth
from jaxrank.penalties import L1, MCP, SCAD, Concave, Fused, Penalty

X, Y = make_data(30, 4)


def test_pieces_compare_and_hash_by_value():
    make = lambda last: SCAD(0.1, weights=[1, 1, last]) + Fused(0.2, [(0, 1)])
    assert make(1) == make(1.0) != make(2)
    assert len({make(1), make(1), make(2), Rank(), Rank(), Rank("sign")}) == 4
    assert SCAD(0.1) != MCP(0.1) != "mcp"
    assert L1(weights=np.ones(3)) != L1(weights=np.ones(4))


def test_results_survive_export():
    def results(X, y):
        path = jaxrank.fit_path(X, y, Smooth(lambda r: r**2), L1(), num_lams=3)
        return path, jaxrank.select(path, X, y), jaxrank.cross_validate(path, X, y, folds=2)

    program = jax.export.export(jax.jit(results))(X, Y)
    path, best, folds = jax.export.deserialize(program.serialize()).call(X, Y)
    assert path.converged.all() and best.converged and folds.losses.shape == (2, 3)
    np.testing.assert_array_equal(best.coef, path.coef[np.argmax(path.lams == best.lam)])


def test_a_function_may_close_over_a_tracer(x64):
    def closed(delta):
        loss = Smooth(lambda r: jnp.where(abs(r) < delta, r**2 / 2, delta * (abs(r) - delta / 2)))
        return jaxrank.fit(X, Y, loss, Concave(0.1, function=lambda t, lam: lam * t * delta)).coef[
            0
        ]

    built_in = lambda delta: jaxrank.fit(X, Y, Huber(delta), L1(0.1 * delta)).coef[0]
    np.testing.assert_allclose(
        jax.value_and_grad(closed)(0.8), jax.value_and_grad(built_in)(0.8), 1e-6
    )
    with pytest.raises(TypeError, match="closes over"):
        jax.grad(lambda power: Rank(lambda level: level**power)(Y))(2.0)


def test_an_incomplete_subclass_is_told_what_to_write():
    class Blank(Loss): ...

    class Bare(Penalty): ...

    with pytest.raises(NotImplementedError, match=r"Blank must define value\(self, residuals"):
        jaxrank.fit(X, Y, Blank())
    with pytest.raises(NotImplementedError, match="Bare must define"):
        jaxrank.fit(X, Y, LeastSquares(), Bare())


def test_old_programs_are_let_go_and_the_users_are_kept(monkeypatch):
    traces = []
    own = jax.jit(lambda x: traces.append(1) or x)
    own(1.0)
    monkeypatch.setattr(compiler, "MOST_PROGRAMS", 2)
    jaxrank.optim.prox(L1(0.1), np.ones(2), 1.0)
    first = weakref.ref(next(reversed(compiler._programs.values())).program.executable)
    for size in (3, 4):
        jaxrank.optim.prox(L1(0.1), np.ones(size), 1.0)
    gc.collect()
    own(2.0)
    assert first() is None
    assert len(traces) == 1
