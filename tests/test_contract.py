"""What later releases must keep: the public names, the layers, and users' stored files."""

import ast
import enum
import importlib
import inspect
import io
import pickle
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from oracles import make_data

import jaxrank
from jaxrank import simulation
from jaxrank.solvers._interface import __all__ as INTERFACE

STORED = Path(__file__).with_name("stored")
PUBLIC = """criteria estimators losses methods optim penalties plots simulation simulation.metrics
solvers testing"""
# Each may import from those before it. A module that is not in a folder comes last, as a front end.
LAYERS = [
    ["_base"],
    ["_numerics"],
    ["_batching"],
    ["_input"],
    ["_compiling"],
    ["losses", "penalties"],
    ["solvers"],
    ["_fitting"],
    ["_selection"],
    ["_high_breakdown"],
    ["_inference"],
]
SOLVER_LAYERS = [["_frame"], ["_steps"]]
iid_errors = partial(jaxrank.standard_errors, cov_type="iid")


def describe(function):
    """A signature without annotations, and with defaults that have no stable text left blank."""

    def plain(parameter):
        default = parameter.default
        if default is not parameter.empty and " at 0x" in repr(default):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    shown = [plain(p) for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    return str(inspect.Signature(shown))


def public_surface():
    for path in ["jaxrank", *(f"jaxrank.{name}" for name in PUBLIC.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            item, full = getattr(module, name), f"{path}.{name}"
            if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                yield full
            elif isinstance(item, enum.EnumType):
                yield from (f"{full}.{member.name} = {member.value}" for member in item)
            else:
                yield full + describe(item)
            for base in getattr(item, "__mro__", ()):
                members = vars(base).items() if base.__module__.startswith("jaxrank") else ()
                for key, member in members:
                    if key[0] == "_" and key not in ("__call__", "__getitem__", "__len__"):
                        continue
                    if isinstance(member, property):
                        yield f"{full}.{key}"
                    elif inspect.isfunction(member):
                        yield f"{full}.{key}{describe(member)}"


def test_public_names_and_signatures_are_pinned():
    assert sorted(set(public_surface())) == (STORED / "api.txt").read_text().splitlines()


def level(parts):
    """Where a module stands, from the folders that it is in."""
    rank = lambda name, layers: next((k for k, at in enumerate(layers) if name in at), len(layers))
    inner = rank(parts[1], SOLVER_LAYERS) if parts[0] == "solvers" and parts[1:] else 0
    return rank(parts[0], LAYERS), inner


def test_imports_run_one_way():
    root = Path(jaxrank.__file__).parent
    assert {file.stem for file in root.glob("_*.py")} == {"__init__"}
    for file in root.rglob("*.py"):
        home = file.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text())):
            if not isinstance(node, ast.Import | ast.ImportFrom):
                continue
            for alias in node.names:
                parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if parts[0] == "jaxrank":
                    assert level(parts[1:]) <= level(home), (file, parts)
                    assert {home[0], parts[1]} != {"losses", "penalties"}, file
                    if parts[1] == "solvers" != home[0] and parts[3:]:
                        assert parts[2] == "_interface" and parts[3] in INTERFACE, (file, parts)
                    if parts[1] == "_input":
                        assert home[0] not in ("solvers", "_compiling"), (file, parts)
                else:
                    assert not any(p[0] == "_" for p in parts), f"{file} uses private {parts}"


def test_importing_loads_no_extra_and_sets_no_flag():
    code = (
        "import sys, jax; before = dict(jax.config.values); traces = [];"
        "own = jax.jit(lambda x: traces.append(x) or x); own(1); import jaxrank; own(1);"
        "assert len(traces) == 1;"
        "assert jax.config.values.items() >= before.items();"
        "assert not {'sklearn', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_version_1_checkpoint_opens_and_resumes(tmp_path):
    from study_script import study

    stored = simulation.load_results(STORED / "checkpoint-v1.npz")
    assert (stored.methods, stored.metrics) == (("lasso",), ("mse", "correct_zeros"))
    assert stored.mean("lasso", "mse").value == pytest.approx(0.08289411890633422, rel=1e-12)
    copy = shutil.copy(STORED / "checkpoint-v1.npz", tmp_path)
    np.testing.assert_array_equal(
        study(12, chunk_size=4, checkpoint=copy).values[:8], stored.values
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_of_release_1_open_whole():
    stored = pickle.loads((STORED / "fits-v1.pickle").read_bytes())
    X, y = make_data(40, 5)
    np.testing.assert_allclose(stored["estimator"].predict(X), stored["predictions"])
    assert repr(stored["estimator"].summary(debiased=False)) == stored["summary"]
    best = jaxrank.select(stored["path"], X, y, "bic")
    np.testing.assert_array_equal(best.predict(X), stored["fit"].predict(X))
    np.testing.assert_allclose(iid_errors(stored["fit"], X, y), stored["errors"])
    assert stored["fit"].algorithm == stored["path"][3].algorithm == jaxrank.Algorithm.UNKNOWN
    np.testing.assert_array_equal(stored["path"].iterations, 0 * stored["path"].status)
    assert not stored["path"].stopped_early
    assert stored["estimator"].penalty_ == stored["estimator"].penalty
    for piece, text in stored["pieces"]:
        assert repr(piece) == text


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not (module.startswith("jaxrank") and "._" in module), (module, name)
        return super().find_class(module, name)


@pytest.fixture(params=["as stored", "pickled again"])
def classes(request):
    """One of each public class, as release 1.0.0 pickled it."""
    stored = pickle.loads((STORED / "classes-1.0.0.pickle").read_bytes())
    if request.param == "as stored":
        return stored
    return PublicOnly(io.BytesIO(pickle.dumps(stored))).load()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_every_class_of_release_1_opens_whole(classes, x64):
    X, y = make_data(40, 5)
    for kind, argument in (("losses", y), ("penalties", X[0])):
        for piece, text, value in classes[kind]:
            assert without_addresses(repr(piece)) == without_addresses(text)
            assert value is None or piece(argument) == pytest.approx(value, rel=1e-12)
    for item, text in [
        *classes["others"],
        *classes["results"].values(),
        classes["summary"],
        classes["study"],
    ]:
        assert without_addresses(repr(item)) == without_addresses(text)
    for function, name in classes["functions"]:
        assert function.__name__ == name

    frame = pd.DataFrame(X, columns=list("abcde"))
    (fit, _), (path, _) = classes["results"]["fit"], classes["results"]["path"]
    np.testing.assert_allclose(iid_errors(fit, X, y), classes["errors"])
    np.testing.assert_allclose(jaxrank.criteria.bic(path, frame, y), classes["bic"])
    model, predictions, errors = classes["estimator"]
    np.testing.assert_allclose(model.predict(frame), predictions)
    np.testing.assert_array_equal(model.standard_errors_, errors)
    assert model.get_params().keys() >= inspect.signature(type(model)).parameters.keys()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_release_1_1_added_opens_whole(x64):
    stored = PublicOnly(io.BytesIO((STORED / "classes-1.1.0.pickle").read_bytes())).load()
    X, y = make_data(40, 5)
    for kind, argument in (("losses", y), ("penalties", X[0])):
        for piece, text, value in stored[kind]:
            assert without_addresses(repr(piece)) == without_addresses(text)
            assert piece(argument) == pytest.approx(value, rel=1e-12)
    for result, text, predictions in stored["results"].values():
        assert repr(result) == text
        np.testing.assert_allclose(result.predict(X), predictions)
    weighted = stored["results"]["relative weights"][0]
    np.testing.assert_allclose(iid_errors(weighted, X, y), stored["errors"])

    frame = pd.DataFrame(X, columns=list("abcde")).assign(f=list("uvwu") * 10)
    for model, summary, predictions, attributes in stored["estimators"]:
        assert repr(model.summary(debiased=False)) == summary
        np.testing.assert_allclose(model.predict(frame), predictions)
        np.testing.assert_equal({name: getattr(model, name) for name in attributes}, attributes)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_release_1_2_added_opens_whole(x64):
    stored = PublicOnly(io.BytesIO((STORED / "classes-1.2.0.pickle").read_bytes())).load()
    X, y = make_data(40, 5)
    for penalty, coef, value in stored["penalties"]:
        assert penalty(coef) == pytest.approx(value, rel=1e-12)
    for result, text, predictions, algorithm in stored["results"]:
        assert without_addresses(repr(result)) == without_addresses(text)
        np.testing.assert_allclose(result.predict(X), predictions)
        np.testing.assert_array_equal(result.algorithm, algorithm)
    for loss, value in stored["losses"]:
        assert jaxrank.Objective(loss)(X[0], X, y > 0) == pytest.approx(value, rel=1e-12)
    for item, text in stored["others"]:
        assert repr(item) == text
    model, summary, predictions = stored["estimator"]
    assert repr(model.summary(debiased=False)) == summary
    np.testing.assert_allclose(model.predict(X), predictions)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_release_1_3_added_opens_whole(x64):
    stored = PublicOnly(io.BytesIO((STORED / "classes-1.3.0.pickle").read_bytes())).load()
    X, y = make_data(40, 5)
    frame = pd.DataFrame(X, columns=list("abcde"))
    for loss, value in stored["losses"]:
        assert loss(y) == pytest.approx(value, rel=1e-12)
    for penalty, value in stored["penalties"]:
        assert penalty._for_columns(tuple(frame))(X[0]) == pytest.approx(value, rel=1e-12)
    fit, predictions, errors = stored["offset"]
    np.testing.assert_allclose(fit.predict(frame, offset=X[:, 0]), predictions)
    np.testing.assert_allclose(iid_errors(fit, frame, y), errors)
    model, summary, attributes = stored["estimator"]
    assert repr(model.summary(debiased=False)) == summary
    np.testing.assert_equal({name: getattr(model, name) for name in attributes}, attributes)
    with pytest.raises(ValueError, match="'a' of X holds dates, but the fit had numbers"):
        model.predict(frame.assign(a=pd.date_range("2020-01-01", periods=40)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_what_release_2_0_added_opens_whole():
    stored = PublicOnly(io.BytesIO((STORED / "classes-2.0.0.pickle").read_bytes())).load()
    frame = pd.DataFrame(make_data(40, 5)[0], columns=list("abcde")).assign(f=list("uvwu") * 10)
    for model, predictions, attributes in stored["estimators"]:
        np.testing.assert_allclose(model.predict(frame), predictions)
        np.testing.assert_equal({name: getattr(model, name) for name in attributes}, attributes)
    summary, rows, covariance = stored["summary"]
    np.testing.assert_equal(summary.rows, rows)
    np.testing.assert_allclose(summary.covariance, covariance)
    test, intervals = stored["answers"]
    assert summary.wald_test("f").p_value == pytest.approx(test.p_value)
    for found, expected in zip(summary.fitted_intervals(frame), intervals, strict=True):
        np.testing.assert_allclose(found, expected)
    fit, predictions = stored["fit"]
    np.testing.assert_allclose(fit.predict(frame[list("abcde")]), predictions)


def without_addresses(text):
    return re.sub(" at 0x[0-9a-f]+", "", text)


if __name__ == "__main__":
    (STORED / "api.txt").write_text("\n".join([*sorted(set(public_surface())), ""]))
