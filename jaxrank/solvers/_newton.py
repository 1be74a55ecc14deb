"""The general solver."""

from typing import ClassVar

from jaxrank.losses import Trait
from jaxrank.solvers._polyalgorithm import Polyalgorithm


class Newton(Polyalgorithm):
    """The default for every loss that is not piecewise linear. It accepts any loss and penalty.

    For a smooth loss, proximal quasi-Newton steps come first (gradient steps on a wide design or
    with bounds), and usually suffice. Any other problem that is large gets iterations of
    `ADMM`. The augmented Lagrangian method, with semismooth Newton steps, does the rest.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    _ignored: ClassVar[Trait] = Trait.PIECEWISE_LINEAR
