"""The exact solver for piecewise-linear losses."""

from typing import ClassVar

from jaxrank.losses import Trait
from jaxrank.solvers._polyalgorithm import Polyalgorithm


class Exact(Polyalgorithm):
    """The default for piecewise-linear losses: rank, LAD and quantile.

    A few quasi-Newton steps come close. Only the nearest kinks can still change sides, so the
    simplex method solves the small programme that keeps those and sums the rest into a linear term.
    It takes ridge terms, groups, bounds and linear constraints too. If that stalls, as where ties
    outnumber its list, Newton's method follows, on kinks that are rounded ever less. A rank fit to
    a few hundred rows and about as many columns, or more, pivots on whole blocks of tied residuals
    instead. What is left open is finished as by `Newton`.

    Attributes:
        tol: The `gap` at which a fit has converged: 1e-9, or 1e-4 in float32.
        max_iter: The most iterations for one convex problem.
    """

    _needs: ClassVar[Trait] = Trait.PIECEWISE_LINEAR
