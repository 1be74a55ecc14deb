"""The test of a drop in dispersion (McKean and Hettmansperger, 1976).

Near its minimum the mean loss is a quadratic with Hessian `c` times the Gram matrix, and the
coefficients have covariance `tau**2 / n` times the inverse of that matrix. So if q true zeros are
dropped, n times the loss rises by `c * tau**2 / 2` times a chi-square on q degrees of freedom.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import AnyArray, is_traced
from jaxrank._fitting.entry import fit as fit_model
from jaxrank._fitting.entry import run_on
from jaxrank._fitting.results import Fit
from jaxrank._inference.debias import read_columns
from jaxrank._inference.errors import defined, require_one_scale
from jaxrank._inference.sandwich import Analysis
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import read_data
from jaxrank._input.frames import as_frame, column_names
from jaxrank._numerics.data import Data
from jaxrank._numerics.distributions import f_tail
from jaxrank.losses import Loss, Rank
from jaxrank.penalties import L1


class DropTest(NamedTuple):
    """The result of `drop_in_dispersion_test`.

    Attributes:
        statistic: Approximately F-distributed if the dropped coefficients are zero.
        p_value: The probability of a larger statistic under that distribution.
        df: The F distribution's two degrees of freedom.
    """

    statistic: AnyArray
    p_value: AnyArray
    df: tuple[AnyArray, AnyArray]


def drop_in_dispersion_test(
    X: MatrixLike,
    y: VectorLike,
    drop: VectorLike,
    loss: Loss = Rank(),
    *,
    sample_weight: VectorLike | None = None,
) -> DropTest:
    """Test that some coefficients are zero, by how much the unpenalised loss rises without them.

    This is the analogue, for any loss, of the F test that compares two nested linear models. It
    assumes that the errors are iid, and that the columns were not chosen from the same data.

    Args:
        X: The design of the full model.
        y: The response.
        drop: The columns under test: their numbers or names, or a mask.
        loss: Any loss but a likelihood or one with data for each row. With `LeastSquares` this is
            the usual F test.
        sample_weight: Whole numbers, which count repeated rows.
    """
    require_one_scale(loss)
    X = as_frame(X)
    data = read_data(X, y, sample_weight)
    if not (sample_weight is None or is_traced(sample_weight)) and np.any(data.sample_weight % 1):
        raise ValueError("the test's F distribution holds only for whole-number sample weights")
    # As lassos at a lam of zero, both models share a program. An infinite weight drops a column.
    p = data.X.shape[1]
    weights = np.zeros(p)
    weights[read_columns(np.asarray(drop, object), column_names(X), p, "drop")] = np.inf
    fit = partial(fit_model, X, y, sample_weight=sample_weight, weight_kind="counts")
    full = fit(loss, L1(0.0, weights=np.zeros(p)))
    reduced = fit(full.loss, L1(0.0, weights=weights))
    return run_on(_compare, data, full, reduced._named(None), defined(full, X, y, "iid"))


def _compare(data: Data, full: Fit, reduced: Fit, analysis: Analysis) -> DropTest:
    asked = jnp.isinf(reduced.penalty._terms[0].weights)
    dropped = asked & jnp.isfinite(analysis.errors)
    df = jnp.sum(dropped, dtype=data.y.dtype), analysis.df
    drop = data.sample_size * jnp.maximum(reduced.objective - full.objective, 0)
    statistic = drop / df[0] / (analysis.scale**2 * analysis.curvature / 2)
    is_defined = reduced.converged & ~jnp.any(asked & analysis.dependent)
    statistic = jnp.where(is_defined, statistic, jnp.nan)
    return DropTest(statistic, f_tail(statistic, *df), df)
