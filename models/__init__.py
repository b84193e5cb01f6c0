"""Physics, and the description of a site."""

from .cells.cell import Cell
from .design.usable import usable_fractions
from .errors import InputError, MultipackError
from .site.site import Site

__all__ = ["Cell", "InputError", "MultipackError", "Site", "usable_fractions"]
