"""PyBaMM's single particle model with electrolyte (SPMe), for many cells at once, and a data sheet for it.

A PyBaMM `Simulation` for each module would take hours. So the discretised model is exported to casadi,
mapped over the modules, and stepped by the exponential Euler method:

    x += h phi(h J) f(x, i)        phi(A) = (exp(A) - 1) / A

J is the Jacobian at rest. That is exact for the particles, whose diffusion is linear, and stable for the
electrolyte, which is stiff. The cells stay at 25 °C.
"""

import functools
import os
from typing import Any, NamedTuple

import casadi
import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

from multipack.estimators import CellFit, identify
from multipack.models.kernel import Floats

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # it is read on import
import pybamm

CURRENT = "Current function [A]"
_MESH = {"x_n": 6, "x_s": 3, "x_p": 6}
_OCV_POINTS = 1001


class Chemistry(NamedTuple):
    parameters: str  # PyBaMM's name for the set
    parallel: int  # so many of its cells make one of the site's
    discharge_c: float  # the ratings that the site file gives
    charge_c: float


CHEMISTRIES = {"nmc": Chemistry("Chen2020", 12, 2.0, 1.5), "lfp": Chemistry("Prada2013", 44, 3.0, 2.0)}


def simulation(chemistry: str, current: Any = None, **options: Any) -> pybamm.Simulation:
    """One cell of the parameter set, for PyBaMM's own solver."""
    values = pybamm.ParameterValues(CHEMISTRIES[chemistry].parameters)
    if current is not None:
        values[CURRENT] = current
    model = pybamm.lithium_ion.SPMe()
    mesh = {**model.default_var_pts, **_MESH}
    return pybamm.Simulation(model, parameter_values=values, var_pts=mesh, **options)


class Exported(NamedTuple):
    """One cell of the parameter set. SoC runs between the voltage limits at rest, as in PyBaMM."""

    rates: casadi.Function  # (x, i) -> dx/dt
    voltage: casadi.Function  # (x, i) -> (v, dv/di)
    jacobian: Floats
    empty: Floats  # x at rest
    full: Floats
    capacity_ah: float
    limits_v: tuple[float, float]


@functools.cache
def exported(chemistry: str) -> Exported:
    ends = []
    for soc in (0.0, 1.0):
        built: Any = simulation(chemistry, "[input]")
        built.build(initial_soc=soc, inputs={CURRENT: 0.0})
        ends.append(built.built_model.concatenated_initial_conditions.evaluate(inputs={CURRENT: 0.0}).ravel())
    parts = built.built_model.export_casadi_objects(["Voltage [V]"], input_parameter_order=[CURRENT])
    outputs = [parts["rhs"], parts["variables"]["Voltage [V]"]]
    whole = casadi.Function("spme", [parts["t"], parts["x"], parts["inputs"]], outputs).expand()
    x, current = casadi.SX.sym("x", len(ends[0])), casadi.SX.sym("i")
    rates, voltage = whole(0.0, x, current)
    with_slope = casadi.vertcat(voltage, casadi.jtimes(voltage, current, 1))
    jacobian = casadi.Function("jacobian", [x, current], [casadi.jacobian(rates, x)])
    values = pybamm.ParameterValues(CHEMISTRIES[chemistry].parameters)
    symbols: Any = pybamm.LithiumIonParameters()
    x_0, x_100, _, _ = pybamm.lithium_ion.get_min_max_stoichiometries(values)
    return Exported(
        casadi.Function("rates", [x, current], [casadi.densify(rates)], {"cse": True}),
        casadi.Function("voltage", [x, current], [casadi.densify(with_slope)], {"cse": True}),
        jacobian((ends[0] + ends[1]) / 2, 0.0).full(),
        ends[0],
        ends[1],
        float(values.evaluate(symbols.n.Q_init) * (x_100 - x_0)),
        (values["Lower voltage cut-off [V]"], values["Upper voltage cut-off [V]"]),
    )


class SpmeCells:
    """One SPMe for each module's cell, starting at rest. A worn cell has `soh` of the electrodes' area, so
    its capacity falls and its resistance grows in that ratio. Currents are positive on discharge."""

    def __init__(self, chemistry: str, soc: Floats, soh: Floats, step_s: float) -> None:
        self._model = model = exported(chemistry)
        self._area = CHEMISTRIES[chemistry].parallel * soh
        self._step_s, self.soc = step_s, np.array(soc, float)
        self.capacity_ah, self.limits_v = model.capacity_ah * self._area, model.limits_v
        self._x = model.empty + np.outer(soc, model.full - model.empty)
        self._current_a = np.zeros(len(soc))  # in one cell of the parameter set
        self._rates, self._voltages = np.zeros_like(self._x), np.zeros((len(soc), 2))
        self._buffers: list[Any] = []
        self._find_rates = self._mapped(model.rates, self._rates)
        self._find_voltages = self._mapped(model.voltage, self._voltages)

        size = len(model.empty)
        augmented = np.block([[model.jacobian, np.eye(size)], [np.zeros((size, 2 * size))]])
        self._integral = np.ascontiguousarray(expm(step_s * augmented)[:size, size:].T)  # h phi(h J)
        self._grid = np.linspace(0, 1, _OCV_POINTS)
        rested = model.empty + np.outer(self._grid, model.full - model.empty)
        ocv_v = model.voltage.map(_OCV_POINTS)(rested.T, 0.0).full()[0]
        self._wh_per_ah = cumulative_trapezoid(ocv_v, self._grid, initial=0.0)

    def voltage_v(self, current_a: Floats) -> tuple[Floats, Floats]:
        """Each cell's voltage if it carried this current now, and its resistance to a little more."""
        np.divide(current_a, self._area, out=self._current_a)
        self._find_voltages()
        return self._voltages[:, 0].copy(), -self._voltages[:, 1] / self._area

    def advance(self, current_a: Floats) -> None:
        np.divide(current_a, self._area, out=self._current_a)
        self._find_rates()
        self._x += self._rates @ self._integral
        self.soc -= current_a * self._step_s / (3600 * self.capacity_ah)

    def stored_wh(self, soc: Floats | float) -> Floats:
        """The integral of each cell's open-circuit voltage over the charge that it holds at this SoC."""
        return self.capacity_ah * np.interp(soc, self._grid, self._wh_per_ah)

    def _mapped(self, function: casadi.Function, result: Floats) -> Any:
        """A call that works on the arrays in place, since converting them costs more than the model."""
        mapped: Any = function.map(len(self._x))
        buffer, call = mapped.buffer()
        buffer.set_arg(0, self._x.data)
        buffer.set_arg(1, self._current_a.data)
        buffer.set_res(0, result.data)
        self._buffers += [mapped, buffer]
        return call


@functools.cache
def fitted(chemistry: str) -> CellFit:
    """What a user would get from `identify`, on a cycler's slow test and pulse test of a new cell."""
    low_v, high_v = exported(chemistry).limits_v
    slow = [f"Discharge at C/30 until {low_v} V", "Rest for 1 hour", f"Charge at C/30 until {high_v} V"]
    pulses = ["Discharge at 1C for 20 seconds", "Rest for 1 minute", "Charge at 0.5C for 20 seconds"]
    down = [*pulses, "Discharge at 0.5C for 10 minutes", "Rest for 10 minutes"]
    up = ["Charge at 0.5C for 10 minutes", "Rest for 10 minutes"]
    return identify(
        _cycler_log(chemistry, ["Rest for 1 minute", *down * 10, *up * 9], 0.95, "2 seconds"),
        _cycler_log(chemistry, slow, 1.0, "60 seconds"),
        chemistry=chemistry,
    )


def data_sheet(chemistry: str) -> dict[str, Any]:
    """The `[cells.NAME]` table: the fit, with the maker's voltage limits and ratings."""
    cell, (low_v, high_v) = fitted(chemistry).cell, exported(chemistry).limits_v
    return cell.model_dump(mode="json") | {
        "min_voltage_v": low_v,
        "max_voltage_v": high_v,
        "max_discharge_a": CHEMISTRIES[chemistry].discharge_c * cell.capacity_ah,
        "max_charge_a": CHEMISTRIES[chemistry].charge_c * cell.capacity_ah,
    }


def _cycler_log(chemistry: str, steps: list[str], soc: float, period: str) -> pd.DataFrame:
    solution = simulation(chemistry, experiment=pybamm.Experiment(steps, period=period)).solve(
        initial_soc=soc
    )
    return pd.DataFrame(
        {
            "time_s": solution["Time [s]"].entries,
            "current_a": solution["Current [A]"].entries * CHEMISTRIES[chemistry].parallel,
            "voltage_v": solution["Voltage [V]"].entries,
            "temperature_c": 25.0,
        }
    )
