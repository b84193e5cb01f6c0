"""Stuck switches that the packs do not report, found in the voltages.

A pack's voltage jumps against its model when a module is not in the state that it reports. The offset
takes up the jump, so the link is right again whichever module is blamed. That module is then commanded
into the state that it is believed to have. If the guess was right nothing happens. If not, the voltage
jumps again, which clears the module and points to the next suspect.
"""

import math

from ...estimators.module import cell_voltage
from ...estimators.revisions import clear_jump, enlarge_jump, explain_jump
from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from .faults import THRESHOLD, Fault, judge
from .status import Health

_RECENT = 3  # reports since a switch, within which a jump may be its doing
_STUCK = 1 << Fault.SWITCH_STUCK.value
_EVIDENT = 9.0  # a module's own reading names it, at three standard deviations


@kernel
def blame_switch(hardware: Hardware, readings: Records, model: Model, health: Health, index: int) -> bool:
    """Find the module behind the jump in a pack's voltage. Returns whether there is one."""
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
            if own.faults & _STUCK and own.moved == step and _fits(outlook[j], total, own.held - step):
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
            # The voltages of the other modules that were switched are known only so well.
            stands_out = ahead.emf_v > (0.15 if total.unread else 0.05) * switched_v
            switched = own.reports <= _RECENT and own.moved == -step and stands_out
            own.suspect = switched or own.failed or evidence > _EVIDENT
        own.suspect &= _fits(ahead, total, ahead.state + step)
        if own.suspect and doubt - evidence < best:
            likeliest, best = j, doubt - evidence
    if likeliest < 0:
        return False

    own, ahead = module_status[likeliest], outlook[likeliest]
    judge(own, Fault.SWITCH_STUCK.value, True, 0.0)
    left_v = abs(status.unexplained_v + total.jump_v)
    if min(left_v, math.inf if total.unread else abs(total.offset_v)) < 0.3 * abs(total.jump_v):
        own.held, status.unexplained_v = own.reported, 0.0  # it had gone there by itself, before
        explain_jump(total, ahead, ahead.state, 0.0)
    else:
        own.held = ahead.state + step
        change_v = _voltage(ahead, total, own.held) - _voltage(ahead, total, ahead.state)
        explain_jump(total, ahead, own.held, change_v)
    return True


@kernel
def blame_switch_among(
    hardware: Hardware, readings: Records, model: Model, health: Health, conducting: int
) -> None:
    """Without the link's sensor the packs are compared with their mean, so a part of one's jump shows in
    all. Look for a pack with a switch that explains the whole of it, and take that part back."""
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
    return state * (ahead.emf_v - state * ahead.resistance_ohm * total.current_a)


@kernel
def _miss_v(ahead: Record, total: Record, state: int) -> float:
    """How far the jump is from that of the module's going to `state`, whichever way."""
    return abs(abs(total.jump_v) - abs(_voltage(ahead, total, state) - _voltage(ahead, total, ahead.state)))


@kernel
def _fits(ahead: Record, total: Record, state: int) -> bool:
    return _miss_v(ahead, total, state) <= THRESHOLD[Fault.SWITCH_STUCK.value] * ahead.emf_v


@kernel
def _evidence(
    module: Record, reading: Record, circuit: Record, estimate: Record, state: int, step: int, total: Record
) -> float:
    """How much better the module's own reading suits the other state, by its ohmic drop."""
    if math.isnan(reading.voltage_v):
        return 0.0
    now_v = cell_voltage(circuit, estimate, state * total.current_a)
    other_v = cell_voltage(circuit, estimate, (state + step) * total.current_a)
    read_v = reading.voltage_v / module.cells
    return ((read_v - now_v) ** 2 - (read_v - other_v) ** 2) / (0.004 + 0.15 * abs(other_v - now_v)) ** 2
