"""`fit` and `fit_path`: read the input, run the compiled code, and report its flags."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxrank._base.pytree import AnyArray, Scalar, abridged, is_traced
from jaxrank._compiling.precision import run
from jaxrank._fitting.chunks import run_path
from jaxrank._fitting.grid import has_positive_weights
from jaxrank._fitting.paths import compute_fit
from jaxrank._fitting.pilots import penalises_rows, robust_pilot
from jaxrank._fitting.reporting import report, warn_if_unconverged
from jaxrank._fitting.results import Fit, Path, Result, Specification
from jaxrank._input.accepted import MatrixLike, VectorLike
from jaxrank._input.arrays import read_array, read_vector, require_finite
from jaxrank._input.data import read_data
from jaxrank._input.frames import as_frame, column_names
from jaxrank._input.labels import require_same_columns
from jaxrank._input.options import require_count, require_flag
from jaxrank._numerics.data import Data
from jaxrank.losses import LAD, Loss
from jaxrank.penalties import Penalty, Sum
from jaxrank.solvers import LLA, Solver
from jaxrank.solvers._interface import Scope, needs_fallback

Found = TypeVar("Found")


def fit(
    X: MatrixLike,
    y: VectorLike,
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
    offset: VectorLike | None = None,
    fit_intercept: bool = True,
    solver: Solver | LLA | None = None,
    warm_start: Fit | VectorLike | None = None,
) -> Fit:
    """Minimise `loss(y - offset - intercept - X @ coef) + penalty(coef)`, on `X` as given.

    Args:
        X: An n x p array, data frame or SciPy sparse matrix.
        y: n responses.
        loss: From `jaxrank.losses`.
        penalty: From `jaxrank.penalties`, with its lam; or `None`.
        sample_weight: n non-negative weights.
        weight_kind: `"counts"` are repeated rows, and add up to the sample size. `"relative"`
            weights never do. `"auto"` takes them for counts if all are whole numbers.
        offset: n known terms of the linear predictor, such as the logarithms of exposures. The
            fit keeps them for its errors and criteria, but not for `predict`.
        fit_intercept: If false, the intercept is zero. A pairwise loss then puts its location, free
            of the penalty, on columns that span the constant: ones, or a full set of dummies.
        solver: From `jaxrank.solvers`. By default, the fastest that applies.
        warm_start: A `Fit` or coefficients to start from. It changes the speed, not the problem;
            to choose among a concave penalty's local minima, give `LLA` a `start`.

    Returns:
        The fit, differentiable in every number passed. Outside a JAX transform, bad input raises
        and a failure to converge warns. Inside one, both set `status`.

    Examples:
        >>> from jaxrank import fit, losses
        >>> line = fit([[1], [2], [3], [4], [5]], [3, 5, 7, 9, 1000], losses.LAD())
        >>> print(line.coef.round(6), line.intercept.round(6))
        [2.] 1.0
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind, offset, sparse=True)
    spec = read_spec(loss, penalty, solver, fit_intercept, X)
    spec.penalty._require_lams()
    start = _read_start(warm_start, data.X.shape[1])
    result = fit_to(data, spec, start)._named(column_names(X))
    report(result, data)
    return result


def fit_to(data: Data, spec: Specification, start: AnyArray | None = None) -> Fit:
    """`fit`, for input that has been read, and with nothing reported."""
    return run(compute_fit, data, spec, start, first_scope=first_scope(data, spec.loss, False))


def first_scope(data: Data, loss: Loss, is_path: bool = True) -> Scope | None:
    """How much of the plan to compile at first; `None` is all of it."""
    traits = loss.traits | LAD().traits if loss._needs_scale else loss.traits  # for its pilot
    if is_traced(data) or needs_fallback(traits, data.y, is_path):
        return None
    return Scope.USUAL if is_path else Scope.FIRST_SET


def fit_path(
    X: MatrixLike,
    y: VectorLike,
    loss: Loss,
    penalty: Penalty,
    lams: VectorLike | None = None,
    *,
    num_lams: int | tuple[int, ...] = 50,
    min_ratio: Scalar | None = None,
    sample_weight: VectorLike | None = None,
    weight_kind: str = "auto",
    offset: VectorLike | None = None,
    fit_intercept: bool = True,
    solver: Solver | LLA | None = None,
    warm_start: Fit | VectorLike | None = None,
) -> Path:
    """Fit at every lam of a grid, each from the solution at the next larger one.

    The arguments not listed are those of `fit`, and `warm_start` is for the largest lam.

    Args:
        penalty: A penalty with at least one lam left unset.
        lams: A vector, each entry of which fills every unset lam; or a table with a column for
            each unset lam. By default the grid falls, evenly in logarithm,
            from the empty model to the nearly unpenalised one.
        num_lams: The length of the default grid. A tuple, with a length for each unset lam, gives
            every combination of their grids.
        min_ratio: The default grid's last lam over its first. If not given, the grid ends where
            the penalty's slope is 0.001 of the empty model's steepest gradient, or as many powers
            of ten lower as it takes to pass the gradient of the noise. With p >= n the path
            then also stops once its fit is saturated: see `Path.stopped_early`.

    Returns:
        The fits, in the order of `lams`. Each is the estimator that `fit` gives at its lam.

    Examples:
        >>> import numpy as np
        >>> import jaxrank
        >>> X = np.random.default_rng(0).normal(size=(100, 8))
        >>> y = 3 * X[:, 0] + np.random.default_rng(1).standard_t(3, 100)
        >>> path = jaxrank.fit_path(X, y, jaxrank.losses.Rank(), jaxrank.penalties.SCAD())
        >>> print(path.coef.shape, path.converged.all())
        (50, 8) True
    """
    X = as_frame(X)
    data = read_data(X, y, sample_weight, weight_kind, offset, sparse=True)
    spec = read_spec(loss, penalty, solver, fit_intercept, X)
    unset = len(spec.penalty._unset._terms)
    if not unset:
        raise ValueError("fit_path needs a penalty whose lam is left unset, such as L1() or SCAD()")
    if isinstance(num_lams, tuple) and len(num_lams) != unset:
        raise ValueError(f"num_lams has {len(num_lams)} lengths for {unset} unset lams")
    for count in num_lams if isinstance(num_lams, tuple) else [num_lams]:
        require_count(count, "num_lams")
    if min_ratio is not None and not is_traced(min_ratio):
        if not 0 < min_ratio <= 1:
            raise ValueError(f"min_ratio must be above 0 and at most 1, but is {min_ratio}")
        min_ratio = float(min_ratio)
    lams = None if lams is None else read_lams(lams, unset)
    start = _read_start(warm_start, data.X.shape[1])
    settings: dict[str, Any] = {"first_scope": first_scope(data, spec.loss)}
    if lams is None:
        settings.update(num_lams=num_lams, positive_weights=has_positive_weights(spec.penalty))
    path = run_path(data, spec, lams, start, min_ratio, **settings)
    report(path, data)
    return path._named(column_names(X))


def read_spec(
    loss: Any, penalty: Any, solver: Any, fit_intercept: bool, X: MatrixLike | None = None
) -> Specification:
    """Given `X`, the penalty's labels are matched to its columns."""
    for name, given, kind, example in (
        ("loss", loss, Loss, "losses.Rank()"),
        ("penalty", penalty, Penalty | None, "penalties.L1(0.1)"),
        ("solver", solver, Solver | LLA | None, "solvers.ADMM()"),
    ):
        if not isinstance(given, kind):
            raise TypeError(
                f"{name} must be an object such as jaxrank.{example}, not {abridged(given)}"
            )
    require_flag(fit_intercept, "fit_intercept")
    penalty = Sum() if penalty is None else penalty
    penalty = penalty if X is None else penalty._for_columns(column_names(X))
    return Specification(loss, penalty, solver, bool(fit_intercept))


def _read_start(start: Fit | VectorLike | None, p: int) -> AnyArray | None:
    if start is None:
        return None
    coef = start.coef if isinstance(start, Fit) else start
    return 1.0 * read_vector(coef, "warm_start", p, of="columns")


def read_lams(lams: VectorLike, unset: int) -> AnyArray:
    lams = 1.0 * read_array(lams, "lams")
    if not lams.ndim or not lams.size or lams.shape[1:] not in ((), (unset,)):
        raise ValueError(
            f"lams must be a vector, or a table with {unset} columns (one for each unset lam), "
            f"but has shape {lams.shape}"
        )
    require_finite(lams, "lams")
    if not is_traced(lams) and np.any(negative := np.asarray(lams) < 0):
        raise ValueError(f"lams is negative at position {np.argwhere(negative)[0, 0]}")
    return lams


def read_fitted(result: Result, X: MatrixLike, y: VectorLike) -> Data:
    """The rows that one fit or path was fitted to, with the weights and offset that it kept."""
    if not isinstance(result, Result) or result.gap.ndim != isinstance(result, Path):
        raise TypeError("expected one Fit or Path; for a batch of them, use jax.vmap")
    X = as_frame(X)
    data = read_data(X, y, result._sample_weight, offset=result._offset, sparse=True)
    require_same_columns(X, result._names, result.coef.shape[-1])
    return data._replace(counts=result._counts)


def run_on(
    function: Callable[..., Found], data: Data, result: Result, *arguments: Any, **settings: Any
) -> Found:
    """Compile and run `function(data, result, ...)`. The names are left out, to share a program."""
    return run(function, data, result._named(None), *arguments, **settings)


def residual_scale(
    X: MatrixLike,
    y: VectorLike,
    *,
    sample_weight: VectorLike | None = None,
    fit_intercept: bool = True,
) -> AnyArray:
    """A robust estimate of the errors' standard deviation, for any n and p.

    It is the median absolute residual of a LAD fit, over 0.6745. The fit is unpenalised if n > 2p,
    and otherwise a lasso, which errs on the large side. The result is always positive.
    """
    data = read_data(X, y, sample_weight, sparse=True)
    require_flag(fit_intercept, "fit_intercept")
    return pilot_scale(data, bool(fit_intercept))


def pilot_scale(data: Data, fit_intercept: bool, penalty: Penalty | None = None) -> Array:
    """The scale of the noise. Only a penalty on a linear map matters, so others share a program."""
    penalty = penalty if penalty is not None and penalises_rows(penalty) else Sum()
    scope = first_scope(data, LAD())
    pilot = run(robust_pilot, data, penalty, fit_intercept=fit_intercept, first_scope=scope)
    warn_if_unconverged(~pilot.converged)
    return pilot.scale
