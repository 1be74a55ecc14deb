"""A scikit-learn estimator. It needs the `sklearn` extra."""

from jaxrank._base.extras import require_extra
from jaxrank._base.public import publish

require_extra("sklearn", "scikit-learn", "sklearn")

from jaxrank.estimators._contrasts import WaldTest  # noqa: E402
from jaxrank.estimators._regressor import RobustRegressor  # noqa: E402
from jaxrank.estimators._summary import FittedIntervals, Summary  # noqa: E402

__all__ = ["FittedIntervals", "RobustRegressor", "Summary", "WaldTest"]
publish(globals())
