"""The examples, and every Python block of the README and the docs."""

import doctest
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from pages import run_blocks, words_and_numbers

import jaxrank
from jaxrank.estimators import RobustRegressor
from jaxrank.penalties import Linear
from jaxrank.simulation import run_study

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if "```python" in page.read_text()]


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
        variables["output"] = output = capsys.readouterr().out
        return variables, [float(n) for n in re.findall(r": (\d+\.\d+)$", output, re.MULTILINE)]

    return run


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
@pytest.mark.tour
def test_code_blocks_run(page):
    variables = {}
    if page.parent.name == "docs":  # these continue from the overview
        list(run_blocks(ROOT / "docs/index.md", variables))
    for block, printed in run_blocks(page, variables):
        if block["shown"] is not None:
            (words, numbers), shown = words_and_numbers(printed), words_and_numbers(block["shown"])
            assert words == shown[0]
            np.testing.assert_allclose(numbers, shown[1], rtol=0.05, atol=0.011)
    assert "best" not in variables or variables["best"].converged


@pytest.mark.tour
@pytest.mark.parametrize(
    "entry",
    [
        jaxrank.fit,
        jaxrank.fit_path,
        jaxrank.select,
        jaxrank.debias,
        Linear,
        RobustRegressor,
        run_study,
    ],
    ids=lambda entry: entry.__name__,
)
def test_the_example_in_a_docstring_runs(entry):
    example = doctest.DocTestParser().get_doctest(entry.__doc__, {}, entry.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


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


@pytest.mark.tour
def test_learnt_weights_beat_the_best_single_lam(run):
    single, learnt = run("feature_weights.py")[1]
    assert learnt < single - 0.02


@pytest.mark.tour
def test_the_rank_loss_bounds_an_outliers_influence(run):
    squares, _, rank, _ = run("influence.py")[1]
    assert rank < squares / 20


@pytest.mark.tour
def test_the_network_does_better_on_the_rank_loss(run):
    rank, squares = run("network.py")[1]
    assert rank < 0.15 < squares


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.tour
def test_plasma_reads_its_file(run):
    rng = np.random.default_rng(0)
    names = "age smokstat bmi vituse calories fat fiber alcohol cholesterol betadiet"
    frame = pd.DataFrame(rng.normal(size=(273, 10)), columns=names.split())
    frame.assign(sex=2, betaplasma=3 * frame["fat"] + rng.normal(size=273)).to_csv("mock.csv")
    slopes = run("plasma.py", "mock.csv")[0]["table"]["GR", "our BIC"][:10]
    assert np.flatnonzero(slopes).tolist() == [5]


@pytest.mark.tour
def test_fusion_denoises_better_than_the_lasso(run):
    found = run("denoising.py")[0]
    errors = {name: np.mean((at[0] - found["truth"]) ** 2) for name, at in found["images"].items()}
    assert errors["fused, both ways"] < errors["fused, chain"] < errors["LASSO"] / 2


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.tour
def test_the_diabetes_tables_are_near_the_papers(run):
    found = run("diabetes_tables.py")[0]
    for name in ("OLS", "rank"):
        np.testing.assert_allclose(found["fits"][name].coef, found["PUBLISHED"][name][0], atol=0.15)
    assert all(fit.converged and fit.coef[2] > 20 for fit in found["fits"].values())


@pytest.mark.tour
def test_diagnostics_draw_their_plots(run):
    assert "bmi" in run("diagnostics.py")[0]["output"]
    assert Path("plots.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore::jaxrank.GridEdgeWarning")
@pytest.mark.tour
def test_prostate_has_the_published_least_squares(run):
    found = run("prostate.py")[0]
    np.testing.assert_allclose(found["clean"]["LSE"], found["RANK_LASSO_PAPER"]["LSE"], atol=1e-3)
    assert found["spoiled"]["Rank"][1] > 0.2


@pytest.mark.tour
def test_the_robust_trend_ignores_the_typo(run):
    squares, huber = run("trend.py")[1]
    assert 475 < huber < 490 < squares


@pytest.mark.tour
def test_the_constrained_wages_keep_their_shape(run):
    found = run("constrained.py")[0]
    slack = found["shape"] @ found["fit"].coef
    assert -1e-9 < slack.min() < 1e-9 < 5 < slack.max()


@pytest.mark.tour
def test_bilirubin_shortens_survival(run):
    assert -0.7 < run("survival.py")[0]["model"].coef_[2] < -0.45


@pytest.mark.tour
def test_slope_keeps_the_true_columns(run):
    found = run("slope.py")[0]
    best = found["jaxrank"].select(*(found[name] for name in ("path", "X", "y")))
    # Like the lasso, it may let a noise column in at the lam that BIC prefers.
    np.testing.assert_allclose(best.coef, [2, 2, -2, 1, *[0] * 8], atol=0.15)
    assert np.count_nonzero(best.coef[4:]) <= 1


@pytest.mark.slow
def test_the_study_has_the_table_that_the_docs_show(run, monkeypatch):
    jax.jit(abs)(1.0)  # XLA reads its flags once, so only our own options see the change
    monkeypatch.setenv("XLA_FLAGS", "")  # as thousands of paths repay the optimiser
    results = run("study.py")[0]["results"]
    table = pd.DataFrame(results.table()).pivot(index=["errors", "n"], columns="method")["median"]
    assert table.shape == (9, 4)
    cauchy = table.loc["Cauchy()"]
    assert (cauchy["lad_lasso"] < cauchy["LassoCV"] / 10).all()
    # With 50 rows the paper's BIC misleads Rank-SCAD, as the tutorial shows.
    assert (cauchy["rank_scad"] < cauchy["LassoCV"] / 10).loc[100:].all()
    page = (ROOT / "docs/simulation.md").read_text()
    shown = [line.split() for line in page.splitlines() if line.startswith(" 50  ")]
    assert shown == [line.split() for line in str(results).splitlines()[1:9]]
    assert Path("study.png").stat().st_size > 10_000
    assert len((ROOT / "examples/study.py").read_text().splitlines()) <= 15


@pytest.mark.tour
def test_the_reproduction_writes_its_page():
    options = "--output", ".", "--replicates", "2", "rank_lasso"
    subprocess.run([sys.executable, ROOT / "examples/reproduction", *options], check=True)
    assert "Rank-LASSO" in Path("reproduction-tables.md").read_text()
