"""What a string's controller knows of its modules: the module estimators, and the limits that follow."""

import math

import numpy as np

from ...estimators.module import (
    cell_voltage,
    fresh_sample,
    new_estimates,
    observe_temperature,
    observe_voltage,
    predict,
)
from ...estimators.power import derated_a, headroom
from ...estimators.soc import soc_variance_after
from ...models.cells.circuit import evaluate, new_circuits, set_step
from ...models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ...models.site.layout import Layout

KNOWN = record_type(
    soc=float,
    capacity_ah=float,
    temperature_c=float,
    emf_v=float,
    resistance_ohm=float,
    unloaded_v=float,  # the last reading for one cell, with the drop in R0 added back
    discharge_a=float,
    charge_a=float,
    failed=bool,
    # Where it last ran empty and full. It stays so until it has moved away, or noise would make it flicker.
    empty_soc=float,
    full_soc=float,
)

_RECOVERY_SOC = 0.005
# `headroom` allows for this much doubt in SoC. A shallow OCV curve, as lead-acid's, leaves more.
_ALLOWED_DOUBT, _MOST_DOUBT = 0.005, 0.02


class Monitor:
    """Call `update` once each period, and read `known`."""

    def __init__(self, layout: Layout) -> None:
        count, self._control = len(layout.modules), layout.site.control
        self.circuits = new_circuits(count)
        self.known: Records = np.zeros(count, KNOWN)
        self.known["empty_soc"], self.known["full_soc"] = -math.inf, math.inf
        estimates = new_estimates(layout.of_cell("capacity_ah"))
        self._arrays = (layout.cells.copy(), layout.modules, self.circuits, estimates, self.known)
        self._started = False

    def update(self, currents_a: Floats, voltages_v: Floats, temperatures_c: Floats, fresh: bool) -> None:
        """The currents are means over the last period. The other readings count only if they are `fresh`."""
        control = self._control
        window = (control.period_s, control.min_soc, control.max_soc)
        _update(*self._arrays, currents_a, voltages_v, temperatures_c, fresh, self._started, *window)
        self._started = True


@kernel
def _update(
    cells: Records,
    modules: Records,
    circuits: Records,
    estimates: Records,
    known: Records,
    currents_a: Floats,
    voltages_v: Floats,
    temperatures_c: Floats,
    fresh: bool,
    started: bool,
    period_s: float,
    min_soc: float,
    max_soc: float,
) -> None:
    for j in range(len(modules)):
        cell: Record = cells[modules[j].cell]
        circuit, estimate, own = circuits[j], estimates[j], known[j]
        count = modules[j].cells
        set_step(cell, period_s)
        if started:
            predict(cell, circuit, estimate, currents_a[j], currents_a[j] != 0.0, 0.0)
        if fresh and not (own.failed and started):
            observe_temperature(circuit, estimate, temperatures_c[j])
            evaluate(cell, circuit)
            observe_voltage(cell, circuit, estimate, fresh_sample(voltages_v[j] / count, currents_a[j]))
            own.unloaded_v = voltages_v[j] / count + circuit.r0_ohm * currents_a[j]
        own.soc, own.temperature_c = circuit.soc, circuit.temperature_c
        own.capacity_ah = cell.capacity_ah * circuit.soh
        own.emf_v, own.resistance_ohm = count * cell_voltage(circuit, estimate, 0.0), count * circuit.r0_ohm
        doubt = min(
            max(math.sqrt(soc_variance_after(estimate, 0.0)) / 2.0 - _ALLOWED_DOUBT, 0.0), _MOST_DOUBT
        )
        discharge_a, charge_a = headroom(cell, circuit, estimate, min_soc + doubt, max_soc - doubt)
        if discharge_a <= 0.0 or own.soc < own.empty_soc + _RECOVERY_SOC:
            discharge_a, own.empty_soc = 0.0, own.soc if discharge_a <= 0.0 else own.empty_soc
        else:
            own.empty_soc = -math.inf
        if charge_a <= 0.0 or own.soc > own.full_soc - _RECOVERY_SOC:
            charge_a, own.full_soc = 0.0, own.soc if charge_a <= 0.0 else own.full_soc
        else:
            own.full_soc = math.inf
        out_a, in_a = (0.0, 0.0) if own.failed else derated_a(cell, circuit)
        own.discharge_a, own.charge_a = min(discharge_a, out_a), min(charge_a, in_a)
