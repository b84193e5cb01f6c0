"""A PyBaMM parameter set as a `PhysicalCell`. No other module of the package uses PyBaMM."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from ...models.compiled.kernel import Floats
from ...models.errors import InputError, MultipackError, suggestion
from ...models.optional import require
from ...models.units import ZERO_CELSIUS_K
from .bpx_file import read_bpx
from .model import DataSheet

CURRENT, VOLTAGE = "Current function [A]", "Voltage [V]"
LOWER_LIMIT, UPPER_LIMIT = "Lower voltage cut-off [V]", "Upper voltage cut-off [V]"
_AMBIENT = "Ambient temperature [K]"
_NO_LIMIT_V = 100.0  # a cut-off that is never reached
_ROOM_K = 25 + ZERO_CELSIUS_K
# BPX makes these keys optional, but PyBaMM needs them. The zeros leave the thermal figures unknown.
_BPX_DEFAULTS = {"Reference temperature [K]": _ROOM_K, "External surface area [m2]": 0, "Volume [m3]": 0}
_OTHER_KINDS = {"lead_acid": "a lead-acid", "sodium_ion": "a sodium-ion", "ecm": "an equivalent-circuit"}
_GIVE_MODEL = "in Python, pass a model with those options as identify_pybamm(..., model=...)"


def import_pybamm() -> Any:
    """Import PyBaMM with its telemetry off. Otherwise its first import asks about that on the terminal."""
    require("pybamm", "pybamm", "bpx")
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # PyBaMM reads it on import and before each message.
    return import_module("pybamm")


def open_cell(parameters: Any, model: Any = None) -> "PybammCell":
    """Open a parameter set's name, a BPX file's path or a `pybamm.ParameterValues` (left unchanged)."""
    if isinstance(parameters, os.PathLike) or (isinstance(parameters, str) and Path(parameters).suffix):
        return _from_bpx(Path(parameters), model)
    if isinstance(parameters, str):
        return _from_name(parameters, model)
    if not isinstance(parameters, import_pybamm().ParameterValues):
        raise InputError(
            "parameters: should be a parameter set's name, a BPX file's path or a pybamm.ParameterValues, "
            f"got {type(parameters).__name__}"
        )
    return PybammCell("the parameter values", parameters, model)


def _from_name(given: str, model: Any) -> "PybammCell":
    pybamm = import_pybamm()
    names = {name.lower(): name for name in pybamm.parameter_sets}
    if (name := names.get(given.lower())) is None:
        hint = suggestion(given, names)
        for lower in sorted(names, key=len, reverse=True):
            hint = hint.replace(lower, names[lower])
        raise InputError(f"PyBaMM has no parameter set {given!r}; {hint}")
    with _explained(name):
        if kind := _OTHER_KINDS.get(pybamm.parameter_sets[name].get("chemistry")):
            raise InputError(f"{name}: this is {kind} set; choose a lithium-ion set, such as Chen2020")
        values = pybamm.ParameterValues(name)
    return PybammCell(name, values, model, pybamm.parameter_sets.get_docstring(name) or "")


def _from_bpx(path: Path, model: Any) -> "PybammCell":
    contents, pybamm = read_bpx(path), import_pybamm()
    header, sections = contents["Header"], contents["Parameterisation"]
    needed = ("Cell", "Electrolyte", "Separator")
    if missing := [key for key in needed if not isinstance(sections.get(key), dict)]:
        raise InputError(
            f"{path}: the file has no {' or '.join(missing)} section, without which PyBaMM cannot read it; "
            "give a whole parameter set for the DFN or the SPMe"
        )
    with _explained(str(path)):
        sections["Cell"] = _BPX_DEFAULTS | sections["Cell"]
        values = pybamm.ParameterValues.create_from_bpx_obj(contents)
    for side in ("Negative", "Positive"):  # The entropic change is optional in BPX too.
        if (key := f"{side} electrode OCP entropic change [V.K-1]") not in values:
            values.update({key: 0.0})
    return PybammCell(str(path), values, model, *(header.get(key, "") for key in ("Title", "Description")))


class PybammCell:
    """A cell that PyBaMM simulates. It is always at the chamber's temperature."""

    def __init__(self, name: str, values: Any, model: Any, *descriptions: str) -> None:
        self._pybamm = pybamm = import_pybamm()
        if model is not None and not (
            isinstance(model, pybamm.lithium_ion.BaseModel) and model.options["thermal"] == "isothermal"
        ):
            raise InputError("model: should be an isothermal lithium-ion model, such as lithium_ion.SPMe()")
        with _explained(name):
            model = model or _default_model(name, values)
            self.sheet = _data_sheet(name, values, model, descriptions)
            values = values.copy()
            values.update(dict.fromkeys((CURRENT, _AMBIENT, LOWER_LIMIT, UPPER_LIMIT), "[input]"))
            solver = pybamm.IDAKLUSolver(rtol=1e-6, options={"silence_sundials_errors": True})
            self._simulation = pybamm.Simulation(model, parameter_values=values, solver=solver)
        self._state: Any = pybamm.EmptySolution()

    def step(self, current_a: float, times_s: Floats, temperature_c: float) -> tuple[Floats, Floats]:
        inputs = {
            CURRENT: current_a,
            _AMBIENT: temperature_c + ZERO_CELSIUS_K,
            LOWER_LIMIT: self.sheet.min_voltage_v if current_a > 0 else -_NO_LIMIT_V,
            UPPER_LIMIT: self.sheet.max_voltage_v if current_a < 0 else _NO_LIMIT_V,
        }
        with _explained(self.sheet.name):
            try:
                solution = self._simulation.step(
                    times_s[-1],
                    t_interp=np.append(0.0, times_s),
                    inputs=inputs,
                    starting_solution=self._state,
                    save=False,
                )
            except self._pybamm.SolverError as error:
                if "voltage [V]" in str(error) and "at initial conditions" in str(error):
                    return np.empty(0), np.empty(0)
                raise
            self._state = solution.last_state
            self._state.termination = "final time"  # Otherwise PyBaMM does not continue from a voltage limit.
            return solution.t[1:] - solution.t[0], solution[VOLTAGE].entries[1:]


def _default_model(name: str, values: Any) -> Any:
    if "Exchange-current density for lithium metal electrode [A.m-2]" in values and (
        "Negative electrode porosity" not in values
    ):
        raise InputError(
            f"{name}: this set is a half cell against lithium metal; choose a full cell, such as Chen2020"
        )
    if any(key.startswith("Secondary:") for key in values):
        raise InputError(
            f"{name}: this set has a composite electrode, which needs model options; {_GIVE_MODEL}"
        )
    if any("host site occupancy fraction" in key for key in values):
        raise InputError(f"{name}: this is an MSMR set, which needs model options; {_GIVE_MODEL}")
    has_contact = values.get("Contact resistance [Ohm]", 0) != 0
    return import_pybamm().lithium_ion.DFN({"contact resistance": "true" if has_contact else "false"})


def _data_sheet(name: str, values: Any, model: Any, descriptions: tuple[str, ...]) -> DataSheet:
    pybamm, symbols = import_pybamm(), model.param

    def positive(symbol: Any) -> float | None:
        with contextlib.suppress(KeyError):
            return max(np.asarray(values.evaluate(symbol)).item(), 0.0) or None

    nominal_ah, low_v, high_v = (
        float(values[key]) for key in ("Nominal cell capacity [A.h]", LOWER_LIMIT, UPPER_LIMIT)
    )
    if not (nominal_ah > 0 and 0 < low_v < high_v):
        raise InputError(
            f"{name}: the set has a nominal capacity of {nominal_ah:g} Ah and cut-offs of {low_v:g} and "
            f"{high_v:g} V; give positive values, with the lower cut-off below the upper"
        )
    assumptions = []
    if any("lithiation OCP" in key for key in values) and model.options["open-circuit potential"] == "single":
        assumptions.append("The set's OCP hysteresis is not simulated, since the model has no option for it.")
    # The thermal values are computed as in PyBaMM's lumped thermal model.
    per_volume = symbols.rho_c_p_eff(pybamm.Scalar(_ROOM_K))
    return DataSheet(
        name,
        f"PyBaMM's {model.name}",
        nominal_ah,
        low_v,
        high_v,
        heat_capacity_j_k=positive(per_volume * symbols.V_cell),
        cooling_w_k=positive(symbols.h_total * symbols.A_cooling),
        descriptions=(getattr(values.get("Positive electrode OCP [V]"), "__name__", ""), *descriptions),
        assumptions=tuple(assumptions),
    )


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    """Silence PyBaMM's warnings, and turn its errors into a one-line `InputError`.

    Every exception is caught, because wrong parameters raise errors of many types.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MultipackError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        keys = " > ".join(str(key) for key in first["loc"] if key not in ("float", "int"))
        cause = ": ".join(filter(None, (name, keys, first["msg"].rstrip("."))))
        raise InputError(f"{cause}; correct the file to the BPX standard") from error
    except Exception as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"{name}: PyBaMM cannot simulate it ({type(error).__name__}: {cause:.200}); check its parameters"
        ) from error
