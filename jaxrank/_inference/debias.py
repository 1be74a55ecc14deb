"""Debiased estimates, whose intervals hold for selected and dropped columns alike."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import AnyArray, Scalar, abridged, is_traced, numpy_for
from jaxrank._base.warnings import warn
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Fit, Status
from jaxrank._inference.flaws import describe
from jaxrank._inference.nodewise import nodewise_residuals
from jaxrank._inference.observations import Observations, read_observations
from jaxrank._inference.one_step import Expansion, Moments, expand, moments
from jaxrank._inference.sandwich import analyse
from jaxrank._inference.starts import is_tall, unpenalised, without_missed_effects
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.options import require_share
from jaxrank._numerics.data import Data
from jaxrank._numerics.distributions import f_tail, t_critical
from jaxrank._numerics.elementary import divide, own_arithmetic, root
from jaxrank._numerics.sparse import refuse_sparse
from jaxrank.losses import Trait

CENSORED = (
    "with p over n / 2 it needs a curvature for each row, which a censored loss does not have; "
    "use jaxrank.bootstrap, or select on some rows and fit on the others"
)
OPERATORS = (
    "the penalty ties coefficients to each other, and with p over n / 2 the correction relies on "
    "most being zero; use jaxrank.bootstrap, or a lasso, concave or grouped penalty"
)
DEPENDENT = (
    "columns {} are constant or cannot be told from a combination of the others, so they have no "
    "debiased estimate: drop one of each set of copies"
)
LONE = (
    "columns {} rest mostly on a single row or group, so they have no robust standard error: use "
    'cov_type="iid" with no groups, or merge rare levels'
)


class Refusal(ValueError):
    """A fit cannot be debiased."""

    def __str__(self) -> str:
        return f"the fit cannot be debiased: {self.args[0]}"


class Debiased(NamedTuple):
    """The result of `debias`, with an entry for each column asked for, in that order.

    Attributes:
        coef: The debiased coefficients. They are not sparse.
        standard_errors: Their standard errors.
        p_values: Two-sided p-values for a coefficient of zero, not adjusted for multiple testing.
        intervals: The lower and the upper confidence limit, in two columns.
    """

    coef: AnyArray
    standard_errors: AnyArray
    p_values: AnyArray
    intervals: AnyArray


def debias(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    *,
    columns: Any = None,
    level: Scalar = 0.95,
    cov_type: str = "robust",
    groups: VectorLike | None = None,
) -> Debiased:
    """Estimates, intervals and p-values that hold after selection, for any column and for p > n.

    With p up to n / 2 they are those of the unpenalised fit of the same loss. With more columns
    this is the debiased, or desparsified, lasso, extended to other losses and penalties (Zhang and
    Zhang, 2014; van de Geer and others, 2014). Each coefficient takes one Newton step from the fit,
    along the part of its column that the other columns do not explain. That is valid only if few of
    the true coefficients are nonzero.

    A column that is constant, or that cannot be told from a combination of the others, gets NaN and
    a warning. So does the robust error of a column that rests mostly on a single row or group.

    Args:
        fit: A result of `fit` or `select`. It supplies the loss, penalty and sample weights.
        X: The design that it was fitted to.
        y: The response that it was fitted to.
        columns: The columns to debias, as numbers, names or a mask. By default, all.
        level: The confidence level of the intervals.
        cov_type: `"robust"` or `"iid"`, as in `standard_errors`.
        groups: A cluster label for each row, as in `standard_errors`.

    Raises:
        ValueError: With p over n / 2, if the loss is censored or the penalty ties coefficients to
            each other. It is also raised if the fit did not converge, is saturated, or has too many
            tied residuals; in those cases, inside a JAX transform, the results are NaN instead.

    Examples:
        >>> import numpy as np
        >>> import jaxrank
        >>> X = np.random.default_rng(0).normal(size=(100, 8))
        >>> y = 3 * X[:, 0] + np.random.default_rng(1).standard_t(3, 100)
        >>> path = jaxrank.fit_path(X, y, jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
        >>> found = jaxrank.debias(jaxrank.select(path, X, y), X, y)
        >>> print(found.intervals.shape, np.flatnonzero(found.p_values < 0.001))
        (8, 2) [0]
    """
    require_share(level, "level")
    refuse_sparse(X, "debiasing")
    observed = read_observations(fit, X, y, cov_type, groups)
    data = observed.data
    columns = read_columns(columns, fit._names, len(fit.coef))

    def by_steps() -> _Estimates:
        steps = find_steps(fit, observed, columns)
        found = steps.moments(steps.directions)
        return run(_take_steps, steps.data, steps.expansion, found, steps.start, columns)

    def by_refit() -> _Estimates:
        refit = unpenalised(fit, data)
        # Without its penalty a likelihood may have no maximum, and the steps do not need one.
        has_maximum = Trait.LIKELIHOOD not in fit.loss.traits or refit.status != Status.SEPARATION
        of_refit = partial(_of_fit, refit, observed, columns)
        return _either(has_maximum, of_refit, by_steps)

    result = run(_conclude, data, _either(is_tall(data), by_refit, by_steps), columns, 1.0 * level)
    if not is_traced(result):
        lost = np.isnan(result.coef)
        for text, marks in ((DEPENDENT, lost), (LONE, ~lost & np.isnan(result.standard_errors))):
            if places := np.asarray(columns)[marks].tolist():
                warn(text.format([fit._names[j] if fit._names else j for j in places]), UserWarning)
    return result


class _Estimates(NamedTuple):
    coef: Array  # NaN where it is not identified
    errors: Array
    dfs: Array


def _either(
    condition: bool | AnyArray, first: Callable[[], _Estimates], second: Callable[[], _Estimates]
) -> _Estimates:
    """A concrete condition compiles only the branch that it takes."""
    if is_traced(condition):
        return lax.cond(condition, first, second)
    return first() if condition else second()


def _of_fit(fit: Fit, observed: Observations, columns: AnyArray) -> _Estimates:
    analysis = analyse(fit, observed)
    if analysis.reason:
        raise Refusal(analysis.reason)
    xp = numpy_for((analysis, columns))
    identified = ~xp.isnan(analysis.errors) | analysis.lone
    parts = xp.where(identified, fit.coef, xp.nan), analysis.errors, analysis.dfs
    return _Estimates(*(xp.asarray(part)[columns] for part in parts))


def _take_steps(
    _: Data, expansion: Expansion, found: Moments, start: Array, columns: Array
) -> _Estimates:
    curvature = found.curvature * expansion.scales[columns]
    known = (curvature > 0) & (expansion.flaw == 0)
    curvature = jnp.where(known, curvature, 1)
    coef = jnp.where(known, start[columns] + found.gradient / curvature, jnp.nan)
    errors = jnp.where(known & ~found.lone, root(found.variance) / curvature, jnp.nan)
    return _Estimates(coef, errors, found.df)


class Steps(NamedTuple):
    """The directions in which the coefficients of some columns are corrected: see `one_step.py`."""

    data: Data  # the standardised design, and the residuals
    start: AnyArray  # all the coefficients of the fit that the steps start from
    expansion: Expansion
    columns: AnyArray
    directions: AnyArray  # columns by rows
    robust: bool

    def moments(self, directions: AnyArray) -> Moments:
        """The moments of each direction, paired with the entry of `columns` in the same place."""
        columns = self.columns[: len(directions)]
        return run(moments, self.data, self.expansion, directions, columns, robust=self.robust)


def find_steps(fit: Fit, observed: Observations, columns: AnyArray) -> Steps:
    data, groups, robust = observed
    if reason := obstacle(fit):
        raise Refusal(reason)
    fit = without_missed_effects(fit._named(None), data)
    expansion, nodes = run_on(expand, data, fit, groups, robust=robust)
    if reason := describe(expansion.flaw):
        raise Refusal(reason)
    data = Data(nodes.design, expansion.sample.residuals)
    return Steps(data, fit.coef, expansion, columns, nodewise_residuals(nodes, columns), robust)


def obstacle(fit: Fit) -> str:
    """Why no fit with this loss and penalty can take the steps; or an empty string."""
    if fit.loss._events is not None:
        return CENSORED
    with own_arithmetic():
        majorant = jax.eval_shape(lambda fit: fit.penalty.majorant(fit.coef), fit)
    return OPERATORS if majorant.operators else ""


def read_columns(
    columns: Any, names: Sequence[str] | None, p: int, argument: str = "columns"
) -> AnyArray:
    """The numbers of the columns that a user gave as numbers, names or a mask."""
    if columns is None:
        return np.arange(p, dtype=np.int32)
    if is_traced(columns):
        columns = jnp.ravel(jnp.asarray(columns))
        if not jnp.issubdtype(columns.dtype, jnp.integer):
            raise TypeError("traced columns must be whole numbers; a mask must be concrete")
        return columns
    try:
        given = np.ravel(np.asarray(columns, object)).tolist()
        places = [(names or ()).index(j) if isinstance(j, str) else j for j in given]
        found = np.arange(p, dtype=np.int32)[places]
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"{argument} must name columns of X, but is {abridged(columns)}"
        ) from error
    if not found.size:
        raise ValueError(f"{argument} names no column")
    return found


def _conclude(data: Data, found: _Estimates, columns: Array, level: Array) -> Debiased:
    """Add the p-values and intervals. NaN is put in last, so that it spoils no other derivative."""
    p = data.X.shape[1]
    known = (-p <= columns) & (columns < p) & ~jnp.isnan(found.coef)
    sure = known & ~jnp.isnan(found.errors)
    coef = jnp.where(known, found.coef, 0)
    errors = jnp.where(sure, found.errors, 1)
    dfs = lax.stop_gradient(jnp.maximum(found.dfs, 1))
    p_values = f_tail(divide(coef, errors, jnp.where(coef == 0, 0, jnp.inf)) ** 2, 1, dfs)
    half_width = t_critical(level, dfs) * errors
    return Debiased(
        jnp.where(known, coef, jnp.nan),
        jnp.where(sure, errors, jnp.nan),
        jnp.where(sure, p_values, jnp.nan),
        jnp.where(sure[:, None], jnp.stack([coef - half_width, coef + half_width], 1), jnp.nan),
    )
