"""Cells of several sizes share a program, but only where that changes no answer."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
from study_script import DESIGN, ridge

import jaxrank
from jaxrank import methods
from jaxrank import simulation as sim
from jaxrank._compiling import compiler
from jaxrank.losses import Quantile
from jaxrank.penalties import MCP
from jaxrank.simulation import _chunks
from jaxrank.simulation._padding import ignores_padding, padded_rows

CELLS = sim.vary(DESIGN, n=[20, 24, 30], errors=[sim.StudentT(3), sim.StudentT(2.5)])
METRICS = {"mse": sim.metrics.mse, "y": lambda fit, sample: sample.y.mean()}


def run(cells, method, metrics=METRICS):
    return sim.run_study(cells, {"it": method}, metrics, 20, progress=False)


@pytest.fixture
def sizes(monkeypatch):
    """The rows of each program that is made for a method."""
    found, make = [], compiler._compile

    def noting(function, arguments, *others):
        if function is _chunks.apply:
            found.append(arguments[0].y.shape[1])
        return make(function, arguments, *others)

    monkeypatch.setattr(compiler, "_compile", noting)
    return found


def test_a_users_method_is_never_padded(sizes):
    run(CELLS, partial(ridge))
    assert sizes == [20, 24, 30]


def test_our_method_compiles_once_and_its_fit_forgets_the_padding(sizes):
    method = partial(methods.oracle, support=np.array([1, 0, 1]))
    error = {"error": lambda fit, at: jaxrank.standard_errors(fit, at.X, at.y)[0]}
    cells = sim.vary(DESIGN, n=[20, 30])
    results = run(cells, method, error)
    assert sizes == [30]
    first = next(iter(cells))
    np.testing.assert_allclose(results[first].values, run(cells[first], method, error).values)


def test_which_methods_may_be_padded():
    assert ignores_padding(methods.rank_scad)
    assert ignores_padding(partial(methods.huber, penalty=MCP(), criterion="cv"))
    others = [
        partial(methods.huber, criterion=lambda path, X, y: len(y) * path.objective),
        partial(methods.weighted_wilcoxon_scad, leverage=np.ones(30)),
        partial(methods.oracle, support=[1], loss=Quantile(np.full(30, 0.5))),
        lambda X, y: methods.huber(X, y),
        methods.mm,
        partial(methods.sparse_lts, keep=0.5),
        methods.auto,
    ]
    assert not any(map(ignores_padding, others))


def test_padding_stops_where_it_costs_more_than_compiling_or_changes_the_regime():
    def plan(sizes, replicates, p=10):
        found = padded_rows({n: (n, p) for n in sizes}, replicates)
        return {rows: tuple(n for n in found if found[n] == rows) for rows in found.values()}

    assert plan([50, 100, 1000], 100) == {1000: (1000, 100, 50)}
    assert plan([50, 100, 1000], 1000) == {100: (100, 50)}
    assert plan([50, 100, 1000], 10**5) == {}
    assert plan([8, 10, 11, 20, 21, 30], 100) == {30: (30, 21)}
    assert plan([900, 1100, 2100], 1) == plan([60, 70], 1, p=100) == {}
    assert plan([40, 64], 1, p=400) == plan([300, 700], 1, p=100) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(set(methods.__all__) - {"auto", "mm", "oracle", "sparse_lts"})
)
def test_padding_changes_none_of_our_methods(name):
    design = sim.Design(30, errors=sim.StudentT(2), y_outliers=0.1)
    metrics = {"error": sim.metrics.model_error, "intercept": lambda fit, _: fit.intercept}
    padded = run(sim.vary(design, n=[30, 60]), getattr(methods, name), metrics).cell(n=30)
    alone = run(design, getattr(methods, name), metrics)
    np.testing.assert_allclose(padded.values, alone.values, rtol=1e-6, atol=1e-6)


SCRIPT = """
import functools, jax, numpy
jax.config.update("jax_num_cpu_devices", 2)
from jaxrank import methods, simulation as sim
from jaxrank.simulation import _chunks
traces, spread = [], _chunks._over_devices
_chunks._over_devices = lambda *given, **named: traces.append(1) or spread(*given, **named)
cells = sim.vary(sim.Design(20, [1, 0]), n=[20, 30], errors=[sim.StudentT(3), sim.StudentT(2.5)])
rivals = {"ours": functools.partial(methods.oracle, support=numpy.array([1, 0]))}
rivals["host"] = sim.external(lambda X, y: X.T @ y)
results = sim.run_study(cells, rivals, [sim.metrics.mse], 4, progress=False)
print(len(traces), [row["mean"] for row in results.table()])
"""


@pytest.mark.slow
def test_a_second_process_traces_none_of_a_studys_programs(tmp_path):
    environment = os.environ | {"JAXRANK_CACHE_DIR": str(tmp_path / "cache")}
    first, second = (
        subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment, text=True)
        for _ in range(2)
    )
    # Two sizes to draw, pad, and measure for each method; and one program to fit.
    assert first.startswith("9 [")
    assert second == "0" + first[1:]
