"""What each route and shortcut of the plan gains, found by turning it off.

Usage: python benchmarks/routes.py [ROUTE[:WORKLOAD] ...]

A workload is a race, or the default estimator on a table of `tables.py` or `large.py`.
"""

import sys
import warnings
from functools import cache
from unittest.mock import patch

import datasets
import jax
import numpy as np
from harness import clock, markdown
from races import RACES

import jaxrank
from jaxrank import Algorithm
from jaxrank._base import xla
from jaxrank._compiling import compiler
from jaxrank.estimators import RobustRegressor
from jaxrank.solvers._driver import Driver
from jaxrank.solvers._frame import lla, plan
from jaxrank.solvers._steps import quasi_newton, simplex

FRAMES = {entry[1]: entry for entry in datasets.FRAMES + datasets.LARGE}


def table(name):
    if name in FRAMES:
        return datasets.table(*FRAMES[name])
    return (datasets.wide(None, False) | datasets.wide(None, True))[name]


@cache
def seconds(workload):
    compiler._programs.clear()
    jax.clear_caches()
    with jax.enable_x64():
        if workload in RACES:
            return RACES[workload].run().warm
        frame, y = table(workload)
        return clock(lambda: RobustRegressor().fit(frame, y).coef_, most=3)[2]


def changed(change, usual=plan.plan):
    return patch.object(plan, "plan", lambda *given: change(usual(*given)))


def without_algorithm(algorithm):
    def drop(found):
        others = tuple(other for other in found.algorithms if other is not algorithm)
        return found._replace(algorithms=others or (Algorithm.AUGMENTED_LAGRANGIAN,))

    return changed(drop)


def without(**fields):
    return changed(lambda found: found._replace(**fields))


def by_pivots(problem, majorant, *model, usual=quasi_newton.minimise_quadratic):
    """Infinite bounds send the quadratic model to the simplex method."""
    far = np.full(problem.p, np.inf)
    return usual(problem, majorant._replace(box=(-far, far)), *model)


ROUTES = {
    "simplex method": (without_algorithm(Algorithm.SIMPLEX), "small"),
    "its pivots as one kernel": (
        patch.object(simplex, "one_kernel", lambda _, otherwise: otherwise),
        "small",
    ),
    "a longer list of kinks for many rows": (patch.object(plan, "MOST_KINKS", 0), "CPS1988"),
    "listing all of a few kinks": (patch.object(plan, "FEW_KINKS", 0), "many-lad"),
    "merging tied rows": (without(merges_ties=False), "CPS1988"),
    "bucketing before a sort": (
        patch.object(xla, "sorts_faster_bucketed", lambda _: False),
        "tall-rank",
    ),
    "smoothed Newton steps": (without_algorithm(Algorithm.SMOOTHED_NEWTON), "CPSSW8"),
    "simplex method on blocks": (patch.object(plan, "BLOCK_ROWS", 0), "wide"),
    "quasi-Newton steps": (without_algorithm(Algorithm.QUASI_NEWTON), "DoctorVisits"),
    "their active-set method": (
        patch.object(quasi_newton, "minimise_quadratic", by_pivots),
        "Guns",
    ),
    "their BFGS update": (patch.object(quasi_newton, "_bfgs", lambda shape, *_: shape), "diamonds"),
    "FISTA": (without_algorithm(Algorithm.PROXIMAL_GRADIENT), "groups"),
    "ADMM": (without_algorithm(Algorithm.ADMM), "fused"),
    "working sets": (without(working_sets=()), "lasso"),
    "screening": (without(smooth=False), "lasso"),
    "extrapolating LLA": (patch.object(lla, "NEARBY", -1), "DoctorVisits"),
    "LLA by quasi-Newton steps": (without(inexact_lla=False), "Wage"),
    "keeping a fit that is no longer penalised": (
        patch.object(Driver, "is_unpenalised", lambda *_: np.False_),
        "Wage",
    ),
}


def route(name, workload=None):
    turned_off, usual_workload = ROUTES[name]
    workload = workload or usual_workload
    usual = seconds(workload)
    with turned_off:
        off = seconds.__wrapped__(workload)
    title = RACES[workload].title if workload in RACES else f"The default on {workload}"
    return f"| {name} | {title} | {usual:.2g} s | {off / usual:.1f} |"


if __name__ == "__main__":
    jaxrank.use_cache(False)  # a stored program would not see the patches
    warnings.simplefilter("ignore")
    print(markdown(["Route", "Workload", "Time", "Times slower without"], []))
    for argument in sys.argv[1:] or ROUTES:
        print(route(*argument.split(":")), flush=True)
