"""Long work: chunks, threads, bars, Ctrl-C and forks."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
from oracles import make_data

import jaxrank
from jaxrank import simulation
from jaxrank._base import xla
from jaxrank._batching.schedule import ALWAYS_LOCKSTEP
from jaxrank._compiling import compiler, progress, workers
from jaxrank._fitting import chunks
from jaxrank.losses import LAD, LeastSquares
from jaxrank.penalties import SCAD

X, Y = make_data(40, 5)
STUDY = simulation.Design(20, test_rows=0), [jaxrank.methods.least_squares]


@pytest.fixture(autouse=True)
def every_path_is_long(monkeypatch):
    monkeypatch.setattr(chunks, "ONE_CHUNK", 0)


@pytest.fixture
def cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return lambda count: monkeypatch.setattr(workers, "count_cores", lambda: count)


@pytest.fixture
def watched(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "_is_watched", lambda: True)


@pytest.fixture
def lam_by_lam(monkeypatch):
    monkeypatch.setattr(chunks, "FIRST_CHUNK", 1)
    monkeypatch.setattr(workers, "CHUNK_SECONDS", 0)


def long_work():
    path = jaxrank.fit_path(X, Y, LAD(), SCAD())
    draws = jaxrank.bootstrap(jaxrank.fit(X, Y, LeastSquares()), X, Y, draws=100)
    study = simulation.run_study(*STUDY, [simulation.metrics.mse], 30, chunk_size=12)
    return path.coef, jaxrank.cross_validate(path, X, Y).losses, draws.coef, study.values


def test_results_depend_on_neither_threads_nor_chunks(cores, request):
    cores(1)
    expected = long_work()
    cores(3)
    request.getfixturevalue("lam_by_lam")
    np.testing.assert_equal(long_work(), expected)


def test_a_path_in_chunks_is_the_whole_one(lam_by_lam, x64):
    fit = partial(
        jaxrank.fit_path, loss=LAD(), penalty=SCAD(), lams=np.array([0.1, 0.5, 0.01, 0.2])
    )
    for ours, whole in zip(*map(jax.tree.leaves, (fit(X, Y), jax.jit(fit)(X, Y))), strict=True):
        np.testing.assert_allclose(ours, whole, atol=1e-12)


def test_a_bar_is_drawn_only_for_someone_who_watches(lam_by_lam, request, monkeypatch, capsys):
    monkeypatch.setattr(progress, "PATIENCE", 0)
    long_work()
    assert not capsys.readouterr().err
    request.getfixturevalue("watched")
    long_work()
    said = capsys.readouterr().err
    assert all(f"{title}:" in said for title in ("path", "folds", "bootstrap", "study"))
    simulation.run_study(*STUDY, [simulation.metrics.mse], 30, chunk_size=12, progress=False)
    assert not capsys.readouterr().err


def test_someone_watching_is_told_once_of_compiling(watched, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_told", threading.Event())
    for _ in range(2):
        with progress.compiling():
            assert progress._told.wait(60)
    assert capsys.readouterr().err.count("compiling") == 1


@pytest.mark.parametrize(("limit", "threads"), [("", 4), ("1", 1), ("3,2", 3), ("9", 4), ("x", 4)])
def test_the_threads_respect_the_environment(cores, monkeypatch, limit, threads):
    cores(4)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert workers.count_threads() == threads


def test_workers_have_their_callers_settings_and_start_no_others(cores):
    cores(2)

    def settings(_):
        own = threading.current_thread() is not threading.main_thread()
        found = jax.enable_x64.value, jax.default_matmul_precision.value, ALWAYS_LOCKSTEP.value
        return own, workers.count_threads(), *found

    with jax.enable_x64(True), jax.default_matmul_precision("high"), jaxrank.lockstep():
        assert set(workers.in_parallel(settings, range(5))) == {(True, 1, True, "high", True)}


def test_an_interrupt_ends_all_the_work(cores):
    cores(2)
    began, running = [], threading.Event()

    def work(item):
        began.append(item)
        if item == 0 and running.wait(60):
            raise KeyboardInterrupt
        running.set()
        while True:
            workers.Pace(1).begin()

    with pytest.raises(KeyboardInterrupt):
        list(workers.in_parallel(work, range(1000)))
    assert len(began) <= 3
    assert not [at for at in threading.enumerate() if at.name.startswith("jaxrank")]


def test_blas_gets_its_threads_back_from_calls_that_overlap():
    def counts():
        return [at["num_threads"] for at in xla._blas().info()]

    def set_to(count):
        # Once a thread has set a limit, threadpoolctl ignores the others for as long as it lives.
        setter = threading.Thread(target=xla._blas().limit, kwargs={"limits": count})
        setter.start()
        setter.join()

    set_to(2)
    before = counts()  # a BLAS built without threads stays at 1
    first, second = xla.one_blas_thread(), xla.one_blas_thread()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        during = counts()
        one.submit(first.__exit__, None, None, None).result()
        other.submit(second.__exit__, None, None, None).result()
    after = counts()
    set_to(1)
    assert (max(before), max(during), after) == (2, 1, before)


def test_batches_of_factorisations_never_run_side_by_side(cores):
    cores(4)
    matrices = np.tile(np.eye(60, dtype="float32"), (64, 1, 1))
    eigenvalues = partial(compiler.call, jax.numpy.linalg.eigvalsh)
    for given, alone in (matrices[0], False), (matrices, True):
        np.testing.assert_allclose(list(workers.in_parallel(eigenvalues, [given] * 40)), 1)
        assert next(reversed(compiler._programs.values())).program.runs_alone == alone


FORK = """
import os, jaxrank
fit = lambda: jaxrank.optim.prox(jaxrank.penalties.L1(0.1), [1.0, 2.0], 1.0)
fit()
if not os.fork():
    try:
        jaxrank.fit([[1.0], [2.0], [4.0]], [1.0, 2.0, 3.0], jaxrank.losses.LAD())
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system has no fork")
def test_a_forked_worker_is_told_to_spawn():
    command = [sys.executable, "-W", "ignore", "-c", FORK]
    assert "spawn" in subprocess.check_output(command, text=True, timeout=120)
