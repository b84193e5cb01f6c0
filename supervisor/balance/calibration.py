"""Calibration in service: leading a module to a steep part of its OCV curve, where its voltage shows its SoC.

On a flat curve, SoC is only as accurate as the counted charge, which drifts with the current sensor's offset
and with any error of capacity. A fixed pack must be charged to full to correct that drift. Here each pack
leads one module toward empty and one toward full, while its other modules carry the load.

A goal is the steep SoC to which a module is led, and a visit is the trip there and back. A led module is
inserted whenever the load moves it toward its goal, and is bypassed otherwise. It rests at the goal, and the
outer loop then brings it back to its pack's mean SoC. One visit to each goal gives the module's capacity, and
a second visit gives the sensor's offset.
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
from ...models.units import HOUR_S
from ..limits.records import SUSTAINED, Limits
from ..request import CHARGE, DISCHARGE
from .pace import soc_left
from .records import FREE_PACE, RESTING, Members, Targets

_FLAT_STD = 0.03  # A cell needs no calibration if most of its readings give SoC more accurately than this.
_USELESS_STD = 0.04  # A goal at which a reading gives SoC less accurately than this is not used.
# A goal lies this far inside the SoC window or more, short of where the limits taper the current.
_INSIDE_SOC = 0.008
# A visit is due when SoC is this many times less certain than a reading at the goal would make it.
_LEAST_IMPROVEMENT = 1.5
_REST_S = 1200.0  # the rest at the goal, in which the polarisation dies away
# When a module counts as having arrived. Distances from the goal are in SoC. A module's strength is its
# current limit as a fraction of what its pack can carry, where the pack counts as carrying at most 2 C.
_NEAR_GOAL = 0.006  # A resting module keeps resting within this distance.
_NEAR_STOP, _STRONG = 0.025, 0.5  # A module stops within this distance if it has less than this strength.
_NEAR_LIMIT, _WEAK = 0.1, 0.25  # the same for a longer distance and a lower strength
# A pack within this SoC of an end of the SoC window needs all of its modules, and calibrates them all there.
_NEAR_END = 0.1
_SETTLED_SOC = 1.0  # No module is led until the pack has moved this many capacities since then.
_LONGEST_SOC = 3.0  # A visit ends at the latest when the pack has moved this many capacities.
_WAIT_SOC = 2.0  # the capacities that the pack moves before a module visits the same goal again
_FUTILE_WAIT_SOC = 30.0  # the same after a visit that did not help
_BACK_SOC = 0.02  # A module is back when its SoC is this near to its pack's mean.
_RESERVE = 1.05  # The modules that are not led must make this many times the lowest voltage requested.


def set_goals(layout: Layout, groups: Members) -> None:
    """Set each module's two goals, and the error of a reading at each.

    A goal is the SoC, in each half of the SoC window, at which a reading is most accurate. The error is
    infinite for a goal that is not to be used.
    """
    control = layout.site.control
    low, high = groups.weights[0]["min_soc"], groups.weights[0]["max_soc"]
    socs = np.linspace(low + _INSIDE_SOC, high - _INSIDE_SOC, 200)
    for kind, cell in enumerate(layout.cells):
        errors, own = soc_error_of_a_reading(cell, socs), layout.modules["cell"] == kind
        # Where the SoC window ends before the cell does, an error of SoC could take the module outside it.
        room = np.minimum(socs - low + (control.min_soc == 0), high - socs + (control.max_soc == 1))
        needed = control.calibrate and np.median(errors) > _FLAT_STD
        errors[(room < _LEAST_IMPROVEMENT * errors) | (errors > _USELESS_STD)] = math.inf
        goals = [np.argmin(errors[:100]), len(socs) - 1 - np.argmin(errors[:99:-1])]
        groups.modules["goal_soc"][own] = socs[goals]
        groups.modules["goal_std"][own] = errors[goals] if needed else math.inf


@kernel
def lead_modules(
    hardware: Hardware,
    model: Model,
    limits: Limits,
    request: Record,
    groups: Members,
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
    moved = own.mean_duty * abs(own.share_a) * seconds / (HOUR_S * pack.capacity_ah)
    near_end = min(soc_left(mean_soc, weights, DISCHARGE), soc_left(mean_soc, weights, CHARGE)) < _NEAR_END
    own.settled_soc = 0.0 if near_end or request.balance_first else own.settled_soc + moved
    spare_v = -_RESERVE * (request.low_v if request.band else request.asked_v)
    for j in range(pack.start, pack.stop):
        spare_v += module_limits[j].usable * groups.modules[j].last_v

    taken = 0  # a bit for each goal to which a module is already assigned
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
            _advance_visit(cell, model.circuits[j], model.estimates[j], member, strength, seconds)
            spare_v, taken = spare_v - member.last_v, taken | 1 << member.goal
    for turn in range(2):  # The goal that the load is moving toward gets the spare voltage first.
        way = own.way if turn == 0 else 1 - own.way
        if own.settled_soc > _SETTLED_SOC and own.on_line and not taken >> way & 1:
            j = _choose_module(pack, model, module_limits, groups.modules, way, spare_v)
            if j >= 0:
                member = groups.modules[j]
                member.goal, member.led, member.away = way, 1 + way, True
                member.rested_s, member.wait_soc[way] = 0.0, 0.0
                spare_v -= member.last_v


@kernel
def _advance_visit(
    cell: Record, circuit: Record, estimate: Record, member: Record, strength: float, seconds: float
) -> None:
    """Move a visit through its three phases: to the goal, at rest, and back until clear of the steep part."""
    way, sign = member.goal, 1.0 if member.goal == DISCHARGE else -1.0
    to_go = sign * (usable_soc(circuit, estimate) - member.goal_soc[way])
    if member.led == 2 - way:
        member.led = FREE_PACE if to_go > _NEAR_LIMIT else member.led
        return
    # Arrival is judged by the voltage, because the SoC is uncertain. If the rested voltage shows that the
    # module is still short of the goal, it is led further.
    read_soc = soc_at(cell, circuit.ocv_v + estimate.bias_v + estimate.residual_v)
    read_to_go = sign * (read_soc - member.goal_soc[way])
    arrived = read_to_go < (_NEAR_GOAL if member.led == RESTING else 0.0)
    arrived |= strength < _STRONG and read_to_go < _NEAR_STOP
    arrived |= strength < _WEAK and min(to_go, read_to_go) < _NEAR_LIMIT
    member.led = RESTING if arrived else 1 + way
    member.rested_s += arrived * seconds
    if member.rested_s > _REST_S or member.wait_soc[way] < -_LONGEST_SOC:
        member.visits[way] += 1
        helped = soc_variance_after(estimate, 0.0) < (2.0 * _LEAST_IMPROVEMENT * member.goal_std[way]) ** 2
        member.led, member.wait_soc[way] = 2 - way, _WAIT_SOC if helped else _FUTILE_WAIT_SOC


@kernel
def _choose_module(
    pack: Record, model: Model, module_limits: Records, members: Records, way: int, spare_v: float
) -> int:
    """Return the module that most needs a visit to the goal in direction `way`, or -1 if none is due.

    The need is the variance of SoC, weighted by how long the module has waited. A module that has never
    visited the goal comes first, because its apparent certainty may rest on an error in the flat part of the
    curve.
    """
    chosen, most = -1, (False, 0.0)
    for j in range(pack.start, pack.stop):
        member, circuit, estimate = members[j], model.circuits[j], model.estimates[j]
        is_free = not member.away and member.wait_soc[way] <= 0.0 and member.last_v < spare_v
        if is_free and module_limits[j].usable and estimate.unread_s < _REST_S:
            variance = soc_variance_after(estimate, (circuit.soc - member.goal_soc[way]) * circuit.soh)
            need = (member.visits[way] == 0, variance * (1.0 - member.wait_soc[way]))
            if variance > (_LEAST_IMPROVEMENT * member.goal_std[way]) ** 2 and need > most:
                chosen, most = j, need
    return chosen
