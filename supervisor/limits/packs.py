"""The current that each pack can carry, and which of its modules may be inserted.

A module with a low current limit does not limit its pack, because it can be bypassed. The pack's capability
is the largest current that enough of its modules can carry to make up the link's voltage.

A module is weak if inserting it would hold the load back where other modules would not. Its weakness is

    weakness = max(fraction x ready current / (the module's SUSTAINED limit + noise) - 1, 0)

summed over the directions in which current may flow. The ready current is the current that the pack should be
prepared to carry in the next period. For example, with a ready current of 100 A, an inserted module (fraction
0.5) whose limit plus noise is 40 A has a weakness of 0.25.

A pack's reach is its open-circuit voltage with every module inserted that may be inserted and is not weak.
"""

from ...estimators.pack import total_resistance
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ..monitor.faults import HOLD, THRESHOLD, Fault
from ..request import CHARGE, DISCHARGE
from .modules import RATED_FRACTION, pack_current_limit
from .records import LASTING, PEAK, SUSTAINED, Limits

NOISE_C = 0.005  # the best accuracy that a current sensor is taken to have, as a C-rate
# By switching back and forth (dithering), a pack can average out a current error of up to this C-rate.
DITHER_C = 0.15
# To allow for ripple, an inserted module must be able to carry this multiple of the pack's current, plus this
# C-rate.
_RIPPLE, _RIPPLE_C = 1.03, 0.01
# The load must be able to rise from one period to the next. So the ready current is this multiple of the
# pack's current, and at least this C-rate, as far as the pack can carry it.
_RISE, _RISE_C = 1.5, 0.25
# A module is weak if it can carry less than this fraction of the ready current. The fraction is higher for a
# bypassed module, because a module recovers as it rests and would otherwise be switched in and out by turns.
_WEAK_INSERTED, _WEAK_BYPASSED = 0.5, 0.8
# A module with this weakness or more may not be inserted, though it may be reversed. A pack's limit is set by
# the weakest module that may be inserted, so such a module would forbid even the step of current that
# replacing it causes.
_TOO_WEAK = 1.0
_FLOWING_C = 0.01  # below this C-rate, the load may next flow in either direction
# A held link gives way within the window only if that lets the pack carry this much more, as a C-rate. At
# the end of an even discharge, the load is derated instead. With the usual taper time, that leaves at most
# 0.3 percentage points of SoC unused.
_SAG_C = 0.5
# The fault table's threshold for overcurrent, as a multiple of a peak limit.
_OVERCURRENT = THRESHOLD[Fault.OVERCURRENT] / RATED_FRACTION[PEAK]


@kernel
def capability_a(
    pack: Record,
    total: Record,
    model: Model,
    status: Records,
    limits: Records,
    tier: int,
    way: int,
    voltage_v: float,
) -> float:
    """Return the largest current at which the pack's best modules keep the link at `voltage_v` or above.

    On charge, the modules must also make that voltage at rest, because the current may end at any time.
    """
    bearable_a, best_a = rating_a(pack, tier, way), 0.0
    emf_v, resistance_ohm = total.offset_v, total.resistance_ohm
    stuck_in = 0  # modules that are stuck inserted come first in the order, and are part of every config
    for j in range(pack.start, pack.stop):
        stuck_in += limits[j].usable and bool(status[j].faults & HOLD)
    for place in range(pack.start, pack.stop):
        j = limits[place].order[way]
        if not limits[j].usable:
            continue
        side = status[j].stuck_state if status[j].faults & HOLD else 1
        bearable_a = min(bearable_a, pack_current_limit(limits[j], tier, way, side))
        emf_v += side * model.outlook[j].emf_v
        resistance_ohm += model.outlook[j].resistance_ohm
        stuck_in -= 1
        if stuck_in > 0:
            continue
        if way == CHARGE:
            best_a = bearable_a
            if emf_v >= voltage_v:
                break
        else:
            best_a = max(best_a, min(bearable_a, (emf_v - voltage_v) / max(resistance_ohm, 1e-6)))
            if best_a >= bearable_a:
                break
    return best_a


@kernel
def rating_a(pack: Record, tier: int, way: int) -> float:
    """Return the part of the pack's rating that a tier may use."""
    return RATED_FRACTION[PEAK if tier == PEAK else SUSTAINED] * (
        pack.max_discharge_a if way == DISCHARGE else pack.max_charge_a
    )


@kernel
def may_insert(module: Record, pack: Record, side: int) -> bool:
    """Whether a module can carry its pack's current, with ripple.

    `side` is 1 for inserted, -1 for reversed.
    """
    return (
        module.usable
        and (module.weakness < _TOO_WEAK or side < 0)
        and pack_current_limit(module, PEAK, DISCHARGE, side) >= pack.needed_a[DISCHARGE]
        and pack_current_limit(module, PEAK, CHARGE, side) >= pack.needed_a[CHARGE]
    )


@kernel
def limit_pack(
    pack: Record, model: Model, status: Records, request: Record, limits: Limits, index: int, current_a: float
) -> None:
    """Write the limits of pack `index`, and its modules' weakness, for a pack current of `current_a`."""
    total, own, site, modules = model.packs[index], limits.packs[index], limits.site[0], limits.modules
    for j in range(pack.start, pack.stop):
        modules[j].weakness = 0.0
    for way in range(2):
        flowing_a = current_a if way == DISCHARGE else -current_a
        own.capability_a[way] = capability_a(pack, total, model, status, modules, SUSTAINED, way, site.low_v)
        most_a = capability_a(pack, total, model, status, modules, PEAK, way, site.lowest_v)
        own.peak_capability_a[way] = most_a
        own.needed_a[way] = min(_RIPPLE * flowing_a + _RIPPLE_C * pack.capacity_ah, most_a)
        if flowing_a < -_FLOWING_C * pack.capacity_ah:
            continue
        ready_a = lasting_a = capability_a(pack, total, model, status, modules, LASTING, way, site.low_v)
        if not request.band:
            at_target_a = _bearable_a(pack, total, model, modules, way, request.asked_v, current_a)
            ready_a -= min(ready_a - at_target_a, _SAG_C * pack.capacity_ah, 0.5 * rating_a(pack, PEAK, way))
        ready_a = min(ready_a, lasting_a, max(_RISE * flowing_a, _RISE_C * pack.capacity_ah))
        for j in range(pack.start, pack.stop):
            bearable_a = pack_current_limit(modules[j], SUSTAINED, way, status[j].commanded)
            fraction = _WEAK_INSERTED if status[j].commanded else _WEAK_BYPASSED
            modules[j].weakness += max(
                fraction * ready_a / (bearable_a + NOISE_C * pack.capacity_ah) - 1.0, 0.0
            )
    _sum_up(pack, total, model, status, modules, own)
    own.ripple_a = max(1.0 - site.source_ohm / own.present_ohm, 0.0) * 0.5 * own.step_v / own.present_ohm
    own.dither_a = own.ripple_a if own.ripple_a <= DITHER_C * pack.capacity_ah else 0.0
    most_a = own.peak_capability_a[DISCHARGE if current_a > 0.0 else CHARGE]
    own.excess_a = abs(current_a) - max(_OVERCURRENT * most_a, most_a + own.dither_a)


@kernel
def _bearable_a(
    pack: Record, total: Record, model: Model, limits: Records, way: int, voltage_v: float, current_a: float
) -> float:
    """Return the LASTING current of the weakest module that the pack needs for `voltage_v` at `current_a`."""
    bearable_a = 0.0
    missing_v = voltage_v - total.offset_v + total.resistance_ohm * current_a
    for place in range(pack.start, pack.stop):
        j = limits[place].order[way]
        if limits[j].usable and missing_v > 0.0:
            bearable_a = limits[j].current_a[LASTING, way]
            missing_v -= model.outlook[j].emf_v - model.outlook[j].resistance_ohm * current_a
    return bearable_a


@kernel
def _sum_up(
    pack: Record, total: Record, model: Model, status: Records, modules: Records, own: Record
) -> None:
    """Write the pack's peak limit, reach and step, from the modules that may be inserted."""
    for way in range(2):
        own.peak_a[way] = rating_a(pack, PEAK, way)
    own.reach_v, modules_ohm, smallest_v = total.offset_v, 0.0, total.largest_v
    for j in range(pack.start, pack.stop):
        stuck = bool(status[j].faults & HOLD)
        side = status[j].stuck_state if stuck else -1 if status[j].commanded < 0 else 1
        if modules[j].usable and (stuck or may_insert(modules[j], own, side)):
            for way in range(2):
                own.peak_a[way] = min(own.peak_a[way], pack_current_limit(modules[j], PEAK, way, side))
        if stuck or (may_insert(modules[j], own, 1) and modules[j].weakness == 0.0):
            own.reach_v += (side if stuck else 1) * model.outlook[j].emf_v
            modules_ohm += modules[j].usable * model.outlook[j].resistance_ohm
            smallest_v = min(smallest_v, model.outlook[j].emf_v)
    if smallest_v > 1.5 * total.smallest_v:  # the smallest modules cannot be used, so the step is coarser
        own.step_v = max(own.step_v, smallest_v)
    own.reach_ohm = total_resistance(total, modules_ohm)
