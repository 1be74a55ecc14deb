"""A path outside every transform: its walk is resumed by the host, a few lams at a time."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._compiling import progress
from jaxrank._compiling.compiler import call, is_outermost, with_fallback
from jaxrank._compiling.precision import in_precision, run
from jaxrank._compiling.workers import Pace
from jaxrank._fitting.paths import PreparedPath, compute_path, prepare_path
from jaxrank._fitting.results import Path, Specification
from jaxrank._fitting.walk import Progress
from jaxrank._numerics.data import Data

ONE_CHUNK = 2**20  # lams times entries of X, up to which a second call would be felt
FIRST_CHUNK = 2**28  # iterations times entries of X, which take well under a second


def run_path(
    data: Data, spec: Specification, lams: AnyArray | None, *others: Any, **settings: Any
) -> Path:
    """As `run(compute_path, ...)`, which also takes a `first_scope`."""
    count = int(np.prod(settings["num_lams"])) if lams is None else len(lams)
    is_short = count * math.prod(data.X.shape) <= ONE_CHUNK
    given: Any = data, spec, lams, *others
    with progress.bar("path", count, "lam"):
        if not is_short and is_outermost(given):
            return in_precision(partial(with_fallback, _in_chunks, _begin), *given, **settings)
        path = run(compute_path, *given, **settings)
        progress.tick(0 if is_traced(path.gap) else count, "lam")
        return path


def _in_chunks(data: Data, *arguments: Any, **settings: Any) -> Path:
    """With less than the whole scope, it ends at the first chunk that needs more."""
    prepared, walked = call(_begin, data, *arguments, **settings)
    pace = Pace(FIRST_CHUNK // math.prod(data.X.shape))
    place = 0
    while place < len(prepared.task.lams):
        began = pace.begin()
        walked, path = call(_resume, prepared, walked, np.int32(pace.amount))
        if "scope" in settings and path._gave_up:
            progress.tick(-place, "lam")
            break
        pace.end(began, int(walked.work))
        progress.tick(int(walked.place) - place, "lam")
        place = int(walked.place)
    return path


def _begin(*arguments: Any, **settings: Any) -> tuple[PreparedPath, Progress]:
    prepared = prepare_path(*arguments, **settings)
    return prepared, _strongly_typed(prepared.task.begin(reporting=True))


def _resume(prepared: PreparedPath, walked: Progress, most_work: Array) -> tuple[Progress, Path]:
    walked = prepared.task.resume(walked, reporting=True, most_work=most_work)
    return _strongly_typed(walked), prepared.path(walked.kept, walked.repeats)


def _strongly_typed(walked: Progress) -> Progress:
    """So that every chunk has the same types, and shares one program."""
    return jax.tree.map(lambda part: jnp.asarray(part, part.dtype), walked)
