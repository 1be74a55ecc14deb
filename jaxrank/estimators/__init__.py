"""A scikit-learn estimator. It needs the `sklearn` extra."""

from jaxrank._base.extras import require_extra
from jaxrank._base.public import publish

require_extra("sklearn", "scikit-learn", "sklearn")

from jaxrank.estimators._regressor import RobustRegressor  # noqa: E402
from jaxrank.estimators._summary import Summary  # noqa: E402

__all__ = ["RobustRegressor", "Summary"]
publish(globals())
