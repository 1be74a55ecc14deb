"""The examples, and every Python block of the README and the docs."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


@pytest.fixture
def run(capsys, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        variables = runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        output = capsys.readouterr().out
        return variables, [float(n) for n in re.findall(r": (\d+\.\d+)$", output, re.MULTILINE)]

    return run


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_code_blocks_run(page):
    blocks = lambda page: re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    variables = {}
    for block in (blocks(ROOT / "docs/index.md") if page in PAGES else []) + blocks(page):
        exec(compile(block, str(page), "exec"), variables)
    assert variables["best"].converged


def test_diabetes(run):
    best = run("diabetes.py")[0]["best"]
    assert best.converged
    assert best.coef[2] > 20
    assert best.coef[0] == 0


def test_custom_pieces(run):
    variables = run("custom_pieces.py")[0]
    best = variables["jaxrank"].select(*(variables[name] for name in ("path", "X", "y")))
    np.testing.assert_allclose(best.coef, [2, -1, 0, 0, 1.5, 0, 0, 0], rtol=0.15)
    assert len((ROOT / "examples/custom_pieces.py").read_text().splitlines()) < 20


@pytest.mark.slow
def test_learnt_weights_beat_the_best_single_lam(run):
    single, learnt = run("feature_weights.py")[1]
    assert learnt < single - 0.02


@pytest.mark.slow
def test_the_rank_loss_bounds_an_outliers_influence(run):
    squares, _, rank, _ = run("influence.py")[1]
    assert rank < squares / 20


@pytest.mark.slow
def test_the_network_does_better_on_the_rank_loss(run):
    rank, squares = run("network.py")[1]
    assert rank < 0.15 < squares


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.slow
def test_plasma_reads_its_file(run):
    rng = np.random.default_rng(0)
    names = "age smokstat bmi vituse calories fat fiber alcohol cholesterol betadiet"
    frame = pd.DataFrame(rng.normal(size=(273, 10)), columns=names.split())
    frame.assign(sex=2, betaplasma=3 * frame["fat"] + rng.normal(size=273)).to_csv("mock.csv")
    slopes = run("plasma.py", "mock.csv")[0]["table"]["GR", "our BIC"][:10]
    assert np.flatnonzero(slopes).tolist() == [5]
