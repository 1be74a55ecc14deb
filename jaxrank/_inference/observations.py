"""The rows that inference on a fit rests on, and what it may assume of their errors."""

from typing import NamedTuple

from jaxrank._base.pytree import AnyArray
from jaxrank._fitting.entry import read_fitted
from jaxrank._fitting.results import Fit
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.data import require_weight_kind
from jaxrank._input.frames import as_frame
from jaxrank._input.groups import read_groups
from jaxrank._input.options import require_choice
from jaxrank._numerics.data import Data
from jaxrank.losses import Trait

COV_TYPES = ("iid", "robust")


class Observations(NamedTuple):
    data: Data
    groups: AnyArray | None  # within which the errors may be dependent
    robust: bool  # whether their spread is measured on the rows, and not taken from the model

    @classmethod
    def of(cls, fit: Fit, data: Data, cov_type: str, groups: AnyArray | None) -> "Observations":
        robust = cov_type == "robust" or groups is not None or bool(fit.loss._rows_given)
        return cls(data, groups, robust)


def read_observations(
    fit: Fit, X: MatrixLike, y: VectorLike, cov_type: str, groups: VectorLike | None
) -> Observations:
    if hasattr(fit, "summary"):
        raise TypeError(
            "expected a Fit from jaxrank.fit, not an estimator, whose errors, covariance and tests "
            "are in model.summary()"
        )
    if not isinstance(fit, Fit):
        raise TypeError(f"expected a Fit, not {type(fit).__name__}: index or select from a path")
    require_choice(cov_type, "cov_type", COV_TYPES)
    X = as_frame(X)
    data = read_fitted(fit, X, y)
    if groups is None:
        is_likelihood = Trait.LIKELIHOOD in fit.loss.traits
        require_weight_kind(data, is_likelihood, empirical=cov_type == "robust")
    return Observations.of(fit, data, cov_type, read_groups(groups, len(data.y), X))
