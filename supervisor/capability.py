"""What each pack can carry at a link voltage.

A weak module does not limit its pack: it is bypassed. The pack can carry any current that enough of
its modules can carry to make up the voltage.
"""

import math

from ..models.kernel import Record, Records, kernel
from .monitor.faults import HOLD, NO_CHARGE, NO_DISCHARGE
from .monitor.status import CHARGE, DISCHARGE

RATED_SHARE = 0.98  # of a rating that a target may use,
_RIPPLE_SHARE = 0.99  # and that ripple may; the rest is for the sensors' errors
SLACK_C = 0.005  # currents this close to a limit count as within it: sensors are no better
_RIPPLE_V = 0.004  # of the margin on a cell's voltage that ripple may use
_RETURN_SHARE = 0.9  # a bypassed module returns with this much to spare, so that it does not chatter


@kernel
def rank_modules(
    cells: Records, modules: Records, pack: Record, outlook: Records, module_status: Records, status: Record
) -> None:
    """Set each module's current limits, and sort the pack's modules by them."""
    status.rating_a[DISCHARGE], status.rating_a[CHARGE] = pack.max_discharge_a, pack.max_charge_a
    ripple_a = status.ripple_a
    for j in range(pack.start, pack.stop):
        cell, ahead, own = cells[modules[j].cell], outlook[j], module_status[j]
        spare = 1.0 if own.commanded else _RETURN_SHARE
        rated = RATED_SHARE * ahead.derating
        discharge_a = 0.0 if own.faults & NO_DISCHARGE else max(spare * ahead.discharge_a - ripple_a, 0.0)
        charge_a = 0.0 if own.faults & NO_CHARGE else max(spare * ahead.charge_a - ripple_a, 0.0)
        own.limit_a[DISCHARGE] = min(discharge_a, rated * cell.max_discharge_a)
        own.limit_a[CHARGE] = min(charge_a, rated * cell.max_charge_a)
        if own.barred:
            own.limit_a[DISCHARGE] = own.limit_a[CHARGE] = -1.0
        if own.faults & HOLD:
            if own.held:
                for way in range(2):
                    through = way if own.held > 0 else 1 - way
                    status.rating_a[way] = min(
                        status.rating_a[way], max(own.limit_a[through], 0.0) / RATED_SHARE
                    )
            own.limit_a[DISCHARGE] = own.limit_a[CHARGE] = math.inf if own.held > 0 else -1.0

    for way in range(2):  # insertion sort: the order hardly changes from one period to the next
        for j in range(pack.start + 1, pack.stop):
            moving = module_status[j].order[way]
            limit_a = module_status[moving].limit_a[way]
            place = j
            while (
                place > pack.start
                and module_status[module_status[place - 1].order[way]].limit_a[way] < limit_a
            ):
                module_status[place].order[way] = module_status[place - 1].order[way]
                place -= 1
            module_status[place].order[way] = moving


@kernel
def current_range(
    pack: Record, total: Record, outlook: Records, module_status: Records, status: Record, voltage_v: float
) -> tuple[float, float]:
    """The lowest and the highest current at `voltage_v`. The highest is negative where all the pack's
    modules together stay below that voltage, so that it can only be charged."""
    high_a = -math.inf
    emf_v, resistance_ohm = total.offset_v, total.resistance_ohm
    for j in range(pack.start, pack.stop):
        strongest = module_status[j].order[DISCHARGE]
        limit_a = min(module_status[strongest].limit_a[DISCHARGE], RATED_SHARE * status.rating_a[DISCHARGE])
        if limit_a < 0.0 or limit_a <= high_a:
            break
        emf_v += outlook[strongest].emf_v
        resistance_ohm += outlook[strongest].resistance_ohm
        high_a = max(high_a, min(limit_a, (emf_v - voltage_v) / max(resistance_ohm, 1e-6)))

    low_a = 0.0
    emf_v, resistance_ohm = total.offset_v, total.resistance_ohm
    for j in range(pack.start, pack.stop):
        strongest = module_status[j].order[CHARGE]
        limit_a = min(module_status[strongest].limit_a[CHARGE], RATED_SHARE * status.rating_a[CHARGE])
        if limit_a < 0.0:
            break
        emf_v += outlook[strongest].emf_v
        resistance_ohm += outlook[strongest].resistance_ohm
        if emf_v + resistance_ohm * limit_a >= voltage_v:
            low_a = -limit_a
            break
    return low_a, high_a


@kernel
def confine_ripple(
    cells: Records, modules: Records, pack: Record, outlook: Records, module_status: Records, status: Record
) -> None:
    """Narrow the pack's ratings to what every module can bear that may be in at its target current."""
    target_a = min(max(status.target_a[0], status.low_a), status.high_a)
    for way in range(2):
        status.rating_a[way] *= _RIPPLE_SHARE
    for j in range(pack.start, pack.stop):
        cell, ahead, own = cells[modules[j].cell], outlook[j], module_status[j]
        side = -1 if own.commanded < 0 else 1
        limit_a = own.limit_a[DISCHARGE if side * target_a >= 0.0 else CHARGE]
        if limit_a >= 0.0 and abs(target_a) <= limit_a + SLACK_C * pack.capacity_ah:
            spare_a = _RIPPLE_V * modules[j].cells / ahead.resistance_ohm
            out, back = (DISCHARGE, CHARGE) if side > 0 else (CHARGE, DISCHARGE)
            status.rating_a[out] = min(
                status.rating_a[out], ahead.discharge_a + spare_a, cell.max_discharge_a
            )
            status.rating_a[back] = min(status.rating_a[back], ahead.charge_a + spare_a, cell.max_charge_a)
