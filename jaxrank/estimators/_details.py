"""What a fitted estimator keeps for its summary. They are dicts, so a pickle names no class."""

from typing import NotRequired, TypedDict

import numpy as np

from jaxrank._input.factors import Levels
from jaxrank._input.frames import Names


class Details(TypedDict):
    """What is known once `fit` returns."""

    n: float
    x_scale: np.ndarray  # of each term
    shares: np.ndarray | None  # if there are factors, each term's mean
    coding: tuple[Levels, bool]  # the factors' levels, and whether there is an intercept
    labels: tuple[str, ...]  # of a frame's columns, whether or not they are names
    kinds: Names  # of the values in those columns
    set_aside: tuple[tuple[str | None, int], ...]  # as `SetAside.evidence`
    assumes: str | None  # of the errors: "iid", "robust" or "groups", if that was recorded
    weights: NotRequired[str]  # how they were read
    comparison: NotRequired[tuple[str, float, float]]  # SCAD's rival, its gain and standard error


class Inference(TypedDict):
    """The errors of the model's own coefficients, which are computed when they are first read."""

    errors: np.ndarray  # for each term, and last the intercept
    dfs: np.ndarray  # likewise
    residual_df: float
    undefined: str  # why there are no errors at all; or empty
    caveats: list[str]
    listed: np.ndarray  # the terms that were selected or have no penalty
    debiasable: bool
    ratios: NotRequired[np.ndarray]  # each term's robust error over its iid one
