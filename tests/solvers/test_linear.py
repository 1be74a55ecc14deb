"""Penalties on a linear map of the coefficients, against cvxpy."""

import math
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from oracles import cvx_rank, make_data
from scipy import sparse

import jaxrank
from jaxrank import Status, criteria, testing
from jaxrank.estimators import RobustRegressor
from jaxrank.losses import LAD, Huber, LeastSquares, Rank
from jaxrank.penalties import (
    L1,
    SCAD,
    Adaptive,
    Bounds,
    Fused,
    Grouped,
    GroupLasso,
    Linear,
    Proximal,
    Ridge,
    differences,
    grid_edges,
)

N = 40
P = 8
X, Y = make_data(N, P)
X = X * np.geomspace(0.3, 5, P) + 2
RNG = np.random.default_rng(1)
D = differences(P, 2)
TALL = np.vstack([differences(P, 2), RNG.normal(size=(4, P))])
MEMBERS = [0, 1, 2, 2, 3, 4, 4, 5, 6, 7, 0]
LABELS = np.repeat([0, 1, 2], [3, 3, 5])
S = np.eye(P)[MEMBERS]
A = np.vstack([np.ones(P), differences(P)[:4]])
LOWER = np.array([1.0, 0, 0, 0, -0.1])
UPPER = np.array([1.0, np.inf, np.inf, np.inf, 0.1])
LOSSES = {
    "rank": (Rank(), cvx_rank),
    "lad": (LAD(), lambda r, w: w @ cp.abs(r)),
    "huber": (Huber(1.0), lambda r, w: w @ cp.huber(r, 1.0) / 2),
    "squares": (LeastSquares(), lambda r, w: w @ cp.square(r) / 2),
}
NORM = Proximal(
    function=lambda b, lam: lam * jnp.linalg.norm(b),
    prox=lambda v, step, lam: v * jnp.maximum(1 - step * lam / jnp.linalg.norm(v), 0),
)


def l1(matrix):
    return lambda b, lam, fitted: lam * cp.norm1(matrix @ b)


def scad_tangent(matrix):
    def tangent(b, lam, fitted):
        sizes = np.abs(matrix @ fitted)
        return np.clip((3.7 * lam - sizes) / 2.7, 0, lam) @ cp.abs(matrix @ b)

    return tangent


def groups(b, lam, fitted):
    blocks = [S[k == LABELS] for k in range(3)]
    return lam * sum(len(block) ** 0.5 * cp.norm(block @ b) for block in blocks)


PENALTIES = {
    "trend": (Linear(L1(), D), l1(D)),
    "dependent": (Linear(L1(), sparse.csr_array(TALL)), l1(TALL)),
    "scad": (Linear(SCAD(), D), scad_tangent(D)),
    "dependent-scad": (Linear(SCAD(), TALL), scad_tangent(TALL)),
    "constrained": (L1() + Linear(Bounds(LOWER, UPPER), A), l1(np.eye(P))),
    "groups": (Linear(GroupLasso(groups=LABELS), S), groups),
    "prox": (Linear(NORM, TALL), lambda b, lam, fitted: lam * cp.norm(TALL @ b)),
    "nested": (Linear(Fused(), TALL), l1(differences(len(TALL)) @ TALL)),
    "ridge": (Linear(Ridge(), TALL), lambda b, lam, fitted: lam * cp.sum_squares(TALL @ b) / 2),
}
QUICK = {"rank-constrained", "lad-dependent", "huber-groups", "squares-trend"}


def excess(loss, penalty, fit, constrained=False, weights=np.ones(N)):
    b = cp.Variable(P)
    level = cp.Variable()
    objective = loss(Y - X @ b - level, weights / weights.sum()) + penalty(b, fit.lam, fit.coef)
    limits = [A @ b >= LOWER, (A @ b)[[0, 4]] <= UPPER[[0, 4]]] * constrained
    problem = cp.Problem(cp.Minimize(objective), limits)
    best = problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    b.value = fit.coef
    level.value = fit.intercept
    return objective.value / best - 1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        pytest.param(loss, name, marks=() if f"{loss}-{name}" in QUICK else pytest.mark.slow)
        for loss in LOSSES
        for name in PENALTIES
    ],
)
def test_a_default_path_is_optimal(loss, penalty):
    ours, theirs = LOSSES[loss]
    built, written = PENALTIES[penalty]
    weights = np.arange(N) % 3 + 0.0
    path = jaxrank.fit_path(X, Y, ours, built, num_lams=8, sample_weight=weights)
    assert path.converged.all()
    for k in (0, 2, 4, 7):
        assert abs(excess(theirs, written, path[k], penalty == "constrained", weights)) < 1e-7
    if penalty == "constrained":
        values = path.coef @ A.T
        assert np.all((values >= LOWER - 1e-12) & (values <= UPPER + 1e-12))
    else:  # the path runs from the null model to nearly the unpenalised fit
        costs = [float(built._fill(np.float64(1)).value(jnp.asarray(b))) for b in path.coef]
        costs = np.sqrt(costs) if penalty == "ridge" else costs  # in the units of a norm
        assert costs[0] < 1e-3 * costs[-1] < costs[4]
    if penalty == "groups":
        assert np.all(path.coef[0] == 0)


def test_infeasible_constraints_are_an_error_or_a_status(x64):
    def fit(total):
        penalty = Bounds(0.0, 1.0) + Linear(Bounds(total, total), np.ones((1, P)))
        return jaxrank.fit(X, Y, LeastSquares(), penalty)

    totals = jnp.array([0, 3, 8, 8.001, -1e-3])
    fits = jax.vmap(fit)(totals)
    assert fits.status.tolist() == [0, 0, 0, Status.INVALID_INPUT, Status.INVALID_INPUT]
    np.testing.assert_allclose(fits.coef[:3].sum(axis=1), totals[:3], atol=1e-12)
    with pytest.raises(ValueError, match="infeasible"):
        fit(9.0)


@pytest.mark.parametrize(
    "order", [pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow), 3]
)
def test_a_trend_counts_its_knots_and_keeps_its_level(order):
    t = np.linspace(0, 1, 120)
    y = 50 + np.sin(7 * t) + 0.2 * np.random.default_rng(order).standard_t(3, len(t))
    identity = np.eye(len(t))
    matrix = differences(len(t), order)
    path = jaxrank.fit_path(identity, y, Huber(0.3), Linear(L1(), matrix), fit_intercept=False)
    assert path.converged.all()
    knots = np.sum(np.abs(path.coef @ matrix.T) > 1e-9, axis=1)
    bic, aic = (rule(path, identity, y) for rule in (criteria.scale_bic, criteria.aic))
    finite = np.isfinite(aic)
    np.testing.assert_allclose(
        (bic[finite] - aic[finite]) / (np.log(120) - 2), (knots + order)[finite]
    )
    best = path[int(np.argmin(bic))]
    assert (
        np.abs(best.coef - 50 - np.sin(7 * t)).mean() < 0.75 * np.abs(y - 50 - np.sin(7 * t)).mean()
    )
    if order == 1:
        assert len(np.unique(best.coef)) == knots[np.argmin(bic)] + 1


@pytest.mark.slow
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_a_rank_trend_gets_its_level_though_the_loss_cannot_see_it(fit_intercept):
    t = np.linspace(0, 1, 60)
    y = 50 + np.abs(t - 0.4) + 0.02 * np.random.default_rng(0).standard_cauchy(60)
    penalty = Linear(L1(0.01), differences(60, 2))
    fit = jaxrank.fit(np.eye(60), y, Rank(), penalty, fit_intercept=fit_intercept)
    assert np.abs(fit.predict(np.eye(60)) - 50 - np.abs(t - 0.4)).mean() < 0.02


@pytest.mark.slow
def test_degrees_of_freedom_are_the_divergence_of_a_least_squares_fit(x64):
    for penalty in (Linear(L1(), TALL), Linear(Ridge(), D), PENALTIES["constrained"][0]):
        path = jaxrank.fit_path(X, Y, LeastSquares(), penalty, [0.3, 0.03])
        bic, aic = (rule(path, X, Y) for rule in (criteria.scale_bic, criteria.aic))

        def fitted(y, penalty=penalty):
            return jaxrank.fit_path(X, y, LeastSquares(), penalty, [0.3, 0.03]).predict(X)

        traces = jnp.trace(jax.jacfwd(fitted)(jnp.asarray(Y)), axis1=1, axis2=2)
        np.testing.assert_allclose((bic - aic) / (np.log(N) - 2), traces - 1, atol=1e-5)


@pytest.mark.parametrize(
    "inner",
    [
        L1(0.05),
        pytest.param(Bounds(-0.1, 0.2), marks=pytest.mark.slow),
        pytest.param(GroupLasso(0.2, np.arange(len(TALL)) // 2), marks=pytest.mark.slow),
        pytest.param(Adaptive(L1(0.02)), marks=pytest.mark.slow),
    ],
)
def test_derivatives_in_the_matrix_match_finite_differences(inner, x64):
    direction = np.random.default_rng(2).normal(size=TALL.shape)

    @jax.jit
    def measure(step):
        fit = jaxrank.fit(X, Y, Huber(1.0), Linear(inner, TALL + step * direction))
        return fit.coef @ jnp.arange(P) + fit.objective

    slope = (measure(1e-4) - measure(-1e-4)) / 2e-4  # a shorter step shows the solver's tolerance
    assert abs(slope) > 1e-3
    np.testing.assert_allclose(jax.grad(measure)(0.0), slope, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["trend", "constrained", "groups"])
def test_float32_folds_and_gradients(name):
    penalty = PENALTIES[name][0]
    single = jaxrank.fit_path(X.astype("f"), Y.astype("f"), Huber(1.0), penalty, [0.3, 0.03])
    double = jaxrank.fit_path(X, Y, Huber(1.0), penalty, [0.3, 0.03])
    assert single.coef.dtype == np.float32
    np.testing.assert_allclose(single.objective, double.objective, rtol=2e-4)
    assert np.isfinite(jaxrank.cross_validate(double, X, Y).mean).all()
    with jax.enable_x64(True):
        size = jax.jit(
            lambda c: jaxrank.fit_path(X + c * X**2, Y, Huber(1.0), penalty, [0.03]).coef[0, 1]
        )
        slope = (size(1e-6) - size(-1e-6)) / 2e-6
        np.testing.assert_allclose(jax.grad(size)(0.0), slope, rtol=1e-4)


@pytest.mark.slow
def test_the_estimator_meets_constraints_in_the_datas_units():
    frame = pd.DataFrame(X * 100, columns=list("abcdefgh")).assign(g2=list("uvwx") * 10)
    matrix = np.array([[1.0] * P + [0, 0, 0], [0.0] * P + [1, -1, 0]])
    penalty = SCAD() + Linear(Bounds([0.5, 2], [0.5, np.inf]), matrix)
    model = RobustRegressor(penalty=penalty).fit(frame, 7 * Y)
    np.testing.assert_allclose(matrix @ model.coef_, [0.5, 2], atol=1e-10)
    assert "constrains" in str(model.summary(debiased=False))
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(frame), model.predict(frame))
    with pytest.raises(ValueError, match="cannot meet linear constraints"):
        RobustRegressor("mm", penalty).fit(frame, Y)


def test_the_matrix_is_checked_and_kept_in_either_form():
    large = Linear(L1(2.0), differences(200, 2))
    coef = np.arange(200.0) ** 2 / 2
    assert large == Linear(L1(2.0), sparse.coo_matrix(differences(200, 2)))
    assert large(coef) == pytest.approx(2 * 198)
    assert pickle.loads(pickle.dumps(large)) == large
    assert Linear(Bounds(0.0, 0.0), np.ones((1, 2)))([1.0, 1.0]) == np.inf
    testing.check_penalty(L1() + Linear(SCAD(), D))
    with pytest.raises(ValueError, match="must have rows and columns"):
        Linear(L1(), np.ones(3))
    with pytest.raises(ValueError, match="row 0, column 1"):
        Linear(L1(), [[1, np.nan]])
    with pytest.raises(ValueError, match="200 columns for 8 coefficients"):
        jaxrank.fit(X, Y, LAD(), large)


def test_divided_differences_spare_polynomials_in_the_positions():
    days = np.array([0, 1, 3, 4, 9, 10, 20, 22])
    dates = pd.Series(pd.Timestamp("2024-02-20") + pd.to_timedelta(days, "D"))
    for order in range(5):
        matrix = differences(P, order, days)
        assert np.array_equal(differences(P, order, range(P)), np.diff(np.eye(P), order, axis=0))
        np.testing.assert_allclose(matrix @ np.vander(days, order), 0, atol=1e-11)
        if order:  # Tibshirani's scaling
            spans = (days[order:] - days[:-order]) * math.factorial(order - 1)
            np.testing.assert_allclose(matrix @ days**order, spans)
        for form in (dates, dates.dt.tz_localize("UTC"), list(dates.dt.date), 2**60 + days):
            np.testing.assert_allclose(differences(P, order, positions=form), matrix)
    for positions, message in (
        ([0, 1, 1], "entry 2 repeats.*np.unique"),
        ([0, 2, 1], "entry 2 is out of order: sort"),
        ([0, np.nan, 1], "missing value"),
        ([0, 1], "but p is 3"),
    ):
        with pytest.raises(ValueError, match=message):
            differences(3, 2, positions)


def test_products_with_long_rows_take_little_memory(x64):
    dense = np.random.default_rng(0).normal(size=(300, 400))
    dense *= abs(dense) > 2
    zeros = jnp.zeros(400)
    weights = jnp.arange(300.0)

    def grams(matrix):
        jacobian = jax.jacfwd(lambda b: matrix.adjoint(weights * (matrix @ b), 400))(zeros)
        return matrix.gram(weights, 400), jacobian

    matrix = Linear(L1(), dense)._map(zeros)
    program = jax.jit(grams).lower(matrix).compile()
    for gram in program(matrix):
        np.testing.assert_allclose(gram, (dense.T * np.arange(300)) @ dense, atol=1e-9)
    assert matrix.columns is not None
    assert program.memory_analysis().temp_size_in_bytes < 8 * dense.nbytes


def test_a_matrix_past_the_limit_is_never_factorised(monkeypatch):
    monkeypatch.delattr(np.linalg, "matrix_rank")
    wide = Linear(L1(0.1), np.cos(np.outer([1, 2], np.arange(10_001))))
    with pytest.raises(ValueError, match="too large"):
        jaxrank.fit(np.ones((2, 10_001)), [0, 1], LeastSquares(), wide)


@pytest.mark.parametrize("p", [P, 200], ids=["dense", "by rows"])
def test_a_traced_matrix_that_lost_its_structure_is_invalid(p):
    penalty = Linear(L1(0.1), differences(p))
    is_valid = jax.jit(lambda tree: tree._is_valid())
    assert is_valid(penalty)
    assert is_valid(jax.tree.map(lambda leaf: leaf / 2, penalty)) == (p == P)  # or its columns too
    assert not is_valid(jax.tree.map(lambda leaf: np.where(leaf < 0, -2.0, leaf), penalty))


@pytest.mark.parametrize("order", [1, 2])
def test_standardising_keeps_the_shapes_that_a_penalty_spares(order):
    week = np.repeat(np.arange(P), [1, 12, 2, 1, 14, 3, 1, 6])
    design = np.c_[np.eye(P)[week], X[:, 0]]
    fused = Fused(edges=grid_edges(P))
    penalty = fused if order == 1 else Linear(L1(), np.c_[D, np.zeros(P - 2)])
    model = RobustRegressor("least_squares", penalty, 100.0, fit_intercept=False)
    coef = model.fit(design, 10 + week + Y).coef_
    assert np.abs(np.diff(coef[:P], order)).max() < 1e-9 < np.abs(coef).min()
    units = np.append(np.full(P, 1e-3), 1e4)
    np.testing.assert_allclose(model.fit(design * units, 10 + week + Y).coef_ * units, coef)


@pytest.mark.parametrize(
    "new", [np.where(differences(P) < 0, -2.0, differences(P)), np.ones((7, P))]
)
def test_a_fit_follows_a_matrix_that_a_pytree_update_replaced(new):
    updated = jax.tree.map(
        lambda leaf: new if np.ndim(leaf) else leaf, Linear(L1(0.1), differences(P))
    )
    found, expected = (
        jaxrank.fit(X, Y, LeastSquares(), penalty) for penalty in (updated, Linear(L1(0.1), new))
    )
    np.testing.assert_array_equal(found.coef, expected.coef)


def test_labels_are_matched_to_the_columns_by_name():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    values = pd.Series(np.arange(P) / 8, frame.columns)
    matrix = pd.DataFrame(A, list("vwxyz"), frame.columns)
    lower = pd.Series(LOWER, matrix.index)
    upper = pd.Series(UPPER, matrix.index)

    def build(turn):
        return (
            Adaptive(Grouped(L1(0.1, weights=turn(values, 1)), turn(values // 0.3, 2)))
            + Bounds(turn(values, 3), turn(values + 0.01, 4))
            + Linear(GroupLasso(0.1, turn(upper, 1)) + Bounds(turn(lower, 2)), turn(matrix.T, 3).T)
        )

    turned = build(lambda table, k: table.iloc[np.roll(np.arange(len(table)), k)])
    plain = build(lambda table, k: table.to_numpy())
    assert pickle.loads(pickle.dumps(turned))._for_columns(tuple(frame)) == plain
    assert L1(weights=pd.Series([1, 2]))._for_columns(("1", "2")) == L1(weights=[1, 2])

    rule = Linear(Bounds(1, 1), pd.DataFrame([[1, 1, 0, 0, 0, 0, 0, 0]], columns=list("efabcdgh")))
    assert jaxrank.fit(frame, Y, LeastSquares(), rule).coef[4:6].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="matrix has the label 'a' out of order"):
        jaxrank.fit(frame.rename(columns={"h": "i"}), Y, LeastSquares(), rule)


@pytest.mark.slow
@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_long_quantile_trend_converges_to_the_end_of_its_path(order):
    rng = np.random.default_rng(order)
    n = 200
    days = np.sort(rng.choice(5 * n, n, replace=False))
    y = np.sin(8 * days / days.max()) + 0.2 * rng.standard_t(3, n)
    rows = differences(n, order, positions=days)
    penalty = Linear(L1(), rows)
    path = jaxrank.fit_path(np.eye(n), y, LAD(), penalty, num_lams=15, fit_intercept=False)
    assert path.converged.all()
    level = cp.Variable(n)
    goal = cp.norm1(y - level) / n + cp.norm1(float(path.lams[-1]) * rows @ level)
    assert path.objective[-1] == pytest.approx(cp.Problem(cp.Minimize(goal)).solve("HIGHS"), 1e-6)
