"""Choose each pack's config for one part of a step. This stands in for the inner loop's search.

A pack takes the config that is nearest to the target voltage and, among those, has the lowest price. So the
plant never follows a plan that its layout could not make. A module's price comes from its debt, which is the
charge that it has given beyond the outer loop's plan.
"""

import math

from ...models.compiled.kernel import Record, Records, kernel
from ...models.units import HOUR_S
from .records import Averaged


@kernel
def choose_configs(packs: Records, plant: Averaged, step_s: float) -> None:
    """Choose every pack's config. Packs with coarse steps take a common voltage that all of them can
    reach."""
    site, branches = plant.site[0], plant.packs
    voltage_v = site.target_v
    for index in range(0 if site.fine_steps else len(packs)):
        voltage_v = min(voltage_v, reach_v(packs[index], plant.modules, branches[index].current_a))
    for index in range(len(packs)):
        branch = branches[index]
        _set_prices(packs[index], plant.modules, branch.current_a * step_s / HOUR_S)
        _choose(packs[index], plant, branch, voltage_v)
        if index == 0 and not site.fine_steps:
            voltage_v = branch.emf_v - branch.resistance_ohm * (branch.current_a + branch.levelling_a)


@kernel
def reach_v(pack: Record, modules: Records, current_a: float) -> float:
    """Return a pack's voltage at a current, with every module inserted that can carry that current."""
    voltage_v = -pack.resistance_ohm * current_a
    for j in range(pack.start, pack.stop):
        own = modules[j]
        voltage_v += _can_carry(own, current_a) * (own.emf_v - own.resistance_ohm * current_a)
    return voltage_v


@kernel
def sum_config(pack: Record, modules: Records, branch: Record) -> None:
    """Reduce a pack, with its inserted modules, to a source and a resistance."""
    branch.emf_v, branch.resistance_ohm = 0.0, pack.resistance_ohm
    for j in range(pack.start, pack.stop):
        branch.emf_v += modules[j].inserted * modules[j].emf_v
        branch.resistance_ohm += modules[j].inserted * modules[j].resistance_ohm


@kernel
def _can_carry(own: Record, current_a: float) -> bool:
    return -own.limit_a[1] <= current_a <= own.limit_a[0]


@kernel
def _set_prices(pack: Record, modules: Records, charge_ah: float) -> None:
    """Price each module at the debt that it would have after the part if it were bypassed.

    Only differences within the pack matter, so the pack's mean debt is removed first.
    """
    mean_ah = units = 0.0
    for j in range(pack.start, pack.stop):
        mean_ah, units = mean_ah + modules[j].size * modules[j].debt_ah, units + modules[j].size
    for j in range(pack.start, pack.stop):
        own = modules[j]
        own.debt_ah -= mean_ah / units
        own.price = math.copysign(1.0, charge_ah) * (own.debt_ah - own.duty * charge_ah)


@kernel
def _choose(pack: Record, plant: Averaged, branch: Record, voltage_v: float) -> None:
    """Bypass the most expensive modules that leave the nearest voltage, as a knapsack problem over their
    sizes."""
    modules, least, taken = plant.modules, plant.least, plant.taken
    current_a = branch.current_a + branch.levelling_a
    all_v, units, largest = 0.0, 0, 0
    for j in range(pack.start, pack.stop):
        own = modules[j]
        own.inserted = _can_carry(own, branch.current_a)
        if own.inserted:
            all_v += own.emf_v - own.resistance_ohm * current_a
            units, largest = units + own.size, max(largest, own.size)
    needed_v = voltage_v + pack.resistance_ohm * current_a
    spare = units * (1.0 - needed_v / all_v) if all_v > needed_v else 0.0
    width = max(min(int(spare) + largest + 2, units), 1)  # at least one module stays inserted
    least[:width] = math.inf
    least[0] = 0.0
    for j in range(pack.start, pack.stop):
        own, row = modules[j], taken[j - pack.start]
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
    for j in range(pack.stop - 1, pack.start - 1, -1):
        if taken[j - pack.start, best]:
            modules[j].inserted, best = False, best - modules[j].size
    sum_config(pack, modules, branch)
