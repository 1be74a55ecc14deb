"""The compiled computation behind every fit: check the input, run any pilots, and lay the grid."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Scalar, when
from jaxrank._batching.schedule import Schedule
from jaxrank._fitting.basis import change_basis
from jaxrank._fitting.checks import is_valid, made_harmless, require_supported
from jaxrank._fitting.grid import Grid, GridOptions, default_grid, product_grid
from jaxrank._fitting.intercept import constant_direction
from jaxrank._fitting.pilots import Calibrated, calibrate, reweighted
from jaxrank._fitting.results import Fit, Path, Specification
from jaxrank._fitting.walk import Report, Task, until_stop, walk
from jaxrank._numerics.data import Data
from jaxrank._numerics.order import unsort
from jaxrank.losses import Trait
from jaxrank.penalties._linear import Leading
from jaxrank.solvers._interface import Driver, Scope, complete, problem_of


class PreparedPath(NamedTuple):
    """A path whose pilots have been fitted and whose grid is known."""

    task: Task
    descending: Array | None  # the order in which its lams are taken, if not as given
    fields: dict[str, Any]  # of the `Path`, that do not depend on lam

    def path(self, fits: Report, repeats: Array) -> Path:
        lams = until_stop(self.task.lams, repeats)
        if (order := self.descending) is not None:  # and so the path cannot have stopped
            fits, lams = jax.tree.map(lambda part: unsort(part, order), (fits, lams))
        return Path(**fits, **self.fields, lams=lams, stopped_early=repeats.any())


def compute_fit(
    data: Data, spec: Specification, start: Array | None = None, scope: Scope = Scope.WHOLE
) -> Fit:
    """A path of one fit, with no lam to fill in."""
    return compute_path(data, spec, jnp.zeros((1, 0), data.y.dtype), start, scope=scope)[0]


def compute_path(*arguments: Any, **settings: Any) -> Path:
    """The whole path, with derivatives. It takes what `prepare_path` takes."""
    prepared = prepare_path(*arguments, **settings)
    return prepared.path(*walk(Schedule.current(), prepared.task))


def prepare_path(
    data: Data,
    spec: Specification,
    lams: Array | None,
    start: Array | None = None,
    min_ratio: Scalar | None = None,
    max_support: Scalar = jnp.inf,
    least_tol: Scalar | None = None,
    num_lams: int | tuple[int, ...] = 0,
    positive_weights: bool = False,
    scope: Scope = Scope.WHOLE,
) -> PreparedPath:
    """Check the input, fit any pilots, and lay the grid.

    Args:
        data: The rows.
        spec: The loss, penalty and solver.
        lams: The grid, or `None` for the default one. With `num_lams`, lams that are all NaN also
            stand for the default grid, so that one compiled program serves both cases.
        start: Where the solver begins at the largest lam.
        min_ratio: As in `fit_path`.
        max_support: If finite, the path ends at a fit that is saturated or has a larger support.
        least_tol: Loosens the solver's tolerance to at least this.
        num_lams: The length of the default grid.
        positive_weights: A promise that no weight of a term whose lam is unset is zero.
        scope: How much of the solver's plan to compile.
    """
    if least_tol is not None:
        solver, lla = complete(spec.solver, spec.loss)
        solver = solver._replace(tol=jnp.maximum(solver._tolerance(data.y), least_tol))
        spec = spec._replace(solver=lla._replace(solver=solver))
    require_supported(data, spec)
    valid = is_valid(data, spec, start, min_ratio)
    safe_data, safe_spec, start, min_ratio = made_harmless(valid, data, spec, start, min_ratio)
    calibrated = calibrate(safe_data, safe_spec, start, max(scope, Scope.USUAL))
    safe_data, task = _make_task(safe_data, calibrated, valid, scope)
    task = task._replace(max_support=jnp.asarray(max_support))

    descending = None
    if num_lams:
        options = GridOptions(safe_data.sample_size, min_ratio, positive_weights)
        lay_grid = partial(_lay_grid, safe_data, task, spec.fit_intercept, num_lams, options)
        is_default = jnp.array(True) if lams is None else jnp.isnan(lams).all()
        if lams is None:
            grid = lay_grid()
        else:
            grid = when(is_default, lambda _: lay_grid(), Grid(lams, jnp.array(True)))
        may_stop = is_default & (min_ratio is None and not isinstance(num_lams, tuple))
        task = task._replace(
            lams=jnp.where(valid, grid.lams, jnp.nan),
            may_stop=may_stop | (max_support < jnp.inf),
            pilots_converged=task.pilots_converged & grid.converged,
        )
    elif lams is not None and len(lams) > 1:
        descending = jnp.lexsort(-lams.reshape(len(lams), -1).T[::-1])
        task = task._replace(lams=lams[descending])
    else:
        task = task._replace(lams=lams)
    fields = {
        "loss": calibrated.spec.loss,
        "penalty": calibrated.spec.penalty,
        "_spec": spec,
        "_names": None,
        "_sample_weight": data.sample_weight,
        "_counts": data.counts,
        "_offset": data.offset,
    }
    return PreparedPath(task, descending, fields)


def _lay_grid(
    data: Data, task: Task, fit_intercept: bool, count: int | tuple[int, ...], options: GridOptions
) -> Grid:
    problem = task.problem
    if problem.offers(Trait.REDESCENDING):
        near, loss = reweighted(data, problem.loss, task.start, fit_intercept)
        # Its gradient is only about that of the loss, so it is raised for an empty top.
        problem = problem_of(near, 1.5 * loss, fit_intercept)[0]._replace(scope=problem.scope)
    driver = Driver.of(task.solver, problem, task.penalty, task.anchor)
    if isinstance(count, tuple):
        return product_grid(driver, count, options)
    return default_grid(driver, count, options)


def _make_task(data: Data, calibrated: Calibrated, valid: Array, scope: Scope) -> tuple[Data, Task]:
    """The data in the basis that they are solved in, and a task that has no lams yet."""
    spec, start, anchor, converged = calibrated
    penalty = spec.penalty
    pairwise = Trait.PAIRWISE in spec.loss.traits
    basis = constant = None
    if linear := penalty._as_basis:
        data, basis = change_basis(data, linear, spec.fit_intercept or pairwise)
        start = basis.coordinates(linear, start)
        anchor = basis.coordinates(linear, anchor)
        penalty = Leading.of(linear)
    problem, origin = problem_of(data, spec.loss, spec.fit_intercept)
    if basis is not None:
        problem = problem._replace(ill_conditioned=not basis.matrix.is_graph)
        origin = origin._replace(columns=origin.columns + basis.offsets)
    if pairwise and not spec.fit_intercept:
        constant = constant_direction(problem, origin, penalty._structure(anchor).excluded)
    task = Task(
        problem._replace(scope=scope),
        origin,
        penalty,
        spec.solver,
        anchor,
        start,
        constant,
        basis,
        lams=jnp.zeros(0),
        valid=valid,
        pilots_converged=converged,
        may_stop=jnp.array(False),
        max_support=jnp.array(jnp.inf),
    )
    return data, task
