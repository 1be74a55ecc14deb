"""Debiased estimates, whose intervals hold for selected and dropped columns alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrank._base.data import Data
from jaxrank._base.distributions import f_tail, t_critical
from jaxrank._base.inputs import read_groups, require_share
from jaxrank._base.numerics import divide, own_arithmetic, root
from jaxrank._base.precision import run
from jaxrank._base.pytree import Numeric, is_traced
from jaxrank._base.sparse import refuse_sparse
from jaxrank._base.warnings import warn
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Fit
from jaxrank._inference.nodewise import nodewise_residuals
from jaxrank._inference.one_step import ROWS_PER_COLUMN, Expansion, Moments, expand, moments
from jaxrank._inference.sandwich import REASONS, is_robust

REFUSAL = "the fit cannot be debiased: {}"
CENSORED = (
    "a censored loss has no curvature for each row by which to weight a nodewise lasso; use "
    "jaxrank.bootstrap, or select on some rows and fit on the others"
)
OPERATORS = (
    "the penalty ties coefficients to each other, and the correction relies on most being zero; "
    "use jaxrank.bootstrap, or a lasso, concave or grouped penalty"
)
DEPENDENT = (
    "columns {} are constant or cannot be told from a combination of the others, so they have no "
    "debiased estimate: drop one of each set of copies"
)
LONE = (
    "columns {} rest mostly on a single row or group, so they have no robust standard error: use "
    'cov_type="iid" with no groups, or merge rare levels'
)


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
    cov_type: str = "iid",
    groups: Any = None,
) -> Debiased:
    """Estimates, intervals and p-values that hold after selection, for any column and for p > n.

    Each slope takes one Newton step from the fit, along the part of its column that the others do
    not explain (Zhang and Zhang, 2014; van de Geer and others, 2014). With p > n / 2 that relies
    on there being few effects.

    A column that is constant, or that cannot be told from the others, gets NaN and a warning. So
    does the robust error of one that rests mostly on a single row or group.

    Args:
        fit: Gives the loss, the penalty and the sample weights.
        X: The design that it was fitted to.
        y: The response.
        columns: Their numbers or names, or a mask. By default, all.
        level: Of the intervals.
        cov_type: `"iid"` or `"robust"`, as in `standard_errors`.
        groups: As in `standard_errors`.

    Raises:
        ValueError: If the loss is censored, or the penalty ties slopes to each other. Also if the
            fit is unconverged or saturated or its residuals are tied, for which inside a JAX
            transform the results are NaN.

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
    steps = find_steps(fit, X, y, columns, cov_type, groups)
    found = steps.moments(steps.directions)
    given = steps.expansion, found, fit.coef, steps.columns, 1.0 * level
    result = run(_conclude, steps.data, *given)
    if not is_traced(result):
        lost = np.isnan(result.coef)
        for text, marks in ((DEPENDENT, lost), (LONE, ~lost & np.asarray(found.lone))):
            if places := np.asarray(steps.columns)[marks].tolist():
                warn(text.format([fit._names[j] if fit._names else j for j in places]), UserWarning)
    return result


class Steps(NamedTuple):
    """The directions in which the slopes of some columns are corrected."""

    data: Data  # the standardised design, and the residuals
    expansion: Expansion
    columns: Numeric
    directions: Numeric  # columns by rows
    robust: bool

    def moments(self, directions: Numeric) -> Moments:
        """Those of each direction, with the column in the same place."""
        columns = self.columns[: len(directions)]
        return run(moments, self.data, self.expansion, directions, columns, robust=self.robust)


def find_steps(fit: Fit, X: Any, y: Any, columns: Any, cov_type: str, groups: Any) -> Steps:
    robust = is_robust(fit, y, cov_type, groups)
    refuse_sparse(X, "debiasing")
    if fit.gap.ndim == 0 and (reason := obstacle(fit)):  # a batch gets its own error below
        raise ValueError(REFUSAL.format(reason))
    expansion, nodes = run_on(expand, fit, X, y, read_groups(groups, len(y), X), robust=robust)
    if not is_traced(expansion.flaw) and expansion.flaw:
        raise ValueError(REFUSAL.format(REASONS[int(expansion.flaw)]))
    n, p = nodes.design.shape
    columns = read_columns(columns, fit._names, p)
    is_tall = fit._sample_weight is None and ROWS_PER_COLUMN * p <= n
    directions = nodewise_residuals(nodes, columns, is_tall)
    data = Data(nodes.design, expansion.sample.residuals)
    return Steps(data, expansion, columns, directions, robust)


def obstacle(fit: Fit) -> str:
    """Why no fit of these pieces can be debiased, if so."""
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


def _conclude(
    _: Data, expansion: Expansion, found: Moments, coef: Array, columns: Array, level: Array
) -> Debiased:
    curvature = found.curvature * expansion.scales[columns]
    in_range = (-len(coef) <= columns) & (columns < len(coef))
    known = (curvature > 0) & (expansion.flaw == 0) & in_range
    curvature = jnp.where(known, curvature, 1)
    coef, errors = coef[columns] + found.gradient / curvature, root(found.variance) / curvature
    df = jnp.maximum(expansion.df, 1)
    p_values = f_tail(divide(coef, errors, jnp.where(coef == 0, 0, jnp.inf)) ** 2, 1, df)
    half_width, sure = t_critical(level, df) * errors, known & ~found.lone
    return Debiased(
        jnp.where(known, coef, jnp.nan),
        jnp.where(sure, errors, jnp.nan),
        jnp.where(sure, p_values, jnp.nan),
        jnp.where(sure[:, None], jnp.stack([coef - half_width, coef + half_width], 1), jnp.nan),
    )
