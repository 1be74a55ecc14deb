"""Criteria, cross-validation and the tuning-free lam."""

import runpy
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import make_data, pairwise_loss
from scipy.stats import rankdata
from sklearn.linear_model import LassoCV
from sklearn.model_selection import PredefinedSplit

import jaxrank
from jaxrank import criteria
from jaxrank.losses import LeastSquares, Rank
from jaxrank.penalties import L1, SCAD, Adaptive, Proximal
from jaxrank.solvers import LLA

X, Y = make_data(60, 8)
TRUTH = np.array([1, 1, 0, 0, 1, 0, 0, 0], bool)
LABELS = np.arange(60) % 4


def test_information_criteria_follow_their_formulas():
    path = jaxrank.fit_path(X, Y, Rank(), L1())
    log_loss = np.log([pairwise_loss(Y - X @ coef) for coef in path.coef])
    df = np.count_nonzero(path.coef, axis=1)
    np.testing.assert_allclose(criteria.bic(path, X, Y), 60 * log_loss + df * np.log(60))
    np.testing.assert_allclose(criteria.scale_bic(path, X, Y), 120 * log_loss + df * np.log(60))
    np.testing.assert_allclose(criteria.ebic(path, X, Y), 120 * log_loss + df * np.log(60 * 64))
    np.testing.assert_allclose(criteria.aic(path, X, Y), 120 * log_loss + 2 * df)

    by_size = lambda path, X, y: np.abs(np.count_nonzero(path.coef, axis=1) - 3)
    assert jaxrank.select(path, X, Y, by_size).lam == path.lams[np.argmax(df == 3)]
    with pytest.warns(jaxrank.GridEdgeWarning):
        assert jaxrank.select(path, X, Y, lambda path, X, y: path.lams).at_edge
    unscored = jax.jit(lambda nan: jaxrank.select(path, X, Y, lambda *_: nan * np.ones(50)).status)
    assert unscored(np.nan) == jaxrank.Status.NUMERICAL_FAILURE
    with pytest.raises(ValueError, match="every fold needs 2 rows"):
        jaxrank.cross_validate(path, X, Y, folds=np.arange(60) == 0)
    with pytest.raises(ValueError, match="one of"):
        jaxrank.select(path, X, Y, "best")


def test_gcv_and_cv_for_least_squares():
    path, centred = jaxrank.fit_path(X, Y, LeastSquares(), L1()), X - X.mean(axis=0)
    for k, score in list(enumerate(criteria.gcv(path, X, Y)))[5::10]:
        used = path.coef[k] != 0
        gram = centred[:, used].T @ centred[:, used] / 60
        trace = np.trace(
            gram @ np.linalg.inv(gram + np.diag(path.lams[k] / abs(path.coef[k, used])))
        )
        assert score == pytest.approx(
            np.mean((Y - path[k].predict(X)) ** 2) / 2 / (1 - trace / 60) ** 2
        )

    peer = LassoCV(alphas=path.lams, cv=PredefinedSplit(LABELS), tol=1e-12, max_iter=10**5).fit(
        X, Y
    )
    result = jaxrank.cross_validate(path, X, Y, folds=LABELS)
    np.testing.assert_allclose(2 * result.losses.T, peer.mse_path_, rtol=1e-6)
    assert jaxrank.select(path, X, Y, partial(criteria.cv, folds=LABELS)).lam == peer.alpha_
    errors = peer.mse_path_.mean(axis=1)
    limit = errors.min() + peer.mse_path_[errors.argmin()].std(ddof=1) / 2
    sparser = jaxrank.select(path, X, Y, partial(criteria.cv_1se, folds=LABELS))
    assert sparser.lam == path.lams[errors <= limit].max() > peer.alpha_


@pytest.mark.slow
def test_a_fold_learns_nothing_from_its_held_out_rows():
    recipe = Rank(), Adaptive(SCAD()), [0.3, 0.1, 0.03]
    solver, train = LLA(steps=1, start="unpenalised"), LABELS != 0
    result = jaxrank.cross_validate(
        jaxrank.fit_path(X, Y, *recipe, solver=solver), X, Y, folds=LABELS
    )
    alone = jaxrank.fit_path(X[train], Y[train], *recipe, solver=solver)
    expected = [pairwise_loss(Y[~train] - X[~train] @ coef) for coef in alone.coef]
    np.testing.assert_allclose(result.losses[0], expected, rtol=1e-8)


def test_adaptive_weights_multiply_the_given_ones():
    given = np.array([0, 2, np.inf, 1, 1, 1, 1, 1])
    fit = jaxrank.fit(X, Y, LeastSquares(), Adaptive(L1(0.1, weights=given)))
    pilot = np.linalg.lstsq(np.c_[np.delete(X, 2, axis=1), np.ones(60)], Y)[0][:-1]
    np.testing.assert_allclose(fit.penalty.weights, given / np.insert(np.abs(pilot), 2, 1))


@pytest.mark.parametrize("loss", [Rank(), LeastSquares()], ids=["rank", "squares"])
@pytest.mark.simulation
def test_selection_on_a_wide_design_does_not_saturate(loss):
    for seed in range(3):
        X, y = make_data(40, 200, seed, df=30)
        path = jaxrank.fit_path(X, y, loss, SCAD())
        chosen = set(np.flatnonzero(jaxrank.select(path, X, y, "bic").coef))
        assert {0, 1, 4} <= chosen
        assert len(chosen) <= 6
    saturated = np.count_nonzero(path.coef, axis=1) > 40 / np.log(40)
    np.testing.assert_array_equal(np.isinf(criteria.aic(path, X, y)), saturated)
    assert saturated[-1]


def test_tuning_free_lam_matches_a_direct_simulation():
    ranks = rankdata(np.random.default_rng(0).random((20_000, 60)), axis=1)
    expected = 1.01 * np.quantile(np.abs((2 * ranks - 61) @ X / 3600).max(axis=1), 0.9)
    assert jaxrank.tuning_free_lam(X, draws=5000) == pytest.approx(expected, rel=0.02)


def test_cross_validation_under_strict_promotion():
    X, y = (part.astype(np.float32) for part in make_data(40, 5))
    with jax.numpy_dtype_promotion("strict"):
        path = jaxrank.fit_path(X, y, LeastSquares(), L1(), [3.0, 0.01, 0.0])
        assert jaxrank.select(path, X, y, "cv").lam <= np.float32(0.01)


def nuclear_norm(coef, lam):
    return lam * jnp.linalg.svd(coef.reshape(2, 4), compute_uv=False).sum()


def nuclear_prox(values, step, lam):
    left, sizes, right = jnp.linalg.svd(values.reshape(2, 4), full_matrices=False)
    return (left @ jnp.diag(jnp.maximum(sizes - step * lam, 0)) @ right).ravel()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_criteria_refuse_a_prox_whose_degrees_of_freedom_they_cannot_count(dtype, x64):
    truth = np.outer([1, -0.6], [2, 1, -0.5, 0.7]).ravel()
    design = X.astype(dtype)
    y = (X @ truth + np.random.default_rng(0).normal(size=60)).astype(dtype)
    penalty = Proximal(function=nuclear_norm, prox=nuclear_prox)
    path = jaxrank.fit_path(design, y, LeastSquares(), penalty, [1.0, 0.5, 0.01])
    assert np.linalg.matrix_rank(path.coef[0].reshape(2, 4), tol=1e-3) == 1
    for criterion in ("auto", "bic"):
        with pytest.raises(ValueError, match=r'degrees of freedom.*criterion="cv"'):
            jaxrank.select(path, design, y, criterion)
    assert np.isnan(jax.jit(criteria.bic)(path, design, y)).all()
    assert np.isfinite(criteria.cv(path, design, y)).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_slope_has_a_degree_of_freedom_for_each_cluster(dtype):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/slope.py"))
    penalty = Proximal(
        function=example["sorted_l1"], prox=example["sorted_l1_prox"], params=(np.arange(8, 0, -1),)
    )
    design = X.astype(dtype)
    y = Y.astype(dtype)
    path = jaxrank.fit_path(design, y, LeastSquares(), penalty, num_lams=12)
    df = (criteria.scale_bic(path, design, y) - criteria.aic(path, design, y)) / (np.log(60) - 2)
    clusters = [np.sum(np.diff(np.sort(abs(coef)), prepend=0) > 1e-5) for coef in path.coef]
    assert np.any(clusters < np.count_nonzero(path.coef, axis=1))
    np.testing.assert_allclose(df, clusters, atol=1e-3)
