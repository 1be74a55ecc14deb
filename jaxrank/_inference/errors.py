"""The public functions for the standard errors, intervals and covariance of a fit."""

import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import AnyArray, Scalar
from jaxrank._base.warnings import warn
from jaxrank._fitting.results import Fit
from jaxrank._inference.observations import read_observations
from jaxrank._inference.sandwich import Analysis, analyse
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.options import require_share
from jaxrank.losses import Trait


def standard_errors(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    *,
    cov_type: str = "robust",
    groups: VectorLike | None = None,
) -> AnyArray:
    """The sandwich standard error of each coefficient, and NaN for one that the fit left out.

    An error is also NaN, with a warning, if the data cannot determine it. That happens to a column
    that depends linearly on others; under a robust sandwich, to a coefficient that rests on a
    single row or group; and under censoring, to one that no event determines.

    The selected columns and lam are taken as given. After selection these errors are therefore too
    small for weak effects, and `debias` gives ones that hold.

    Args:
        fit: A result of `fit` or `select`. It supplies the loss, penalty and sample weights.
        X: The design that it was fitted to.
        y: The response that it was fitted to.
        cov_type: `"robust"` assumes only that the errors are independent, and so allows for unequal
            spreads and survey weights. `"iid"` also assumes that they are identically distributed
            and unrelated to `X`. A loss with data for each row, such as `Gehan`, always gets the
            robust sandwich.
        groups: A cluster label for each row. Errors may then be dependent within a group, and the
            sandwich is the cluster-robust one whatever `cov_type` says.

    Raises:
        ValueError: If the errors are undefined, as for a fit that did not converge. The message
            gives the reason. Inside a JAX transform the errors are NaN instead.
    """
    return defined(fit, X, y, cov_type, groups).errors


def confidence_intervals(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    level: Scalar = 0.95,
    *,
    cov_type: str = "robust",
    groups: VectorLike | None = None,
) -> AnyArray:
    """The p x 2 confidence limits `coef -+ t * standard_errors`, with that function's options.

    The critical value is Student's t on the residual degrees of freedom, or on one fewer than there
    are groups. A likelihood with no groups uses the normal law. A robust error that rests on few
    rows or groups gets fewer degrees of freedom, by Satterthwaite's rule.
    """
    require_share(level, "level")
    return defined(fit, X, y, cov_type, groups, level).intervals


def covariance(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    *,
    cov_type: str = "robust",
    groups: VectorLike | None = None,
) -> AnyArray:
    """The p x p covariance matrix of the coefficients, with the options of `standard_errors`.

    The row and the column of a coefficient that the fit left out are NaN.
    """
    analysis = defined(fit, X, y, cov_type, groups)
    xp = np if isinstance(analysis.errors, np.ndarray) else jnp
    matches = analysis.columns[:, None] == xp.arange(len(fit.coef), dtype="int32")[None, :]
    places = matches.argmax(axis=0)
    absent = xp.isnan(analysis.errors)
    found = analysis.covariance[places][:, places]
    return xp.where(absent[:, None] | absent[None, :], xp.nan, found)


def asymptotic_scale(fit: Fit, X: MatrixLike, y: VectorLike) -> AnyArray:
    """The `tau` for which the unpenalised coefficients have covariance `tau**2 * inv(X.T @ X)`.

    Here the columns of `X` are centred, and the errors are taken to be iid. For a rank loss `tau`
    is the estimate of Koul, Sievers and McKean (1987), and for least squares it is the residual
    standard deviation.
    """
    require_one_scale(getattr(fit, "loss", None))
    return defined(fit, X, y, "iid").scale


def require_one_scale(loss: object) -> None:
    if Trait.LIKELIHOOD in getattr(loss, "traits", Trait(0)):
        raise ValueError("a likelihood's errors have no one scale: use jaxrank.covariance")
    if getattr(loss, "_rows_given", None):
        raise ValueError(
            f"{type(loss).__name__} holds data for each row, so no one scale describes its errors: "
            "use jaxrank.covariance"
        )


def defined(
    fit: Fit,
    X: MatrixLike,
    y: VectorLike,
    cov_type: str,
    groups: VectorLike | None = None,
    level: Scalar = 0.95,
) -> Analysis:
    """`analyse`, which here raises if the errors are undefined, and warns if some are missing."""
    analysis = analyse(fit, read_observations(fit, X, y, cov_type, groups), level)
    if reason := analysis.reason:
        raise ValueError(f"standard errors are undefined: {reason}")
    for caveat in analysis.caveats(fit._names):
        warn(caveat, UserWarning)
    return analysis
