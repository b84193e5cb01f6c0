"""`PackState`, the public view of the estimates, and its assembly from the estimators' records."""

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
    """The estimates for one pack, as `Supervisor.state()` returns them.

    Each array is a copy with one entry for each module, in the order of the pack's config, unless another
    shape is given. A name with `_std` is one standard deviation of the estimate, in the same unit. A module's
    typical cell is the mean of its cells, without the lowest and the highest where those are reported.

    - `name`: the pack's name in the site file.
    - `soc`, `soc_std`: the SoC of the typical cell, where 0 is empty and 1 is full. The estimate is not
      clipped, so it can lie slightly outside that range.
    - `soh`, `soh_std`: the capacity divided by the data sheet's capacity.
    - `capacity_ah`: the capacity of the typical cell.
    - `r0_ohm`: the series resistance of the whole module, at its present SoC and temperature.
    - `resistance_growth`, `resistance_growth_std`: `r0_ohm` divided by the data sheet's value under the same
      conditions.
    - `temperature_c`, `temperature_std_c`: the module's temperature in °C, and its standard deviation in
      kelvin.
    - `discharge_power_w`, `charge_power_w`: the state of power, with the shape (modules, 3). The columns are
      the module's power at the largest steady current that it can carry for 2, 10 and 30 s. Neither is
      negative.
    - `resistance_ohm`: the pack's resistance outside its modules, which is that of the wiring and switches.
    - `offset_v`: the measured voltage at the pack's terminals minus the modelled voltage, filtered.
    - `usable_soc`: the SoC within the range that the weakest cells allow. It is 0 when the lowest cell is
      empty and 1 when the highest is full. It equals `soc` unless the lowest and highest cell voltages are
      reported.
    - `usable_capacity_ah`: the charge between those two ends.
    - `current_offset_a`, `current_offset_std_a`, `current_gain`: the errors of the pack's current sensor,
      which reads `current_gain * current + current_offset_a`. Current is positive on discharge.
    - `module_age_s`: how old the pack's module voltages are taken to be when they arrive.
    - `calibrating`: True for a module that the outer loop is calibrating. Such a module is on its way to a
      steep part of its OCV curve, is resting there, or is leaving it.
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
    """Return a `PackState` for each pack."""
    control = layout.site.control
    discharge_w, charge_w = np.empty((2, len(circuits), len(POWER_HORIZONS_S)))
    soc_stds, soh_stds = np.empty((2, len(circuits)))
    _fill_powers_and_stds(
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
def _fill_powers_and_stds(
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
    """Fill the last four arrays with the modules' state of power and standard deviations of SoC and SoH."""
    for j in range(len(modules)):
        soc_stds[j], soh_stds[j] = soc_std(estimates[j]), soh_std(circuits[j], estimates[j])
    for k, span_s in enumerate(POWER_HORIZONS_S):
        for j in range(len(modules)):
            cell = cells[modules[j].cell]
            set_step(cell, span_s)
            out_w, in_w = state_of_power(cell, circuits[j], estimates[j], min_soc, max_soc)
            discharge_w[j, k], charge_w[j, k] = modules[j].cells * out_w, modules[j].cells * in_w
