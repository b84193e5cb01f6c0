"""Measurements in, parameters and states out."""

from .fitting.identify import CellFit, identify
from .link import LinkState
from .physical.identify import identify_pybamm
from .state import PackState
from .trace import estimate

__all__ = ["CellFit", "LinkState", "PackState", "estimate", "identify", "identify_pybamm"]
