"""What each route and shortcut of the plan gains, found by turning it off.

Usage: python benchmarks/routes.py [ROUTE ...]
"""

import sys
import warnings
from functools import cache, partial
from unittest.mock import patch

import datasets
import jax
import numpy as np
import pandas as pd
from harness import clock, markdown
from sklearn.preprocessing import PolynomialFeatures, scale

import jaxrank
from jaxrank import Algorithm
from jaxrank._base import compiler, xla
from jaxrank.losses import LAD, Huber, LeastSquares, Rank
from jaxrank.penalties import L1, SCAD, GroupLasso, Ridge
from jaxrank.solvers._frame import lla, plan, working_set
from jaxrank.solvers._steps import quasi_newton, simplex

SETS = {entry[1]: partial(datasets.table, *entry) for entry in datasets.TALL + datasets.FRAMES}
SETS["NCI60"] = partial(datasets.one_gene, "ISLR", "NCI60", 6829)
SETS["tissue"] = partial(datasets.one_gene, "dslabs", "tissue_gene_expression", 499)
SETS["Boston, degree 4"] = lambda: polynomials(*data("Boston"))


def polynomials(X, y):
    return PolynomialFeatures(4, include_bias=False).fit_transform(X), y


@cache
def data(name, rows=None):
    frame, y = SETS[name]()
    X = pd.get_dummies(pd.DataFrame(frame), drop_first=True).to_numpy(float)[:rows]
    return scale(X), y[:rows] / y[:rows].std()


@cache
def seconds(name, rows, loss, penalty, min_ratio=None, num_lams=50):
    compiler._programs.clear()
    jax.clear_caches()
    options = {"min_ratio": min_ratio, "num_lams": num_lams}
    return clock(partial(jaxrank.fit_path, *data(name, rows), loss, penalty, **options), 300)[2]


def changed(change, usual=plan.plan):
    return patch.object(plan, "plan", lambda *given: change(usual(*given)))


def without_algorithm(algorithm):
    def drop(found):
        others = tuple(at for at in found.algorithms if at is not algorithm)
        return found._replace(algorithms=others or (Algorithm.AUGMENTED_LAGRANGIAN,))

    return changed(drop)


def without(**fields):
    return changed(lambda found: found._replace(**fields))


def only_usual_sets(found):
    usual = tuple(size for size in found.working_sets if size in plan.WORKING_SETS)
    return found._replace(working_sets=usual)


def by_pivots(problem, majorant, *model, usual=quasi_newton.minimise_quadratic):
    """Infinite bounds send the quadratic model to the simplex method."""
    far = np.full(problem.p, np.inf)
    return usual(problem, majorant._replace(box=(-far, far)), *model)


GROUPS, EXACT_LLA = GroupLasso(groups=np.arange(499) // 5), without(inexact_lla=Algorithm.NONE)
SMALL, SMOOTH = ("Boston", None, Rank(), L1()), ("Boston", None, Huber(0.5), SCAD())
TALL, WIDE = ("CPS1988", None, Rank(), L1(), None, 10), ("tissue", None, Rank(), L1(), 0.3)
DEEP, FEW_ROWS = ("NCI60", None, Rank(), L1(), 0.05), ("NCI60", 60, LAD(), L1(), 0.05, 3)
ROUTES = {
    "simplex method": (without_algorithm(Algorithm.SIMPLEX), SMALL),
    "its pivots as one kernel": (
        patch.object(simplex, "one_kernel", lambda _, otherwise: otherwise),
        SMALL,
    ),
    "a longer list of kinks for many rows": (patch.object(plan, "MOST_KINKS", 0), TALL),
    "listing all of a few kinks": (
        patch.object(plan, "FEW_KINKS", 0),
        ("Boston", 180, LAD(), L1()),
    ),
    "merging tied rows": (without(merges_ties=False), TALL),
    "dealing into buckets before a sort": (
        patch.object(xla, "sorts_faster_dealt", lambda _: False),
        TALL,
    ),
    "smoothed Newton steps": (
        without_algorithm(Algorithm.SMOOTHED_NEWTON),
        ("NMES1988", None, Rank(), L1()),
    ),
    "simplex method on blocks": (patch.object(plan, "BLOCK_ROWS", 0), DEEP),
    "its small working set": (without(working_sets=()), WIDE),
    "its large working set": (patch.object(plan, "PRICED_ENTRIES", np.inf), DEEP),
    "quasi-Newton steps": (without_algorithm(Algorithm.QUASI_NEWTON), SMOOTH),
    "their active-set method": (
        patch.object(quasi_newton, "minimise_quadratic", by_pivots),
        ("Guns", None, Huber(0.5), L1()),
    ),
    "their BFGS update": (
        patch.object(quasi_newton, "_bfgs", lambda shape, *_: shape),
        ("Wage", None, Huber(0.1), L1()),
    ),
    "quasi-Newton steps under kinks": (
        without_algorithm(Algorithm.QUASI_NEWTON),
        ("Guns", None, Rank("normal"), L1(), None, 10),
    ),
    "FISTA": (
        without_algorithm(Algorithm.PROXIMAL_GRADIENT),
        ("tissue", None, LeastSquares(), GROUPS, 0.1),
    ),
    "ADMM": (without_algorithm(Algorithm.ADMM), ("tissue", None, Rank(), Ridge(), None, 10)),
    "working sets": (without(working_sets=()), ("NCI60", None, Huber(1.0), L1(), 0.3, 10)),
    "a set of 1.2 n columns": (changed(only_usual_sets), FEW_ROWS),
    "a rough first round on a set": (
        patch.object(working_set, "starts_roughly", lambda *_: False),
        ("Boston, degree 4", None, Rank(), L1(), 0.05, 10),
    ),
    "screening": (without(smooth=False), ("Boston, degree 4", None, LeastSquares(), L1(), 0.1)),
    "extrapolating LLA": (patch.object(lla, "NEARBY", -1), SMOOTH),
    "LLA by quasi-Newton steps": (EXACT_LLA, ("Wage", None, Rank(), SCAD())),
    "LLA by ADMM": (EXACT_LLA, ("tissue", None, Rank(), SCAD(), 0.05, 8)),
}


def route(name):
    turned_off, work = ROUTES[name]
    usual = seconds(*work)
    with turned_off:
        off = seconds.__wrapped__(*work)
    pieces = f"{type(work[2]).__name__}, {type(work[3]).__name__}"
    where = "{}, {:,} x {:,}".format(work[0], *data(*work[:2])[0].shape)
    return f"| {name} | {pieces} | {where} | {usual:.2g} s | {off / usual:.1f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(markdown(["Route", "Path", "Data", "Time", "Times slower without"], []))
    for name in sys.argv[1:] or ROUTES:
        print(route(name), flush=True)
