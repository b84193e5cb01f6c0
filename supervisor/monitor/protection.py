"""Checks the battery against its limits, after the estimators have run.

This file updates the faults of voltage, current and temperature, and looks for the cause when a pack's
voltage jumps. `screening` has the faults of the sensors.
"""

import math

from ...estimators.module import cell_voltage
from ...estimators.pack import total_resistance
from ...estimators.revisions import withdraw_offset
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .faults import (
    BYPASS,
    HOLD,
    SILENT_PERIODS,
    THRESHOLD,
    Fault,
    is_active,
    update_fault,
    update_load_fault,
    update_reading_fault,
    update_with_back_off,
)
from .frozen import has_stalled
from .status import Health
from .switches import blame_switch, blame_switch_among

_RECENT_S = 1.0  # once a module's voltage reading is older than this, its estimate is checked instead
_TRUSTED = 0.998  # the fraction of the link's limit that a command may use; the rest is for prediction error
_STEADY = 0.005  # the link is steady if two successive readings agree to this fraction of its limit
_FORGET_RETURN_S = (
    600.0  # each time that a pack has run for this long, one return to an overload is forgotten
)
_ARRIVAL_S, _ARRIVAL_PERIODS = 60.0, 200  # the link must reach its window within the longer of these two


@kernel
def protect(hardware: Hardware, readings: Records, model: Model, health: Health) -> None:
    """Update the faults of the link, of each pack and of each module."""
    cells, modules, packs, links = hardware.cells, hardware.modules, hardware.packs, hardware.link
    circuits, estimates, outlook, totals = model.circuits, model.estimates, model.outlook, model.packs
    module_status, pack_status, site, link = health.modules, health.packs, health.site[0], model.link[0]
    step_s = site.step_s
    heard = False  # the packs may be what measures the link, so if all are silent, its sensor is not blamed
    for status in pack_status:
        heard |= status.heard
    update_fault(
        site, Fault.LINK_READING_INVALID.value, (site.bad_voltage and heard) or link.rejected, step_s
    )
    limit_v = THRESHOLD[Fault.LINK_OVERVOLTAGE.value] * links[0].max_voltage_v
    update_fault(site, Fault.LINK_OVERVOLTAGE.value, link.voltage_v > limit_v, step_s)
    update_fault(site, Fault.SOLVE_FAILED.value, site.solve_failed, step_s)

    conducting = jumping = 0
    highest_v = 0.0
    for index in range(len(packs)):
        total = totals[index]
        conducting += total.conducting
        jumping += total.conducting and (total.jump_v != 0.0 or total.doubted)
        highest_v = max(highest_v, total.modules_v * pack_status[index].enabled)
    # With no pack connected, the link may be moving or misread, so two readings must agree before a pack
    # joins. The first reading can only be compared with the voltage of the reported configs.
    moved_v = abs(site.read_v - site.before_v)
    if not site.commanded:
        moved_v = 0.9 * highest_v - site.read_v
    site.steady = conducting > 0 or moved_v <= _STEADY * links[0].max_voltage_v
    # Without the link's sensor and without a second pack, nothing in the link shows a stuck switch.
    unread = link.rejected or math.isnan(site.read_v)
    blind, site.unseen_v = unread and conducting == 1, 0.0
    if unread and conducting > 1:
        blame_switch_among(hardware, readings, model, health, conducting)

    for index in range(len(packs)):
        pack, total, status = packs[index], totals[index], pack_status[index]
        jumped = total.jump_v != 0.0 and not (has_stalled(site, 1) or has_stalled(status, 1))
        if jumped and (jumping > 1 or not blame_switch(hardware, readings, model, health, index)):
            _unexplained(pack, total, status, conducting > jumping)
        if not conducting and status.arrived and status.heard and total.started:
            # The link is not at this pack's voltage, so it must join again.
            status.enabled = status.arrived = False

        load = max(total.current_a / pack.max_discharge_a, -total.current_a / pack.max_charge_a)
        for j in range(pack.start, pack.stop):
            cell, own = cells[modules[j].cell], module_status[j]
            current_a = outlook[j].state * total.current_a
            load = max(load, current_a / cell.max_discharge_a, -current_a / cell.max_charge_a)
            _protect_module(cell, circuits[j], estimates[j], own, current_a, step_s)
            own.unproven &= blind and total.conducting
            site.unseen_v = max(site.unseen_v, own.unproven * outlook[j].emf_v)
        _bar(module_status[pack.start : pack.stop], status, step_s)
        update_fault(status, Fault.SHORT_CIRCUIT.value, load > THRESHOLD[Fault.SHORT_CIRCUIT.value], step_s)
        update_load_fault(status, site, Fault.OVERCURRENT.value, load > THRESHOLD[Fault.OVERCURRENT.value])
        beyond = status.excess_a > THRESHOLD[Fault.OVERLOAD.value] * pack.capacity_ah
        update_with_back_off(status, site, Fault.OVERLOAD.value, beyond and status.enabled)
        status.returns = max(status.returns - status.enabled * step_s / _FORGET_RETURN_S, 0.0)
        silent_s = max(THRESHOLD[Fault.PACK_SILENT.value], SILENT_PERIODS * site.period_s)
        status.unheard_s = 0.0 if status.heard else status.unheard_s + step_s
        update_fault(status, Fault.PACK_SILENT.value, status.unheard_s > silent_s, step_s)
    site.highest_v = _TRUSTED * links[0].max_voltage_v - link.under_v - site.unseen_v


@kernel
def watch_window(link: Record, site: Record, request: Record) -> None:
    """Update `link_outside_window`.

    The link must stay within its window once it has arrived there. It is given time to arrive again after the
    window has moved away from it, and after any period in which no pack was running.
    """
    inside = request.low_v <= link.voltage_v <= request.high_v
    moved = site.window_v[0] != request.low_v or site.window_v[1] != request.high_v
    site.window_v[0], site.window_v[1] = request.low_v, request.high_v
    site.arriving = not inside and (site.arriving or moved or not site.running)
    site.arriving_s = (site.arriving_s + site.step_s) * (site.arriving and site.running and not moved)
    site.late = site.arriving_s > max(_ARRIVAL_S, _ARRIVAL_PERIODS * site.period_s)
    outside = not inside and (site.late or not site.arriving) and request.low_v > 0.0
    update_load_fault(site, site, Fault.LINK_OUTSIDE_WINDOW.value, outside)


@kernel
def _bar(modules: Records, status: Record, step_s: float) -> None:
    """Mark the pack's modules that must be bypassed, and raise `module_trapped` if one is stuck in series."""
    trapped = status.sub_cell_trapped
    for own in modules:
        own.barred = bool(own.faults & BYPASS)
        if own.barred and own.stuck_state:
            trapped |= bool(own.faults & HOLD) or is_active(status, Fault.MODULE_TRAPPED.value)
    update_fault(status, Fault.MODULE_TRAPPED.value, trapped, step_s)


@kernel
def _unexplained(pack: Record, total: Record, status: Record, link_confirmed: bool) -> None:
    """Handle a jump of the pack's voltage that no switch explains.

    `link_confirmed` says that another pack agrees with the link's reading. A large jump then means that this
    pack's current sensor, or something inside the pack, is faulty.
    """
    status.unexplained_v += total.jump_v
    most_a = THRESHOLD[Fault.PACK_IMPLAUSIBLE.value] * min(pack.max_discharge_a, pack.max_charge_a)
    most_v = max(most_a * total_resistance(total, total.modules_ohm), 0.015 * total.modules_v)
    if link_confirmed and abs(total.jump_v) > most_v + 2.0 * total.unread * total.unsure_v:
        update_fault(status, Fault.PACK_IMPLAUSIBLE.value, True, 0.0)
        withdraw_offset(total, total.jump_v)
        status.unexplained_v -= total.jump_v


@kernel
def _protect_module(
    cell: Record, circuit: Record, estimate: Record, own: Record, current_a: float, step_s: float
) -> None:
    """Update a module's faults: cell voltage, temperature, `module_failed` and `module_exchanged`."""
    fresh = own.fresh_voltage
    if estimate.unread_s > _RECENT_S and not (own.bad_voltage or own.doubted) and estimate.started:
        fresh = True
        mean_v = cell_voltage(circuit, estimate, current_a)
        own.lowest_v, own.highest_v = mean_v - estimate.low_gap_v, mean_v + estimate.high_gap_v
    over = own.highest_v - cell.max_voltage_v > THRESHOLD[Fault.CELL_OVERVOLTAGE.value]
    under = cell.min_voltage_v - own.lowest_v > THRESHOLD[Fault.CELL_UNDERVOLTAGE.value]
    hot = own.temperature_c - cell.max_temperature_c > THRESHOLD[Fault.OVERTEMPERATURE.value]
    cold = cell.min_temperature_c - own.temperature_c > THRESHOLD[Fault.UNDERTEMPERATURE.value]
    update_reading_fault(own, Fault.CELL_OVERVOLTAGE.value, over, step_s, fresh)
    update_reading_fault(own, Fault.CELL_UNDERVOLTAGE.value, under, step_s, fresh)
    update_reading_fault(own, Fault.OVERTEMPERATURE.value, hot, step_s, own.fresh_temperature)
    update_reading_fault(own, Fault.UNDERTEMPERATURE.value, cold, step_s, own.fresh_temperature)
    update_fault(own, Fault.MODULE_FAILED.value, own.failed, step_s)
    update_fault(own, Fault.MODULE_EXCHANGED.value, estimate.exchanged, step_s)
