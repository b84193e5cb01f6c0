"""Run the supervisor's own limits and outer loop on the duty-averaged plant.

No estimator runs. Instead, `observe` gives the supervisor the true values with random errors added.
"""

import math

from ...estimators.power import derated_a
from ...estimators.site import Model
from ...models.cells.circuit import evaluate
from ...models.compiled.kernel import Floats, Record, kernel
from ...models.site.hardware import Hardware
from ...supervisor.balance.level import change_of_level_v
from ...supervisor.balance.plan import plan_pack, plan_site
from ...supervisor.balance.records import Members, Targets
from ...supervisor.balance.sharing import can_keep_shares, share_load
from ...supervisor.limits.records import Limits
from ...supervisor.monitor.status import Health
from ...supervisor.request import CHARGE, DISCHARGE, FREE, Request
from .averaging import carry, prepare_part
from .duty import CURRENT, POWER, SECONDS
from .records import RESISTANCE, SOC, SOH, TEMPERATURE, Averaged

# Within this SoC of empty or full, the error shrinks toward 0, because the voltage shows the SoC ever better.
_SURE_WITHIN_SOC = 0.1
_LEAST_SOH = 0.05  # the lowest SoH that an estimate can have, whatever its error


@kernel
def known_soc(soc: float, error: float) -> float:
    """Return the estimate of a true SoC, given the module's error in the middle of the range."""
    return soc + error * min(max(min(soc, 1.0 - soc) / _SURE_WITHIN_SOC, 0.0), 1.0)


@kernel
def observe(hardware: Hardware, plant: Averaged, model: Model, health: Health, load_a: float) -> None:
    """Fill in what the estimators and the monitor would report, for a step with this mean current."""
    health.site[0].load_a = load_a
    for index in range(len(hardware.packs)):
        pack, total = hardware.packs[index], model.packs[index]
        total.current_a = load_a * plant.packs[index].share
        total.modules_ohm, total.largest_v, total.smallest_v = 0.0, 0.0, math.inf
        for j in range(pack.start, pack.stop):
            module, own, true, known = (
                hardware.modules[j],
                plant.modules[j],
                plant.circuits[j],
                model.circuits[j],
            )
            cell, outlook, status = hardware.cells[module.cell], model.outlook[j], health.modules[j]
            known.soc = known_soc(true.soc, own.errors[SOC])
            known.soh = max(true.soh + own.errors[SOH], _LEAST_SOH)
            known.temperature_c = true.temperature_c + own.errors[TEMPERATURE]
            known.r0_scale = known.rc_scale = true.r0_scale * math.exp(own.errors[RESISTANCE])
            evaluate(cell, known)
            known.ocv_v, known.emf_v = true.ocv_v, true.emf_v  # voltages are measured, so they have no error
            outlook.state = status.commanded = own.inserted
            outlook.emf_v, outlook.resistance_ohm = module.cells * true.emf_v, module.cells * known.r0_ohm
            status.rated_a[DISCHARGE], status.rated_a[CHARGE] = derated_a(cell, known)
            total.modules_ohm += own.inserted * outlook.resistance_ohm
            total.largest_v = max(total.largest_v, outlook.emf_v)
            total.smallest_v = min(total.smallest_v, outlook.emf_v)


@kernel
def plan(
    hardware: Hardware,
    plant: Averaged,
    model: Model,
    limits: Limits,
    request: Request,
    groups: Members,
    targets: Targets,
    load_a: float,
    seconds: float,
) -> None:
    """Plan the modules' duties and the packs' shares for a step, taking its current as the typical
    current."""
    packs, site, asked = hardware.packs, plant.site[0], request.site[0]
    targets.site[0].typical_a = abs(load_a)
    for j in range(len(plant.modules)):
        targets.modules[j].debt_ah = plant.modules[j].debt_ah
    for index in range(len(packs)):
        own = targets.packs[index]
        own.share_a = own.drift_a = model.packs[index].current_a
        own.typical_a = abs(own.share_a)
        plan_pack(hardware, model, limits, asked, groups, targets, index, site.target_v, seconds)
    plan_site(limits, groups, targets, asked.sharing == FREE, site.target_v, seconds)
    share_load(packs, limits.packs, request, groups, targets, load_a, 0)

    site.fine_steps = can_keep_shares(limits.packs, targets.packs)
    for index in range(len(packs)):
        own, branch = targets.packs[index], plant.packs[index]
        branch.share, branch.levelling_a = own.share_a / load_a, own.target_a[0] - own.share_a
    for j in range(len(plant.modules)):
        plant.modules[j].duty = max(targets.modules[j].duty[DISCHARGE if load_a > 0.0 else CHARGE], 0.0)


@kernel
def carry_step(
    hardware: Hardware, plant: Averaged, limits: Limits, request: Request, targets: Targets, parts: Floats
) -> None:
    site, asked = plant.site[0], request.site[0]
    for part in parts:
        prepare_part(hardware, plant, part[SECONDS])
        # The level can change only after the outer loop has made a plan.
        if asked.band and not site.fixed and targets.site[0].typical_a > 0.0:
            site.target_v = _level_v(hardware, plant, limits, asked, targets, part)
        carry(hardware, plant, part)


@kernel
def _level_v(
    hardware: Hardware, plant: Averaged, limits: Limits, asked: Record, targets: Targets, part: Floats
) -> float:
    """Return the link's voltage in a band. It follows the inserted modules, unless the level is changed."""
    source_a = conductance = 0.0
    for branch in plant.packs:
        source_a += branch.emf_v / branch.resistance_ohm
        conductance += 1.0 / branch.resistance_ohm
    open_v, own = source_a / conductance, targets.site[0]
    load_a = part[CURRENT] + part[POWER] / open_v
    own.level_s += part[SECONDS]
    change_v = change_of_level_v(hardware.packs, limits, targets, asked, open_v, load_a, part[SECONDS])
    if change_v != 0.0:
        own.level_s = 0.0
    return min(max(open_v + change_v - load_a / conductance, asked.low_v), asked.high_v)
