"""The physical models of cells and of the DC link, and the description of a site.

Current and power are positive on discharge. SoC and SoH are fractions from 0 to 1.
"""

from .cells.cell import Cell
from .design.usable import usable_fractions
from .errors import InputError, MultipackError
from .site.site import Site

__all__ = ["Cell", "InputError", "MultipackError", "Site", "usable_fractions"]
