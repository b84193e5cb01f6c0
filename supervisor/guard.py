"""The guard: an independent last check on every command.

The guard shares no logic with the limits, the solvers or their problem, so that a mistake in those does not
reach the packs. It solves the circuit for a command, just after the switch and at the end of the period, and
compares the result with the data sheet. It accepts or refuses a command, and never repairs one. It tries
these commands in order, and the first that it accepts goes out:

1. the plan;
2. the plan without the packs that are joining the link, which are left out one at a time;
3. the fallback, which keeps the states that the packs have;
4. the plan and the fallback again, without a pack that the monitor suspects, or else without the pack that
   has the largest excess.

An excess is how far a quantity is beyond its limit, as a fraction of that limit. For example, 420 A against a
rating of 400 A is an excess of 0.05. A command is safe if no excess is above 0.

The guard tolerates two conditions that the load causes and that no command can correct. The first is a load
current above the sum of the packs' ratings. The second is a cell that is just beyond a voltage limit under
both the plan and the fallback, but would be within the limit at no load. In both cases, disabling a pack
would only overload the other packs. Instead, the stated limit falls at once, and the fault table disables the
packs if the load ignores that limit.
"""

import math

from ..estimators.module import cell_gaps_v
from ..estimators.site import Model
from ..models.compiled.kernel import Record, Records, kernel
from ..models.compiled.stage import stage
from ..models.site.hardware import Hardware
from ..models.site.layout import Layout
from .command import NO_REFUSAL, Command, pack_source
from .monitor.faults import HOLD, THRESHOLD, Fault
from .monitor.inrush import inrush_a
from .monitor.status import Health
from .request import Request

# The largest current that a joining pack may see beyond its target, as a fraction of its rating.
_INRUSH = 0.5
# The largest surge that a step of the link's voltage may draw, as a multiple of the pack's rating. The surge
# from one module's voltage is not counted, because a pack cannot avoid a step of that size.
_SURGE = 2.0
# A load above this fraction of the sum of the ratings is an overload, because sharing is never perfect.
_FULL_LOAD = 0.98
# A cell must stay this far inside its voltage limits, because its sensor has an error.
_SENSOR_V = 0.003
# How far beyond a voltage limit a load that lags its stated limit may take a cell. This is less than the
# threshold of the fault table's rows for cell voltage.
_LAGGING_V = 0.02
# A current below this C-rate may be only the sensor's error, so the cells are not checked against it.
_IDLE_C = 0.02


class Guard:
    """Checks each period's plan, and owns `command`, which is the command that goes out."""

    def __init__(self, layout: Layout) -> None:
        self._hardware, self.command = Hardware.of(layout), Command.of(layout)

    def first_safe(
        self, plan: Command, fallback: Command, model: Model, health: Health, request: Request
    ) -> Command:
        """Return the first safe command, in the order that the module's docstring gives."""
        _first_safe(self._hardware, plan, fallback, model, health, request, self.command)
        return self.command


@stage
def _first_safe(
    hardware: Hardware,
    plan: Command,
    fallback: Command,
    model: Model,
    health: Health,
    request: Request,
    command: Command,
) -> None:
    load_a, site = model.link[0].load_a + request.site[0].coming_a[0], command.site[0]
    site.solve_failed, site.replaced = plan.site[0].solve_failed, False
    for index in range(len(plan.packs)):
        own, planned = command.packs[index], plan.packs[index]
        own.enabled, own.target_a, own.excess_a = planned.enabled, planned.target_a, planned.excess_a
        own.refusal = NO_REFUSAL
    while True:
        _copy_states(plan, command)
        excess, culprit = _worst_excess(hardware, command, model, health, load_a, -_SENSOR_V)
        if excess <= 0.0:
            return
        site.replaced = True
        joining = _joining_pack(command.packs, health.packs, culprit)
        # The pack tries to join again in a later period, with a config that matches the link.
        if joining >= 0:
            command.packs[joining].enabled = False
            continue
        _copy_states(fallback, command)
        other_excess, other_culprit = _worst_excess(hardware, command, model, health, load_a, -_SENSOR_V)
        if other_excess <= 0.0:
            return
        if excess < other_excess:
            _copy_states(plan, command)
        safe_at_rest = _worst_excess(hardware, command, model, health, 0.0, 0.0)[0] <= 0.0
        if safe_at_rest and _worst_excess(hardware, command, model, health, load_a, _LAGGING_V)[0] <= 0.0:
            return
        culprit = culprit if excess < other_excess else other_culprit
        worst = command.packs[_suspect(command.packs, health.packs, culprit)]
        if not worst.enabled:  # every pack is already disabled
            return
        worst.enabled, worst.refusal = False, Fault.GUARD_TRIP.value


@kernel
def _copy_states(source: Command, target: Command) -> None:
    for j in range(len(source.states)):
        target.states[j] = source.states[j]
    for index in range(len(source.packs)):
        target.packs[index].sub_cell = source.packs[index].sub_cell


@kernel
def _joining_pack(packs: Records, pack_status: Records, culprit: int) -> int:
    """Return a pack that is joining, or -1 if there is none. `culprit` is preferred if it is joining.

    A joining pack is left out before a running pack, whichever of the two has the excess.
    """
    found = -1
    for index in range(len(packs)):
        if packs[index].enabled and pack_status[index].joining and (found < 0 or index == culprit):
            found = index
    return found


@kernel
def _suspect(packs: Records, pack_status: Records, culprit: int) -> int:
    """Return the pack to disable: an enabled pack that the monitor suspects, or else `culprit`.

    The suspect comes first, because a faulty pack can cause an excess in a healthy pack.
    """
    found = culprit
    for index in range(len(packs)):
        likelier = pack_status[index].suspect and not pack_status[found].suspect
        if packs[index].enabled and (likelier or not packs[found].enabled):
            found = index
    return found


@kernel
def _worst_excess(
    hardware: Hardware, command: Command, model: Model, health: Health, load_a: float, slack_v: float
) -> tuple[float, int]:
    """Return the command's largest excess, and the index of the pack that has it.

    The excess is infinite if a module is given a state that it may not take. The cells' voltage limits are
    widened by `slack_v`, or narrowed if it is negative. The predicted currents and voltage for the end of the
    period are written to `command`.
    """
    for j in range(len(hardware.modules)):
        module, own, state = hardware.modules[j], health.modules[j], command.states[j]
        allowed = module.lowest <= state <= 1 and not (state and own.barred)
        if not (state == own.stuck_state if own.faults & HOLD else allowed):
            return math.inf, module.pack
    worst, culprit = -math.inf, 0
    for instant in (True, False):
        excess, pack = _circuit_excess(hardware, command, model, health, load_a, slack_v, instant)
        if excess > worst:
            worst, culprit = excess, pack
    return worst, culprit


@kernel
def _circuit_excess(
    hardware: Hardware,
    command: Command,
    model: Model,
    health: Health,
    load_a: float,
    slack_v: float,
    instant: bool,
) -> tuple[float, int]:
    """Solve the circuit at one instant, and return the largest excess and the index of its pack.

    With `instant`, that is just after the switch. Otherwise it is the end of the period.
    """
    packs, link, site, outcome = hardware.packs, hardware.link[0], health.site[0], command.site[0]
    drop_v = link.resistance_ohm * load_a
    conductance = source_a = discharge_a = charge_a = 0.0
    running = sharing = 0
    for index in range(len(packs)):
        pack, total, own = packs[index], model.packs[index], command.packs[index]
        own.predicted_a = 0.0
        if own.enabled and health.packs[index].on_line:
            emf_v, ohm = pack_source(pack, total, model.outlook, command.states, own.sub_cell, instant)
            if math.isnan(emf_v + ohm):
                return math.inf, index
            conductance += 1.0 / ohm
            source_a += emf_v / ohm
            running += not health.packs[index].joining
            sharing += 1
            discharge_a, charge_a = discharge_a + pack.max_discharge_a, charge_a + pack.max_charge_a
        # The pack is silent, so the other packs set the link's voltage, which must not harm it.
        elif own.enabled:
            own.predicted_a = total.current_a
            load_a -= own.predicted_a
        # Its current may be a sensor error, so it is not counted as load.
        elif health.packs[index].distrusted:
            load_a -= total.current_a
    outcome.predicted_v = model.link[0].voltage_v
    if conductance == 0.0:
        return -math.inf, 0
    node_v = (source_a - load_a) / conductance
    outcome.predicted_v = node_v - drop_v
    overload = max(max(load_a / discharge_a, -load_a / charge_a) / _FULL_LOAD, 1.0)
    link_v = max(model.link[0].voltage_v, 0.0)
    step_v = abs(outcome.predicted_v - link_v)
    if abs(outcome.predicted_v - site.expected_v) < step_v:  # the last command is still on its way
        step_v = abs(outcome.predicted_v - site.expected_v)

    worst, culprit = -math.inf, 0
    highest_a, highest = -math.inf, 0
    for index in range(len(packs)):
        pack, total, own = packs[index], model.packs[index], command.packs[index]
        if not own.enabled:
            continue
        emf_v, ohm = pack_source(pack, total, model.outlook, command.states, own.sub_cell, instant)
        own.predicted_a = current_a = (emf_v - node_v) / ohm
        excess = _pack_excess(hardware, command, model, index, overload, slack_v, instant)
        # At a switch, the pack faces the capacitor at its present voltage, which causes a surge.
        surge_ohm = ohm + math.sqrt(pack.inductance_h / link.capacitance_f)
        rating_a = min(pack.max_discharge_a, pack.max_charge_a)
        if not health.packs[index].joining:
            excess = max(excess, (step_v - total.largest_v) / (_SURGE * rating_a * surge_ohm) - 1.0)
        elif not instant:
            gap_v = abs(emf_v - link_v - drop_v)
            if gap_v > _INRUSH * rating_a * surge_ohm + abs(own.target_a) * ohm:
                if running or gap_v > 0.6 * total.smallest_v:
                    excess = math.inf
                elif _is_too_coarse(pack, link, gap_v, ohm, sharing):
                    excess, own.refusal = math.inf, Fault.INRUSH_TOO_HIGH.value
        if math.isnan(current_a):
            excess = math.inf
        if excess > worst:
            worst, culprit = excess, index
        if current_a > highest_a:
            highest_a, highest = current_a, index

    over = (outcome.predicted_v - site.highest_v) / link.max_voltage_v
    return (over, highest) if over > worst else (worst, culprit)


@kernel
def _is_too_coarse(pack: Record, link: Record, gap_v: float, resistance_ohm: float, sharing: int) -> bool:
    """Whether the first pack to join would exceed its rating as it charges the link's capacitor.

    `gap_v` is the distance from the link's voltage to the pack's nearest config. `sharing` is the number of
    packs that charge the capacitor together.
    """
    least_a = inrush_a(pack, link, gap_v, resistance_ohm - pack.resistance_ohm, sharing)
    return least_a > THRESHOLD[Fault.INRUSH_TOO_HIGH.value] * min(pack.max_discharge_a, pack.max_charge_a)


@kernel
def _pack_excess(
    hardware: Hardware,
    command: Command,
    model: Model,
    index: int,
    overload: float,
    slack_v: float,
    instant: bool,
) -> float:
    """Return the largest excess over the pack's ratings, its cells' ratings and its cells' voltage limits.

    The ratings are multiplied by `overload`, which is above 1 only while the load overloads all the packs.
    """
    pack, current_a = hardware.packs[index], command.packs[index].predicted_a
    used = max(current_a / pack.max_discharge_a, -current_a / pack.max_charge_a)
    excess = -math.inf
    for j in range(pack.start, pack.stop):
        module, ahead, through_a = hardware.modules[j], model.outlook[j], command.states[j] * current_a
        cell = hardware.cells[module.cell]
        if abs(through_a) <= _IDLE_C * cell.capacity_ah:
            continue
        used = max(used, through_a / cell.max_discharge_a, -through_a / cell.max_charge_a)
        if instant:
            cell_v = (ahead.instant_v - ahead.instant_ohm * through_a) / module.cells
        else:
            cell_v = (ahead.emf_v - ahead.resistance_ohm * through_a) / module.cells
        below_v, above_v = cell_gaps_v(model.estimates[j])
        if through_a > 0.0:
            excess = max(excess, 1.0 - (cell_v - below_v + slack_v) / cell.min_voltage_v)
        else:
            excess = max(excess, (cell_v + above_v - slack_v) / cell.max_voltage_v - 1.0)
    return max(excess, used / overload - 1.0)
