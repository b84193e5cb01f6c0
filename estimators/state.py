"""The estimates as a user sees them."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..models.cells.circuit import set_step
from ..models.compiled.kernel import Floats, Records, kernel
from ..models.site.layout import Layout
from .power import POWER_HORIZONS_S, state_of_power
from .soc import soc_std, soh_std


@dataclass(frozen=True)
class PackState:
    """The estimates for one pack. Arrays have an entry per module; `_std` is one standard deviation.

    `r0_ohm` is the whole module's, at its present SoC and temperature, and `resistance_growth` is that
    over the data sheet's. `discharge_power_w` and `charge_power_w` have a column for each of 2, 10 and
    30 s. `resistance_ohm` is the pack's, outside its modules.

    `soc` and `capacity_ah` are those of a module's typical cell. `usable_soc` and `usable_capacity_ah` span
    what its weakest cell allows, where the lowest and highest cells are reported. The pack's current sensor
    reads `current_gain` times the current, and `current_offset_a` more. `module_age_s` is how old the module
    voltages are taken to be when they arrive. `calibrating` marks the modules that are being led to a steep
    part of their curve, or rest there.
    """

    name: str
    soc: Floats
    soc_std: Floats
    soh: Floats
    soh_std: Floats
    capacity_ah: Floats
    r0_ohm: Floats
    resistance_growth: Floats
    resistance_growth_std: Floats
    temperature_c: Floats
    temperature_std_c: Floats
    discharge_power_w: Floats
    charge_power_w: Floats
    resistance_ohm: float
    offset_v: float
    usable_soc: Floats = field(default_factory=lambda: np.empty(0))
    usable_capacity_ah: Floats = field(default_factory=lambda: np.empty(0))
    current_offset_a: float = 0.0
    current_offset_std_a: float = 0.0
    current_gain: float = 1.0
    module_age_s: float = 0.0
    calibrating: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))


def pack_states(
    layout: Layout, circuits: Records, estimates: Records, packs: Records, calibrating: NDArray[np.bool_]
) -> tuple[PackState, ...]:
    control = layout.site.control
    discharge_w, charge_w = np.empty((2, len(circuits), len(POWER_HORIZONS_S)))
    soc_stds, soh_stds = np.empty((2, len(circuits)))
    _survey(
        layout.cells.copy(),
        layout.modules,
        circuits,
        estimates,
        control.min_soc,
        control.max_soc,
        discharge_w,
        charge_w,
        soc_stds,
        soh_stds,
    )
    usable = 1.0 - estimates["lost_soc"].sum(axis=1)
    columns = {
        "usable_soc": (circuits["soc"] - estimates["lost_soc"][:, 0]) / usable,
        "usable_capacity_ah": usable * circuits["soh"] * layout.of_cell("capacity_ah"),
        "calibrating": calibrating,
        "soc": circuits["soc"],
        "soc_std": soc_stds,
        "soh": circuits["soh"],
        "soh_std": soh_stds,
        "capacity_ah": circuits["soh"] * layout.of_cell("capacity_ah"),
        "r0_ohm": circuits["r0_ohm"] * layout.modules["cells"],
        "resistance_growth": circuits["r0_scale"],
        "resistance_growth_std": np.sqrt(estimates["rls_covariance"][:, 0]),
        "temperature_c": circuits["temperature_c"],
        "temperature_std_c": np.sqrt(estimates["temperature_variance"]),
        "discharge_power_w": discharge_w,
        "charge_power_w": charge_w,
    }
    return tuple(
        PackState(
            name=name,
            resistance_ohm=float(pack["resistance_ohm"]),
            offset_v=float(pack["offset_v"]),
            current_offset_a=float(pack["offset_a"]),
            current_offset_std_a=math.sqrt(pack["offset_variance"]),
            current_gain=float(pack["gain"]),
            module_age_s=float(pack["age_s"]),
            **{key: values[part].copy() for key, values in columns.items()},
        )
        for name, part, pack in zip(layout.names, layout.slices, packs, strict=True)
    )


@kernel
def _survey(
    cells: Records,
    modules: Records,
    circuits: Records,
    estimates: Records,
    min_soc: float,
    max_soc: float,
    discharge_w: Floats,
    charge_w: Floats,
    soc_stds: Floats,
    soh_stds: Floats,
) -> None:
    for j in range(len(modules)):
        soc_stds[j], soh_stds[j] = soc_std(estimates[j]), soh_std(circuits[j], estimates[j])
    for k, span_s in enumerate(POWER_HORIZONS_S):
        for j in range(len(modules)):
            cell = cells[modules[j].cell]
            set_step(cell, span_s)
            out_w, in_w = state_of_power(cell, circuits[j], estimates[j], min_soc, max_soc)
            discharge_w[j, k], charge_w[j, k] = modules[j].cells * out_w, modules[j].cells * in_w
