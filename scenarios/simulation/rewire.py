"""The conventional pack that the `fixed` baseline runs on.

With every module always in, a reconfigurable pack would sit far above its link. A fair rival has the
same cells, wired for the link's voltage. So each pack is rewired ideally: a factor f fewer cells in
series and 1/f more in parallel, with the same energy, the same spreads, and no switches to lose in.

A conventional BMS bleeds its cells until they become full together. The baseline has no such balancer, so for
a whole cycle it starts as that would have left it.
"""

import numpy as np

from ...models.cells.cell import Cell
from ...models.site.layout import Layout
from ...supervisor.messages import asked_v
from ..definition.scenario import Scenario


def rewired(scenario: Scenario) -> Scenario:
    """Each pack starts at the voltage asked, or as near as lets all be within the link's limit when full."""
    scenario = at_one_soc(scenario) if scenario.load.whole_cycle else scenario
    layout = Layout(scenario)
    control, link_v = scenario.control, scenario.link.voltage_v
    wanted_v = asked_v(scenario.setpoint.setpoint(), scenario, link_v) or link_v

    def voltage_at(index: int, soc: float) -> float:
        pack = scenario.packs[index]
        curves = [(group, scenario.cell_of(pack, group).ocv) for group in pack.groups]
        return sum(g.modules * g.cells * float(np.interp(soc, ocv.soc, ocv.voltage_v)) for g, ocv in curves)

    start_v = [voltage_at(index, soc) for index, soc in enumerate(scenario.plant.start_soc(layout))]
    rise = max(voltage_at(index, control.max_soc) / own_v for index, own_v in enumerate(start_v))
    common_v = min(wanted_v, scenario.link.max_voltage_v / rise)

    cells, packs = {}, []
    for index, pack in enumerate(scenario.packs):
        factor = common_v / start_v[index]
        groups = []
        for number, group in enumerate(pack.groups):
            cells[f"{index}.{number}"] = _scaled(scenario.cell_of(pack, group), factor)
            groups.append(group.model_copy(update={"cell": f"{index}.{number}", "bridge": "half"}))
        ratings = {
            key: getattr(pack, key) / factor
            for key in ("max_discharge_a", "max_charge_a")
            if getattr(pack, key)
        }
        packs.append(
            pack.model_copy(update={"groups": tuple(groups), "switch_resistance_ohm": 0.0, **ratings})
        )
    plant = scenario.plant.model_copy(update={"link_voltage_v": None})
    if scenario.load.whole_cycle:
        plant = plant.model_copy(update={"module_soc": _balanced_at_the_top(scenario, layout)})
    return scenario.model_copy(update={"cells": cells, "packs": tuple(packs), "plant": plant})


def at_one_soc(scenario: Scenario) -> Scenario:
    """The same scenario, in which every module starts at the SoC of the fullest pack."""
    plant, layout = scenario.plant, Layout(scenario)
    socs = [np.mean(own) for own in layout.split(np.array(plant.module_soc))] if plant.module_soc else []
    packs = {name: own.model_copy(update={"soc": None}) for name, own in plant.packs.items()}
    soc = float(max(socs or plant.start_soc(layout)))
    level = plant.model_copy(update={"soc": soc, "soc_spread": 0.0, "module_soc": None, "packs": packs})
    return scenario.model_copy(update={"plant": level})


def _balanced_at_the_top(scenario: Scenario, layout: Layout) -> tuple[float, ...]:
    """SoCs at which a pack's modules all lack the same charge, and its smallest is at the pack's SoC."""
    full_soc, packs = scenario.control.max_soc, layout.modules["pack"]
    capacity_ah = scenario.plant.draw(layout)[0]["soh"] * layout.cells["capacity_ah"][layout.modules["cell"]]
    smallest_ah = np.array([capacity_ah[part].min() for part in layout.slices])
    lacking_ah = (full_soc - scenario.plant.start_soc(layout)) * smallest_ah
    return tuple((full_soc - lacking_ah[packs] / capacity_ah).tolist())


def _scaled(cell: Cell, factor: float) -> Cell:
    powers = {"capacity_ah": -1, "max_discharge_a": -1, "max_charge_a": -1, "r0_ohm": 2}
    powers |= {"hysteresis_v": 1, "min_voltage_v": 1, "max_voltage_v": 1}
    keys = cell.model_dump()
    keys |= {key: keys[key] * factor**power for key, power in powers.items()}
    keys["ocv"]["voltage_v"] = [factor * voltage_v for voltage_v in cell.ocv.voltage_v]
    keys["rc"] = [{**pair, "r_ohm": pair["r_ohm"] * factor**2} for pair in keys["rc"]]
    unknown = keys["uncertainty"]
    unknown |= {key: unknown[key] * factor for key in ("ocv_v", "hysteresis_v")}
    unknown["current_a"] = unknown["current_a"] and [each / factor for each in unknown["current_a"]]
    return Cell.model_validate(keys)
