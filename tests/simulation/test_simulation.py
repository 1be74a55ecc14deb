"""Designs, metrics, the runner and its checkpoints."""

import io
import json
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import study_script
from scipy import stats
from study_script import DESIGN, METRICS, grid, lasso, study, values_of

import jaxrank
from jaxrank import simulation as sim
from jaxrank._base.pytree import afresh
from jaxrank._compiling import compiler
from jaxrank.simulation import _chunks, metrics


@pytest.fixture(scope="module")
def unbroken():
    return study()


def launch(*arguments):
    return subprocess.Popen([sys.executable, study_script.__file__, *map(str, arguments)])


@pytest.mark.parametrize(
    ("errors", "cdf"),
    [
        (sim.Normal(), stats.norm.cdf),
        (sim.StudentT(3), stats.t(3).cdf),
        (sim.Laplace(), stats.laplace.cdf),
        (
            sim.Mixture(sim.Normal(), sim.Cauchy(), 0.4),
            lambda x: 0.6 * stats.norm.cdf(x) + 0.4 * stats.cauchy.cdf(x),
        ),
    ],
)
def test_errors_have_their_distributions(errors, cdf):
    assert stats.kstest(np.asarray(errors(jax.random.key(0), 20_000)), cdf).pvalue > 0.01


def test_design_has_its_covariance_and_outliers():
    design = sim.Design(
        5000, sigma=0, y_outliers=0.2, x_outliers=0.1, x_noise=np.eye(8)[2], used_rows=4000
    )
    sample = jax.device_get(jax.jit(design.__call__)(jax.random.key(0)))
    assert sample.covariance[1, 4] == 0.125
    np.testing.assert_allclose(
        np.cov(sample.X.T), sample.covariance + np.diag(np.eye(8)[2]) * 0.08, atol=0.06
    )
    assert np.sum(sample.y - sample.X @ sample.coef > 9.9) == 800
    assert sample.sample_weight.sum() == 4000
    np.testing.assert_allclose(sample.y_test, sample.X_test @ sample.coef, atol=1e-4)


def test_metrics_by_hand():
    fit = SimpleNamespace(coef=jnp.array([1.0, 0, 2, 0, 0]))
    sample = sim.Sample(
        None, None, jnp.array([1.0, 3, 0, 0, 0]), 2 * jnp.eye(5), jnp.eye(5), jnp.zeros(5)
    )
    expected = {"amad": 1, "correct_fit": 0, "correct_zeros": 2, "fnr": 1 / 2, "fpr": 1 / 3}
    expected |= {"incorrect_zeros": 1, "model_error": 26, "mse": 2.6, "rmspe": 1}
    found = {name: float(getattr(metrics, name)(fit, sample)) for name in metrics.__all__}
    assert found == pytest.approx(expected)


def test_a_replicate_depends_on_its_seed_and_index_alone(unbroken, x64):
    np.testing.assert_array_equal(study(chunk_size=5).values, unbroken.values)
    sample = jax.jit(DESIGN.__call__)(jax.random.fold_in(jax.random.key(7), 22))
    assert unbroken["lasso", "mse"][22] == pytest.approx(
        float(metrics.mse(lasso(*sample[:2]), sample))
    )
    row, values = unbroken.table()[0], unbroken["lasso", "mse"]
    assert (row["mean"], row["mean_se"]) == pytest.approx((values.mean(), stats.sem(values)))
    assert unbroken.median("lasso", "mse", relative_to="lasso") == (1, 0)
    assert "correct_zeros" in str(unbroken)


def test_failed_fits_are_counted_and_kept_in_float32():
    def spoiled(key):
        sample = DESIGN(key)
        return sample._replace(y=jnp.where(sample.X[0, 0] > 0.5, jnp.nan, sample.y))

    with pytest.warns(jaxrank.ConvergenceWarning, match="INVALID_INPUT"):
        results = sim.run_study(spoiled, [lasso], METRICS, 20, dtype="float32", progress=False)
    failed = results.status[:, 0] != 0
    assert 0 < failed.sum() == results.table()[0]["unconverged"] < 20
    np.testing.assert_array_equal(np.isnan(results["lasso", "correct_zeros"]), failed)
    assert results["lasso", "mse"][~failed].mean() < 0.5


@pytest.mark.slow
def test_killed_on_one_device_and_resumed_on_three(unbroken, tmp_path):
    output, checkpoint = tmp_path / "out.npz", tmp_path / "study.npz"
    study(10, chunk_size=5, checkpoint=checkpoint)
    assert launch(output, checkpoint, 1, "kill").wait(300) == -9
    assert 0 < sum(len(at.values) for at in sim.load_results(f"{checkpoint}.grid").values()) <= 50
    assert launch(output, checkpoint, 3).wait(300) == 0
    with np.load(output) as saved:
        assert saved["devices"] == 3
        np.testing.assert_array_equal(saved["cells"], values_of(grid()))
        np.testing.assert_array_equal(saved["values"], unbroken.values)
    np.testing.assert_array_equal(sim.load_results(checkpoint).values, unbroken.values)


@pytest.mark.slow
def test_two_processes_resume_from_the_first_ones_file(unbroken, tmp_path):
    study(10, chunk_size=5, checkpoint=tmp_path / "study0")
    grid(10, chunk_size=5, checkpoint=tmp_path / "study0.grid")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    workers = [launch(tmp_path / f"{k}.npz", tmp_path / f"study{k}", 1, address, k) for k in (0, 1)]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for k in (0, 1):
        with np.load(tmp_path / f"{k}.npz") as saved:
            assert saved["devices"] == 2
            np.testing.assert_array_equal(saved["cells"], values_of(grid()))
            np.testing.assert_array_equal(saved["values"], unbroken.values)
    assert not list(tmp_path.glob("study1*"))


def test_a_wrong_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "study"
    study(checkpoint=path)
    good = path.read_bytes()

    def edited(header=None, **arrays):
        with np.load(io.BytesIO(good)) as archive:
            parts = dict(archive) | arrays
        parts["header"] = json.dumps(json.loads(str(parts["header"])) | (header or {}))
        np.savez(buffer := io.BytesIO(), **parts)
        return buffer.getvalue()

    same = {"design": DESIGN, "methods": [lasso], "metrics": METRICS, "seed": 7}
    other_design = sim.Design(30, [2, 0, 1], errors=sim.StudentT(4), test_rows=10)
    other_method = {"lasso": lambda X, y: sim.Sample(X, y, coef=y[:3])}
    for content, change, reason in [
        (good, {"seed": 8}, "its seed is 7"),
        (good, {"design": other_design}, "its design"),
        (good, {"methods": other_method}, "its method 'lasso'"),
        (good[: len(good) // 2], {}, "damaged"),
        (b"", {}, "damaged"),
        (edited(values=np.zeros((23, 1, 2))), {}, "checksum"),
        (edited({"version": 1}), {}, "damaged.*version 1"),
        (edited({"version": 3}), {}, "has format .* version 3"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sim.CheckpointError, match=reason):
            sim.run_study(**same | change, replicates=23, checkpoint=path, progress=False)
        assert path.read_bytes() == content
    path.write_bytes(good)
    assert len(study(5, checkpoint=path).values) == 5
    assert path.read_bytes() == good


def test_pieces_serve_both_precisions():
    third = np.full(3, 1 / 3)
    design, penalty = sim.Design(5, third), jaxrank.penalties.L1(1.0, weights=third)
    programs = []  # JAX remembers a captured array only while such a program lives
    for double in (False, True):
        with jax.enable_x64(double):
            programs.append(jax.jit(lambda key: (design(key).coef[0], penalty(jnp.eye(3)[0]))))
            found = programs[-1](jax.random.key(0))
        assert [float(value) == 1 / 3 for value in found] == [double, double]


@pytest.mark.parametrize("double", [False, True])
def test_a_chunk_lowers_for_cuda(double):
    mesh = jax.sharding.Mesh(np.array(jax.devices()), (_chunks.AXIS,))

    @jax.jit
    def chunk(start):
        wanted = jnp.arange(4) >= start
        samples, _ = _chunks.draw(afresh(DESIGN), 0, start, 4, mesh)
        fits = _chunks.apply(samples, wanted, jaxrank.methods.rank_scad, mesh)
        return _chunks.measure(fits, samples, wanted, tuple(METRICS), False, mesh)

    with jax.enable_x64(double):
        module = jax.export.export(chunk, platforms=["cuda"])(0).mlir_module()
    assert "stablehlo.while" in module
    assert "callback" not in module
    assert "lapack" not in module
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert {"HIGHEST" in line for line in products} == {True}


def test_a_checkpoint_survives_sums_in_another_order(tmp_path):
    def method(order, bias=0.0):
        def fit(X, y):
            rounding = y[order].sum() - y[:30].sum() - y[30:].sum()
            # One replicate in five is poised, and rounding alone tips it.
            return y.mean() + jnp.where(y[0] > 3.5, rounding > 0, 0) + bias * (y[1] > 4)

        return {"mean": fit}

    rows, file = np.arange(60), tmp_path / "study.npz"
    study = lambda methods, count, file: (
        sim.run_study(
            sim.Design(60, test_rows=0),
            methods,
            {"own": lambda fit, _: fit},
            count,
            checkpoint=file,
            progress=False,
        ).values
    )
    first = study(method(rows), 60, file)
    assert np.abs(study(method(rows[::-1]), 60, None) - first).max() > 0.5
    np.testing.assert_array_equal(study(method(rows[::-1]), 60, file), first)
    with pytest.raises(sim.CheckpointError, match="method 'mean' gave other numbers"):
        study(method(rows, 0.01), 60, file)


def test_many_methods_compile_once_each(monkeypatch):
    monkeypatch.setattr(compiler, "MOST_PROGRAMS", 2)
    traced = []

    def method(X, y, size):
        traced.append(size)
        return compiler.call(jnp.resize, y, new_shape=size)

    rivals = {str(size): partial(method, size=size) for size in range(1, 6)}
    first = {"first": lambda fit, sample: fit[0]}
    sim.run_study(sim.Design(10), rivals, first, 2, chunk_size=2, progress=False)
    once = len(traced)
    sim.run_study(sim.Design(10), rivals, first, 6, chunk_size=2, progress=False)
    assert len(traced) == once


def test_a_version_1_checkpoint_is_saved_again_as_version_2(tmp_path):
    stored = Path(__file__).parents[1] / "stored/checkpoint-v1.npz"
    path = tmp_path / "study"
    path.write_bytes(stored.read_bytes())
    results = study(12, chunk_size=4, checkpoint=path)
    with np.load(path) as archive:
        assert json.loads(str(archive["header"]))["version"] == 2
    np.testing.assert_array_equal(sim.load_results(path).values, results.values)
    np.testing.assert_array_equal(results.values[:8], sim.load_results(stored).values)
