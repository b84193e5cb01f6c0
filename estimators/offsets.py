"""Using the packs' voltage offsets to check the link's sensor, and to predict a pack that is to connect.

A pack whose modules are read gives a second measurement of the link's voltage. The pack's offset is the
difference between the two measurements (see `pack`). The part of the offset that all connected packs have in
common is attributed to the link's sensor. A disconnected pack cannot observe that part, so it takes the value
that the connected packs have found.
"""

import math

from ..models.compiled.kernel import Record, Records, kernel
from .pack import total_resistance

_OWN_S = 10.0  # the time constant of a pack's own part of the offset; it is long so that brief errors fade
_SENSOR_TOLERANCE = 0.01  # Healthy sensors may differ by this fraction of the link's voltage.
_ONE_MODULE = 1.3  # One stuck switch explains an error of up to this many times the largest module's voltage.
_OHMIC_TOLERANCE = 0.5  # A wrong resistance may explain an error of this fraction of the drop in a pack.


@kernel
def apportion_offsets(totals: Records, link: Record, step_s: float) -> None:
    """Split each connected pack's offset into a common and an own part, and set the other packs' offsets."""
    tolerance_v = _SENSOR_TOLERANCE * abs(link.voltage_v)
    common_v, compared = math.inf, 0
    for total in totals:
        if _is_compared(total):
            compared += 1
            # The smallest value is taken as the common part, since one fault is likelier than several.
            if abs(total.offset_v - total.own_v) < abs(common_v):
                common_v = total.offset_v - total.own_v
                link.misread_v = _beyond_ohmic(total, common_v)
    common_v = common_v if compared else link.misread_v
    link.under_v = _under_v(totals, link, -common_v if link.misread_v < -tolerance_v else 0.0)

    for total in totals:
        if _is_compared(total):
            own_v = min(max(total.offset_v - common_v, -tolerance_v), tolerance_v)
            total.own_v += (own_v - total.own_v) * step_s / (step_s + _OWN_S)
            total.stray_v = _beyond_ohmic(total, total.offset_v - (common_v if compared > 1 else 0.0))
            total.compared_v = total.all_v
        elif not (total.conducting or total.unread):
            total.offset_v = total.own_v + common_v


@kernel
def _under_v(totals: Records, link: Record, under_v: float) -> float:
    """Return how far the link's true voltage may be above its estimate.

    A rejected reading still counts if only one pack contradicts it, because that pack may have a module stuck
    inserted. The result does not fall in a step in which no connected pack confirms a reading.
    """
    heard, any_conducting, sure, largest_v = 0, False, False, 0.0
    for total in totals:
        any_conducting |= total.conducting
        if total.conducting and total.unheard_s == 0.0:
            heard, sure, largest_v = heard + 1, sure or not total.doubted, total.largest_v
    if link.rejected and heard == 1 and link.rejected_v < _ONE_MODULE * largest_v:
        under_v = max(under_v, link.rejected_v)
    return max(under_v, link.under_v) if any_conducting and not sure else under_v


@kernel
def doubt_v(total: Record, link: Record) -> float:
    """Return how far a pack's true voltage may be from the link's when its model says that they match.

    The unexplained error that the pack had when it was last connected may or may not still be there. It
    counts as resolved only as far as the estimates of the pack's modules have since moved in the same
    direction.
    """
    revised_v = (total.all_v - total.compared_v) * math.copysign(1.0, total.stray_v)
    return max(abs(total.stray_v) - max(revised_v, 0.0), abs(link.misread_v))


@kernel
def _is_compared(total: Record) -> bool:
    return total.conducting and total.started and not total.unread


@kernel
def _beyond_ohmic(total: Record, error_v: float) -> float:
    """Return the part of `error_v` that a wrong resistance of the pack cannot explain."""
    most_v = _OHMIC_TOLERANCE * total_resistance(total, total.modules_ohm) * abs(total.current_a)
    return error_v - min(max(error_v, -most_v), most_v)
