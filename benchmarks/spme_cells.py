"""PyBaMM's single particle model with electrolyte (SPMe), for many cells at once, and a data sheet for it.

A PyBaMM `Simulation` for each module would take hours. So the discretised model is exported to casadi,
mapped over the modules, and stepped by the exponential Euler method:

    x += h phi(h J) f(x, i)        phi(A) = (exp(A) - 1) / A

J is the Jacobian at rest. That is exact for the particles, whose diffusion is linear, and stable for the
electrolyte, which is stiff. The cells stay at 25 °C.
"""

import functools
from typing import Any, NamedTuple

import casadi
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

from multipack.estimators import CellFit, identify_pybamm
from multipack.estimators.physical.pybamm_cell import (
    CURRENT,
    LOWER_LIMIT,
    UPPER_LIMIT,
    VOLTAGE,
    import_pybamm,
)
from multipack.models.compiled.kernel import Floats

pybamm = import_pybamm()

_MESH = {"x_n": 6, "x_s": 3, "x_p": 6}
_OCV_POINTS = 1001
_SIZES = (  # the parameters that grow with the number of cells in parallel
    "Number of electrodes connected in parallel to make a cell",
    "Nominal cell capacity [A.h]",
    "Cell volume [m3]",
    "Cell cooling surface area [m2]",
)


class Chemistry(NamedTuple):
    parameters: str  # PyBaMM's name for the set
    parallel: int  # the number of the set's cells in parallel that make one cell of the site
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
    parts = built.built_model.export_casadi_objects([VOLTAGE], input_parameter_order=[CURRENT])
    outputs = [parts["rhs"], parts["variables"][VOLTAGE]]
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
        (values[LOWER_LIMIT], values[UPPER_LIMIT]),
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
        """Each cell's voltage if it carried this current now, and its incremental resistance."""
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
    """What a user would get from `identify`, for a new cell of the site's size."""
    values = pybamm.ParameterValues(CHEMISTRIES[chemistry].parameters)
    for key in _SIZES:
        if key in values:
            values[key] *= CHEMISTRIES[chemistry].parallel
    return identify_pybamm(values, model=pybamm.lithium_ion.SPMe(), chemistry=chemistry)


def data_sheet(chemistry: str) -> dict[str, Any]:
    """The `[cells.NAME]` table: the fit, with the maker's ratings."""
    cell = fitted(chemistry).cell
    return cell.model_dump(mode="json") | {
        "max_discharge_a": CHEMISTRIES[chemistry].discharge_c * cell.capacity_ah,
        "max_charge_a": CHEMISTRIES[chemistry].charge_c * cell.capacity_ah,
    }
