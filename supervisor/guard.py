"""The last check on every command. It shares no logic with the solvers or with their problem.

It solves the circuit for the proposed states, and compares with the data sheet's limits. A proposal
that breaks one gives way to the states that the packs already have. If those are no better, the
pack that is worst off is disabled, and the rest are checked again.

Excess is measured in tolerances: above 0 a limit is broken, above 1 by enough to disable a pack.
A load beyond all ratings together is no command's fault; the fault table deals with that.
"""

import math

from ..estimators.module import cell_gaps_v
from ..models.kernel import Record, Records, States, kernel
from .monitor.faults import HOLD, THRESHOLD, Fault, judge
from .monitor.inrush import inrush_a

_CURRENT_TOLERANCE = 0.04  # of the rating
_LINK_TOLERANCE = 0.002  # of the limit
_CELL_TOLERANCE_V = 0.02
_INRUSH = 0.5  # of the rating: the most that a joining pack may see, beyond its target
_SURGE = 2.0  # and the most that a step of the link's voltage may draw from any other
_UNATTENDED = -0.5  # with no solver to mend it, a pack is disabled this far inside a limit
_IDLE_C = 0.02  # less than this does a cell at its voltage limit no harm

PASSED, REPLACED = 0, 1


@kernel
def guard(
    cells: Records,
    modules: Records,
    packs: Records,
    links: Records,
    estimates: Records,
    outlook: Records,
    totals: Records,
    link_estimates: Records,
    module_status: Records,
    pack_status: Records,
    sites: Records,
    states: States,
    held: States,
) -> int:
    """Check `states` and the packs' enables, change what is unsafe, and note what they predict."""
    verdict = PASSED
    for j in range(len(modules)):
        own = module_status[j]
        held[j] = 0 if own.barred else own.commanded
        if own.faults & HOLD:
            states[j] = held[j] = own.held
        elif not modules[j].lowest <= states[j] <= 1 or (states[j] and own.barred):
            states[j], verdict = held[j], REPLACED

    site, link, measured = sites[0], links[0], link_estimates[0]
    circuit = (
        cells,
        modules,
        packs,
        link,
        estimates,
        outlook,
        totals,
        measured,
        pack_status,
        site,
        site.predicted_v,
    )
    tolerated = _UNATTENDED if site.solve_failed else 1.0
    while True:
        excess, culprit = _excess(*circuit, states)
        if excess <= min(tolerated, 0.0):
            return verdict
        status = pack_status[_newcomer(pack_status, culprit)]
        if status.joining:  # it tries again after a period in which its config is matched
            status.enabled, status.joining, status.enabled_s = False, False, 0.0
            verdict = REPLACED
            continue
        if _excess(*circuit, held)[0] < excess:
            for j in range(len(modules)):
                states[j] = held[j]
            verdict = REPLACED
        excess, culprit = _excess(*circuit, states)
        if excess <= tolerated:
            return verdict
        status = pack_status[culprit]
        status.enabled, status.joining, status.arrived, status.enabled_s = False, False, False, 0.0
        judge(status, Fault.GUARD_TRIP.value, True, site.step_s)
        verdict = REPLACED


@kernel
def _newcomer(pack_status: Records, culprit: int) -> int:
    """A pack that is joining gives way before one that is running, whichever of them has the excess."""
    for index in range(len(pack_status)):
        if pack_status[index].joining and not pack_status[culprit].joining:
            return index
    return culprit


@kernel
def _source(pack: Record, total: Record, outlook: Records, states: States) -> tuple[float, float]:
    """A pack's open-circuit voltage and resistance."""
    emf_v, modules_ohm = total.offset_v, 0.0
    for j in range(pack.start, pack.stop):
        emf_v += states[j] * outlook[j].emf_v
        modules_ohm += abs(states[j]) * outlook[j].resistance_ohm
    return emf_v, max(modules_ohm + total.resistance_ohm, 0.3 * modules_ohm, 1e-6)


@kernel
def _excess(
    cells: Records,
    modules: Records,
    packs: Records,
    link: Record,
    estimates: Records,
    outlook: Records,
    totals: Records,
    measured: Record,
    pack_status: Records,
    site: Record,
    expected_v: float,
    states: States,
) -> tuple[float, int]:
    """The worst excess under `states`, and the pack that has it. The last command is to bring the link
    to `expected_v`, and may still be on its way."""
    load_a = measured.load_a + site.coming_a[0]
    drop_v = link.resistance_ohm * load_a
    conductance = source_a = rated_a = 0.0
    running, sharing = False, 0
    for index in range(len(packs)):
        pack, status = packs[index], pack_status[index]
        status.predicted_a = 0.0
        if status.enabled and status.on_line:
            emf_v, resistance_ohm = _source(pack, totals[index], outlook, states)
            conductance += 1.0 / resistance_ohm
            source_a += emf_v / resistance_ohm
            running |= not status.joining
            sharing += 1
            rated_a += pack.max_discharge_a if load_a > 0.0 else pack.max_charge_a
        elif status.enabled:  # silent: the others hold the link whatever it does, and that must not harm it
            status.predicted_a = totals[index].current_a
            load_a -= status.predicted_a
    site.predicted_v = measured.voltage_v
    if conductance == 0.0:
        return -math.inf, 0
    node_v = (source_a - load_a) / conductance
    site.predicted_v = node_v - drop_v
    overload = max(abs(load_a) / rated_a, 1.0)
    link_v = max(measured.voltage_v, 0.0)
    step_v = abs(site.predicted_v - link_v)
    if abs(site.predicted_v - expected_v) < step_v:
        step_v = abs(site.predicted_v - expected_v)

    worst, culprit = -math.inf, 0
    highest_a, highest = -math.inf, 0
    for index in range(len(packs)):
        pack, status = packs[index], pack_status[index]
        if not status.enabled:
            continue
        emf_v, resistance_ohm = _source(pack, totals[index], outlook, states)
        status.predicted_a = current_a = (emf_v - node_v) / resistance_ohm
        used = max(current_a / pack.max_discharge_a, -current_a / pack.max_charge_a)
        excess, smallest_v, largest_v = -math.inf, math.inf, 0.0
        for j in range(pack.start, pack.stop):
            cell, through_a = cells[modules[j].cell], states[j] * current_a
            smallest_v, largest_v = min(smallest_v, outlook[j].emf_v), max(largest_v, outlook[j].emf_v)
            used = max(used, through_a / cell.max_discharge_a, -through_a / cell.max_charge_a)
            cell_v = (outlook[j].emf_v - outlook[j].resistance_ohm * through_a) / modules[j].cells
            below_v, above_v = cell_gaps_v(estimates[j])
            if through_a > _IDLE_C * cell.capacity_ah:
                excess = max(excess, (cell.min_voltage_v - cell_v + below_v) / _CELL_TOLERANCE_V)
            elif through_a < -_IDLE_C * cell.capacity_ah:
                excess = max(excess, (cell_v + above_v - cell.max_voltage_v) / _CELL_TOLERANCE_V)
        excess = max(excess, (used / overload - 1.0) / _CURRENT_TOLERANCE)
        # At first a pack faces the capacitor as it stands. None can step by less than a module.
        surge_ohm = resistance_ohm + math.sqrt(pack.inductance_h / link.capacitance_f)
        rating_a = min(pack.max_discharge_a, pack.max_charge_a)
        if status.joining:
            allowed_v = _INRUSH * rating_a * surge_ohm + abs(status.target_a[0]) * resistance_ohm
            gap_v = abs(emf_v - link_v - drop_v)
            if not gap_v <= max(allowed_v, 0.0 if running else 0.6 * smallest_v):
                excess = math.inf
            elif gap_v > allowed_v:  # the first pack, at its nearest config
                least_a = inrush_a(pack, link, gap_v, resistance_ohm - pack.resistance_ohm, sharing)
                if least_a > THRESHOLD[Fault.INRUSH_TOO_HIGH.value] * rating_a:
                    judge(status, Fault.INRUSH_TOO_HIGH.value, True, site.step_s)
                    excess = math.inf
        else:
            excess = max(
                excess, ((step_v - largest_v) / (_SURGE * rating_a * surge_ohm) - 1.0) / _CURRENT_TOLERANCE
            )
        if math.isnan(current_a):
            excess = math.inf
        if excess > worst:
            worst, culprit = excess, index
        if current_a > highest_a:
            highest_a, highest = current_a, index

    over = (site.predicted_v - site.highest_v) / (_LINK_TOLERANCE * link.max_voltage_v)
    return (over, highest) if over > worst else (worst, culprit)
