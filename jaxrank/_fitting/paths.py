"""The compiled computation behind every fit: check the input, run any pilots, and lay the grid."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrank._base.pytree import Numeric, when
from jaxrank._batching.schedule import Schedule
from jaxrank._fitting.basis import change_basis
from jaxrank._fitting.checks import is_valid, made_harmless, require_supported
from jaxrank._fitting.grid import default_grid, product_grid
from jaxrank._fitting.intercept import constant_direction
from jaxrank._fitting.pilots import calibrate, reweighted
from jaxrank._fitting.results import Fit, Path, Specification
from jaxrank._fitting.walk import Report, Task, until_stop, walk
from jaxrank._input.data import Data
from jaxrank._numerics.order import unsort
from jaxrank.losses import Trait
from jaxrank.penalties._linear import Leading
from jaxrank.solvers._interface import Scope, changes_basis, complete, problem_of


class Route(NamedTuple):
    """A path that is ready to be walked."""

    task: Task
    descending: Numeric  # the order in which its lams are taken, if not as given
    fields: dict[str, Any]  # of the `Path`, that do not depend on lam

    def path(self, fits: Report, repeats: Array) -> Path:
        lams = until_stop(self.task.lams, repeats)
        if self.descending is not None:  # and so the path cannot have stopped
            fits, lams = jax.tree.map(lambda part: unsort(part, self.descending), (fits, lams))
        return Path(**fits, **self.fields, lams=lams, stopped_early=repeats.any())


def compute_path(*arguments: Any, **settings: Any) -> Path:
    """The whole path, with derivatives. It takes what `lay_route` takes."""
    route = lay_route(*arguments, **settings)
    return route.path(*walk(Schedule.current(), route.task))


def lay_route(
    data: Data,
    spec: Specification,
    lams: Numeric,
    start: Array | None = None,
    min_ratio: Numeric = None,
    max_support: Numeric = jnp.inf,
    least_tol: Numeric = None,
    num_lams: int | tuple[int, ...] = 0,
    positive_weights: bool = False,
    scope: Scope = Scope.WHOLE,
) -> Route:
    """With both `lams` and `num_lams`, the default grid stands in for lams that are all NaN.

    A default grid ends early at a fit that is saturated. Given `max_support`, so does one that
    stands in for it, and either ends at a fit with more slopes.
    `least_tol` may loosen the solver's tolerance. `positive_weights` promises that no weight of a
    term whose lam is unset is zero.
    """
    if least_tol is not None:
        solver, lla = complete(spec.solver, spec.loss)
        solver = solver._replace(tol=jnp.maximum(solver._tolerance(data.y), least_tol))
        spec = spec._replace(solver=lla._replace(solver=solver))
    require_supported(data, spec)
    valid = is_valid(data, spec, start, min_ratio)
    safe_data, safe, start, min_ratio = made_harmless(valid, data, spec, start, min_ratio)
    pieces, start, anchor, converged = calibrate(safe_data, safe, start, max(scope, Scope.USUAL))
    safe_data, task = _make_task(safe_data, pieces, start, anchor, scope)

    descending = None
    may_stop = jnp.array(False)
    if num_lams:
        given = safe_data, task, spec.fit_intercept, num_lams, min_ratio, positive_weights
        is_default = jnp.array(True) if lams is None else jnp.isnan(lams).all()
        if lams is None:
            lams, found = _lay_grid(*given)
        else:
            lams, found = when(is_default, lambda _: _lay_grid(*given), (lams, jnp.array(True)))
        lams = jnp.where(valid, lams, jnp.nan)
        converged = converged & found
        may_stop = is_default & (min_ratio is None and not isinstance(num_lams, tuple))
        may_stop |= max_support < jnp.inf
    elif len(lams) > 1:
        descending = jnp.lexsort(-lams.reshape(len(lams), -1).T[::-1])
    task = task._replace(
        lams=lams if descending is None else lams[descending],
        may_stop=may_stop,
        max_support=jnp.asarray(max_support),
        valid=valid,
        pilots_converged=converged,
    )
    fields = {"loss": pieces.loss, "penalty": pieces.penalty, "_spec": spec, "_names": None}
    fields |= {"_sample_weight": data.sample_weight, "_counts": data.counts, "_offset": data.offset}
    return Route(task, descending, fields)


def compute_fit(
    data: Data, spec: Specification, start: Array | None = None, scope: Scope = Scope.WHOLE
) -> Fit:
    """A path of one fit, with no lam to fill in."""
    return compute_path(data, spec, jnp.zeros((1, 0), data.y.dtype), start, scope=scope)[0]


def _lay_grid(data: Data, task: Task, fit_intercept: bool, count: Any, *rest: Any) -> tuple:
    problem = task.problem
    if problem.offers(Trait.REDESCENDING):
        near, loss = reweighted(data, problem.loss, task.start, fit_intercept)
        # Its gradient is only about that of the loss, so it is raised for an empty top.
        problem = problem_of(near, 1.5 * loss, fit_intercept)[0]._replace(scope=problem.scope)
    grid = product_grid if isinstance(count, tuple) else default_grid
    lla = complete(task.solver, problem.loss)[1]
    return grid(problem, task.penalty, task.anchor, data.sample_size, count, lla, *rest)


def _make_task(
    data: Data, spec: Specification, start: Array, anchor: Array, scope: Scope
) -> tuple[Data, Task]:
    penalty = spec.penalty
    pairwise = Trait.PAIRWISE in spec.loss.traits
    basis = constant = None
    if changes_basis(penalty):
        linear = penalty._as_basis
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
    problem = problem._replace(scope=scope)
    return data, Task(problem, origin, penalty, spec.solver, anchor, start, constant, basis)
