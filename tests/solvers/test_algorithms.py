"""One fit by each algorithm, which says that it ran. CI repeats these under XLA's optimiser."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import conic_programme, cvx_rank, linear_programme, make_data

import jaxrank
from jaxrank import Algorithm
from jaxrank._base import xla
from jaxrank.losses import Huber, Rank
from jaxrank.penalties import L1, Bounds, GroupLasso, Linear, Proximal, Ridge
from jaxrank.solvers import ADMM, Newton

X, Y = make_data(30, 4)
HUBER = Huber(1.0), lambda r, w: w @ cp.huber(r) / 2
LASSO = L1(0.05), lambda b: 0.05 * cp.norm1(b)
RIDGE = Ridge(0.2), lambda b: cp.sum_squares(b) / 10
GROUPS = (
    GroupLasso(0.1, groups=[0, 0, 1, 1]),
    lambda b: 0.1 * 2**0.5 * (cp.norm2(b[:2]) + cp.norm2(b[2:])),
)


@pytest.mark.parametrize(
    ("algorithm", "loss", "penalty", "solver"),
    [
        ("SIMPLEX", (Rank(), cvx_rank), LASSO, None),
        ("QUASI_NEWTON", HUBER, LASSO, None),
        ("PROXIMAL_GRADIENT", HUBER, (L1(0.05) + Bounds(-100.0), LASSO[1]), None),
        ("QUASI_NEWTON", HUBER, GROUPS, None),
        ("ADMM", HUBER, LASSO, ADMM()),
        ("SIMPLEX", (Rank(), cvx_rank), RIDGE, None),
        ("SIMPLEX", (Rank(), cvx_rank), GROUPS, None),
        ("AUGMENTED_LAGRANGIAN", (Rank(), cvx_rank), RIDGE, Newton()),
    ],
)
def test_a_fit_says_what_solved_it(algorithm, loss, penalty, solver):
    fit = jaxrank.fit(X, Y, loss[0], penalty[0], solver=solver)
    assert fit.objective == pytest.approx(conic_programme(X, Y, loss[1], penalty[1]), rel=1e-7)
    assert Algorithm(fit.algorithm).name == algorithm
    assert 0 < fit.iterations < 1000


def test_the_simplex_method_keeps_bounds_on_the_members_of_a_group():
    fit = jaxrank.fit(X, Y, Rank(), GROUPS[0] + Bounds(0.0, 2.0))
    least = conic_programme(X, Y, cvx_rank, GROUPS[1], box=(0, 2))
    assert (fit.algorithm, fit.coef.max()) == (Algorithm.SIMPLEX, 2)
    assert fit.objective == pytest.approx(least, rel=1e-7)


def test_steps_that_end_between_kinks_do_not_stall():
    """The limit, which a stalled tableau reaches, is about a hundred pivots for each attempt."""
    for seed in range(20):
        for lam in np.geomspace(0.1, 1000, 9):
            fit = jaxrank.fit(*make_data(30, 4, seed), Rank(), Ridge(lam))
            assert fit.algorithm == Algorithm.SIMPLEX and fit.iterations < 60


def test_ties_that_outnumber_the_list_are_smoothed():
    X, y = make_data(120, 4)
    y = 1.0 * (y > 4)
    path = jaxrank.fit_path(X, y, Rank(), L1(), num_lams=8)
    assert Algorithm.SMOOTHED_NEWTON in path.algorithm
    expected = [linear_programme(X, y, l1=lam) for lam in path.lams[::3]]
    assert path.objective[::3] == pytest.approx(expected, rel=1e-8)


def test_a_constraint_holds_across_columns_of_any_scale():
    design = X * np.logspace(0, 4, 4)
    path = jaxrank.fit_path(design, Y, Rank(), L1() + Linear(Bounds(0, 0), np.ones((1, 4))))
    assert path.converged.all()
    coef = cp.Variable(4)
    lam = float(path.lams[-1])
    goal = cvx_rank(Y - design @ coef, np.full(30, 1 / 30)) + lam * cp.norm1(coef)
    best = cp.Problem(cp.Minimize(goal), [cp.sum(coef) == 0]).solve("CLARABEL")
    assert path.objective[-1] == pytest.approx(best, rel=1e-6)


def test_a_prox_whose_derivative_is_nan_is_minimised():
    def threshold(values, step, lam):
        left, sizes, right = jnp.linalg.svd(values.reshape(2, 2))
        return (left * jnp.maximum(sizes - step * lam, 0)[None, :] @ right).ravel()

    trace_norm = lambda b, lam: lam * jnp.linalg.norm(b.reshape(2, 2), "nuc")
    fit = jaxrank.fit(X, Y, HUBER[0], Proximal(0.1, function=trace_norm, prox=threshold))
    cost = lambda b: 0.1 * cp.normNuc(cp.reshape(b, (2, 2), order="C"))
    assert fit.objective == pytest.approx(conic_programme(X, Y, HUBER[1], cost), rel=1e-6)


def test_an_optimal_start_takes_no_iterations():
    fit = jaxrank.fit(X, Y, Rank(), L1(10.0))
    assert (fit.iterations, fit.algorithm, fit.coef.any()) == (0, Algorithm.NONE, False)


def test_an_unknown_release_of_jax_is_asked_for_nothing(monkeypatch, x64):
    monkeypatch.setattr(xla, "RELEASE", (9, 9))
    assert (xla.compiler_options("cpu"), xla.sorts_faster_bucketed(10**6)) == ({}, False)
    program = jax.jit(lambda y: jaxrank.fit(X[:29], y, Rank(), L1(0.05)).objective).lower(Y[:29])
    assert "xla_cpu_small_call" not in program.as_text()
    assert program.compile()(Y[:29]) == pytest.approx(linear_programme(X[:29], Y[:29], l1=0.05))
