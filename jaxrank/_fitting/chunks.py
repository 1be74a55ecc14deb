"""A path outside every transform: its walk is resumed by the host, a few lams at a time."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import call, is_compiled, is_outermost
from jaxrank._compiling.precision import in_precision, run
from jaxrank._compiling.workers import Pace
from jaxrank._fitting.paths import Route, compute_path, lay_route
from jaxrank._fitting.results import Path, Specification
from jaxrank._fitting.walk import Journey
from jaxrank._input.data import Data
from jaxrank.solvers._interface import Scope

ONE_CHUNK = 2**20  # lams times entries of X, up to which a second call would be felt
FIRST_CHUNK = 2**28  # iterations times entries of X, which take well under a second


def run_path(data: Data, spec: Specification, lams: Numeric, *others: Any, **settings: Any) -> Path:
    """As `run(compute_path, ...)`, which also takes a `first_scope`."""
    count = int(np.prod(settings["num_lams"])) if "num_lams" in settings else len(lams)
    is_short = count * math.prod(data.X.shape) <= ONE_CHUNK
    given: Any = data, spec, lams, *others
    with progress.bar("path", count, "lam"):
        if not is_short and is_outermost(given):
            return in_precision(_with_fallback, *given, **settings)
        path = run(compute_path, *given, **settings)
        progress.tick(0 if is_traced(path.gap) else count, "lam")
        return path


def _with_fallback(*arguments: Any, first_scope: Scope | None, **settings: Any) -> Path:
    if first_scope is not None and not is_compiled(_begin, *arguments, **settings):
        path = _in_chunks(*arguments, scope=first_scope, **settings)
        if not path._gave_up:
            return path
    return _in_chunks(*arguments, **settings)


def _in_chunks(data: Data, *arguments: Any, **settings: Any) -> Path:
    """With less than the whole scope, it ends at the first chunk that needs more."""
    route, journey = call(_begin, data, *arguments, **settings)
    pace = Pace(FIRST_CHUNK // math.prod(data.X.shape))
    place = 0
    while place < len(route.task.lams):
        began = pace.begin()
        journey, path = call(_resume, route, journey, np.int32(pace.amount))
        if "scope" in settings and path._gave_up:
            progress.tick(-place, "lam")
            break
        pace.end(began, int(journey.work))
        progress.tick(int(journey.place) - place, "lam")
        place = int(journey.place)
    return path


def _begin(*arguments: Any, **settings: Any) -> tuple[Route, Journey]:
    route = lay_route(*arguments, **settings)
    return route, _strongly_typed(route.task.begin(reporting=True))


def _resume(route: Route, journey: Journey, most_work: Numeric) -> tuple[Journey, Path]:
    journey = route.task.resume(journey, reporting=True, most_work=most_work)
    return _strongly_typed(journey), route.path(journey.kept, journey.repeats)


def _strongly_typed(journey: Journey) -> Journey:
    """So that every chunk has the same types, and shares one program."""
    return jax.tree.map(lambda part: jnp.asarray(part, part.dtype), journey)
