"""What the packs' offsets say of the link's sensor, and of a pack that is to join.

A pack whose modules are read is a second measurement of the link's voltage, and its offset is the
difference between the two. What all connected packs have in common is put down to the link's sensor.
A pack that is not connected cannot see that change, so it takes it from the others.
"""

import math

from ..models.compiled.kernel import Record, Records, kernel
from .pack import total_resistance

_OWN_S = 10.0  # a pack's own part of its offset is learnt this slowly, so that a passing error is not kept
_SENSORS_SHARE = 0.01  # of the link's voltage: what sound sensors may differ by
_ONE_MODULE = 1.3  # of the largest one's voltage
_OHMIC_SHARE = 0.5  # of the drop in a pack: what a wrong resistance may add


@kernel
def apportion_offsets(totals: Records, link: Record, step_s: float) -> None:
    """Split the connected packs' offsets into the link's part and their own, and set the others'."""
    sound_v = _SENSORS_SHARE * abs(link.voltage_v)
    common_v, compared = math.inf, 0
    for total in totals:
        if _is_compared(total):
            compared += 1
            if abs(total.offset_v - total.own_v) < abs(common_v):  # one fault is likelier than several
                common_v = total.offset_v - total.own_v
                link.misread_v = _beyond_ohmic(total, common_v)
    common_v = common_v if compared else link.misread_v
    link.under_v = _under_v(totals, link, -common_v if link.misread_v < -sound_v else 0.0)

    for total in totals:
        if _is_compared(total):
            own_v = min(max(total.offset_v - common_v, -sound_v), sound_v)
            total.own_v += (own_v - total.own_v) * step_s / (step_s + _OWN_S)
            total.stray_v = _beyond_ohmic(total, total.offset_v - (common_v if compared > 1 else 0.0))
            total.compared_v = total.all_v
        elif not (total.conducting or total.unread):
            total.offset_v = total.own_v + common_v


@kernel
def _under_v(totals: Records, link: Record, under_v: float) -> float:
    """A rejected reading still counts where one pack alone speaks against it, since that pack may have a
    switch stuck in. And a step in which no pack bears a reading out lifts no doubt."""
    heard, held, sure, largest_v = 0, False, False, 0.0
    for total in totals:
        held |= total.conducting
        if total.conducting and total.unheard_s == 0.0:
            heard, sure, largest_v = heard + 1, sure or not total.doubted, total.largest_v
    if link.rejected and heard == 1 and link.rejected_v < _ONE_MODULE * largest_v:
        under_v = max(under_v, link.rejected_v)
    return max(under_v, link.under_v) if held and not sure else under_v


@kernel
def doubt_v(total: Record, link: Record) -> float:
    """How far from the link's voltage a pack may be that seems to match it.

    What it strayed from its model by, when it was last connected, may be there still or not. That is
    settled only as far as its modules' estimates have moved the same way since.
    """
    revised_v = (total.all_v - total.compared_v) * math.copysign(1.0, total.stray_v)
    return max(abs(total.stray_v) - max(revised_v, 0.0), abs(link.misread_v))


@kernel
def _is_compared(total: Record) -> bool:
    return total.conducting and total.started and not total.unread


@kernel
def _beyond_ohmic(total: Record, error_v: float) -> float:
    most_v = _OHMIC_SHARE * total_resistance(total, total.modules_ohm) * abs(total.current_a)
    return error_v - min(max(error_v, -most_v), most_v)
