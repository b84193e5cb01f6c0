"""Simulate one part of a step on the duty-averaged plant: the limits, the currents and the cells' response.

The link is taken to be in its steady state. Packs with fine voltage steps carry exactly their shares, because
the inner loop averages out the remaining error. Packs with coarse steps divide the load according to their
voltages and resistances.
"""

import math

from ...estimators.power import derated_a
from ...models.cells.circuit import advance, evaluate, look_ahead, set_step, warm
from ...models.compiled.kernel import Floats, Record, Records, kernel
from ...models.site.hardware import Hardware
from ...models.units import HOUR_S
from ...supervisor.limits.modules import RATED_FRACTION, VOLTAGE_MARGIN_V
from ...supervisor.limits.records import SUSTAINED
from .configs import choose_configs, reach_v, sum_config
from .duty import CURRENT, POWER, SECONDS
from .records import Averaged

# The margins that the supervisor keeps from the limits once it knows the SoC.
_RATED_FRACTION, _VOLTAGE_MARGIN_V = RATED_FRACTION[SUSTAINED], VOLTAGE_MARGIN_V[SUSTAINED]
_SOC_MARGIN = 0.005


@kernel
def prepare_part(hardware: Hardware, plant: Averaged, step_s: float) -> None:
    """Work out each module's and each pack's source, resistance and limits for a part that lasts `step_s`."""
    for cell in plant.cells:
        set_step(cell, step_s)
    for j in range(len(hardware.modules)):
        module = hardware.modules[j]
        _prepare_module(
            plant.cells[module.cell], plant.circuits[j], module.cells, plant.modules[j], plant.site[0]
        )
    for index in range(len(hardware.packs)):
        sum_config(hardware.packs[index], plant.modules, plant.packs[index])


@kernel
def carry(hardware: Hardware, plant: Averaged, part: Floats) -> None:
    """Supply one part, as far as the limits allow. Call `prepare_part` first."""
    packs, link, site, branches = hardware.packs, hardware.link[0], plant.site[0], plant.packs
    step_s, current_a, power_w = part[SECONDS], part[CURRENT], part[POWER]
    demand_a, served = current_a + power_w / site.target_v, 1.0
    if not site.fixed:
        served = _share(packs, plant.modules, branches, site, demand_a)
        choose_configs(packs, plant, step_s)
    if site.fine_steps:
        link_v = _deliver(link, branches, site, demand_a, current_a, power_w)
    else:
        carried, link_v = _connect(packs, link, plant.modules, branches, served * current_a, served * power_w)
        served *= carried

    total_a = loss_w = 0.0
    for index in range(len(packs)):
        branch = branches[index]
        total_a += branch.current_a
        branch.given_as += (demand_a > 0.0) * branch.current_a * step_s
        loss_w += _flow(hardware, plant, packs[index], branch.current_a, step_s)

    hours, missed_w = step_s / HOUR_S, (1.0 - served) * (current_a * link_v + power_w)
    site.loss_wh += (loss_w + link.resistance_ohm * total_a**2) * hours
    if demand_a > 0.0:
        site.served_wh += link_v * total_a * hours
        site.unserved_wh += missed_w * hours
        site.discharge_s += step_s
        site.discharge_vs += link_v * step_s
    else:
        site.charged_wh -= link_v * total_a * hours
        site.refused_wh -= missed_w * hours


@kernel
def _flow(hardware: Hardware, plant: Averaged, pack: Record, current_a: float, step_s: float) -> float:
    """Pass a pack's current through its modules, and return the pack's loss in watts."""
    loss_w = pack.resistance_ohm * current_a**2
    for j in range(pack.start, pack.stop):
        cell, circuit, own = plant.cells[hardware.modules[j].cell], plant.circuits[j], plant.modules[j]
        through_a, ocv_v = own.inserted * current_a, circuit.ocv_v
        advance(cell, circuit, through_a)
        evaluate(cell, circuit)
        drop_v = (ocv_v + circuit.ocv_v) / 2.0 - circuit.emf_v + circuit.r0_ohm * through_a
        heat_w = through_a * (drop_v - own.early_ohm * through_a)
        warm(cell, circuit, heat_w, own.ambient_c, own.cooling)
        loss_w += hardware.modules[j].cells * heat_w
        own.debt_ah += (through_a - own.duty * current_a) * step_s / HOUR_S
        own.moved_as += abs(through_a) * step_s
        own.square_a2s += through_a**2 * step_s
    return loss_w


@kernel
def _prepare_module(cell: Record, circuit: Record, count: float, own: Record, site: Record) -> None:
    """Reduce a module to a source and a resistance, and find the currents that it can carry for the whole
    part."""
    evaluate(cell, circuit)
    emf_v, resistance_ohm = look_ahead(cell, circuit)
    out_a, in_a = derated_a(cell, circuit)
    per_soc_a = HOUR_S * cell.capacity_ah * circuit.soh / cell.step_s
    # This is capped at R0, because a larger value would make the currents of fixed packs oscillate.
    own.early_ohm = min(circuit.slope_v / per_soc_a / 2.0, circuit.r0_ohm)
    own.emf_v, own.resistance_ohm = count * emf_v, count * (resistance_ohm - own.early_ohm)
    discharge_a = min(
        _RATED_FRACTION * out_a,
        (emf_v - cell.min_voltage_v - _VOLTAGE_MARGIN_V) / resistance_ohm,
        (circuit.soc - site.min_soc - _SOC_MARGIN) * per_soc_a,
    )
    charge_a = min(
        _RATED_FRACTION * in_a,
        (cell.max_voltage_v - _VOLTAGE_MARGIN_V - emf_v) / resistance_ohm,
        (site.max_soc - _SOC_MARGIN - circuit.soc) * per_soc_a,
    )
    own.limit_a[0], own.limit_a[1] = max(discharge_a, 0.0), max(charge_a, 0.0)


@kernel
def _connect(
    packs: Records, link: Record, modules: Records, branches: Records, current_a: float, power_w: float
) -> tuple[float, float]:
    """Divide the load among the packs by their voltages, within the limits of their inserted modules.

    Returns the fraction of the load that is served, and the link's voltage.
    """
    source_a = conductance = lowest_v = 0.0
    highest_v = link.max_voltage_v
    for index in range(len(packs)):
        pack, branch = packs[index], branches[index]
        discharge_a, charge_a = _RATED_FRACTION * pack.max_discharge_a, _RATED_FRACTION * pack.max_charge_a
        for j in range(pack.start, pack.stop):
            if modules[j].inserted:
                discharge_a = min(discharge_a, modules[j].limit_a[0])
                charge_a = min(charge_a, modules[j].limit_a[1])
        source_a += branch.emf_v / branch.resistance_ohm
        conductance += 1.0 / branch.resistance_ohm
        lowest_v = max(lowest_v, branch.emf_v - branch.resistance_ohm * discharge_a)
        highest_v = min(highest_v, branch.emf_v + branch.resistance_ohm * charge_a)
    emf_v, resistance_ohm = source_a / conductance, 1.0 / conductance + link.resistance_ohm
    wanted_a = _current(emf_v, resistance_ohm, current_a, power_w)
    low_a, high_a = min((emf_v - highest_v) * conductance, 0.0), max((emf_v - lowest_v) * conductance, 0.0)
    load_a = min(max(wanted_a, low_a), high_a)
    for branch in branches:
        branch.current_a = (branch.emf_v - emf_v + load_a / conductance) / branch.resistance_ohm
    link_v = emf_v - resistance_ohm * load_a
    return 1.0 if load_a == wanted_a else load_a / (current_a + power_w / link_v), link_v


@kernel
def _current(emf_v: float, resistance_ohm: float, current_a: float, power_w: float) -> float:
    """Return the current that a source gives to a load of a current plus a power, or infinity if it
    cannot."""
    left_v = emf_v - resistance_ohm * current_a
    square = left_v**2 - 4.0 * resistance_ohm * power_w
    return current_a + 2.0 * power_w / (left_v + math.sqrt(square)) if square > 0.0 < left_v else math.inf


@kernel
def _share(packs: Records, modules: Records, branches: Records, site: Record, demand_a: float) -> float:
    """Give each pack its share, and move what a pack cannot carry to the other packs.

    Returns the fraction of the load that is served.
    """
    sign, enough = math.copysign(1.0, demand_a), True
    for index in range(len(packs)):
        branches[index].current_a = demand_a * branches[index].share
        enough &= demand_a == 0.0 or _can_carry(packs[index], modules, site, branches[index].current_a)
    if enough:
        return 1.0
    missing_a, room_a = abs(demand_a), 0.0
    for index in range(len(packs)):
        branch = branches[index]
        low_a, high_a = 0.0, 2.0 * abs(demand_a)
        for _ in range(20):
            middle_a = (low_a + high_a) / 2.0
            able = _can_carry(packs[index], modules, site, sign * middle_a)
            low_a, high_a = (middle_a, high_a) if able else (low_a, middle_a)
        branch.most_a, branch.current_a = low_a, min(abs(branch.current_a), low_a)
        missing_a -= branch.current_a
        room_a += low_a - branch.current_a
    used = min(missing_a / room_a, 1.0) if room_a > 0.0 else 0.0
    for branch in branches:
        branch.current_a = sign * min(
            branch.current_a + used * (branch.most_a - branch.current_a), branch.most_a
        )
    return 1.0 - max(missing_a - room_a, 0.0) / abs(demand_a)


@kernel
def _can_carry(pack: Record, modules: Records, site: Record, current_a: float) -> bool:
    """Return whether the modules that can carry this current are enough to keep the link in its window."""
    rated = -_RATED_FRACTION * pack.max_charge_a <= current_a <= _RATED_FRACTION * pack.max_discharge_a
    return rated and reach_v(pack, modules, current_a) >= site.floor_v


@kernel
def _deliver(
    link: Record, branches: Records, site: Record, demand_a: float, current_a: float, power_w: float
) -> float:
    """Adjust the currents, so that each pack gives its share of the power at the voltage of its config.

    Returns the link's voltage.
    """
    total_a = total_w = 0.0
    for branch in branches:
        if branch.current_a != 0.0:
            share = branch.current_a / demand_a
            resistance_ohm = branch.resistance_ohm + link.resistance_ohm / share
            trimmed_a = _current(branch.emf_v, resistance_ohm, share * current_a, share * power_w)
            branch.current_a = trimmed_a if math.isfinite(trimmed_a) else branch.current_a
            total_a += branch.current_a
            total_w += branch.current_a * (branch.emf_v - branch.resistance_ohm * branch.current_a)
    return total_w / total_a - link.resistance_ohm * total_a if total_a != 0.0 else site.target_v
