"""Decides which of the modules' voltage and temperature readings to believe.

The estimators receive NaN in place of a reading that is not believed, or that is too old. A reading that
jumps is believed only when a second reading confirms it. A reading is fresh if it is a new measurement, and
not a repeat of the last one. Voltages here are for one cell: a module's voltage is divided by its number of
cells.
"""

import math

from ...estimators.module import Sample, cell_voltage, missed_v
from ...estimators.pack import UNREAD_S
from ...estimators.readings import Readings
from ...estimators.revisions import reread_offset, reread_soc, reread_temperature, withdraw_offset
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.units import HOUR_S
from .faults import THRESHOLD, Fault, is_active, update_fault
from .intake import FAULT, HIGHEST, LOWEST, TEMPERATURE, VOLTAGE, Raw
from .module_steps import check_module_steps
from .pairing import Past, pair_readings
from .stale import VOLTAGES, count_flickers, watch_temperatures
from .status import SLOWEST_PERIODS, Health

# Outside this range, the sensor is broken. The two factors apply to the cell's lower and upper voltage limit.
_VOLTAGE_RANGE = (0.3, 1.5)
_TEMPERATURE_RANGE_C = (-100.0, 250.0)  # in °C; outside this range, the sensor is broken
_BEYOND_LIMIT_K = 2.0  # the estimators are given a temperature at most this many kelvin beyond a cell's limit
_STALE_V = 0.001  # a repeated reading is too old once the model's voltage has moved by this much
_DOUBTED_S = 5.0  # a module voltage that stays far from the model is believed after this time
_FAR = 0.03  # a pack's model is far off if its offset exceeds this fraction of the link's voltage
_REPEATED_S = 1.5  # a set of readings that stays the same for this long counts as fresh
# A cell's voltage has jumped if it differs from its estimate by more than _JUMP_V, plus _JUMP_V_PER_S for
# each second since its last reading.
_JUMP_V, _JUMP_V_PER_S = 0.04, 0.02
_JUMP_K = 3.0  # a temperature has jumped if it changes by more than this many kelvin
_CLEAR_V = 0.005  # a larger step of a cell's voltage is not noise


@kernel
def screen_modules(
    hardware: Hardware,
    raw_site: Raw,
    model: Model,
    health: Health,
    past: Past,
    believed: Readings,
    index: int,
) -> None:
    """Screen the module readings of pack `index`. The pack's current must have been screened already."""
    cells, modules, pack = hardware.cells, hardware.modules, hardware.packs[index]
    raw_modules, given = raw_site.modules, raw_site.packs[index].given
    circuits, estimates, total = model.circuits, model.estimates, model.packs[index]
    module_status, status, site = health.modules, health.packs[index], health.site[0]
    readings, heard = believed.modules, believed.packs[index]
    current_a = heard.current_a
    count = pack.stop - pack.start
    since_s = status.same_s = status.same_s + site.step_s
    invalid = unread = fresh = flickers = 0
    watch_temperatures(
        raw_modules[pack.start : pack.stop], module_status[pack.start : pack.stop], status, site
    )
    _find_fresh(pack, raw_site.packs[index], raw_modules, modules, module_status, status, site.step_s)
    flags_believed = bool(given & FAULT) and _believe_flags(pack, raw_modules, module_status, status)
    _follow_states(hardware, raw_modules, model, health, believed, index)
    pack_a = total.current_a if math.isnan(current_a) else current_a
    at_once = pair_readings(hardware, raw_site, model, health, past, believed, index, pack_a)
    link_agrees = bool(given & VOLTAGE) and _readings_match_link(pack, raw_modules, total, site, current_a)
    for j in range(pack.start, pack.stop):
        cell, raw, own, read = cells[modules[j].cell], raw_modules[j], module_status[j], readings[j]
        if flags_believed:
            own.failed = raw.module_fault != 0.0
        _screen_temperature(cell, raw, given, estimates[j], own, read)
        mean_v = raw.module_voltage_v / modules[j].cells
        if own.unproven and given & VOLTAGE:
            _prove_switch(mean_v, circuits[j], own, current_a)
        if given & VOLTAGE and mean_v != own.last_v:
            flickers += (mean_v > own.last_v) != own.rising and own.reported == 0 and own.reports > 2
            own.rising = mean_v > own.last_v
        _screen_voltage(
            cell,
            modules[j].cells,
            raw,
            given,
            circuits[j],
            estimates[j],
            own,
            read,
            heard.age_s,
            site,
            link_agrees,
        )
        if link_agrees and not estimates[j].started:
            withdraw_offset(total, total.offset_v)
            reread_offset(total)
        status.same_s = min(status.same_s, own.same_s)
        invalid += own.bad_voltage or own.bad_extreme or own.bad_temperature
        if math.isnan(read.voltage_v):
            unread += not estimates[j].unread_s < SLOWEST_PERIODS * site.period_s + UNREAD_S
        else:
            fresh += estimates[j].unread_s == 0.0
    heard.unread, heard.fresh = unread > 1 or unread == count, at_once and fresh >= max(count - 1, 1)
    if given & VOLTAGE and status.same_s == 0.0:
        count_flickers(status, site, VOLTAGES, flickers, since_s)
        check_module_steps(hardware, model, health, believed, index)

    # If all readings stand still, or most are invalid, the channel that carries them has failed, and no
    # module is bypassed. The pack then runs on its estimates, like a pack that has no module readings.
    for j in range(pack.start, pack.stop):
        own = module_status[j]
        bad = own.bad_voltage or own.bad_extreme or own.bad_temperature
        update_fault(own, Fault.MODULE_READING_INVALID.value, bad, site.step_s)
        frozen = is_active(own, Fault.MODULE_READING_FROZEN.value)
        slowest_s = SLOWEST_PERIODS * site.period_s
        if given & VOLTAGE and not 0.0 < status.same_s <= slowest_s:  # new readings have come, or are overdue
            frozen = (frozen or own.outdated) and own.same_s > slowest_s
            frozen = update_fault(
                own,
                Fault.MODULE_READING_FROZEN.value,
                frozen,
                since_s if since_s <= slowest_s else site.step_s,
            )
        alone = (bad and 2 * invalid <= count) or (frozen and 2.0 * status.same_s < own.same_s)
        update_fault(own, Fault.MODULE_UNREADABLE.value, alone, site.step_s)


@kernel
def _follow_states(
    hardware: Hardware, raw_modules: Records, model: Model, health: Health, believed: Readings, index: int
) -> None:
    """Record each module's reported state, and give the estimators the state that it is really in."""
    pack, status, heard = hardware.packs[index], health.packs[index], believed.packs[index]
    heard.guessed_v = 0.0
    for j in range(pack.start, pack.stop):
        own = health.modules[j]
        if status.heard:
            state = round(raw_modules[j].config)
            own.reports += 1
            if state != own.reported and status.known:
                own.moved, own.reports = state - own.reported, 0
                own.unproven = True
                if model.estimates[j].unread_s > UNREAD_S:
                    module_v = hardware.modules[j].cells * model.circuits[j].ocv_v
                    heard.guessed_v = math.hypot(heard.guessed_v, module_v)
            own.reported = state
        believed.modules[j].state = (
            own.stuck_state if is_active(own, Fault.SWITCH_STUCK.value) else own.reported
        )


@kernel
def _find_fresh(
    pack: Record,
    report: Record,
    raw_modules: Records,
    modules: Records,
    module_status: Records,
    status: Record,
    step_s: float,
) -> None:
    """Mark whether this period brought fresh voltages and temperatures. A gateway may repeat old ones."""
    status.voltages_s += step_s
    status.temperatures_s += step_s
    voltages = status.voltages_s > _REPEATED_S or not report.given & VOLTAGE
    temperatures = status.temperatures_s > _REPEATED_S
    for j in range(pack.start, pack.stop):
        own, raw = module_status[j], raw_modules[j]
        voltages |= abs(raw.module_voltage_v / modules[j].cells - own.last_v) > 0.0
        temperatures |= abs(raw.module_temperature_c - own.temperature_c) > 0.0 and not own.bad_temperature
    voltages &= bool(report.given & (VOLTAGE | LOWEST | HIGHEST))
    temperatures &= bool(report.given & TEMPERATURE)
    for j in range(pack.start, pack.stop):
        module_status[j].fresh_voltage, module_status[j].fresh_temperature = voltages, temperatures
    status.voltages_s = 0.0 if voltages else status.voltages_s
    status.temperatures_s = 0.0 if temperatures else status.temperatures_s


@kernel
def _believe_flags(pack: Record, raw_modules: Records, module_status: Records, status: Record) -> bool:
    """Whether to believe this report's flags of failed modules.

    Bypassing one module costs little, so a few new flags are believed at once. Bypassing many could interrupt
    the load, so new flags on more than a quarter of the modules wait for a second report.
    """
    new = 0
    for j in range(pack.start, pack.stop):
        new += raw_modules[j].module_fault != 0.0 and not module_status[j].failed
    status.doubted_flags = new > max((pack.stop - pack.start) // 4, 1) and not status.doubted_flags
    return not status.doubted_flags


@kernel
def _readings_match_link(
    pack: Record, raw_modules: Records, total: Record, site: Record, current_a: float
) -> bool:
    """Whether the modules' readings add up to the link's voltage, while their estimates are far from it.

    In that case the estimates are wrong, and readings that disagree with them are believed at once.
    """
    if not (total.conducting and abs(total.offset_v) > _FAR * site.asked_v):
        return False
    read_v = -total.resistance_ohm * current_a
    for j in range(pack.start, pack.stop):
        read_v += raw_modules[j].config * raw_modules[j].module_voltage_v
    return abs(site.read_v - read_v) < 0.3 * abs(total.offset_v)


@kernel
def _prove_switch(mean_v: float, circuit: Record, own: Record, current_a: float) -> None:
    """Clear `unproven` if the module's voltage shows the ohmic step that switching under current causes."""
    was = own.reported - own.moved
    step_v = -own.moved * circuit.r0_ohm * current_a
    stayed_v = own.last_v + circuit.r0_ohm * (own.last_a - was * current_a)
    read_before = (own.last_a != 0.0) == (was != 0)
    if read_before and abs(step_v) > _CLEAR_V and (mean_v - stayed_v) / step_v > 0.5:
        own.unproven = False


@kernel
def _screen_temperature(
    cell: Record, raw: Record, given: int, estimate: Record, own: Record, reading: Record
) -> None:
    """Give the estimators a module's temperature, unless it is out of range or has just jumped."""
    reading.temperature_c = math.nan
    if given & TEMPERATURE:
        read_c = raw.module_temperature_c
        own.bad_temperature = not _TEMPERATURE_RANGE_C[0] < read_c < _TEMPERATURE_RANGE_C[1]
        if not own.bad_temperature:
            confirmed = own.fresh_temperature and abs(own.temperature_c - own.believed_c) > _JUMP_K
            own.temperature_c, jumped = read_c, abs(read_c - own.believed_c) > _JUMP_K
            if confirmed or not jumped:
                if jumped:
                    reread_temperature(estimate)
                own.believed_c = read_c
                low_c = cell.min_temperature_c - _BEYOND_LIMIT_K
                reading.temperature_c = min(max(read_c, low_c), cell.max_temperature_c + _BEYOND_LIMIT_K)


@kernel
def _screen_voltage(
    cell: Record,
    cells: float,
    raw: Record,
    given: int,
    circuit: Record,
    estimate: Record,
    own: Record,
    reading: Record,
    age_s: float,
    site: Record,
    link_agrees: bool,
) -> None:
    """Give the estimators a module's voltages, unless they are out of range, old or far from the model."""
    current_a = reading.then_a
    reading.voltage_v = reading.lowest_v = reading.highest_v = math.nan
    own.moved_v += circuit.slope_v * current_a * site.step_s / (HOUR_S * cell.capacity_ah)
    own.same_s += site.step_s
    low_v, high_v = _VOLTAGE_RANGE[0] * cell.min_voltage_v, _VOLTAGE_RANGE[1] * cell.max_voltage_v
    fresh = True
    if given & VOLTAGE:
        mean_v, step_a = raw.module_voltage_v / cells, max(abs(current_a), abs(own.last_a))
        if mean_v != own.last_v:
            own.last_v, own.last_a, own.moved_v, own.same_s = mean_v, current_a, 0.0, 0.0
        moved_v = abs(own.moved_v) + circuit.r0_ohm * abs(current_a - own.last_a)
        fresh = moved_v <= _STALE_V
        if not low_v < mean_v < high_v:
            own.bad_voltage, own.disputed_v = True, 0.0
        elif fresh:
            own.lowest_v, own.highest_v = mean_v - estimate.low_gap_v, mean_v + estimate.high_gap_v
            sample = Sample(mean_v, current_a, reading.doubt_a, age_s, reading.since_a)
            error_v = max(
                abs(missed_v(cell, circuit, estimate, sample)) - circuit.r0_ohm * reading.doubt_a, 0.0
            )
            off_v = error_v - 1.5 * circuit.r0_ohm * abs(current_a)
            off_v -= THRESHOLD[Fault.MODULE_READING_INVALID.value]
            own.bad_voltage = (
                estimate.started and estimate.unread_s < _DOUBTED_S and off_v > 0.0 and not link_agrees
            )
            own.disputed_v = own.bad_voltage * cells * error_v
            if own.fresh_voltage:
                most_v = _JUMP_V + _JUMP_V_PER_S * estimate.unread_s + 1.5 * circuit.r0_ohm * step_a
                own.doubted = error_v > most_v and not (own.doubted or link_agrees) and estimate.started
            if not (own.bad_voltage or own.doubted):
                # The reading is believed, so the SoC estimate must be wrong.
                if off_v > 0.0 and estimate.started:
                    reread_soc(estimate)
                reading.voltage_v = raw.module_voltage_v
        own.outdated = moved_v > THRESHOLD[Fault.MODULE_READING_FROZEN.value]

    if given & (LOWEST | HIGHEST):
        expected_v = cell_voltage(circuit, estimate, current_a)
        extremes_v = _screen_extremes(raw, given, expected_v, estimate, own, low_v, high_v)
        if fresh and not own.doubted_extreme:
            reading.lowest_v, reading.highest_v = extremes_v


@kernel
def _screen_extremes(
    raw: Record, given: int, mean_v: float, estimate: Record, own: Record, low_v: float, high_v: float
) -> tuple[float, float]:
    """Return the voltages of the module's lowest and highest cell, with NaN for a missing or invalid one.

    Such a reading has jumped if its distance from the mean cell has grown suddenly.
    """
    lowest_v = highest_v = math.nan
    own.bad_extreme, jump_v = False, 0.0
    if given & LOWEST:
        if low_v < raw.min_cell_voltage_v < high_v:
            own.lowest_v = lowest_v = raw.min_cell_voltage_v
            jump_v = mean_v - estimate.low_gap_v - own.lowest_v
        else:
            own.bad_extreme = True
    if given & HIGHEST:
        if low_v < raw.max_cell_voltage_v < high_v:
            own.highest_v = highest_v = raw.max_cell_voltage_v
            jump_v = max(jump_v, own.highest_v - mean_v - estimate.high_gap_v)
        else:
            own.bad_extreme = True
    if own.fresh_voltage:
        most_v = _JUMP_V + _JUMP_V_PER_S * estimate.unread_s
        own.doubted_extreme = jump_v > most_v and not own.doubted_extreme and estimate.started
    return lowest_v, highest_v
