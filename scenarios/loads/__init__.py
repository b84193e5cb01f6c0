"""Loads: the current or power that the link must supply, positive on discharge.

`section` defines the `[load]` table, and `build` turns the table into a `Load`. A load is stored as piecewise
cubics over one repeat. Its mean over any interval is therefore exact, and the charge and energy of a run do
not depend on the control period.
"""

from .build import build_load
from .load import Load
from .section import LoadSection

__all__ = ["Load", "LoadSection", "build_load"]
