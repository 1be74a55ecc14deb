"""The general solver: a shortcut where there is one, then the method of multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrank._pytree import when
from jaxrank.losses._base import Trait
from jaxrank.penalties._form import Form
from jaxrank.solvers import _fista, _halpern, _multipliers, _secant
from jaxrank.solvers._base import Solver
from jaxrank.solvers._certificate import Candidate, Point
from jaxrank.solvers._problem import Problem

MAX_APPROACH = 40
MAX_DESCENT = 500
LARGE_ORDER = 200  # of Newton's system; from here on, sweeps that reuse one inverse are faster
SWEEPS_PER_ORDER = 10  # in each of two tries, which then costs about 40 Newton steps
BOLDNESS = 10  # the gap of a sweep is about its move, so a first try needs less of a margin


class Shortcut(NamedTuple):
    """Where a shortcut set out, and what it expected to gain."""

    base: Array
    gain: Array


class _Memory(NamedTuple):
    iterations: Array
    shortcut: Shortcut
    multipliers: _multipliers.Memory


class Staged(Solver):
    """Tries a fast method that may fail a few times, and then one that does not."""

    def _count_shortcuts(self, problem: Problem, form: Form) -> int:
        raise NotImplementedError

    def _shortcut(
        self, problem: Problem, form: Form, point: Point, last: Shortcut, first: Array
    ) -> tuple[Shortcut, Candidate]:
        raise NotImplementedError

    def _sweep(
        self, problem: Problem, form: Form, point: Point, last: Shortcut, first: Array
    ) -> tuple[Shortcut, Candidate]:
        """The shortcut for a large problem that has no other."""
        negligible = self._negligible_pull(problem, form, point) * jnp.where(first, BOLDNESS, 1)
        limit = SWEEPS_PER_ORDER * jnp.minimum(self.max_iter, _order(problem, form))
        start = _halpern.begin(problem, form, point)
        return last, _halpern.advance(problem, form, point, start, negligible, limit)[1]

    def _begin(self, problem: Problem, form: Form, point: Point) -> _Memory:
        return _Memory(jnp.int32(0), Shortcut(point.coef, point.slack), _multipliers.blank(point))

    def _advance(
        self, problem: Problem, form: Form, point: Point, memory: _Memory
    ) -> tuple[_Memory, Candidate]:
        method, tries = self._shortcut, self._count_shortcuts(problem, form)
        if not tries and problem.offers(Trait.PROX) and _order(problem, form) >= LARGE_ORDER:
            method, tries = self._sweep, 2
        done = memory.iterations

        def fast(_: tuple[_Memory, Candidate]) -> tuple[_Memory, Candidate]:
            shortcut, candidate = method(problem, form, point, memory.shortcut, done == 0)
            return memory._replace(iterations=done + 1, shortcut=shortcut), candidate

        def sure(_: tuple[_Memory, Candidate]) -> tuple[_Memory, Candidate]:
            used, multipliers, candidate = _multipliers.advance(
                problem, form, point, memory.multipliers, done == tries, self.max_iter - done
            )
            return memory._replace(iterations=done + used, multipliers=multipliers), candidate

        state = memory, Candidate.plain(point.coef, point, point.curvature)
        return when(done >= tries, sure, when(done < tries, fast, state)) if tries else sure(state)


def _order(problem: Problem, form: Form) -> int:
    """The order of the dense system that a Newton step solves."""
    return min(problem.n, problem.p) if form.separable else problem.p


class Newton(Staged):
    """The default for every loss that is not piecewise linear. It accepts any loss and penalty.

    For a smooth loss, proximal quasi-Newton steps come first (gradient steps on a wide design or
    with groups), and usually suffice. Any other problem that is large gets sweeps of `ADMM`. The
    method of multipliers, with semismooth Newton steps, does the rest.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    def _count_shortcuts(self, problem: Problem, form: Form) -> int:
        return 2 if problem.offers(Trait.GRADIENT) and form.edges is None else 0

    def _shortcut(
        self, problem: Problem, form: Form, point: Point, last: Shortcut, first: Array
    ) -> tuple[Shortcut, Candidate]:
        negligible = self._negligible_pull(problem, form, point)
        if form.separable and problem.gram is not None:
            steps = jnp.minimum(self.max_iter, MAX_APPROACH)
            coef, curvature = _secant.approach(problem, form, point, negligible, steps)
        else:
            steps = jnp.minimum(self.max_iter, MAX_DESCENT)
            coef, curvature, _ = _fista.descend(
                problem, form, point.coef, point.curvature, negligible, steps
            )
        return last, Candidate.plain(coef, point, curvature)
