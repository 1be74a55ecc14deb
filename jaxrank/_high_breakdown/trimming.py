"""The search for the rows on which a lasso fits best (Alfons, Croux and Gelper, 2013).

A concentration step fits the lasso to a subset, and takes the rows with the smallest residuals as
the next subset. Neither half can raise the trimmed objective. As in FAST-LTS (Rousseeuw and Van
Driessen, 2006), many starts get a few such steps, and only the best of them get more.

A subset is a vector of row weights, so one product with the design serves all the starts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special, stats

from jaxrank._base.pytree import choose
from jaxrank._numerics.data import Data
from jaxrank._numerics.elementary import divide, eps, roundoff, solve_error
from jaxrank._numerics.order import order, quantile, robust_scale, smallest, take, unsort
from jaxrank.losses import LeastSquares
from jaxrank.penalties import tangent
from jaxrank.solvers._interface import Problem, inexact_lasso


class _Round(NamedTuple):
    one_in: int  # it keeps the best one in so many of the starts
    concentrations: int
    gradient_steps: int  # in each concentration step


ROUNDS = _Round(1, 2, 12), _Round(8, 5, 20), _Round(64, 10, 50)
# A wide design has many more local minima.
THOROUGH = _Round(1, 2, 24), _Round(6, 6, 30), _Round(48, 12, 60)
GENERATIONS = 3  # how often a thorough search restarts from parts of its best subset
OFFSPRING = 96  # how many parts it tries each time
LTS_STARTS = 384
FIRST_BOUND = 4  # FISTA's first guess at the curvature
SEARCH_ROWS = 1500  # larger data are searched on a sample of this many rows, or 10 for each column
CUTOFF = 2.2414  # the 0.9875 normal quantile, in scales, for the reweighting step
DIRECTIONS = 48  # enough to meet any cluster that holds a tenth of the rows
LARGEST = 1e6  # scales; beyond this, a start's squared residuals would overflow in single precision
WINSORISED = 2.0  # scales, in the correlations that set the top of a grid


class _Start(NamedTuple):
    subset: Array
    coef: Array
    bound: Array
    objective: Array


class Trimmed(NamedTuple):
    subset: Array
    mean_square: Array  # of the residuals on it


class Trimmer(NamedTuple):
    """Least squares on robustly centred data, with the share of the weight that a subset holds."""

    problem: Problem
    share: Array
    n: Array  # the sample size

    @classmethod
    def of(cls, data: Data, keep: Array, fit_intercept: bool) -> "Trimmer":
        row_weights = data.weights / data.weights.sum()
        n = data.sample_size
        table = jnp.column_stack([data.X, data.y])
        centres = fit_intercept * jax.vmap(quantile, (1, None))(table, row_weights)
        X = data.X - centres[None, :-1]
        y = data.y - centres[-1]
        X = jnp.column_stack([X, jnp.full_like(y, fit_intercept)])
        scales = jax.vmap(robust_scale, (1, None))(jnp.column_stack([X[:, :-1], y]), row_weights)
        empty = row_weights @ X**2 == 0
        unit = scales[-1]
        scales = scales.at[-1].set(1)
        least = eps(y) * unit**2
        problem = Problem(X, y, row_weights, LeastSquares(), scales, empty, None, unit, unit, least)
        return cls(problem, jnp.minimum(jnp.floor((n + 1) * keep + 64 * eps(n) * n) / n, 1), n)

    @property
    def p(self) -> Array:
        """How many coefficients may enter."""
        return jnp.sum(~self.problem.empty[:-1], dtype=self.n.dtype)

    def on_rows(self, weights: Array, **rows: Array) -> "Trimmer":
        return self._replace(problem=self.problem._replace(weights=weights / weights.sum(), **rows))

    def nearest(self, distances: Array, share: Array | float) -> Array:
        """The subset of the nearest rows that holds this share of the weight.

        The row on its edge is included in part.
        """
        index = order(distances)
        row_weights = take(self.problem.row_weights, index)
        room = share - jnp.cumsum(row_weights) + row_weights
        rounding = 4 * roundoff(row_weights)
        on_edge = jnp.where(room > rounding, room, 0)
        return unsort(jnp.where(room > row_weights - rounding, row_weights, on_edge), index)

    def trim(self, coef: Array) -> Trimmed:
        """The best subset for these coefficients, and its mean squared residual."""
        squares = self.problem.residuals(coef) ** 2
        subset = self.nearest(squares, self.share)
        return Trimmed(subset, subset @ jnp.where(subset > 0, squares, 0) / self.share)

    def scale(self, coef: Array) -> Array:
        """The trimmed residuals' root mean square, made consistent for normal errors.

        The central share `a` of a standard normal, within `q = ndtri((1 + a) / 2)` of zero, has the
        variance `1 - 2 q pdf(q) / a`.
        """
        edge = special.ndtri((1 + jnp.minimum(self.share, 1 - eps(coef))) / 2)
        variance = 1 - 2 * edge * stats.norm.pdf(edge) / self.share
        least = solve_error(coef) * self.problem.residual_scale
        return jnp.sqrt(self.trim(coef).mean_square / variance) + least

    def inliers(self, coef: Array) -> Array:
        near = jnp.abs(self.problem.residuals(coef)) <= CUTOFF * self.scale(coef)
        return self.problem.row_weights * near

    def lasso(
        self, subset: Array, l1: Array, coef: Array, bound: Array, steps: int
    ) -> tuple[Array, Array]:
        """Some steps towards the lasso on a subset. `bound` is FISTA's, on the curvature."""
        problem = self.on_rows(subset).problem
        majorant = tangent(coef, l1=l1)._replace(excluded=problem.empty)
        return inexact_lasso(problem, majorant, coef, bound, steps)

    def central(self, key: Array) -> "Trimmer":
        """A trimmer on the rows that are least outlying in `X`.

        With many columns, a lasso can fit a distant cluster at little cost, so its residuals do not
        reveal it. Outlyingness is therefore measured in `X` alone, as by Stahel (1981) and Donoho
        (1982): the largest standardised projection, here on the directions of some random rows.
        """
        problem = self.problem
        row_weights = problem.row_weights
        X = problem.design[:, :-1] / problem.column_scale[None, :-1]
        rows = _draw(key, row_weights, min(DIRECTIONS, problem.n))

        def along(row: Array) -> Array:
            projections = X @ X[row]
            centred = jnp.nan_to_num(projections - quantile(projections, row_weights))
            centred = centred.at[row].set(0)
            return jnp.abs(centred) / robust_scale(centred, row_weights) * (row_weights[row] > 0)

        kept = self.nearest(lax.map(along, rows).max(axis=0), self.share)
        return self.on_rows(kept)._replace(share=(1 + self.share) / 2)

    def grid(self, penalty_scale: Array | float, count: int) -> Array:
        """Lams down from about the one that empties the model of winsorised data."""
        problem = self.problem
        x_limit = WINSORISED * problem.column_scale
        y_limit = WINSORISED * problem.residual_scale
        X = jnp.clip(problem.design, -x_limit[None, :], x_limit[None, :])[:, :-1]
        y = jnp.clip(problem.response, -y_limit, y_limit)
        top = 1.25 * jnp.abs((problem.row_weights * y) @ X / penalty_scale).max()
        ratio = jnp.where(2 * self.p < self.n, 0.002, 0.03).astype(y.dtype)
        return top * ratio ** jnp.asarray(np.linspace(0, 1, count), y.dtype)

    def best(self, coefs: Array) -> Array:
        """The index of the best fit, by the BIC with the trimmed scale in place of the loss."""
        n = self.n
        wide = 2 * self.p >= self.n
        df = jnp.sum(coefs[:, :-1] != 0, axis=1, dtype=n.dtype)
        charge = jnp.log(n) + wide * 2 * jnp.log(self.p + 1)
        bic = 2 * n * jnp.log(jax.vmap(self.scale)(coefs)) + df * charge
        saturated = wide & (df > jnp.maximum(n / jnp.log(n), df.min()))
        return jnp.argmin(jnp.where(saturated, jnp.inf, bic))

    def search(self, l1: Array, key: Array, starts: int) -> Array:
        """The coefficients, with the intercept last, of the lowest trimmed objective found."""
        l1 = jnp.append(l1, 0)
        problem = self.problem
        if problem.n <= (most := max(SEARCH_ROWS, 10 * problem.p)):
            return self._best_from(self._starts(key, starts), l1, ROUNDS)[0]
        row_key, key = jax.random.split(key)
        rows = _draw(row_key, problem.row_weights, most)
        few = {"design": problem.design[rows], "response": problem.response[rows]}
        best = self.on_rows(jnp.sign(problem.row_weights[rows]), **few).search(l1[:-1], key, starts)
        return self._best_from(self.trim(best).subset[None, :], l1, ROUNDS[-1:])[0]

    def search_thoroughly(self, l1: Array, key: Array, starts: int) -> Array:
        """`search`, and then again from random parts of the best subset, for a wide design."""
        single = self._in_single_precision()
        scale = self.problem.residual_scale
        l1 = (jnp.append(l1, 0) / scale / self.problem.column_scale).astype(jnp.float32)
        sizes = jnp.linspace(0.2, 0.9, OFFSPRING, dtype=l1.dtype)[:, None]

        def generation(best: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            subset = single.trim(best[0]).subset[None, :]
            draws = jax.random.uniform(key, (OFFSPRING, self.problem.n), l1.dtype)
            other = single._best_from(jnp.where(draws < sizes, subset, 0), l1, THOROUGH)
            return choose(other[1] < best[1], other, best), None

        first = single._best_from(single._starts(key, starts), l1, THOROUGH)
        coef, _ = lax.scan(generation, first, jax.random.split(key, GENERATIONS))[0]
        return coef * (scale / self.problem.column_scale)

    def _in_single_precision(self) -> "Trimmer":
        """The standardised problem in float32, as memory traffic limits a wide design's search."""
        problem = self.problem
        design = problem.design / problem.column_scale[None, :]
        response = problem.response / problem.residual_scale
        one = jnp.ones_like(problem.residual_scale)
        problem = problem._replace(
            design=jnp.clip(design, -LARGEST, LARGEST),
            response=jnp.clip(response, -LARGEST, LARGEST),
            column_scale=jnp.ones_like(problem.column_scale),
            residual_scale=one,
            score_scale=one,
        )
        return jax.tree.map(
            lambda part: part if part.dtype == bool else part.astype(jnp.float32),
            self._replace(problem=problem),
        )

    def _starts(self, key: Array, count: int) -> Array:
        """The starting subsets.

        The first three are the rows that are central in `y`, in `X` and in both. The others take
        turns: three random rows (twice), up to ten random rows, and the half of the data that is
        nearest to one random row.
        """
        problem = self.problem
        X = problem.design / problem.column_scale[None, :]
        y = problem.response / problem.residual_scale
        far_x = jnp.mean(X**2, axis=1)
        central = jax.vmap(self.nearest, (0, None))(jnp.stack([y**2, far_x, far_x + y**2]), 0.6)

        draws = jax.random.exponential(key, (count - 3, problem.n), y.dtype)
        draws = divide(draws, problem.row_weights[None, :], jnp.inf)
        turn = jnp.arange(count - 3) % 4
        sizes = jnp.array([3, 3, min(problem.p + 1, 10), 1])[turn]
        last = jnp.sort(draws)[jnp.arange(count - 3), jnp.minimum(sizes, problem.n) - 1, None]
        few = ((draws <= last) & (draws < jnp.inf)).astype(y.dtype)
        apart_in_x = far_x[None, :] - 2 * (few @ X) @ X.T / problem.p
        apart_in_y = (y[None, :] - (few @ y)[:, None]) ** 2 / 4
        near = jax.vmap(self.nearest, (0, None))(apart_in_x + apart_in_y, 0.5)
        return jnp.concatenate([central, jnp.where((sizes == 1)[:, None], near, few)])

    def _best_from(
        self, subsets: Array, l1: Array, rounds: tuple[_Round, ...]
    ) -> tuple[Array, Array]:
        """The best coefficients from these starts, and their trimmed objective."""

        def concentrate(steps: int, _: int, old: _Start) -> _Start:
            coef, bound = self.lasso(old.subset, l1, old.coef, old.bound, steps)
            subset, square = self.trim(coef)
            objective = jnp.nan_to_num(square / 2 + l1 @ jnp.abs(coef), nan=jnp.inf)
            return _Start(subset, coef, bound, objective)

        zeros = jnp.zeros(len(subsets), l1.dtype)
        starts = _Start(subsets, jnp.outer(zeros, jnp.zeros_like(l1)), zeros + FIRST_BOUND, zeros)
        for place, (one_in, concentrations, steps) in enumerate(rounds):
            best = jnp.argsort(starts.objective)[: max(len(subsets) // one_in, 1)]
            starts = jax.tree.map(lambda part, best=best: part[best], starts)
            step = jax.vmap(partial(concentrate, steps), (None, 0))
            starts = lax.fori_loop(0, concentrations + (place == 0), step, starts)
        return starts.coef[jnp.argmin(starts.objective)], starts.objective.min()


def _draw(key: Array, row_weights: Array, count: int) -> Array:
    """Rows at random, by weight and without replacement (Efraimidis and Spirakis, 2006)."""
    waits = jax.random.exponential(key, row_weights.shape, row_weights.dtype)
    return smallest(divide(waits, row_weights, jnp.inf), count)
