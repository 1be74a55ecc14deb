"""Fitting at the lam that a rule chooses, on a grid that is extended if it proves too short."""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import AnyArray, Scalar, numpy_for
from jaxrank._compiling.compiler import repeat
from jaxrank._fitting.entry import fit_to
from jaxrank._fitting.grid import DEPTH
from jaxrank._fitting.reporting import refuse_invalid, report_status
from jaxrank._fitting.results import Fit, Specification
from jaxrank._input.options import Seed
from jaxrank._numerics.data import Data
from jaxrank._selection.choice import CRITERIA, Choice, Criterion, choose_fit
from jaxrank._selection.cross_validation import FROM_FOLDS
from jaxrank._selection.fitter import NUM_LAMS, PathFitter, with_term
from jaxrank._selection.tuning_free import simulate_lam
from jaxrank.penalties import L1, Grouped, Penalty
from jaxrank.penalties._folded import Folded
from jaxrank.solvers import LLA

Rule: TypeAlias = Criterion | float
"""What settles lam: a criterion, `TUNING_FREE`, or the number itself."""

TUNING_FREE = "tuning_free"
SMALL_SUPPORT = 24  # fits of up to this size are cheap, as the smallest working set holds them
EXTENSIONS = 3  # each goes to a thousandth of the last lam, or to three times the last support
LEVEL = 1e-6  # a criterion whose last step changes it by a smaller share has levelled off


class _Reach(NamedTuple):
    """How far a path goes."""

    lams: AnyArray | None  # None is the default grid
    max_support: Scalar


class _Attempt(NamedTuple):
    choice: Choice
    falls_short: AnyArray
    further: _Reach


def search(
    data: Data, spec: Specification, rule: Rule, seed: Seed = 0, **cv_options: Any
) -> Choice:
    """Fill the unset lams by a number, a criterion or the tuning-free rule."""
    penalty = spec.penalty
    if isinstance(rule, Real) or not penalty._unset._terms:
        filled = penalty._fill(np.float64(rule if isinstance(rule, Real) else 0))
        fit = fit_to(data, spec._replace(penalty=filled))
        report_status(fit, data)
        return Choice(fit)

    lasso = None
    if rule == TUNING_FREE:
        if not _is_folded(penalty) or penalty._terms[0].weights is not None or penalty._needs_pilot:
            raise ValueError("the tuning-free rule needs one unweighted lasso or concave penalty")
        lasso, spec = tuning_free_start(data, spec, seed)
        if penalty.convex:
            return Choice(lasso)
        rule = "ebic"

    fitter = PathFitter(spec)
    if isinstance(rule, str) and CRITERIA[rule] in FROM_FOLDS:
        rule = partial(CRITERIA[rule], seed=seed, refit=fitter.path, **cv_options)
    elif isinstance(rule, partial) and rule.func in FROM_FOLDS:
        rule = partial(rule.func, **{"groups": cv_options.get("groups")} | rule.keywords)
    choice = search_grid(data, fitter, cast(Criterion, rule))
    assert choice.path is not None
    report_status(choice.path, data)
    return choice if lasso is None else choice._replace(fit=choice.fit._resting_on(lasso.status))


def search_grid(data: Data, fitter: PathFitter, rule: Criterion) -> Choice:
    """The best fit on the default grid, which is extended while a better one may lie beyond."""

    def attempt(reach: _Reach) -> _Attempt:
        path = fitter.path(data, reach.lams, max_support=reach.max_support)
        refuse_invalid(path, data)
        return _review(choose_fit(path, data, data.X, rule), reach)

    max_support: Scalar = float(data.X.shape[1])
    if rule == "auto":  # which seldom chooses the largest fits, by far the costliest
        xp = numpy_for(data)
        n = len(data.y) if data.sample_weight is None else xp.count_nonzero(data.sample_weight)
        max_support = xp.maximum(SMALL_SUPPORT, n / xp.log(n + 1) / 2)
    first = attempt(_Reach(None, max_support))
    last = repeat(
        lambda tried: tried.falls_short, lambda tried: attempt(tried.further), first, EXTENSIONS
    )
    return last.choice


def _review(choice: Choice, reach: _Reach) -> _Attempt:
    """Whether the path ended too soon for this choice, and how far the next should go."""
    xp = numpy_for(choice)
    choice = choice if xp is jnp else jax.device_get(choice)
    fit = choice.fit
    path = choice.path
    values = choice.scores
    assert path is not None and values is not None
    size = xp.count_nonzero(fit._penalised_coef)
    last_size = xp.count_nonzero(path._penalised_coef[-1])
    eligible = values[-1] < xp.inf
    too_sparse = path.stopped_early & (last_size > reach.max_support) & (2 * size > last_size)

    # Nothing lies above the default grid, nor below one along which the criterion has levelled off.
    at_top = choice.place == 0
    at_floor = choice.place == NUM_LAMS - 1
    levelled = at_floor & xp.isclose(values[-2], values[-1], rtol=LEVEL, atol=0)
    at_edge = choice.keeps_out_signal | (fit.at_edge & ~at_top & ~levelled)
    too_shallow = at_edge & ~path.stopped_early

    deeper = path.lams * DEPTH ** np.linspace(0, 1, NUM_LAMS, dtype=path.lams.dtype)
    # A path that stopped early does not show its whole grid, which is evenly spaced.
    whole = path.lams[0] * (path.lams[1] / path.lams[0]) ** np.arange(NUM_LAMS, dtype=deeper.dtype)
    max_support = xp.maximum(reach.max_support, 3 * last_size * too_sparse).astype(deeper.dtype)
    further = _Reach(xp.where(too_shallow, deeper, whole), max_support)
    choice = choice._replace(fit=fit._replace(at_edge=at_edge))
    return _Attempt(choice, eligible & (too_sparse | too_shallow), further)


def tuning_free_start(data: Data, spec: Specification, seed: Seed) -> tuple[Fit, Specification]:
    """The lasso at the tuning-free lam, and the specification of one LLA step from it."""
    lam = simulate_lam(data, spec.loss, spec.fit_intercept, seed)
    inner = spec.solver.solver if isinstance(spec.solver, LLA) else spec.solver
    penalty = with_term(spec.penalty, L1(lam))
    lasso = fit_to(data, spec._replace(penalty=penalty, solver=inner))
    report_status(lasso, data)
    return lasso, spec._replace(solver=LLA(inner, steps=1, start=lasso._penalised_coef))


def _is_folded(penalty: Penalty) -> bool:
    """Whether it is one lasso or concave penalty, grouped or not, with any bounds."""
    terms = [term.penalty if isinstance(term, Grouped) else term for term in penalty._terms]
    return [isinstance(term, Folded) for term in terms] == [True]
