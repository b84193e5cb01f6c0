"""Calibration in service: leading a module to a steep part of its OCV curve, where voltage tells its SoC.

On a flat curve, SoC is only as good as the count of charge, which drifts with the current sensor's offset and
with each error of capacity. A fixed pack has to be charged to full to mend that. Here one module at a time is
led toward empty, and one toward full, while the others do the work. It is in whenever the load takes it
toward its goal, and out otherwise. There it rests, and then H brings it back. A visit to each goal gives the
module's capacity, and a second visit gives the sensor's offset.
"""

import math

import numpy as np

from ...estimators.lasting import soc_error_of_a_reading
from ...estimators.site import Model
from ...estimators.soc import soc_variance_after
from ...estimators.weakest import usable_soc
from ...models.cells.circuit import soc_at
from ...models.compiled.kernel import Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ..limits.records import SUSTAINED, Limits
from ..request import CHARGE, DISCHARGE
from .pace import soc_left
from .records import FREE_PACE, RESTING, Groups, Targets

_FLAT_STD = 0.03  # a cell whose readings mostly tell SoC better than this needs no calibration
_USELESS_STD = 0.04  # and a goal that tells it worse than this is not worth a visit
_INSIDE_SOC = 0.008  # a goal lies at least this far inside the window, before the limits taper the current
_WORTH = 1.5  # a visit is due when SoC is this many times less sure than a reading at the goal would make it
_REST_S = 1200.0  # for the polarisation to die away
# Distances from the goal, in SoC. A module stays at rest within the first. It stops within the second once
# its limit is under the share _STRONG of what its pack carries, up to 2 C, and within the third under _WEAK.
_NEAR_GOAL, _NEAR_STOP, _NEAR_LIMIT = 0.006, 0.025, 0.1
_STRONG, _WEAK = 0.5, 0.25
# A pack that is this near to an end of the window needs all of its modules, and calibrates them all there. So
# none is led until the pack has moved a whole capacity since.
_NEAR_END, _SETTLED_SOC = 0.1, 1.0
# In capacities that the pack moves: the longest that a module is led, and the wait before it is led to the
# same goal again, after a visit and after one that did not help.
_LONGEST_SOC, _WAIT_SOC, _FUTILE_WAIT_SOC = 3.0, 2.0, 30.0
_BACK_SOC = 0.02  # a module is back when it is this near to its pack's mean
_RESERVE = 1.05  # the modules that are not led must make this many times the lowest voltage asked


def set_goals(layout: Layout, groups: Groups) -> None:
    """Give each module its steepest SoC in each half of the window, and the error of a reading there."""
    control = layout.site.control
    low, high = groups.weights[0]["min_soc"], groups.weights[0]["max_soc"]
    socs = np.linspace(low + _INSIDE_SOC, high - _INSIDE_SOC, 200)
    for kind, cell in enumerate(layout.cells):
        errors, own = soc_error_of_a_reading(cell, socs), layout.modules["cell"] == kind
        # Where the window ends before the cell does, an error of SoC would take the module out of it.
        room = np.minimum(socs - low + (control.min_soc == 0), high - socs + (control.max_soc == 1))
        needed = control.calibrate and np.median(errors) > _FLAT_STD
        errors[(room < _WORTH * errors) | (errors > _USELESS_STD)] = math.inf
        goals = [np.argmin(errors[:100]), len(socs) - 1 - np.argmin(errors[:99:-1])]
        groups.modules["goal_soc"][own] = socs[goals]
        groups.modules["goal_std"][own] = errors[goals] if needed else math.inf


@kernel
def lead_modules(
    hardware: Hardware,
    model: Model,
    limits: Limits,
    request: Record,
    groups: Groups,
    targets: Targets,
    index: int,
    seconds: float,
) -> None:
    """Decide which of one pack's modules are led or rest for the coming `seconds`."""
    pack, own, weights, mean_soc = (
        hardware.packs[index],
        targets.packs[index],
        groups.weights[0],
        groups.packs[index].soc,
    )
    module_limits = limits.modules
    moved = own.mean_duty * abs(own.share_a) * seconds / (3600.0 * pack.capacity_ah)
    near_end = min(soc_left(mean_soc, weights, DISCHARGE), soc_left(mean_soc, weights, CHARGE)) < _NEAR_END
    own.settled_soc = 0.0 if near_end or request.balance_first else own.settled_soc + moved
    spare_v = -_RESERVE * (request.low_v if request.band else request.asked_v)
    for j in range(pack.start, pack.stop):
        spare_v += module_limits[j].usable * groups.modules[j].last_v

    taken = 0  # a bit for each goal that has its module
    for j in range(pack.start, pack.stop):
        member, soc = groups.modules[j], usable_soc(model.circuits[j], model.estimates[j])
        member.wait_soc[DISCHARGE] -= moved
        member.wait_soc[CHARGE] -= moved
        member.away &= own.settled_soc > 0.0 and (member.led != FREE_PACE or abs(soc - mean_soc) > _BACK_SOC)
        if not (member.away and module_limits[j].usable and spare_v > member.last_v):
            member.led = FREE_PACE
        if member.led != FREE_PACE:
            capability_a = min(limits.packs[index].capability_a[member.goal], 2.0 * pack.capacity_ah)
            strength = module_limits[j].current_a[SUSTAINED, member.goal] / max(capability_a, 1e-9)
            cell = hardware.cells[hardware.modules[j].cell]
            _follow(cell, model.circuits[j], model.estimates[j], member, strength, seconds)
            spare_v, taken = spare_v - member.last_v, taken | 1 << member.goal
    for turn in range(2):  # the goal that the load is moving toward has the first call on the spare voltage
        way = own.way if turn == 0 else 1 - own.way
        if own.settled_soc > _SETTLED_SOC and own.on_line and not taken >> way & 1:
            j = _most_in_need(pack, model, module_limits, groups.modules, way, spare_v)
            if j >= 0:
                member = groups.modules[j]
                member.goal, member.led, member.away = way, 1 + way, True
                member.rested_s, member.wait_soc[way] = 0.0, 0.0
                spare_v -= member.last_v


@kernel
def _follow(
    cell: Record, circuit: Record, estimate: Record, member: Record, strength: float, seconds: float
) -> None:
    """A visit has three legs: to the goal, at rest, and back until the module is clear of the steep part."""
    way, sign = member.goal, 1.0 if member.goal == DISCHARGE else -1.0
    to_go = sign * (usable_soc(circuit, estimate) - member.goal_soc[way])
    if member.led == 2 - way:
        member.led = FREE_PACE if to_go > _NEAR_LIMIT else member.led
        return
    # It is the voltage that has to reach the goal, since the SoC is in doubt. A module that turns out at rest
    # to be short of it is led on.
    read_soc = soc_at(cell, circuit.ocv_v + estimate.bias_v + estimate.residual_v)
    read_to_go = sign * (read_soc - member.goal_soc[way])
    arrived = read_to_go < (_NEAR_GOAL if member.led == RESTING else 0.0)
    arrived |= strength < _STRONG and read_to_go < _NEAR_STOP
    arrived |= strength < _WEAK and min(to_go, read_to_go) < _NEAR_LIMIT
    member.led = RESTING if arrived else 1 + way
    member.rested_s += arrived * seconds
    if member.rested_s > _REST_S or member.wait_soc[way] < -_LONGEST_SOC:
        member.visits[way] += 1
        helped = soc_variance_after(estimate, 0.0) < (2.0 * _WORTH * member.goal_std[way]) ** 2
        member.led, member.wait_soc[way] = 2 - way, _WAIT_SOC if helped else _FUTILE_WAIT_SOC


@kernel
def _most_in_need(
    pack: Record, model: Model, module_limits: Records, members: Records, way: int, spare_v: float
) -> int:
    """Of the modules that are due a visit, the least sure, weighed by how long it has waited; or -1. One that
    has never been there comes first, since what it seems to know may be an error of the flat part."""
    chosen, most = -1, (False, 0.0)
    for j in range(pack.start, pack.stop):
        member, circuit, estimate = members[j], model.circuits[j], model.estimates[j]
        is_free = not member.away and member.wait_soc[way] <= 0.0 and member.last_v < spare_v
        if is_free and module_limits[j].usable and estimate.unread_s < _REST_S:
            variance = soc_variance_after(estimate, (circuit.soc - member.goal_soc[way]) * circuit.soh)
            need = (member.visits[way] == 0, variance * (1.0 - member.wait_soc[way]))
            if variance > (_WORTH * member.goal_std[way]) ** 2 and need > most:
                chosen, most = j, need
    return chosen
