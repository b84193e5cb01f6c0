"""Finds stuck switches that the packs do not report, from jumps in the packs' voltages.

When a module is not in the state that it reports, its pack's voltage jumps away from the model. The pack's
offset absorbs the jump, so the link is regulated correctly again whichever module is blamed. The blamed
module is then commanded into the state that it is believed to be stuck in. If the guess was right, nothing
happens. If it was wrong, the voltage jumps again, which clears that module and points to the next suspect.
"""

import math

from ...estimators.module import cell_voltage
from ...estimators.revisions import clear_jump, enlarge_jump, explain_jump
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .faults import THRESHOLD, Fault, update_fault
from .status import Health

_RECENT = 3  # a module's switching can explain a jump that comes within this many reports
_STUCK = 1 << Fault.SWITCH_STUCK.value
_EVIDENT = 9.0  # `_evidence` above this makes a module a suspect; it is three standard deviations, squared


@kernel
def blame_switch(hardware: Hardware, readings: Records, model: Model, health: Health, index: int) -> bool:
    """Raise `switch_stuck` for the module that best explains the jump in the voltage of pack `index`.

    Returns whether any module explains the jump.
    """
    modules, pack, total, status = (
        hardware.modules,
        hardware.packs[index],
        model.packs[index],
        health.packs[index],
    )
    circuits, estimates, outlook, module_status = (
        model.circuits,
        model.estimates,
        model.outlook,
        health.modules,
    )
    step = 1 if total.jump_v > 0.0 else -1
    again = False
    switched_v = 0.0
    for j in range(pack.start, pack.stop):
        own = module_status[j]
        if own.reports <= _RECENT:
            switched_v += outlook[j].emf_v
            if own.faults & _STUCK and own.moved == step and _fits(outlook[j], total, own.stuck_state - step):
                own.faults &= ~_STUCK
                own.suspect, again = False, True

    likeliest, best = -1, math.inf
    for j in range(pack.start, pack.stop):
        module, own, ahead = modules[j], module_status[j], outlook[j]
        if own.faults & _STUCK or not module.lowest <= ahead.state + step <= 1:
            own.suspect = False
            continue
        doubt = (_miss_v(ahead, total, ahead.state + step) / (0.03 * ahead.emf_v)) ** 2
        evidence = _evidence(module, readings[j], circuits[j], estimates[j], ahead.state, step, total)
        if not again:
            # The module must be large against the error in the voltages of all the modules that were
            # switched.
            stands_out = ahead.emf_v > (0.15 if total.unread else 0.05) * switched_v
            switched = own.reports <= _RECENT and own.moved == -step and stands_out
            own.suspect = switched or own.failed or evidence > _EVIDENT
        own.suspect &= _fits(ahead, total, ahead.state + step)
        if own.suspect and doubt - evidence < best:
            likeliest, best = j, doubt - evidence
    if likeliest < 0:
        return False

    own, ahead = module_status[likeliest], outlook[likeliest]
    update_fault(own, Fault.SWITCH_STUCK.value, True, 0.0)
    left_v = abs(status.unexplained_v + total.jump_v)
    if min(left_v, math.inf if total.unread else abs(total.offset_v)) < 0.3 * abs(total.jump_v):
        # It moved earlier by itself, and this jump cancels that one.
        own.stuck_state, status.unexplained_v = own.reported, 0.0
        explain_jump(total, ahead, ahead.state, 0.0)
    else:
        own.stuck_state = ahead.state + step
        change_v = _voltage(ahead, total, own.stuck_state) - _voltage(ahead, total, ahead.state)
        explain_jump(total, ahead, own.stuck_state, change_v)
    return True


@kernel
def blame_switch_among(
    hardware: Hardware, readings: Records, model: Model, health: Health, conducting: int
) -> None:
    """Look for a stuck switch while the link's sensor is not believed.

    Each pack is then compared with the mean of the packs, so part of one pack's jump shows in all the others.
    This looks for a pack in which a switch explains the whole jump, and removes that part from the other
    packs.
    """
    for index in range(len(hardware.packs)):
        total = model.packs[index]
        if total.jump_v == 0.0:
            continue
        shared_v = total.jump_v / (conducting - 1)
        enlarge_jump(total, shared_v)
        found = blame_switch(hardware, readings, model, health, index)
        enlarge_jump(total, -shared_v)
        if found:
            for other in model.packs:
                clear_jump(other, shared_v)
            return


@kernel
def _voltage(ahead: Record, total: Record, state: int) -> float:
    """Return the voltage that a module in `state` adds to its pack at the present current."""
    return state * (ahead.emf_v - state * ahead.resistance_ohm * total.current_a)


@kernel
def _miss_v(ahead: Record, total: Record, state: int) -> float:
    """Return how much the size of the jump differs from the step that moving the module to `state` causes."""
    return abs(abs(total.jump_v) - abs(_voltage(ahead, total, state) - _voltage(ahead, total, ahead.state)))


@kernel
def _fits(ahead: Record, total: Record, state: int) -> bool:
    return _miss_v(ahead, total, state) <= THRESHOLD[Fault.SWITCH_STUCK.value] * ahead.emf_v


@kernel
def _evidence(
    module: Record, reading: Record, circuit: Record, estimate: Record, state: int, step: int, total: Record
) -> float:
    """Return how much better the module's voltage reading fits `state + step` than `state`.

    The two states differ by the ohmic drop. The result is a difference of squared errors, in units of the
    reading's variance.
    """
    if math.isnan(reading.voltage_v):
        return 0.0
    now_v = cell_voltage(circuit, estimate, state * total.current_a)
    other_v = cell_voltage(circuit, estimate, (state + step) * total.current_a)
    read_v = reading.voltage_v / module.cells
    return ((read_v - now_v) ** 2 - (read_v - other_v) ** 2) / (0.004 + 0.15 * abs(other_v - now_v)) ** 2
