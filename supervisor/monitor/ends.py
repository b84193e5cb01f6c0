"""Detects a load that drives cells past full or past empty, however small its current is.

An end is the top or the bottom of the SoC window. The stated limit falls to zero there, but a charger may
leak, or a standby load may continue. Such a current can be smaller than the current sensor's offset, so the
evidence here is the cells' voltage. A module that starts beyond an end is not at fault until it is driven
further.
"""

import math

from ...estimators.site import Model
from ...models.compiled.kernel import Record, kernel
from ...models.site.hardware import Hardware
from ..request import CHARGE, DISCHARGE
from .faults import THRESHOLD, Fault, is_active, update_fault, update_with_back_off
from .status import SENSOR_ERROR_C, Health

_ROWS = (Fault.OVERDISCHARGE.value, Fault.OVERCHARGE.value)  # the fault for each direction
_SENSOR_V = 0.002  # a cell that reads this close to its voltage limit may really be at the limit
_CLEAR_V = 0.004  # a larger change of a cell's voltage is not noise
_NEAR = 0.01  # a module within this much SoC of an end is near that end
# After this many trips at one end, it is not enough that the load stops. It must reverse before the pack
# returns.
_MOST_TRIPS = 2
# With no pack connected, a load that continues moves the link's voltage by at least this fraction.
_PUSHED = 0.01


@kernel
def watch_ends(hardware: Hardware, model: Model, health: Health, request: Record) -> None:
    """Update every pack's `overcharge` and `overdischarge` faults."""
    site, open_s = health.site[0], math.inf  # `open_s` is the time for which no pack has been enabled
    for status in health.packs:
        open_s = min(open_s, 0.0 if status.enabled else status.enabled_s)
    for index in range(len(hardware.packs)):
        pack, status = hardware.packs[index], health.packs[index]
        if site.running:
            status.left_v = model.link[0].voltage_v
        at_an_end = False
        for way in (DISCHARGE, CHARGE):
            driven = near_end = False
            for j in range(pack.start, pack.stop):
                driven |= _is_driven(hardware, model, health, j, way)
                near_end |= _is_near_end(model.circuits[j].soc, site, way)
            at_an_end |= near_end
            # An overload near an end would recur at each return. So it counts as this fault, and the pack
            # waits until the load has stopped or reversed.
            rate_c = model.packs[index].current_a / pack.capacity_ah
            overloaded = (
                status.enabled and is_active(status, Fault.OVERLOAD.value) and not _is_leaving(rate_c, way)
            )
            just_tripped = (
                is_active(status, Fault.GUARD_TRIP.value) and status.enabled_s < 1.5 * site.period_s
            )
            overloaded |= just_tripped and _is_leaving(-rate_c, way) and not status.suspect
            if is_active(status, _ROWS[way]):
                goes_on = not _has_turned(hardware, pack, model.link[0], status, site, way, open_s)
                update_with_back_off(status, site, _ROWS[way], goes_on)
                if not request.enabled:  # an operator clears the fault by disabling the site
                    update_fault(status, _ROWS[way], False, math.inf)
                    status.end_trips = 0
            elif (near_end and overloaded) or update_with_back_off(
                status, site, _ROWS[way], driven and status.enabled
            ):
                update_fault(status, _ROWS[way], True, math.inf)
                status.end_trips += 1
                # The pack may return, so count from the SoC that it has then.
                for j in range(pack.start, pack.stop):
                    health.modules[j].end_soc[way] = math.inf
        status.end_trips *= at_an_end


@kernel
def _is_driven(hardware: Hardware, model: Model, health: Health, j: int, way: int) -> bool:
    """Whether module `j` is in series, and has been driven beyond the end in the direction `way`."""
    module, circuit, estimate, own = (
        hardware.modules[j],
        model.circuits[j],
        model.estimates[j],
        health.modules[j],
    )
    if not estimate.started:
        own.end_soc[way] = math.inf
        return False
    cell, site, state = hardware.cells[module.cell], health.site[0], model.outlook[j].state
    if way == CHARGE:
        sign, end_soc, limit_v, cell_v = 1.0, site.max_soc, cell.max_voltage_v, own.highest_v
    else:
        sign, end_soc, limit_v, cell_v = -1.0, -site.min_soc, -cell.min_voltage_v, -own.lowest_v
    soc, ocv_v = sign * circuit.soc, sign * (circuit.ocv_v + estimate.bias_v + estimate.residual_v)
    own.end_soc[way] = min(own.end_soc[way], max(soc, end_soc))
    beyond, most = soc - own.end_soc[way], THRESHOLD[_ROWS[way]]
    if beyond < most / 4.0:
        own.end_ocv_v[way] = ocv_v
    if cell_v < own.least_v[way]:
        own.least_v[way] = cell_v

    past_end = beyond > most and ocv_v > own.end_ocv_v[way] + _CLEAR_V
    at_limit = cell_v > max(limit_v - _SENSOR_V, own.least_v[way] + _CLEAR_V) and not own.bad_voltage
    leaving = _is_leaving(state * model.packs[module.pack].current_a / cell.capacity_ah, way)
    return state != 0 and (past_end or at_limit) and not leaving


@kernel
def _is_near_end(soc: float, site: Record, way: int) -> bool:
    return soc > site.max_soc - _NEAR if way == CHARGE else soc < site.min_soc + _NEAR


@kernel
def _is_leaving(rate_c: float, way: int) -> bool:
    """Whether a current clearly flows away from the end that the direction `way` leads to."""
    return rate_c > SENSOR_ERROR_C if way == CHARGE else rate_c < -SENSOR_ERROR_C


@kernel
def _has_turned(
    hardware: Hardware, pack: Record, link: Record, status: Record, site: Record, way: int, open_s: float
) -> bool:
    """Whether the load has stopped driving current in the direction `way`.

    If other packs are running, their current shows the answer. If no pack is connected, the link's voltage
    shows it, because a charger lifts the link and a load drains it. However, an inverter may stop because the
    packs have left, and continue when they return. So a link that stands still is accepted only after the
    first trip.
    """
    sign = 1.0 if way == CHARGE else -1.0
    if site.running:
        return not site.arriving and _is_leaving(site.load_a / pack.capacity_ah, way)
    pushed_v = _PUSHED * status.left_v
    if status.end_trips >= _MOST_TRIPS:
        pushed_v = -pushed_v
    elif way == CHARGE:  # a charger cannot lift the link beyond the link's limit
        pushed_v = min(pushed_v, (hardware.link[0].max_voltage_v - status.left_v) / 2.0)
    has_disconnected = open_s > site.delay_s + 2.5 * site.period_s
    return has_disconnected and sign * (link.voltage_v - status.left_v) < pushed_v
