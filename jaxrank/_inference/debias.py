"""Debiased estimates, whose intervals hold for selected and dropped columns alike."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._base.warnings import warn
from jaxrank._compiling.precision import run
from jaxrank._fitting.entry import require_single, run_on
from jaxrank._fitting.results import Fit, Status
from jaxrank._inference.nodewise import nodewise_residuals
from jaxrank._inference.one_step import Expansion, Moments, expand, moments
from jaxrank._inference.sandwich import REASONS, analyse, is_robust
from jaxrank._inference.starts import is_tall, unpenalised, without_missed_effects
from jaxrank._input.data import Data
from jaxrank._input.inputs import read_groups, require_share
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
        coef: The debiased slopes. They are not sparse.
        standard_errors: Theirs.
        p_values: Two-sided, for a slope of zero, and not adjusted for their number.
        intervals: Columns by 2: the lower and the upper limit.
    """

    coef: Numeric
    standard_errors: Numeric
    p_values: Numeric
    intervals: Numeric


def debias(
    fit: Fit,
    X: Any,
    y: Any,
    *,
    columns: Any = None,
    level: Numeric = 0.95,
    cov_type: str = "robust",
    groups: Any = None,
) -> Debiased:
    """Estimates, intervals and p-values that hold after selection, for any column and for p > n.

    With p up to n / 2 they are those of the unpenalised fit of the same loss. With more columns,
    each slope takes one Newton step from the fit, along the part of its column that the others do
    not explain (Zhang and Zhang, 2014; van de Geer and others, 2014). That relies on there being
    few effects.

    A column that is constant, or that cannot be told from the others, gets NaN and a warning. So
    does the robust error of one that rests mostly on a single row or group.

    Args:
        fit: Gives the loss, the penalty and the sample weights.
        X: The design that it was fitted to.
        y: The response.
        columns: Their numbers or names, or a mask. By default, all.
        level: Of the intervals.
        cov_type: `"robust"` or `"iid"`, as in `standard_errors`.
        groups: As in `standard_errors`.

    Raises:
        ValueError: With p over n / 2, if the loss is censored or the penalty ties slopes to each
            other. Also if the fit is unconverged or saturated or its residuals are tied, for which
            inside a JAX transform the results are NaN.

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
    is_robust(fit, y, cov_type, groups)
    refuse_sparse(X, "debiasing")
    require_single(fit)
    data = fit._data(X, y)
    columns = read_columns(columns, fit._names, len(fit.coef))
    given = X, y, columns, cov_type, read_groups(groups, len(y), X)

    def by_refit() -> _Estimates:
        refit = unpenalised(fit, data)
        # The steps need no maximum, which a likelihood may lack when no column is penalised.
        has_maximum = Trait.LIKELIHOOD not in fit.loss.traits or refit.status != Status.SEPARATION
        return _either(
            has_maximum, partial(_of_fit, refit, *given), partial(_by_steps, fit, *given)
        )

    found = _either(is_tall(data), by_refit, partial(_by_steps, fit, *given))
    result = run(_conclude, data, found, columns, 1.0 * level)
    if not is_traced(result):
        lost = np.isnan(result.coef)
        for text, marks in ((DEPENDENT, lost), (LONE, ~lost & np.isnan(result.standard_errors))):
            if places := np.asarray(columns)[marks].tolist():
                warn(text.format([fit._names[j] if fit._names else j for j in places]), UserWarning)
    return result


class _Estimates(NamedTuple):
    coef: Numeric  # NaN where it is not identified
    errors: Numeric
    dfs: Numeric


def _either(condition: Numeric, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    if is_traced(condition):
        return lax.cond(condition, first, second)
    return first() if condition else second()


def _of_fit(fit: Fit, X: Any, y: Any, columns: Numeric, *options: Any) -> _Estimates:
    analysis = analyse(fit, X, y, *options)
    if analysis.reason:
        raise Refusal(analysis.reason)
    xp: Any = jnp if is_traced((analysis, columns)) else np
    identified = ~xp.isnan(analysis.errors) | analysis.lone
    parts = xp.where(identified, fit.coef, xp.nan), analysis.errors, analysis.dfs
    return _Estimates(*(xp.asarray(part)[columns] for part in parts))


def _by_steps(fit: Fit, X: Any, y: Any, columns: Numeric, *options: Any) -> _Estimates:
    steps = find_steps(fit, X, y, columns, *options)
    found = steps.moments(steps.directions)
    return run(_take_steps, steps.data, steps.expansion, found, steps.start, columns)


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
    """The directions in which the slopes of some columns are corrected."""

    data: Data  # the standardised design, and the residuals
    start: Numeric  # all the slopes
    expansion: Expansion
    columns: Numeric
    directions: Numeric  # columns by rows
    robust: bool

    def moments(self, directions: Numeric) -> Moments:
        """Those of each direction, with the column in the same place."""
        columns = self.columns[: len(directions)]
        return run(moments, self.data, self.expansion, directions, columns, robust=self.robust)


def find_steps(fit: Fit, X: Any, y: Any, columns: Numeric, cov_type: str, groups: Numeric) -> Steps:
    robust = is_robust(fit, y, cov_type, groups)
    if reason := obstacle(fit):
        raise Refusal(reason)
    fit = without_missed_effects(fit._named(None), fit._data(X, y))
    expansion, nodes = run_on(expand, fit, X, y, groups, robust=robust)
    if not is_traced(expansion.flaw) and expansion.flaw:
        raise Refusal(REASONS[int(expansion.flaw)])
    data = Data(nodes.design, expansion.sample.residuals)
    return Steps(data, fit.coef, expansion, columns, nodewise_residuals(nodes, columns), robust)


def obstacle(fit: Fit) -> str:
    """Why no fit of these pieces can take the steps, if so."""
    if fit.loss._events is not None:
        return CENSORED
    with own_arithmetic():
        majorant = jax.eval_shape(lambda fit: fit.penalty.majorant(fit.coef), fit)
    return OPERATORS if majorant.operators else ""


def read_columns(columns: Any, names: Any, p: int, argument: str = "columns") -> Numeric:
    if columns is None:
        return np.arange(p, dtype=np.int32)
    if is_traced(columns):
        if not jnp.issubdtype((columns := jnp.ravel(jnp.asarray(columns))).dtype, jnp.integer):
            raise TypeError("traced columns must be whole numbers; a mask must be concrete")
        return columns
    try:
        given = np.ravel(np.asarray(columns, object)).tolist()
        places = [(names or ()).index(j) if isinstance(j, str) else j for j in given]
        found = np.arange(p, dtype=np.int32)[places]
    except (IndexError, ValueError) as error:
        raise ValueError(f"{argument} must name columns of X, but is {columns!r}") from error
    if not found.size:
        raise ValueError(f"{argument} names no column")
    return found


def _conclude(data: Data, found: _Estimates, columns: Array, level: Array) -> Debiased:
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
