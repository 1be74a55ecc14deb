"""Solvers. A fit picks the fastest that applies, so most programs never name one."""

from jaxrank._base.public import publish
from jaxrank.solvers._admm import ADMM
from jaxrank.solvers._exact import Exact
from jaxrank.solvers._frame.solver import Solver
from jaxrank.solvers._lla import LLA
from jaxrank.solvers._newton import Newton
from jaxrank.solvers._proximal_gradient import ProximalGradient

__all__ = ["ADMM", "LLA", "Exact", "Newton", "ProximalGradient", "Solver"]
publish(globals())
