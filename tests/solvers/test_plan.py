"""The plan, as a table."""

import pytest

from jaxrank import losses
from jaxrank.solvers._frame.plan import Scope, Structure, keeps_gram, plan

RANK = losses.Rank()
LAD = losses.LAD()
HUBER = losses.Huber(1.0)
GEHAN = losses.Gehan([1, 0])
LASSO = Structure(0)
SMOOTHING = "SIMPLEX SMOOTHED_NEWTON SIMPLEX SMOOTHED_NEWTON"


def plan_of(n, p, loss, structure=LASSO, **options):
    options = {"ranks": loss._ranks_alone and Structure.RIDGE not in structure} | options
    return plan(
        n, p, loss.traits, structure, kinks=loss.count_kinks(n), gram=keeps_gram(n, p), **options
    )


def names(found):
    return " ".join(algorithm.name for algorithm in found.algorithms)


@pytest.mark.parametrize(
    ("n", "p", "loss", "structure", "before_the_last", "working_sets"),
    [
        (18, 4, RANK, LASSO, "SIMPLEX", ()),
        (100, 8, RANK, LASSO, SMOOTHING, ()),
        (100_000, 20, RANK, LASSO, SMOOTHING, ()),
        (1000, 65, RANK, LASSO, SMOOTHING, ()),
        (100, 8, RANK, Structure.RIDGE | Structure.GROUPS | Structure.BOUNDS, SMOOTHING, ()),
        (100, 8, losses.Rank("normal"), LASSO, "QUASI_NEWTON", ()),
        (100, 8, RANK, Structure.PROX, "", ()),
        (60, 50, RANK, LASSO, "SIMPLEX", ()),
        (100, 400, RANK, LASSO, "SIMPLEX", ()),
        (200, 400, losses.Rank("normal"), LASSO, "SIMPLEX", (32,)),
        (100, 10_000, RANK, LASSO, "SIMPLEX", (200,)),
        (300, 1200, RANK, LASSO, "ADMM", (32, 128, 400)),
        (60, 50, GEHAN, LASSO, "", ()),
        (100, 400, GEHAN, LASSO, "ADMM", (32, 128)),
        (60, 400, GEHAN, LASSO, "", (32, 72)),
        (400, 400, RANK, Structure.GENERALISED_LASSO, "ADMM", ()),
        (100, 100, LAD, Structure.GENERALISED_LASSO, "SIMPLEX", ()),
        (5000, 20, LAD, Structure.GENERALISED_LASSO, SMOOTHING, ()),
        (500, 128, LAD, LASSO, "SIMPLEX", (32,)),
        (500, 2000, LAD, LASSO, "ADMM", (32, 128, 400, 600)),
        (100, 8, HUBER, LASSO, "QUASI_NEWTON", ()),
        (100, 8, HUBER, Structure.GROUPS, "QUASI_NEWTON", ()),
        (100, 8, HUBER, Structure.BOUNDS, "PROXIMAL_GRADIENT", ()),
        (100, 8, HUBER, Structure.PROX, "", ()),
        (500, 2000, HUBER, Structure.GROUPS, "PROXIMAL_GRADIENT", (128,)),
        (100, 100, losses.SmoothedLAD(1.0), Structure.GENERALISED_LASSO, "", ()),
    ],
)
def test_the_algorithms_and_the_working_sets(n, p, loss, structure, before_the_last, working_sets):
    found = plan_of(n, p, loss, structure)
    assert names(found) == f"{before_the_last} AUGMENTED_LAGRANGIAN".strip()
    assert (found.working_sets, found.all_columns) == (working_sets, True)


@pytest.mark.parametrize(
    ("n", "p", "structure", "scope", "algorithms", "working_sets", "all_columns"),
    [
        (100, 8, LASSO, Scope.USUAL, "SIMPLEX", (), True),
        (100, 400, LASSO, Scope.USUAL, "ADMM AUGMENTED_LAGRANGIAN", (32, 128), False),
        (100, 400, LASSO, Scope.FIRST_SET, "ADMM AUGMENTED_LAGRANGIAN", (32,), False),
        (100, 400, Structure.RIDGE, Scope.FIRST_SET, "ADMM AUGMENTED_LAGRANGIAN", (32, 128), True),
        (500, 400, LASSO, Scope.USUAL, "ADMM AUGMENTED_LAGRANGIAN", (32, 128), True),
    ],
)
def test_a_scope_leaves_out_what_is_seldom_run(
    n, p, structure, scope, algorithms, working_sets, all_columns
):
    found = plan_of(n, p, GEHAN, structure, scope=scope)
    assert (names(found), found.working_sets, found.all_columns) == (
        algorithms,
        working_sets,
        all_columns,
    )


@pytest.mark.parametrize(
    ("n", "p", "loss", "kinks", "inexact_lla"),
    [
        (18, 4, RANK, 153, False),
        (100, 8, RANK, 90, False),
        (100_000, 20, RANK, 4096, True),
        (100, 400, LAD, 100, False),
        (100, 400, losses.SmoothedLAD(1.0), 100, False),
    ],
)
def test_the_list_of_kinks_and_the_inexact_steps(n, p, loss, kinks, inexact_lla):
    found = plan_of(n, p, loss)
    assert (found.kinks, found.inexact_lla) == (kinks, inexact_lla)


def test_a_wide_search_compiles_the_simplex_method_and_admm_for_its_ridge():
    found = plan_of(70, 600, RANK, Structure.RIDGE, ranks=True, scope=Scope.USUAL)
    assert (names(found), found.working_sets) == ("SIMPLEX ADMM", ())


def test_a_long_rank_trend_pivots_unless_its_rows_far_outnumber_its_points():
    plans = [plan_of(n, 1000, RANK, ill_conditioned=True) for n in (1000, 3000)]
    assert [found.by_blocks for found in plans] == [True, False]
