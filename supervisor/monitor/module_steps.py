"""Finds wiring mistakes from the steps in the modules' voltage readings.

When a module's current steps, its voltage steps by the ohmic drop. That happens at a switch, when a pack
joins, and when the load steps. If the step shows in another module's reading, the readings are in the wrong
order. If it shows in the right reading but with the wrong sign or size, the pack's current sensor is at
fault.

`wiring` looks for the same sensor faults in the link's voltage. Unlike that evidence, the evidence here is
not hidden by switching, and it needs no varying load.
"""

import math

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.units import HOUR_S
from .faults import HOLD, THRESHOLD, Fault, update_fault
from .pairing import OLDEST_FOUND_S
from .status import SENSOR_ERROR_C, Health
from .wiring import LARGE_STEP_C, SCALES, count_step, sheet_ohm

_SAMPLE_S = 1.0  # the shortest time between two comparisons of a pack's readings
# Two readings are compared only if they are at most this many seconds plus this many periods apart.
_PAIRED_S, _PAIRED_PERIODS = 15.0, 1.5
_STEADY = 0.2  # a current counts as steady if it moved by less than this fraction while a reading was delayed
_LEAST_NOISE_V = 0.004  # a cell's reading may step by this much for no cause, however quiet it has been
_SCATTERS = 5.0  # for white noise, this many mean steps are four standard deviations
_SCATTER_STEPS = 100.0  # the mean is over about this many steps, which finds it to a tenth
_RELAXED_S = 10.0  # a cell's polarisation may have decayed completely after this time
_WEIGHT = 2.0  # a step that several module readings show counts as this many steps in the link's voltage
_SHOWN_STEPS = 50  # this many steps in a row in the right readings cancel all the evidence of a wrong order
_BEYOND_V = 0.2  # a module that reads this far beyond its cells' limits may be a module of another size


@kernel
def check_module_steps(
    hardware: Hardware, model: Model, health: Health, readings: Readings, index: int
) -> None:
    """Check a new set of module voltages of pack `index`, and update `module_readings_misordered`.

    A reading may be up to OLDEST_FOUND_S old, so it is used only if the current has been steady for that
    long.
    """
    pack, status = hardware.packs[index], health.packs[index]
    if status.sampled_s > 0.95 * _SAMPLE_S:
        current_a = readings.packs[index].current_a
        lately_a = max(status.most_a - current_a, current_a - status.least_a)
        moved_a = lately_a * min(OLDEST_FOUND_S / status.sampled_s, 1.0)
        if status.sampled_s < OLDEST_FOUND_S:
            moved_a += status.moved_before_a
        steady = moved_a < _STEADY * abs(current_a) + 0.5 * SENSOR_ERROR_C * pack.capacity_ah
        for j in range(pack.start, pack.stop):
            through_a = readings.modules[j].state * current_a if steady else math.nan
            _take_step(hardware, model, health, j, through_a)
        noise_v = _follow_noise(pack, health.modules, status)
        elsewhere = _count_missed_steps(pack, health.modules, status, noise_v)
        if not elsewhere:
            _weigh_current(pack, health.modules, status, noise_v)
        status.least_a = status.most_a = current_a
        status.sampled_s, status.moved_before_a = 0.0, lately_a if lately_a >= 0.0 else math.inf

    missed = 0
    for j in range(pack.start, pack.stop):
        missed += health.modules[j].missed_steps
    fault = Fault.MODULE_READINGS_MISORDERED.value
    misordered = missed >= THRESHOLD[fault] or _sizes_are_swapped(hardware, pack, health.modules)
    update_fault(status, fault, misordered, 0.0)


@kernel
def _take_step(hardware: Hardware, model: Model, health: Health, j: int, through_a: float) -> None:
    """Find the steps of a module's current and voltage since its last reading that had a known current.

    `through_a` is the module's current, or NaN if that is unknown. `step_a` is set to NaN if the two readings
    cannot be compared.
    """
    module, circuit, ahead, own = hardware.modules[j], model.circuits[j], model.outlook[j], health.modules[j]
    period_s = health.site[0].period_s
    own.paired_s += health.packs[module.pack].sampled_s
    own.step_a = math.nan
    may_be_old = (own.reports + 0.99) * period_s < OLDEST_FOUND_S or own.same_s > 0.5 * _SAMPLE_S
    if may_be_old or own.faults & HOLD or math.isnan(through_a):
        return
    if own.paired_s < _PAIRED_S + _PAIRED_PERIODS * period_s:
        own.step_a, own.step_v = through_a - own.paired_a, own.last_v - own.paired_v
        own.larger_a = max(abs(through_a), abs(own.paired_a))
        own.sheet_ohm = sheet_ohm(circuit, ahead) / module.cells
        charge = own.larger_a * own.paired_s / (HOUR_S * hardware.cells[module.cell].capacity_ah)
        own.drift_v = own.polarised_v * min(own.paired_s / _RELAXED_S, 1.0) + circuit.slope_v * charge
    own.paired_s, own.paired_v, own.paired_a = 0.0, own.last_v, through_a
    own.polarised_v = abs(circuit.polarisation_v)


@kernel
def _follow_noise(pack: Record, modules: Records, status: Record) -> float:
    """Return how far a cell's reading may step for no cause.

    The noise is measured only while no module's current has stepped, so that readings in the wrong order
    cannot be taken for it, and only on modules whose true voltage has hardly moved.
    """
    sum_v = count = 0.0
    steady = True
    for own in modules[pack.start : pack.stop]:
        if not math.isnan(own.step_a + own.step_v):
            steady &= abs(own.step_a) < SENSOR_ERROR_C * pack.capacity_ah
            if own.drift_v < _LEAST_NOISE_V / _SCATTERS:
                sum_v, count = sum_v + abs(own.step_v), count + 1.0
    if steady and count:
        status.scatter_steps = min(status.scatter_steps + count, max(_SCATTER_STEPS, count))
        status.step_scatter_v += (sum_v - count * status.step_scatter_v) / status.scatter_steps
    return max(_SCATTERS * status.step_scatter_v, _LEAST_NOISE_V)


@kernel
def _count_missed_steps(pack: Record, modules: Records, status: Record, noise_v: float) -> bool:
    """Count, for each module, the steps of its current that showed in another module's reading.

    Returns whether some module's reading has stepped although its current has not.
    """
    elsewhere, largest_a = False, 0.0
    for own in modules[pack.start : pack.stop]:
        if abs(own.step_a) > largest_a:
            largest_a = abs(own.step_a)
    for own in modules[pack.start : pack.stop]:
        drop_v = own.sheet_ohm * largest_a
        if drop_v > 2.0 * noise_v and abs(own.step_a) < _STEADY * largest_a:
            elsewhere |= abs(own.step_v) > 0.5 * drop_v + own.drift_v
    for own in modules[pack.start : pack.stop]:
        drop_v = own.sheet_ohm * abs(own.step_a)
        if drop_v > 2.0 * noise_v and abs(own.step_a) > 0.5 * max(own.larger_a, largest_a):
            if abs(own.step_v) > 0.25 * drop_v:
                own.missed_steps, status.shown_steps = 0, status.shown_steps + 1
            # Not a plain `else`, since the step may be NaN.
            elif abs(own.step_v) <= 0.25 * drop_v and elsewhere:
                own.missed_steps, status.shown_steps = own.missed_steps + 1, 0
        if status.shown_steps >= _SHOWN_STEPS:
            own.missed_steps = 0
    return elsewhere


@kernel
def _weigh_current(pack: Record, modules: Records, status: Record, noise_v: float) -> None:
    """Check the pack's current sensor, by comparing the ohmic drops that it implies with those read.

    The drops are summed over the modules whose current has stepped. At least two are needed, because a single
    module's sensor or switch may be at fault.
    """
    step_a = expected_v = read_v = drift_v = count = 0.0
    for own in modules[pack.start : pack.stop]:
        if abs(own.step_a) > max(0.5 * own.larger_a, SENSOR_ERROR_C * pack.capacity_ah):
            expected_v += own.sheet_ohm * abs(own.step_a)
            read_v -= own.step_v * math.copysign(1.0, own.step_a)
            drift_v += own.drift_v
            step_a, count = step_a + abs(own.step_a), count + 1.0
    if count < 2.0:
        return
    if expected_v - drift_v > SCALES[1] * (abs(read_v) + count * noise_v):
        large = step_a > count * LARGE_STEP_C * pack.capacity_ah
        count_step(status, expected_v / (abs(read_v) + count * noise_v), _WEIGHT * (1.0 + large))
    elif abs(read_v) > drift_v + 1.5 * count * noise_v:
        count_step(status, expected_v / read_v, _WEIGHT)


@kernel
def _sizes_are_swapped(hardware: Hardware, pack: Record, module_status: Records) -> bool:
    """Whether one module reads like a larger module of its pack, and another reads like a smaller module."""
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
