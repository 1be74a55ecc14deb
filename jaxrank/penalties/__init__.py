"""Penalties: functions of the coefficients."""

from jaxrank._base.public import publish
from jaxrank.penalties._adaptive import Adaptive
from jaxrank.penalties._atan import Atan
from jaxrank.penalties._base import Penalty, Sum
from jaxrank.penalties._bounds import Bounds
from jaxrank.penalties._custom import Concave
from jaxrank.penalties._differences import differences
from jaxrank.penalties._elastic_net import ElasticNet, Ridge
from jaxrank.penalties._fused import Fused, grid_edges
from jaxrank.penalties._group_lasso import GroupLasso
from jaxrank.penalties._grouped import Grouped
from jaxrank.penalties._hard import Hard
from jaxrank.penalties._l1 import L1
from jaxrank.penalties._linear import Linear
from jaxrank.penalties._majorant import tangent
from jaxrank.penalties._mcp import MCP
from jaxrank.penalties._proximal import Proximal
from jaxrank.penalties._scad import SCAD

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Adaptive",
    "Atan",
    "Bounds",
    "Concave",
    "ElasticNet",
    "Fused",
    "GroupLasso",
    "Grouped",
    "Hard",
    "Linear",
    "Penalty",
    "Proximal",
    "Ridge",
    "Sum",
    "differences",
    "grid_edges",
    "tangent",
]
publish(globals())
