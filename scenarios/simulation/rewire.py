"""Build the fixed pack: the conventional pack that the `fixed` baseline runs on.

With every module always inserted, a reconfigurable pack would be far above the link's voltage. A fair
baseline has the same cells, wired for that voltage. So each pack is rewired ideally, with f times as many
cells in series and 1/f times as many in parallel. For example, f is 0.8 for a pack of 900 V on a link of 720
V. The rewired pack has the same energy and the same spreads, and no switch losses.

A conventional BMS bleeds its cells until they all become full together. The baseline has no such balancer, so
for a whole cycle it starts in the state that a balancer would have left.
"""

import numpy as np

from ...models.cells.cell import Cell
from ...models.site.layout import Layout
from ...supervisor.messages import asked_v
from ..definition.scenario import Scenario


def rewired(scenario: Scenario) -> Scenario:
    """Return the scenario with fixed packs that start at the target voltage.

    They start lower if that is necessary to keep them within the link's limit when they are full.
    """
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
    """Return the same scenario, with every module starting at the SoC of the fullest pack."""
    plant, layout = scenario.plant, Layout(scenario)
    socs = [np.mean(own) for own in layout.split(np.array(plant.module_soc))] if plant.module_soc else []
    packs = {name: own.model_copy(update={"soc": None}) for name, own in plant.packs.items()}
    soc = float(max(socs or plant.start_soc(layout)))
    level = plant.model_copy(update={"soc": soc, "soc_spread": 0.0, "module_soc": None, "packs": packs})
    return scenario.model_copy(update={"plant": level})


def _balanced_at_the_top(scenario: Scenario, layout: Layout) -> tuple[float, ...]:
    """Return SoCs from which a pack's modules become full together. The smallest module has the pack's
    SoC."""
    full_soc, packs = scenario.control.max_soc, layout.modules["pack"]
    capacity_ah = scenario.plant.draw(layout)[0]["soh"] * layout.cells["capacity_ah"][layout.modules["cell"]]
    smallest_ah = np.array([capacity_ah[part].min() for part in layout.slices])
    lacking_ah = (full_soc - scenario.plant.start_soc(layout)) * smallest_ah
    return tuple((full_soc - lacking_ah[packs] / capacity_ah).tolist())


def _scaled(cell: Cell, factor: float) -> Cell:
    """Return a cell with `factor` times the voltage, and the same energy and losses."""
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
