"""Standard errors and intervals."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxrank._base.pytree import Numeric
from jaxrank._base.warnings import warn
from jaxrank._fitting.results import Fit
from jaxrank._inference.sandwich import Analysis, analyse
from jaxrank._input.inputs import require_share
from jaxrank.losses import Trait


def standard_errors(
    fit: Fit, X: Any, y: Any, *, cov_type: str = "robust", groups: Any = None
) -> Numeric:
    """The sandwich standard error of each slope, and NaN for one that the fit left out.

    It is also NaN, with a warning, for a slope that the data cannot identify: that of a column
    which depends linearly on others, under a robust sandwich one that a single row or group
    determines, and under censoring one that no event does.

    The chosen variables and lam are taken as given, so after selection these are too small for weak
    effects; see `debias`.

    Args:
        fit: Gives the loss, the penalty and the sample weights.
        X: The design that it was fitted to.
        y: The response.
        cov_type: `"robust"` takes the errors only to be independent, and so serves unequal spreads
            and survey weights. `"iid"` also takes them to be alike and unrelated to `X`.
            A loss with data for each row, such as `Gehan`, always gets the robust sandwich.
        groups: A label for each row. Errors may then be dependent within a group, and the sandwich
            is the robust one whatever `cov_type` says.

    Raises:
        ValueError: If they are undefined, with the reason. Inside a JAX transform they are NaN.
    """
    return defined(fit, X, y, cov_type, groups).errors


def confidence_intervals(
    fit: Fit, X: Any, y: Any, level: Numeric = 0.95, *, cov_type: str = "robust", groups: Any = None
) -> Numeric:
    """The p x 2 limits `coef -+ t * standard_errors`, with the same options.

    Student's t has the residual degrees of freedom, or one fewer than there are groups; a
    likelihood with no groups gets the normal law. A robust error that rests on few rows or groups
    gets fewer, by Satterthwaite's rule.
    """
    require_share(level, "level")
    return defined(fit, X, y, cov_type, groups, level).intervals


def covariance(
    fit: Fit, X: Any, y: Any, *, cov_type: str = "robust", groups: Any = None
) -> Numeric:
    """The p x p covariance of the slopes, with the options of `standard_errors`.

    The row and the column of a slope that the fit left out are NaN.
    """
    analysis = defined(fit, X, y, cov_type, groups)
    xp: Any = np if isinstance(analysis.errors, np.ndarray) else jnp
    matches = analysis.columns[:, None] == xp.arange(len(fit.coef), dtype="int32")[None, :]
    places = matches.argmax(axis=0)
    absent = xp.isnan(analysis.errors)
    found = analysis.covariance[places][:, places]
    return xp.where(absent[:, None] | absent[None, :], xp.nan, found)


def asymptotic_scale(fit: Fit, X: Any, y: Any) -> Numeric:
    """The `tau` for which the unpenalised slopes have covariance `tau**2 * inv(X.T @ X)`.

    For a rank loss it is the estimate of Koul, Sievers and McKean; for least squares, the residual
    standard deviation.
    """
    require_one_scale(getattr(fit, "loss", None))
    return defined(fit, X, y, "iid").scale


def require_one_scale(loss: Any) -> None:
    if Trait.LIKELIHOOD in getattr(loss, "traits", Trait(0)):
        raise ValueError("a likelihood's errors have no one scale: use jaxrank.covariance")
    if getattr(loss, "_rows_given", None):
        raise ValueError(
            f"{type(loss).__name__} holds data for each row, so no one scale describes its errors: "
            "use jaxrank.covariance"
        )


def defined(fit: Fit, X: Any, y: Any, *options: Any) -> Analysis:
    analysis = analyse(fit, X, y, *options)
    if reason := analysis.reason:
        raise ValueError(f"standard errors are undefined: {reason}")
    for caveat in analysis.caveats(fit._names):
        warn(caveat, UserWarning)
    return analysis
