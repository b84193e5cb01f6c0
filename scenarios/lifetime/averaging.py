"""One step of the duty-averaged plant. It stands in for the inner loop, the switches and the link.

The link is in its steady state, and each pack carries its share exactly. A module's duty is the share of
the step's parts in which it is in. Each part takes the config that makes the link's voltage to the
nearest cell at the least price, so duties that the layout cannot make do not occur. A module's price is its
debt: the charge that it has given beyond the duty that H has planned for it.
"""

import math

import numpy as np

from ...estimators.power import derated_a
from ...models.circuit import advance, evaluate, look_ahead, set_step, warm
from ...models.kernel import Floats, Record, Records, kernel, record_type
from ...supervisor.limits.modules import RATED_SHARE, VOLTAGE_MARGIN_V
from ...supervisor.limits.records import SUSTAINED
from .duty import CURRENT, POWER, SECONDS

# The supervisor's margins, once it knows SoC.
_RATED_SHARE, _VOLTAGE_MARGIN_V = RATED_SHARE[SUSTAINED], VOLTAGE_MARGIN_V[SUSTAINED]
_SOC_MARGIN = 0.005

MODULE = record_type(
    ambient_c=float,
    cooling=float,
    size=np.int64,  # its voltage, in its pack's smallest step
    duty=float,
    debt_ah=float,
    price=float,  # for each unit of its size
    emf_v=float,
    resistance_ohm=float,
    early_ohm=float,  # what a cell's mean voltage in the part is above its last, for each ampere
    limit_a=(float, 2),  # on discharge, and on charge
    inserted=np.bool_,
)
PACK = record_type(
    share=float,
    emf_v=float,  # of the config that it has
    resistance_ohm=float,
    most_a=float,
    current_a=float,
    given_as=float,  # on discharge
)
SITE = record_type(
    fixed=np.bool_,  # every module is always in
    voltage_v=float,
    floor_v=float,  # how far the link may give way
    min_soc=float,
    max_soc=float,
    # Totals.
    served_wh=float,
    charged_wh=float,
    unserved_wh=float,
    refused_wh=float,
    loss_wh=float,
    discharge_s=float,
    discharge_vs=float,
)


@kernel
def carry(
    cells: Records,
    modules: Records,
    packs: Records,
    links: Records,
    circuits: Records,
    true: Records,
    branches: Records,
    sites: Records,
    least: Floats,
    taken: np.ndarray,
    parts: Floats,
) -> None:
    """Supply a step's parts, as far as the limits allow. `least` and `taken` are room for `_choose`."""
    site, link = sites[0], links[0]
    for part in parts:
        step_s, current_a, power_w = part[SECONDS], part[CURRENT], part[POWER]
        for cell in cells:
            set_step(cell, step_s)
        for j in range(len(modules)):
            _look(cells[modules[j].cell], circuits[j], modules[j].cells, true[j], site)
        demand_a = current_a + power_w / site.voltage_v
        if site.fixed:
            served, link_v = _fixed(packs, link, true, branches, site, current_a, power_w)
        else:
            served = _share(packs, true, branches, site, demand_a)
            for index in range(len(packs)):
                _set_prices(packs[index], true, branches[index].current_a * step_s / 3600.0)
                _choose(packs[index], true, branches[index], site.voltage_v, least, taken)
            link_v = _deliver(link, branches, site, demand_a, current_a, power_w)

        total_a = loss_w = 0.0
        for index in range(len(packs)):
            pack, branch = packs[index], branches[index]
            total_a += branch.current_a
            loss_w += pack.resistance_ohm * branch.current_a**2
            branch.given_as += (demand_a > 0.0) * branch.current_a * step_s
            for j in range(pack.start, pack.stop):
                cell, circuit, own = cells[modules[j].cell], circuits[j], true[j]
                through_a, ocv_v = own.inserted * branch.current_a, circuit.ocv_v
                advance(cell, circuit, through_a)
                evaluate(cell, circuit)
                drop_v = (ocv_v + circuit.ocv_v) / 2.0 - circuit.emf_v + circuit.r0_ohm * through_a
                heat_w = through_a * (drop_v - own.early_ohm * through_a)
                warm(cell, circuit, heat_w, own.ambient_c, own.cooling)
                loss_w += modules[j].cells * heat_w
                own.debt_ah += (through_a - own.duty * branch.current_a) * step_s / 3600.0

        hours = step_s / 3600.0
        site.loss_wh += (loss_w + link.resistance_ohm * total_a**2) * hours
        if demand_a > 0.0:
            site.served_wh += link_v * total_a * hours
            site.unserved_wh += (1.0 - served) * demand_a * site.voltage_v * hours
            site.discharge_s += step_s
            site.discharge_vs += link_v * step_s
        else:
            site.charged_wh -= link_v * total_a * hours
            site.refused_wh -= (1.0 - served) * demand_a * site.voltage_v * hours


@kernel
def _look(cell: Record, circuit: Record, count: float, own: Record, site: Record) -> None:
    """The module as a source and a resistance, and the currents that it can hold to the end of the part."""
    evaluate(cell, circuit)
    emf_v, resistance_ohm = look_ahead(cell, circuit)
    out_a, in_a = derated_a(cell, circuit)
    per_soc_a = 3600.0 * cell.capacity_ah * circuit.soh / cell.step_s
    own.early_ohm = min(circuit.slope_v / per_soc_a / 2.0, circuit.r0_ohm)  # more would make fixed packs ring
    own.emf_v, own.resistance_ohm = count * emf_v, count * (resistance_ohm - own.early_ohm)
    discharge_a = min(
        _RATED_SHARE * out_a,
        (emf_v - cell.min_voltage_v - _VOLTAGE_MARGIN_V) / resistance_ohm,
        (circuit.soc - site.min_soc - _SOC_MARGIN) * per_soc_a,
    )
    charge_a = min(
        _RATED_SHARE * in_a,
        (cell.max_voltage_v - _VOLTAGE_MARGIN_V - emf_v) / resistance_ohm,
        (site.max_soc - _SOC_MARGIN - circuit.soc) * per_soc_a,
    )
    own.limit_a[0], own.limit_a[1] = max(discharge_a, 0.0), max(charge_a, 0.0)


@kernel
def _fixed(
    packs: Records,
    link: Record,
    true: Records,
    branches: Records,
    site: Record,
    current_a: float,
    power_w: float,
) -> tuple[float, float]:
    """Packs that share as they will, within their weakest modules' limits. Returns the share of the load
    that is served, and the link's voltage."""
    source_a = conductance = lowest_v = 0.0
    highest_v = link.max_voltage_v
    for index in range(len(packs)):
        pack, branch = packs[index], branches[index]
        branch.emf_v, branch.resistance_ohm = 0.0, pack.resistance_ohm
        discharge_a, charge_a = _RATED_SHARE * pack.max_discharge_a, _RATED_SHARE * pack.max_charge_a
        for j in range(pack.start, pack.stop):
            true[j].inserted = True
            branch.emf_v += true[j].emf_v
            branch.resistance_ohm += true[j].resistance_ohm
            discharge_a, charge_a = min(discharge_a, true[j].limit_a[0]), min(charge_a, true[j].limit_a[1])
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
    """What a source gives to a load of a current and a power; infinite if it cannot."""
    left_v = emf_v - resistance_ohm * current_a
    square = left_v**2 - 4.0 * resistance_ohm * power_w
    return current_a + 2.0 * power_w / (left_v + math.sqrt(square)) if square > 0.0 < left_v else math.inf


@kernel
def _share(packs: Records, true: Records, branches: Records, site: Record, demand_a: float) -> float:
    """Give each pack its share, and what one cannot take to the others. Returns the share that is served."""
    sign, enough = math.copysign(1.0, demand_a), True
    for index in range(len(packs)):
        branches[index].current_a = demand_a * branches[index].share
        enough &= demand_a == 0.0 or _can_carry(packs[index], true, site, branches[index].current_a)
    if enough:
        return 1.0
    missing_a, room_a = abs(demand_a), 0.0
    for index in range(len(packs)):
        branch = branches[index]
        low_a, high_a = 0.0, 2.0 * abs(demand_a)
        for _ in range(20):
            middle_a = (low_a + high_a) / 2.0
            able = _can_carry(packs[index], true, site, sign * middle_a)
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
def _can_carry(pack: Record, true: Records, site: Record, current_a: float) -> bool:
    """Whether the modules that can bear a current make up the link's voltage."""
    voltage_v = -pack.resistance_ohm * current_a
    for j in range(pack.start, pack.stop):
        voltage_v += _bears(true[j], current_a) * (true[j].emf_v - true[j].resistance_ohm * current_a)
    rated = -_RATED_SHARE * pack.max_charge_a <= current_a <= _RATED_SHARE * pack.max_discharge_a
    return rated and voltage_v >= site.floor_v


@kernel
def _bears(own: Record, current_a: float) -> bool:
    return -own.limit_a[1] <= current_a <= own.limit_a[0]


@kernel
def _set_prices(pack: Record, true: Records, charge_ah: float) -> None:
    """Each module's debt after the part, were it bypassed. Only differences within the pack count."""
    mean_ah = units = 0.0
    for j in range(pack.start, pack.stop):
        mean_ah, units = mean_ah + true[j].size * true[j].debt_ah, units + true[j].size
    for j in range(pack.start, pack.stop):
        own = true[j]
        own.debt_ah -= mean_ah / units
        own.price = math.copysign(1.0, charge_ah) * (own.debt_ah - own.duty * charge_ah)


@kernel
def _choose(
    pack: Record, true: Records, branch: Record, voltage_v: float, least: Floats, taken: np.ndarray
) -> None:
    """Bypass the dearest modules that leave the nearest voltage: a knapsack over their sizes."""
    reach_v, units, largest = -pack.resistance_ohm * branch.current_a, 0, 0
    for j in range(pack.start, pack.stop):
        own = true[j]
        own.inserted = _bears(own, branch.current_a)
        if own.inserted:
            reach_v += own.emf_v - own.resistance_ohm * branch.current_a
            units, largest = units + own.size, max(largest, own.size)
    spare = units * (1.0 - voltage_v / reach_v) if reach_v > voltage_v else 0.0
    width = max(min(int(spare) + largest + 1, units), 1)  # at least one module stays in
    least[:width] = math.inf
    least[0] = 0.0
    for j in range(pack.start, pack.stop):
        own, row = true[j], taken[j - pack.start]
        row[:width] = False
        if own.inserted:
            for n in range(width - 1, own.size - 1, -1):
                cost = least[n - own.size] - own.size * own.price
                if cost < least[n]:
                    least[n], row[n] = cost, True
    best = 0
    for n in range(width):
        if least[n] < math.inf and abs(n - spare) < abs(best - spare):
            best = n
    branch.emf_v, branch.resistance_ohm = 0.0, pack.resistance_ohm
    for j in range(pack.stop - 1, pack.start - 1, -1):
        own = true[j]
        if taken[j - pack.start, best]:
            own.inserted, best = False, best - own.size
        branch.emf_v += own.inserted * own.emf_v
        branch.resistance_ohm += own.inserted * own.resistance_ohm


@kernel
def _deliver(
    link: Record, branches: Records, site: Record, demand_a: float, current_a: float, power_w: float
) -> float:
    """Trim the currents, so that each pack gives its share of the power at the voltage that its config
    really makes. Returns the link's voltage."""
    total_a = total_w = 0.0
    for branch in branches:
        if branch.current_a != 0.0:
            share = branch.current_a / demand_a
            resistance_ohm = branch.resistance_ohm + link.resistance_ohm / share
            trimmed_a = _current(branch.emf_v, resistance_ohm, share * current_a, share * power_w)
            branch.current_a = trimmed_a if math.isfinite(trimmed_a) else branch.current_a
            total_a += branch.current_a
            total_w += branch.current_a * (branch.emf_v - branch.resistance_ohm * branch.current_a)
    return total_w / total_a - link.resistance_ohm * total_a if total_a != 0.0 else site.voltage_v
