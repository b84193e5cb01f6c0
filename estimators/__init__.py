"""Estimation of the states and parameters of cells, packs and the DC link from measurements.

`estimate` runs the supervisor's online estimators over a log. `identify` and `identify_pybamm` fit a cell's
model offline. `PackState` and `LinkState` are the estimates that a running supervisor reports.
"""

from .fitting.identify import CellFit, identify
from .link import LinkState
from .physical.identify import identify_pybamm
from .state import PackState
from .trace import estimate

__all__ = ["CellFit", "LinkState", "PackState", "estimate", "identify", "identify_pybamm"]
