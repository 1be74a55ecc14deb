"""Programs on disk: a later process reuses them, and never one that is stale or damaged."""

import functools
import os
import shutil
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrank
from jaxrank import methods
from jaxrank._base import xla
from jaxrank._compiling import cache
from jaxrank._compiling.fingerprint import SOURCE, _modules, fingerprint
from jaxrank._fitting.paths import compute_fit
from jaxrank.losses import Gehan, Huber, Smooth
from jaxrank.penalties import L1, MCP, SCAD
from jaxrank.solvers._frame.plan import Scope

SCRIPT = """
import sys, jax, numpy, jaxrank
from jaxrank.penalties import L1
exec(sys.argv[1])
before = dict(jax.config.values)
traces, shrink = [], L1._curve
L1._curve = lambda *given: traces.append(1) or shrink(*given)
X = numpy.arange(12.0).reshape(6, 2) ** 0.5
loss, solver = jaxrank.losses.LeastSquares(), jaxrank.solvers.ProximalGradient()
fit = jaxrank.fit(X, X @ [1, 2], loss, L1(0.1), solver=solver)
assert jax.config.values.items() >= before.items()
print(bool(traces), fit.objective)
"""
by_default = pytest.mark.skipif(not xla.loads_quietly(), reason="this JAX gets no cache unasked")


def launch(home, first="", **variables):
    """Whether the process traced, what it found, and what else it said."""
    kept = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment = kept | {"HOME": str(home)} | variables
    command = [sys.executable, "-c", SCRIPT, first]
    done = subprocess.run(command, env=environment, cwd=home, capture_output=True, text=True)
    assert not done.returncode, done.stderr
    traced, objective = done.stdout.split()
    return traced == "True", float(objective), done.stderr


@by_default
def test_a_later_process_reuses_what_is_whole_and_its_own(tmp_path):
    _, objective, _ = first = launch(tmp_path)
    (file,) = tmp_path.rglob("*.jaxrank")
    assert first == (True, objective, "") and file.parent.stat().st_mode & 0o777 == 0o700
    assert launch(tmp_path) == (False, objective, "")
    assert (np.arange(12.0) ** 0.5)[2:4].tobytes() not in zlib.decompress(file.read_bytes())

    file.write_bytes(file.read_bytes()[:999])
    assert launch(tmp_path) == (True, objective, "")
    assert file.stat().st_size > 999

    edited = shutil.copytree(Path(jaxrank.__file__).parent, tmp_path / "edited/jaxrank")
    lasso = edited / "penalties/_l1.py"
    lasso.write_text(lasso.read_text().replace("self._lam * size", "2 * self._lam * size"))
    archive = shutil.make_archive(tmp_path / "packed", "zip", edited.parent)
    assert launch(tmp_path, PYTHONPATH=archive)[1] > 1.5 * objective


@by_default
@pytest.mark.slow
def test_beside_jaxs_cache_a_damaged_or_lost_entry_costs_only_time(tmp_path):
    again = functools.partial(launch, tmp_path, "jaxrank.use_cache('cache')")
    _, objective, _ = again()
    (ours,), (theirs,) = tmp_path.glob("cache/*.jaxrank"), tmp_path.glob("cache/*fit*")
    ours.write_bytes(b"")
    assert [again(), again()] == [(True, objective, ""), (False, objective, "")]

    ours.unlink()
    assert again() == (True, objective, "")
    theirs.write_bytes(theirs.read_bytes()[:999])
    assert again() == (False, objective, "") and not theirs.exists()


@pytest.fixture
def file_for(monkeypatch):
    monkeypatch.setattr(cache._State, "asked", None)
    monkeypatch.setattr(cache._State, "has_warned", False)

    def file_for(folder):
        monkeypatch.setenv("JAXRANK_CACHE_DIR", str(folder))
        return cache.file_for(compute_fit, (np.ones(3),), {})

    return file_for


@by_default
def test_a_folder_that_will_not_do_is_passed_over_in_silence(tmp_path, file_for):
    assert file_for(tmp_path / "new").parent == tmp_path / "new"
    (tmp_path / "taken").touch()
    (tmp_path / "new").chmod(0o777)
    assert {file_for(at) for at in (tmp_path / "taken", tmp_path / "new", "off")} == {None}


def test_it_can_be_turned_off(tmp_path, file_for):
    assert jaxrank.use_cache() is None
    assert jaxrank.use_cache(False) is None and file_for(tmp_path) is None


def test_the_source_is_read_however_it_is_packed(tmp_path):
    archive = shutil.make_archive(tmp_path / "packed", "zip", Path(jaxrank.__file__).parent)
    assert b"".join(_modules(zipfile.Path(archive))) == SOURCE != b""


def test_a_folder_that_was_asked_for_and_cannot_be_written_costs_one_warning(tmp_path, file_for):
    (tmp_path / "taken").touch()
    jaxrank.use_cache(tmp_path / "taken")
    with pytest.warns(UserWarning, match="costs only time"):
        assert file_for("off") is None
    assert file_for("off") is None


def name(piece=L1(0.1), values=np.ones(3), **settings):
    return fingerprint(compute_fit, (values, piece), settings)


def test_all_that_shapes_a_program_changes_its_name(monkeypatch):
    names = [name(), name(SCAD(0.1)), name(MCP(0.1)), name(values=np.ones(4)), name(num_lams=3)]
    names += [name(method=functools.partial(methods.huber, penalty=L1(at))) for at in (1.0, 2.0)]
    names += [name(scope=scope) for scope in Scope]
    for context in (jax.enable_x64(True), jaxrank.lockstep(), jax.default_matmul_precision("high")):
        with context:
            names.append(name())
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    for spec in jax.P(), jax.P("rows"):
        rows = np.ones(mesh.size, "float32")
        names.append(name(values=jax.device_put(rows, jax.NamedSharding(mesh, spec))))
    assert name(L1(0.5)) == names[0]
    devices = jax.devices()
    for attribute, value in {"__version__": "9", "devices": lambda: 2 * devices}.items():
        monkeypatch.setattr(jax, attribute, value)
        names.append(name())
    monkeypatch.setattr("jaxrank._compiling.fingerprint._processor", list)
    names.append(name())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX")
    names.append(name())
    assert None not in names and len(set(names)) == len(names)


def test_a_users_own_code_or_rows_have_no_name():
    class Own(Huber): ...

    disguised = functools.wraps(methods.huber)(lambda X, y: None)
    assert {
        name(Own(1.0)),
        name(Smooth(abs)),
        name(Smooth(lambda r: r)),
        name(method=disguised),
        name(method=functools.partial(methods.huber, sample_weight=np.ones(3))),
        name(method=functools.partial(methods.oracle, loss=Gehan(np.ones(3)))),
    } == {None}


def test_a_folder_that_others_can_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError, match="others can write"):
        jaxrank.use_cache(tmp_path)


def test_a_users_own_jax_cache_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(cache._State, "asked", None)
    before = dict(jax.config.values)
    assert jaxrank.use_cache(tmp_path / "new") == tmp_path / "new"
    assert jax.config.values == before


def test_the_oldest_programs_go_and_no_other_file(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 15)
    for age, file in enumerate(["notes.txt", "old.jaxrank", "jit_f-1-cache", "new.jaxrank"]):
        (tmp_path / file).write_bytes(bytes(10))
        os.utime(tmp_path / file, (age, age))
    cache.prune(tmp_path)
    assert {file.name for file in tmp_path.iterdir()} == {"notes.txt", "new.jaxrank"}
