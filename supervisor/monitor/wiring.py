"""Wiring mistakes: a current sensor's sign or scale, swapped packs, module readings in the wrong order.

A current shows a second time in the voltage that it drops. So each step of a pack's current is compared with
the step that the link's voltage implies, and each switch with the step in the module's own reading:

    implied step = (change of the inserted modules' open-circuit voltage - change of the link's) / resistance

The resistance is the data sheet's, since the estimators would learn a wrong sensor's. A step that agrees
takes back the evidence of one that did not. Nothing is found while the currents stand still.
"""

import math

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.hardware import Hardware
from ...models.kernel import Record, Records, kernel
from .commands import patience_s
from .faults import HOLD, THRESHOLD, Fault, judge
from .frozen import noise
from .intake import Raw
from .status import HISTORY, Health

_ANCHOR_S = 5.0  # over a longer time, polarisation hides a step
_STEP_C = 0.05  # the least step of current that counts
_LINK_NOISE = 3e-4  # of its voltage: how far the link's reading may move for no cause, beyond its own noise
_MODULE_ERROR = 0.004  # of its voltage: how wrong the estimate of a module that is switched may be
_DRIFT_S = 20.0  # polarisation may move a pack's voltage by its ohmic drop in this time
_SCALES = (0.125, 5.0)  # a read step over the implied one, as far as a wrong resistance can explain it
_LEAST_SCALE = 0.02  # a reading that moves less than this stands still, which is for `frozen` to judge
_BEYOND_V = 0.2  # a cell that reads this far beyond its limits may be a module of another size
_SHOWN_STEPS = 50  # so many switches in a row in the right readings take back all that were not
_CLEAR_V = 0.008  # a step of a cell's voltage that is no noise


@kernel
def check_currents(hardware: Hardware, raw: Raw, model: Model, health: Health, readings: Readings) -> None:
    """Call it before the estimators take in this period's readings."""
    site, load_a = health.site[0], model.link[0].load_a
    node_v = site.read_v + hardware.link[0].resistance_ohm * load_a
    for index in range(len(hardware.packs)):
        _take_step(hardware, raw, model, health, readings, index, node_v)
    for index in range(len(hardware.packs)):
        status, current_a = health.packs[index], readings.packs[index].current_a
        status.least_a, status.most_a = min(status.least_a, current_a), max(status.most_a, current_a)
        if status.implied_step_a != 0.0:
            _weigh_step(health.packs, index)
        for fault, evidence in (
            (Fault.CURRENT_SENSOR_REVERSED.value, status.reversed_steps),
            (Fault.CURRENT_SENSOR_SCALE.value, abs(status.misscaled_steps)),
            (Fault.PACKS_SWAPPED.value, max(status.swapped_steps, status.swapped_configs)),
        ):
            judge(status, fault, evidence >= THRESHOLD[fault], site.step_s)


@kernel
def _take_step(
    hardware: Hardware, raw: Raw, model: Model, health: Health, readings: Readings, index: int, node_v: float
) -> None:
    """Find the read and the implied step since the anchor. Both are left at 0 until one stands out."""
    pack, total, status = hardware.packs[index], model.packs[index], health.packs[index]
    current_a, step_s = raw.packs[index].current_a, health.site[0].step_s
    status.read_step_a = status.implied_step_a = 0.0
    connected = status.heard and total.conducting and readings.packs[index].enabled
    if not connected or math.isnan(node_v) or status.frozen:
        status.anchor_s = math.inf
        return

    resistance_ohm = pack.resistance_ohm
    for j in range(pack.start, pack.stop):
        ahead, state = model.outlook[j], readings.modules[j].state
        sheet_ohm = ahead.instant_ohm / model.circuits[j].r0_scale
        resistance_ohm += abs(state) * sheet_ohm
        if state != ahead.state:
            status.anchor_v += (state - ahead.state) * ahead.instant_v
            error = _MODULE_ERROR if model.estimates[j].unread_s < _ANCHOR_S + step_s else 0.1
            status.anchor_doubt_v += error * ahead.instant_v + 2.0 * sheet_ohm * abs(total.current_a)
    status.anchor_v += (readings.packs[index].sub_cell - total.sub_cell) * total.sub_cell_v

    if status.anchor_s <= _ANCHOR_S:
        status.anchor_s += step_s
        read_a, implied_a = current_a - status.anchor_a, (status.anchor_v - node_v) / resistance_ohm
        doubt_a = (_LINK_NOISE * node_v + noise(health.site[0]) + status.anchor_doubt_v) / resistance_ohm
        doubt_a += min(abs(current_a), pack.capacity_ah) * min(status.anchor_s / _DRIFT_S, 0.5)
        doubt_a += pack.inductance_h * abs(current_a - total.current_a) / (step_s * resistance_ohm)
        least_a = max(_STEP_C * pack.capacity_ah, doubt_a)
        if abs(read_a) > _SCALES[1] * (abs(implied_a) + least_a):  # too large, whatever the implied sign
            implied_a = math.copysign(abs(implied_a) + least_a, read_a)
        elif abs(implied_a) < 1.5 * least_a or status.repeats > 0:
            if status.anchor_s < _ANCHOR_S and status.anchor_doubt_v == 0.0:
                return
            implied_a = read_a = 0.0
        status.read_step_a, status.implied_step_a = read_a, implied_a
    status.anchor_s, status.anchor_a, status.anchor_v, status.anchor_doubt_v = 0.0, current_a, node_v, 0.0


@kernel
def _weigh_step(packs: Records, index: int) -> None:
    status = packs[index]
    scale = status.read_step_a / status.implied_step_a
    opposed = swapped = False
    for other in packs:
        if other.implied_step_a * status.implied_step_a < 0.0:
            opposed = True
            swapped |= _agree(other.read_step_a, status.implied_step_a) and _agree(
                status.read_step_a, other.implied_step_a
            )
    if swapped:
        status.swapped_steps += 1.0
    elif scale < -_SCALES[0]:
        status.reversed_steps += 1.0
        status.misscaled_steps = 0.0
    elif _agree(status.read_step_a, status.implied_step_a):
        status.reversed_steps = max(status.reversed_steps - 1.0, 0.0)
        status.swapped_steps = max(status.swapped_steps - opposed, 0.0)
        status.misscaled_steps = 0.0
    elif scale > _LEAST_SCALE:  # only steps that are all too large, or all too small, add up
        status.misscaled_steps += 1.0 if scale > 1.0 else -1.0


@kernel
def _agree(read_a: float, implied_a: float) -> bool:
    return _SCALES[0] <= read_a / implied_a <= _SCALES[1]


@kernel
def check_configs(packs: Records, health: Health) -> None:
    """Count the reports in a row in which two packs show each other's commands, and neither shows its own.
    Call it before the reports are matched to commands, which takes over a config that was never given."""
    for index in range(len(packs)):
        status, swapped = health.packs[index], False
        if not (status.heard and status.enabled) or health.site[0].shadow:
            continue
        if not _shows_command(packs, health, index, index):
            for other in range(len(packs)):
                swapped |= (
                    _shows_command(packs, health, index, other)
                    and _shows_command(packs, health, other, index)
                    and not _shows_command(packs, health, other, other)
                )
        status.swapped_configs = status.swapped_configs + 2.0 if swapped else 0.0


@kernel
def _shows_command(packs: Records, health: Health, reporter: int, commanded: int) -> bool:
    """Whether one pack reports a config that the other has been given, and may still have."""
    first, second, status = packs[reporter], packs[commanded], health.packs[commanded]
    if first.stop - first.start != second.stop - second.start:
        return False
    for back in range(HISTORY):
        slot, same = (status.newest - back) % HISTORY, True
        for n in range(first.stop - first.start):
            same &= health.modules[first.start + n].reported == health.modules[second.start + n].history[slot]
        if same or not status.history_s[slot] <= patience_s(health.site[0]):
            return same
    return False


@kernel
def check_order(hardware: Hardware, model: Model, health: Health, readings: Readings, index: int) -> None:
    """Call it for each new set of a pack's module voltages. A module that switches under a current must step
    by its ohmic drop. If it does not, and one that has not switched does, their readings are mixed up."""
    pack, status = hardware.packs[index], health.packs[index]
    current_a = readings.packs[index].current_a
    # A set may be as old as the time since the last, so it has a known current only if that has not moved.
    steady = max(status.most_a - current_a, current_a - status.least_a) < 0.2 * abs(current_a)
    # Enough of it has flowed throughout for a later switch to show.
    flowed = min(status.least_a * current_a, status.most_a * current_a) > 0.5 * current_a**2
    status.least_a = status.most_a = current_a
    elsewhere = False
    for j in range(pack.start, pack.stop):
        own, circuit = health.modules[j], model.circuits[j]
        through_a, drop_v = readings.modules[j].state * current_a, _drop_v(circuit, current_a)
        if steady and drop_v > _CLEAR_V and abs(through_a - own.paired_a) < 0.2 * abs(current_a):
            elsewhere |= abs(own.last_v - own.paired_v) > 0.6 * drop_v and not own.unpaired
    missed = 0
    for j in range(pack.start, pack.stop):
        own, circuit = health.modules[j], model.circuits[j]
        through_a, drop_v = readings.modules[j].state * current_a, _drop_v(circuit, current_a)
        switched = (through_a == 0.0) != (own.paired_a == 0.0) and not (own.unpaired or own.faults & HOLD)
        if steady and switched and abs(through_a - own.paired_a) > 0.8 * abs(current_a) and drop_v > _CLEAR_V:
            stepped_v = abs(own.last_v - own.paired_v)
            if stepped_v > 0.3 * drop_v:
                own.missed_steps, status.shown_steps = 0, status.shown_steps + 1
            elif stepped_v <= 0.3 * drop_v and elsewhere:  # neither holds for NaN
                own.missed_steps, status.shown_steps = own.missed_steps + 1, 0
        if status.shown_steps >= _SHOWN_STEPS:
            own.missed_steps = 0
        if not own.unpaired:
            own.paired_v, own.paired_a = own.last_v if flowed or through_a == 0.0 else math.nan, through_a
        missed += own.missed_steps
    fault = Fault.MODULE_READINGS_MISORDERED.value
    judge(
        status, fault, missed >= THRESHOLD[fault] or _sizes_are_swapped(hardware, pack, health.modules), 0.0
    )


@kernel
def _sizes_are_swapped(hardware: Hardware, pack: Record, module_status: Records) -> bool:
    """Whether one module reads like a larger one of its pack, and another like a smaller one."""
    larger = smaller = False
    for j in range(pack.start, pack.stop):
        module, cell_v = hardware.modules[j], module_status[j].last_v
        cell = hardware.cells[module.cell]
        if cell.min_voltage_v - _BEYOND_V < cell_v < cell.max_voltage_v + _BEYOND_V:
            continue
        for other in hardware.modules[pack.start : pack.stop]:
            if cell.min_voltage_v < cell_v * module.cells / other.cells < cell.max_voltage_v:
                larger |= other.cells > module.cells
                smaller |= other.cells < module.cells
    return larger and smaller


@kernel
def _drop_v(circuit: Record, current_a: float) -> float:
    return circuit.r0_ohm / circuit.r0_scale * abs(current_a)
