"""What makes a first fit quick must not show in its results."""

from collections import Counter, OrderedDict

import jax
import numpy as np
import pytest
from oracles import linear_programme, make_data

import jaxrank
from jaxrank._base import xla
from jaxrank._compiling import compiler
from jaxrank._fitting.results import Specification
from jaxrank._selection.fitter import PathFitter
from jaxrank.estimators import RobustRegressor
from jaxrank.estimators._padding import Layout
from jaxrank.losses import Huber, Rank
from jaxrank.penalties import L1, SCAD, Penalty
from jaxrank.solvers._steps import (
    admm,
    augmented_lagrangian,
    quasi_newton,
    rank_simplex,
    simplex,
    smoothed_newton,
)


@pytest.mark.slow
def test_padding_changes_nothing():
    X, y = make_data(100, 8)
    weights = np.array([1, 0, 1, 1, 1, np.inf, 1, 1])
    padded = RobustRegressor(penalty=SCAD(weights=weights)).fit(X, y)
    plain = RobustRegressor(
        penalty=SCAD(weights=weights), lam=lambda *at: jaxrank.criteria.auto(*at)
    ).fit(X, y)
    for name in ("coef_", "coef_path_", "lams_", "scores_", "standard_errors_", "scale_"):
        np.testing.assert_allclose(getattr(padded, name), getattr(plain, name), atol=1e-7)
    with pytest.raises(ValueError, match="7 weights for 8 coefficients"):
        RobustRegressor(penalty=SCAD(weights=weights[1:])).fit(X, y)


def test_a_column_or_some_rows_fewer_compile_nothing():
    X, y = make_data(100, 8)
    RobustRegressor().fit(X, y)
    before = set(compiler._programs)
    RobustRegressor().fit(X[20:, :7], y[20:])
    assert set(compiler._programs) == before


def test_the_padding_depends_on_the_shape_alone():
    recipe, sizes = Specification(Rank(), SCAD(), None, True), range(20, 1200)

    def shape(n, set_aside=0):
        return Layout.of(np.arange(n) >= set_aside, n, 40, recipe, "auto")[1:]

    rising = [shape(n) for n in sizes]
    assert rising == [shape(n, set_aside=n // 4) for n in reversed(sizes)][::-1]
    assert all(n <= rows < 1.125 * n + 32 for n, (rows, _) in zip(sizes, rising, strict=True))


def test_a_penalty_with_an_array_of_params_is_not_padded():
    class Weighted(Penalty):
        params: np.ndarray

    recipe = Specification(Rank(), Weighted(np.ones(8)), None, True)
    assert Layout.of(np.ones(100, bool), 100, 8, recipe, "auto").columns == 8


STEPS = {
    "simplex": (simplex, "minimise"),
    "rank simplex": (rank_simplex, "descend"),
    "quasi-Newton": (quasi_newton, "_descend"),
    "smoothed Newton": (smoothed_newton, "descend"),
    "ADMM": (admm, "advance"),
    "Lagrangian": (augmented_lagrangian, "advance"),
}


@pytest.fixture
def built(monkeypatch):
    """The programs that are compiled from here on, and how often each algorithm is traced."""
    programs, copies, build = [], Counter(), compiler._compile

    def record(function, arguments, *rest):
        programs.append((function.__name__, build(function, arguments, *rest)))
        return programs[-1][1]

    def counted(name, step):
        return lambda *at, **by: copies.update([name]) or step(*at, **by)

    monkeypatch.setattr(compiler, "_programs", OrderedDict())
    monkeypatch.setattr(compiler, "_compile", record)
    for name, (module, step) in STEPS.items():
        monkeypatch.setattr(module, step, counted(name, getattr(module, step)))
    return programs, copies


@pytest.mark.parametrize(
    ("shape", "most_kernels", "expected"),
    [
        ((100, 8), 900, {"simplex": 2, "quasi-Newton": 1}),
        ((70, 600), 1350, {"simplex": 2, "rank simplex": 1, "ADMM": 1}),
    ],
)
def test_a_default_fit_compiles_no_more_than_it_did(built, x64, shape, most_kernels, expected):
    programs, copies = built
    RobustRegressor().fit(*make_data(*shape))
    names, found = [name for name, *_ in programs], dict(copies)
    assert names.count("compute_path") + names.count("_resume") == names.count("robust_pilot") == 1
    texts = [program.executable.as_text() for _, program in programs]
    kernels = sum(text.count(" fusion(") for text in texts)
    assert found == expected
    assert kernels <= most_kernels * (1 if xla.RELEASE == (0, 10) else 1.5)


def test_a_fallback_is_compiled_when_it_is_first_needed(built, x64):
    programs, copies = built
    X, y = make_data(40, 120)
    sparse = jaxrank.fit(X, y, Huber(1.0), L1(0.5))
    assert (len(programs), copies["Lagrangian"], sparse.converged) == (1, 0, True)
    dense = jaxrank.fit(X, y, Huber(1.0), L1(0.001))
    assert np.count_nonzero(dense.coef) > 32
    assert (len(programs), dense.converged) == (2, True)
    staged = jax.jit(lambda lam: jaxrank.fit(X, y, Huber(1.0), L1(lam)).coef)
    for fit in (sparse, dense):
        np.testing.assert_allclose(staged(fit.lam), fit.coef, atol=1e-12)


def test_an_exact_line_takes_few_iterations(monkeypatch):
    counts, solve = [], PathFitter.path

    def counted(*given, **named):
        counts.append((path := solve(*given, **named)).iterations.max())
        return path

    monkeypatch.setattr(PathFitter, "path", counted)
    X = make_data(16, 4)[0]
    np.testing.assert_allclose(RobustRegressor().fit(X, X[:, 0]).coef_, [1, 0, 0, 0], atol=1e-9)
    assert max(counts) < 500


def test_a_tied_fit_is_exact_at_once():
    X, y = (np.round(part) for part in make_data(61, 3))
    fit = jaxrank.fit(X, y, Rank(), L1(0.02))
    assert fit.objective == pytest.approx(linear_programme(X, y, l1=0.02), rel=1e-9)


def test_verbose_reports_compiling_and_progress(capsys):
    model = RobustRegressor("least_squares", "l1", "cv_1se", verbose=True).fit(*make_data(100, 8))
    said = capsys.readouterr().err
    assert all(words in said for words in ("compiling", "path: 100%", "250/250"))
    assert model.converged_
