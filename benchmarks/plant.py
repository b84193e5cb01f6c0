"""Compare the plant's speed and voltage with `thevenin` and PyBaMM's Thevenin model, on the same cell.

    python -m benchmarks.plant

A closed loop advances its plant one period at a time, with a new current each time, so all three simulators
are stepped that way. Each has two RC pairs and a thermal model. One multipack module counts as one cell,
since it is simulated as its mean cell. The last column shows that the simulators' voltages agree.
"""

import importlib.util
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from multipack.estimators.physical.pybamm_cell import import_pybamm
from multipack.models import Cell
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario
from multipack.scenarios.plant.plant import Plant

from .common import print_table, scenario

_PERIOD_S, _SOC, _KELVIN = 0.01, 0.7, 298.15
_CURRENTS_A = (100 + 80 * np.sin(np.arange(1000) / 50)).tolist()
_CELL = Cell.model_validate({"activation_k": 0.0})
_EXACT = {"soc": _SOC, "soc_spread": 0.0, "capacity_spread": 0.0, "resistance_spread": 0.0}
Stepper = Callable[[float], float]


def ours(site: Scenario) -> Stepper:
    plant = Plant(Layout(site), site.plant, site.link.voltage_v)
    voltage_v = plant.link["voltage_v"]
    return lambda current_a: plant.advance(current_a) and voltage_v.item()


def one_cell() -> Scenario:
    pack = {"name": "a", "cell": "c", "groups": [{"modules": 1, "cells": 1}]}
    pack |= {"wiring_resistance_ohm": 0.0, "switch_resistance_ohm": 0.0, "inductance_h": 0.0}
    tables = {"cells": {"c": _CELL.model_dump()}, "packs": [pack], "link": {"voltage_v": 4.0}}
    return Scenario.from_dict(tables | {"plant": _EXACT, "load": {"cycle": "nedc"}})


def thevenin() -> Stepper:
    import thevenin

    keys: dict[str, Any] = {
        "num_RC_pairs": 2,
        "soc0": _SOC,
        "capacity": _CELL.capacity_ah,
        "ce": 1.0,
        "gamma": 0.0,
    }
    keys |= {"mass": 1.0, "isothermal": False, "Cp": _CELL.heat_capacity_j_k, "T_inf": _KELVIN}
    keys |= {"h_therm": _CELL.cooling_w_k, "A_therm": 1.0, "M_hyst": lambda soc: 0.0}
    keys |= {
        "ocv": lambda soc: np.interp(soc, _CELL.ocv.soc, _CELL.ocv.voltage_v),
        "R0": lambda *_: _CELL.r0_ohm,
    }
    for n, pair in enumerate(_CELL.rc, 1):
        keys |= {f"R{n}": lambda *_, p=pair: p.r_ohm, f"C{n}": lambda *_, p=pair: p.tau_s / p.r_ohm}
    model = thevenin.Prediction(keys)
    states = [thevenin.TransientState(soc=_SOC, T_cell=_KELVIN, hyst=0.0, eta_j=np.zeros(2))]

    def step(current_a: float) -> float:
        states[0] = model.take_step(states[0], current_a, _PERIOD_S)
        return states[0].voltage

    return step


def pybamm() -> Stepper:
    pybamm = import_pybamm()
    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 2})
    values, curve = model.default_parameter_values, (np.array(_CELL.ocv.soc), np.array(_CELL.ocv.voltage_v))
    keys = {"Cell capacity [A.h]": _CELL.capacity_ah, "Initial SoC": _SOC, "R0 [Ohm]": _CELL.r0_ohm}
    keys |= {"Open-circuit voltage [V]": lambda soc: pybamm.Interpolant(*curve, soc)}
    keys |= {"Current function [A]": "[input]", "Entropic change [V/K]": 0.0}
    for n, pair in enumerate(_CELL.rc, 1):
        keys |= {f"R{n} [Ohm]": pair.r_ohm, f"C{n} [F]": pair.tau_s / pair.r_ohm}
        keys |= {f"Element-{n} initial overpotential [V]": 0.0}
    values.update(keys)
    simulation = pybamm.Simulation(model, parameter_values=values)

    def step(current_a: float) -> float:
        solution = simulation.step(_PERIOD_S, inputs={"Current function [A]": current_a}, save=False)
        return float(solution["Voltage [V]"].entries[-1])

    return step


def timed(step: Stepper) -> tuple[float, np.ndarray]:
    """Return the steps per second and the voltages. The first step builds or compiles, and is not timed."""
    step(0.0)
    began = time.perf_counter()
    voltages_v = [step(current_a) for current_a in _CURRENTS_A]
    return len(_CURRENTS_A) / (time.perf_counter() - began), np.array(voltages_v)


def rows() -> Iterator[tuple[Any, ...]]:
    _, reference_v = timed(ours(one_cell()))
    rate = 44 * timed(ours(scenario()))[0]
    yield "multipack, two packs of 22", f"{rate:,.0f}", 1, ""
    for peer in (thevenin, pybamm):
        if importlib.util.find_spec(peer.__name__):
            own, voltages_v = timed(peer())
            yield (
                peer.__name__,
                f"{own:,.0f}",
                f"{rate / own:,.0f}",
                1e3 * float(np.abs(voltages_v - reference_v).max()),
            )


def main() -> None:
    print_table(("Simulator", "Cell-steps a second", "Ours / theirs", "Largest difference, mV"), rows())


if __name__ == "__main__":
    main()
