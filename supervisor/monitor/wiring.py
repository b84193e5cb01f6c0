"""Finds wiring mistakes: a current sensor with the wrong sign or scale, and packs that are swapped.

This file uses the link's voltage and the reported configs. `module_steps` adds evidence from the modules'
readings.

The voltage drop in a pack is a second measurement of its current. So each step of the current reading is
compared with the step that the link's voltage implies:

    implied step = (change of the inserted modules' open-circuit voltage - change of the link's voltage)
                   / resistance

For example, if nothing switches and the link falls by 2 V, a pack of 0.1 ohm has an implied step of +20 A.
Steps are measured from an earlier instant, called the anchor. The resistance is taken from the data sheet,
because the estimators would adapt their resistance to a wrong sensor.

The ratio of the read step to the implied step is called the scale. Evidence is counted in steps. A step with
a wrong scale adds evidence, and a step with a plausible scale takes evidence away.
"""

import math

from ...estimators.readings import Readings
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .commands import command_timeout_s, exceeds_rating
from .faults import THRESHOLD, Fault, is_active, update_fault
from .frozen import noise
from .intake import Raw
from .status import HISTORY, Health

_ANCHOR_S = 5.0  # the anchor is renewed after this time, because polarisation hides a slower step
_STEP_C, LARGE_STEP_C = 0.05, 0.5  # the smallest step of current that counts, and a step that counts twice
_LINK_NOISE = 3e-4  # the link's reading may move by this fraction without cause, beyond its measured noise
_LINK_GAIN = 0.008  # the gain of the link's sensor may differ by this fraction from the modules' sensors
_MODULE_ERROR = 0.004  # the estimated voltage of a switched module may be wrong by this fraction
_POLARISATION = 0.3  # under current, that estimate may also be wrong by this fraction of the ohmic drop
_DRIFT_S = 20.0  # in this time, polarisation may move a pack's voltage by as much as its ohmic drop
SCALES = (0.125, 5.0)  # the range of scales that an error in the resistance can explain
_LEAST_SCALE = 0.02  # at a smaller scale the reading is standing still, which `frozen` deals with
_CAME_BACK = 0.3  # a reading that at once returns to within this fraction of its step was one wrong sample
_OVERLOADS = 1 << Fault.OVERCURRENT | 1 << Fault.SHORT_CIRCUIT | 1 << Fault.GUARD_TRIP
_TRIP_STEPS = 2.0  # the evidence, in steps, that an overload or a trip adds


@kernel
def check_currents(hardware: Hardware, raw: Raw, model: Model, health: Health, readings: Readings) -> None:
    """Update the faults of sign, scale and swapped packs.

    Call this before the estimators take the readings.
    """
    site, load_a = health.site[0], model.link[0].load_a
    node_v = site.read_v + hardware.link[0].resistance_ohm * load_a
    for index in range(len(hardware.packs)):
        _take_step(hardware, raw, model, health, readings, index, node_v)
    for index in range(len(hardware.packs)):
        status, current_a = health.packs[index], readings.packs[index].current_a
        status.least_a, status.most_a = min(status.least_a, current_a), max(status.most_a, current_a)
        status.sampled_s += site.step_s
        if status.implied_step_a != 0.0:
            _weigh_step(health.packs, index, hardware.packs[index].capacity_ah)
        if status.enabled and status.heard:
            _weigh_against_others(hardware.packs[index], raw.packs, model.packs, status, index)
        _confirm_large_steps(status, raw.packs[index].current_a)
        _weigh_trip(status)
        for fault, evidence in (
            (Fault.CURRENT_SENSOR_REVERSED.value, status.reversed_steps),
            (Fault.CURRENT_SENSOR_SCALE.value, abs(status.misscaled_steps)),
            (Fault.PACKS_SWAPPED.value, max(status.swapped_steps, status.swapped_configs)),
        ):
            update_fault(status, fault, evidence >= THRESHOLD[fault], site.step_s)


@kernel
def _take_step(
    hardware: Hardware, raw: Raw, model: Model, health: Health, readings: Readings, index: int, node_v: float
) -> None:
    """Find the read step and the implied step since the anchor.

    Both stay 0 until a step exceeds the noise.
    """
    pack, total, status, site = hardware.packs[index], model.packs[index], health.packs[index], health.site[0]
    current_a = raw.packs[index].current_a
    status.read_step_a = status.implied_step_a = 0.0
    connected = status.heard and total.conducting and readings.packs[index].enabled
    if not connected or math.isnan(node_v) or status.frozen:
        status.anchor_s = math.inf
        return

    resistance_ohm = pack.resistance_ohm + _follow_switching(
        pack, model, readings, index, status, site.step_s
    )
    if status.anchor_s <= _ANCHOR_S:
        status.anchor_s += site.step_s
        read_a = current_a - status.anchor_a
        implied_a = (status.anchor_v + status.switched_v - node_v) / resistance_ohm
        sensor_v = _LINK_NOISE * node_v + noise(site)
        switching_v = status.switching_doubt_v + _LINK_GAIN * abs(status.switched_v)
        inductive_v = pack.inductance_h * abs(current_a - total.current_a) / site.step_s + total.ringing_v
        inductive_v += total.ringing_decay * abs(site.read_v - model.link[0].voltage_v)
        least_a = (sensor_v + switching_v + 2.0 * inductive_v) / resistance_ohm
        least_a = max(least_a, _STEP_C * pack.capacity_ah)
        # These uncertainties grow with the current, so a sensor that reads too much also overstates them.
        added = 2.0 * abs(status.switched_v) / max(node_v, total.largest_v)
        loaded_a = abs(current_a) * (added + _POLARISATION * status.switched_ohm / resistance_ohm)
        loaded_a += min(abs(current_a), pack.capacity_ah) * min(status.anchor_s / _DRIFT_S, 0.5)
        # Too large, whatever the implied sign.
        if abs(read_a) - 2.0 * loaded_a > SCALES[1] * (abs(implied_a) + least_a):
            # Otherwise its sensor may be frozen.
            link_moved = (site.repeats + 0.5) * site.step_s < status.anchor_s
            implied_a = math.copysign(abs(implied_a) + least_a, read_a) * link_moved
        elif abs(implied_a) < 1.5 * (least_a + loaded_a) or status.repeats > 0:
            if status.anchor_s < _ANCHOR_S and switching_v < max(sensor_v, abs(implied_a) * resistance_ohm):
                return
            implied_a = read_a = 0.0
        status.read_step_a, status.implied_step_a = read_a, implied_a
    status.anchor_s, status.anchor_a, status.anchor_v = 0.0, current_a, node_v
    status.switched_v = status.switching_doubt_v = status.switched_ohm = 0.0


@kernel
def _follow_switching(
    pack: Record, model: Model, readings: Readings, index: int, status: Record, step_s: float
) -> float:
    """Add this period's switching to `switched_v`. Returns the inserted modules' data sheet resistance."""
    total, modules_ohm = model.packs[index], 0.0
    for j in range(pack.start, pack.stop):
        ahead, state = model.outlook[j], readings.modules[j].state
        module_ohm = sheet_ohm(model.circuits[j], ahead)
        modules_ohm += abs(state) * module_ohm
        if state != ahead.state:
            status.switched_v += (state - ahead.state) * ahead.instant_v
            error = _MODULE_ERROR if model.estimates[j].unread_s < _ANCHOR_S + step_s else 0.1
            status.switching_doubt_v = math.hypot(status.switching_doubt_v, error * ahead.instant_v)
            status.switched_ohm = math.hypot(status.switched_ohm, module_ohm)
    status.switched_v += (readings.packs[index].sub_cell - total.sub_cell) * total.sub_cell_v
    return modules_ohm


@kernel
def _confirm_large_steps(status: Record, current_a: float) -> None:
    """Add steps that were read too large to the evidence, once the next reading has confirmed them.

    One wrong sample makes two such steps, out and back. So a step does not count if it only undoes the
    previous step, or if the next reading undoes it.
    """
    change_a = current_a - status.before_a
    came_back = abs(change_a + status.change_a) < _CAME_BACK * abs(status.change_a)
    status.misscaled_steps += status.pending_steps * (not came_back)
    status.pending_steps, status.too_large_steps = status.too_large_steps * (not came_back), 0.0
    status.before_a, status.change_a = current_a, change_a


@kernel
def _weigh_step(packs: Records, index: int, capacity_ah: float) -> None:
    """Count a pack's step as evidence of a swap if it fits another pack's step, or else by its scale."""
    status = packs[index]
    scale = status.read_step_a / status.implied_step_a
    opposed = swapped = False
    for other in packs:
        if other.implied_step_a * status.implied_step_a < 0.0:
            opposed = True
            swapped |= _agrees(other.read_step_a / status.implied_step_a) and _agrees(
                status.read_step_a / other.implied_step_a
            )
    if swapped:
        status.swapped_steps += 1.0
        return
    large = min(abs(status.read_step_a), abs(status.implied_step_a)) > LARGE_STEP_C * capacity_ah
    count_step(status, scale, 1.0 + large)
    if _agrees(scale):
        status.swapped_steps = max(status.swapped_steps - opposed, 0.0)


@kernel
def _weigh_against_others(
    pack: Record, reports: Records, totals: Records, status: Record, index: int
) -> None:
    """Add evidence that a pack's sensor reads too much, from the currents of the other packs.

    A true overload shows in the other packs, which either share it or absorb it. Likewise, when a pack
    rejoins, the other packs give up the current that it takes.
    """
    current_a, was_alone = reports[index].current_a, status.overloaded_alone
    overloaded, connecting = exceeds_rating(pack, current_a), not totals[index].conducting
    given_up_a = carried_a = 0.0
    if overloaded or connecting:
        given_up_a, carried_a = _other_currents_a(reports, totals, index)
    status.overloaded_alone = overloaded and abs(current_a) > SCALES[1] * carried_a > 0.0
    status.misscaled_steps += _TRIP_STEPS * (
        status.overloaded_alone and not was_alone and not status.current_jumped
    )
    returns = connecting and status.misscaled_steps > 0.0 and carried_a > 0.0
    if returns and abs(current_a) > max(SCALES[1] * abs(given_up_a), LARGE_STEP_C * pack.capacity_ah):
        status.too_large_steps += 2.0 * _TRIP_STEPS


@kernel
def _other_currents_a(reports: Records, totals: Records, index: int) -> tuple[float, float]:
    """Return how far the other connected packs' total current has fallen, and the sum of their magnitudes.

    Both are infinite if one of those packs has not reported, so that they give no evidence.
    """
    given_up_a = carried_a = 0.0
    for other in range(len(totals)):
        if other != index and totals[other].conducting:
            other_a = reports[other].current_a if reports[other].given else math.inf
            given_up_a, carried_a = given_up_a + totals[other].current_a - other_a, carried_a + abs(other_a)
    return given_up_a, carried_a


@kernel
def _weigh_trip(status: Record) -> None:
    """Add evidence when a pack is disabled for its current.

    A wrong sensor may get its pack disabled before it has shown many steps. So a jump that disables the pack
    counts as evidence of a wrong scale, and an overload adds to any evidence that already exists.
    """
    if not status.tripped:
        current_jumped = status.current_jumped and is_active(status, Fault.PACK_IMPLAUSIBLE.value)
        overloaded = bool(status.faults & _OVERLOADS)
        status.misscaled_steps += _TRIP_STEPS * (
            current_jumped or (overloaded and status.misscaled_steps > 0.0)
        )
        status.reversed_steps += _TRIP_STEPS * (overloaded and status.reversed_steps > 1.0)
    status.tripped = bool(status.faults & (_OVERLOADS | 1 << Fault.PACK_IMPLAUSIBLE.value))


@kernel
def count_step(status: Record, scale: float, steps: float) -> None:
    """Add a step of the pack's current to the evidence, with a weight of `steps`.

    `scale` is the read step divided by the implied step.
    """
    if scale < -SCALES[0]:
        status.reversed_steps += steps
        status.misscaled_steps = 0.0
    elif _agrees(scale):
        status.reversed_steps = max(status.reversed_steps - steps, 0.0)
        status.misscaled_steps = 0.0
    # Steps that are too small and steps that are too large cancel each other.
    elif _LEAST_SCALE < scale < 1.0:
        status.misscaled_steps -= steps
    elif scale > 1.0:
        status.too_large_steps += steps


@kernel
def _agrees(scale: float) -> bool:
    return SCALES[0] <= scale <= SCALES[1]


@kernel
def check_configs(packs: Records, health: Health) -> None:
    """Count the reports in a row in which two packs each show the other's command and not their own.

    Call this before `follow_reports`, which adopts a reported config that was never commanded.
    """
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
    """Whether pack `reporter` reports a config that was recently sent to pack `commanded`."""
    first, second, status = packs[reporter], packs[commanded], health.packs[commanded]
    if first.stop - first.start != second.stop - second.start:
        return False
    for back in range(HISTORY):
        slot, same = (status.newest - back) % HISTORY, True
        for n in range(first.stop - first.start):
            same &= health.modules[first.start + n].reported == health.modules[second.start + n].history[slot]
        if same or not status.history_s[slot] <= command_timeout_s(health.site[0]):
            return same
    return False


@kernel
def sheet_ohm(circuit: Record, ahead: Record) -> float:
    """Return a module's resistance over one period, without the estimated growth of its series resistance."""
    return ahead.resistance_ohm + ahead.instant_ohm * (1.0 / circuit.r0_scale - 1.0)
