"""Decides which readings of the clock, the link and the packs' currents to believe.

This runs before the estimators, which receive NaN in place of a reading that is not believed.
`module_screening` does the same for the modules' readings.

A true step of a pack's current changes the link's voltage by the ohmic drop, and changes the other packs'
currents. This change is called the step's response. A step without its response is a jump of the reading. One
jump is ignored, and a second jump in a row disables the pack.
"""

import math

from ...estimators.current_sensor import corrected_a
from ...estimators.pack import IDLE_C, switching_error_v, total_resistance
from ...estimators.readings import Readings
from ...estimators.revisions import skip_resistance_sample, withdraw_offset
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .commands import command_timeout_s
from .faults import THRESHOLD, Fault, is_active, update_fault
from .frozen import has_stalled, model_error_v, watch
from .intake import CONFIG, NOT_GIVEN, VOLTAGE, Raw
from .module_screening import screen_modules
from .pairing import Past, next_report
from .stale import check_stale, spread_staleness
from .status import Health
from .sub_cell import screen_sub_cell

_NO_CURRENT_C = 2.0 * IDLE_C  # the largest current that a disabled pack may read
_LEAST_RESPONSE = 0.2  # a response counts as missing if it is below this fraction of the expected response
_ALONE_C = 0.15  # a larger step that shows in only one pack's current waits for a second reading
_QUICK_S = 0.2  # over a longer time than this, polarisation may hide the response in the link's voltage
# Under these faults, a pack's current reading is not used.
_UNTRUSTED = 1 << Fault.PACK_STALE | 1 << Fault.CURRENT_SENSOR_REVERSED | 1 << Fault.CURRENT_SENSOR_SCALE
_STILL_TAKEN = 0.8  # a current sensor is frozen only if the offset keeps this fraction at the next reading
_SETTLED_S = 1.0  # the time for a pack's current to die away after Disable
_SHORTEST_STEP = 0.01  # the clock has not advanced if it moves by less than this fraction of a period


@kernel
def screen_site(
    link: Record, model: Model, site: Record, reading: Record, time_s: float, link_v: float
) -> None:
    """Screen the clock and the link's voltage, and set the time step by which the estimators advance."""
    elapsed_s = time_s - site.time_s
    first = math.isnan(site.time_s) and math.isfinite(time_s)
    backwards = not (first or _SHORTEST_STEP * site.period_s < elapsed_s < math.inf)
    jumped = not backwards and elapsed_s > THRESHOLD[Fault.TIME_JUMP.value] * site.period_s
    site.step_s = site.period_s if first or backwards or jumped else elapsed_s
    # If the clock comes back, its jump was one wrong reading.
    reading.gap_s = 0.0 if backwards else site.gap_s
    site.gap_s = min(elapsed_s, 1e9) if jumped and not site.went_back else 0.0
    site.went_back = elapsed_s < -site.period_s
    site.time_s = time_s if math.isfinite(time_s) else site.time_s + site.period_s
    update_fault(site, Fault.TIME_BACKWARDS.value, backwards, site.step_s)
    update_fault(site, Fault.TIME_JUMP.value, jumped, site.step_s)

    limit_v = link.max_voltage_v
    site.bad_voltage = not -0.1 * limit_v <= link_v <= THRESHOLD[Fault.LINK_READING_INVALID.value] * limit_v
    ignored = site.bad_voltage or _link_is_still(site, model.packs, model.link[0], link_v, limit_v)
    update_fault(site, Fault.LINK_READING_FROZEN.value, site.frozen, site.step_s)
    site.before_v, site.read_v = site.read_v, math.nan if ignored else link_v
    reading.step_s, reading.link_v = site.step_s, site.read_v


@kernel
def _link_is_still(site: Record, totals: Records, link: Record, link_v: float, limit_v: float) -> bool:
    """Whether the link's sensor is frozen, or may be, so that its reading must be ignored.

    With a frozen sensor, the offsets would absorb every correction that the controller makes, and the real
    voltage would run away. So whatever they have absorbed meanwhile is withdrawn.
    """
    taken_v = unsure_v = error_v = conducting = 0.0
    for total in totals:
        if total.conducting:
            taken_v += total.taken_v
            unsure_v = max(unsure_v, switching_error_v(total))
            error_v = max(error_v, model_error_v(total, site))
            conducting += 1.0
    watch(site, link_v, taken_v / max(conducting, 1.0), unsure_v, site.step_s)
    if site.repeats == 0 or conducting == 0.0:
        return site.frozen
    moved_v = THRESHOLD[Fault.LINK_READING_FROZEN.value] * limit_v
    stalled = has_stalled(site, 3)
    if stalled:  # the model already replaces the reading, and shows whether the reading should have moved
        site.frozen |= site.repeats > 8 and abs(link.voltage_v - link_v) > moved_v
    else:
        site.frozen |= abs(site.taken_v) > moved_v + error_v + site.unsure_v
    for total in totals:
        skip_resistance_sample(total)  # a repeated reading says nothing about resistance
        if total.conducting and (stalled or site.frozen):
            withdraw_offset(total, site.taken_v)
    if stalled or site.frozen:
        site.taken_v = 0.0
    return stalled or site.frozen


@kernel
def screen_packs(
    hardware: Hardware, given: Raw, model: Model, health: Health, past: Past, readings: Readings
) -> None:
    """Screen each pack's report: its current, its config, its `enabled` flag and its modules' readings."""
    modules, packs, raw_modules = hardware.modules, hardware.packs, given.modules
    circuits, totals, module_status, site = model.circuits, model.packs, health.modules, health.site[0]
    conducting = 0
    for index in range(len(packs)):
        conducting += totals[index].conducting
        given.packs[index].current_a = corrected_a(totals[index], given.packs[index].read_a)
    next_report(past, site.step_s)
    for index in range(len(packs)):
        pack, raw, status, total = packs[index], given.packs[index], health.packs[index], totals[index]
        reading = readings.packs[index]
        most_a = THRESHOLD[Fault.PACK_READING_INVALID.value] * max(pack.max_discharge_a, pack.max_charge_a)
        valid = bool(raw.given & CONFIG) and abs(raw.current_a) <= most_a
        for j in range(pack.start, pack.stop):
            state = raw_modules[j].config
            valid &= state == 0.0 or state == 1.0 or state == modules[j].lowest
        update_fault(status, Fault.PACK_READING_INVALID.value, raw.given != 0 and not valid, site.step_s)
        update_fault(status, Fault.BAD_FRAME.value, raw.bad_frames > 0, site.step_s)

        current_a, reading.lone = math.nan, conducting <= 1
        if valid:
            for j in range(pack.start, pack.stop):
                change = raw_modules[j].config - module_status[j].reported
                if change != 0.0:
                    cell_v = circuits[j].emf_v - circuits[j].r0_ohm * total.current_a
                    status.expected_v += math.nan if total.unread else change * modules[j].cells * cell_v
            if raw.enabled == 0 or (
                status.known and not status.enabled and status.enabled_s > command_timeout_s(site)
            ):
                current_jumped = abs(raw.current_a) > _NO_CURRENT_C * pack.capacity_ah
            else:
                current_jumped = total.conducting and _has_jumped(pack, total, status, site, raw.current_a)
                if not status.current_jumped:
                    alone = total.conducting and not reading.lone
                    alone &= _lacks_response(pack, total, status, site, raw.current_a)
                    current_jumped |= alone and _others_are_steady(packs, given.packs, model, health, index)
                # The second reading is believed, unless the link or the other packs contradict it.
                elif current_jumped:
                    quick = total.unheard_s + site.step_s <= _QUICK_S and site.repeats == 0
                    current_jumped = not reading.lone and (
                        quick or _others_are_steady(packs, given.packs, model, health, index)
                    )
            status.expected_v = status.expected_v if current_jumped else site.read_v
            _watch_current(pack, total, status, site, raw.read_a)
            current_a = _believed(pack, status, raw.current_a, current_jumped, site.step_s)
        update_fault(status, Fault.PACK_CURRENT_FROZEN.value, status.frozen, site.step_s)
        # A first report of Disable is not believed if the pack's current is still flowing.
        contradicted = (
            raw.enabled == 0 and status.reported_enabled == 1 and status.enabled and status.current_jumped
        )
        contradicted |= is_active(status, Fault.PACK_STALE.value)  # nor is a stale report believed
        # A pack that was told to disable may still report that it is enabled. If its readings have not
        # changed since the command, the report is old and is not believed.
        unmoved = raw.enabled == 1 and not status.enabled and status.repeats > 0 and status.same_s > 0.0
        contradicted |= unmoved and status.same_current_s >= status.enabled_s
        status.heard, status.reported_enabled = (
            valid,
            raw.enabled if valid and not contradicted else NOT_GIVEN,
        )
        reading.current_a = current_a
        reading.idle_a = raw.read_a if _is_idle(status, site, total, model.link[0], raw) else math.nan
        screen_modules(hardware, given, model, health, past, readings, index)
        if hardware.sub_cells[index].parts:
            screen_sub_cell(
                hardware.sub_cells[index], pack, given.sub_cells[index], status, reading, site.step_s
            )
        if valid:
            check_stale(status, site, bool(raw.given & VOLTAGE), unmoved)
    spread_staleness(health.packs, site)


@kernel
def _is_idle(status: Record, site: Record, total: Record, link: Record, raw: Record) -> bool:
    """Whether the pack certainly carries no current, so that its reading shows the sensor's offset.

    The sensor must be healthy, and the link's voltage too low to charge the pack through its diodes. A
    reading of exactly zero does not count, because some pack controllers send zero in Disable without
    measuring.
    """
    settled = not status.enabled and status.enabled_s > _SETTLED_S + command_timeout_s(site)
    sound = status.heard and not status.frozen and not status.faults & _UNTRUSTED and raw.read_a != 0.0
    return settled and sound and status.reported_enabled == 0 and link.voltage_v < 0.98 * total.all_v


@kernel
def _has_jumped(pack: Record, total: Record, status: Record, site: Record, current_a: float) -> bool:
    """Whether a pack's current reading has made a large step that has no response in the link's voltage."""
    change_a = current_a - total.current_a
    most_a = THRESHOLD[Fault.PACK_IMPLAUSIBLE.value] * min(pack.max_discharge_a, pack.max_charge_a)
    if abs(change_a) <= most_a or abs(current_a) <= IDLE_C * pack.capacity_ah:
        return False
    if total.ringing_decay > _LEAST_RESPONSE:  # the link is ringing, so the response may be crossing zero
        return False
    response_v = _LEAST_RESPONSE * total_resistance(total, total.modules_ohm) * abs(change_a)
    return abs(site.read_v - status.expected_v) < response_v


@kernel
def _lacks_response(pack: Record, total: Record, status: Record, site: Record, current_a: float) -> bool:
    """Whether a pack's current has stepped, and the link's voltage has made less than half of its response.

    This alone is too little evidence to blame the sensor. The other packs' currents must also be steady.
    """
    change_a = current_a - total.current_a
    response = (status.expected_v - site.read_v) / (total_resistance(total, total.modules_ohm) * change_a)
    return abs(change_a) > _ALONE_C * pack.capacity_ah and response < 0.5


@kernel
def _others_are_steady(packs: Records, reports: Records, model: Model, health: Health, index: int) -> bool:
    """Whether the other packs' currents have stayed steady while the current of pack `index` has stepped.

    A true step of one pack's current comes with a step in the other packs, whatever its cause.
    """
    totals, others_c = model.packs, 0.0
    for other in range(len(totals)):
        if other != index and totals[other].conducting:
            change_a = abs(reports[other].current_a - totals[other].current_a)
            is_live = reports[other].given and not has_stalled(health.packs[other], 2)
            others_c += change_a / packs[other].capacity_ah if is_live else math.inf
    own_a = abs(reports[index].current_a - totals[index].current_a)
    return others_c < _LEAST_RESPONSE * own_a / packs[index].capacity_ah


@kernel
def _watch_current(pack: Record, total: Record, status: Record, site: Record, current_a: float) -> None:
    """Decide whether a pack's current sensor is frozen. `frozen` explains the method."""
    # If the link's reading has stood still for longer than the current's, the link's sensor is the suspect.
    taken_v = total.taken_v if site.repeats <= status.repeats + 1 else 0.0
    watch(status, current_a, taken_v, switching_error_v(total), site.step_s)
    before_v, status.unfollowed_v = status.unfollowed_v, 0.0
    if status.frozen:
        # This is the right reading for a disabled pack.
        if not status.enabled and abs(current_a) <= IDLE_C * pack.capacity_ah:
            status.frozen, status.taken_v = False, 0.0
    elif status.repeats > 0 and total.conducting:
        moved_a = THRESHOLD[Fault.PACK_CURRENT_FROZEN.value] * pack.capacity_ah
        moved_v = moved_a * total_resistance(total, total.modules_ohm) + status.unsure_v
        if abs(status.taken_v) > moved_v + (0.0 if has_stalled(status, 8) else model_error_v(total, site)):
            # One wrong reading of the link also moves the offset, but the next reading moves it back. So the
            # evidence must last for two readings.
            status.unfollowed_v = status.taken_v
            if before_v != 0.0 and status.taken_v / before_v > _STILL_TAKEN:
                withdraw_offset(total, status.taken_v)
                status.frozen, status.unexplained_v = True, 0.0


@kernel
def _believed(pack: Record, status: Record, current_a: float, current_jumped: bool, step_s: float) -> float:
    """Return the current for the estimators. A reading that is not believed gives NaN, or 0 if disabled.

    One jump is ignored, and a second jump in a row raises `pack_implausible`. The fault recovers once the
    pack reads no current.
    """
    twice, status.current_jumped = current_jumped and status.current_jumped, current_jumped
    if is_active(status, Fault.PACK_IMPLAUSIBLE.value):
        twice = abs(current_a) > _NO_CURRENT_C * pack.capacity_ah
    implausible = update_fault(status, Fault.PACK_IMPLAUSIBLE.value, twice, step_s)
    if current_jumped or implausible or status.frozen or status.faults & _UNTRUSTED:
        return math.nan if status.enabled else 0.0
    return current_a
