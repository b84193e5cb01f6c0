"""Generic values for common chemistries, as a starting point until a data sheet or a fit replaces them.

Every value that depends on the cell's size is given per ampere-hour, or relative to R0. A file that overrides
only `capacity_ah` or `r0_ohm` therefore still gives a consistent cell.
"""

from dataclasses import dataclass
from typing import Any

_SOC = (0.0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 1.0)
DEFAULT_CAPACITY_AH = 100.0

# The fraction of a rated current that is allowed at each temperature, as pairs of (°C, fraction). Charging a
# cold graphite anode plates lithium. Below freezing only a trickle is therefore allowed, which leaves room
# for the current that flows between parallel packs.
Derating = tuple[tuple[float, float], ...]
_GRAPHITE_CHARGE: Derating = ((0.0, 0.02), (5.0, 0.1), (10.0, 0.3), (18.0, 1.0), (45.0, 1.0), (55.0, 0.3))
_OTHER_CHARGE: Derating = ((-20.0, 0.1), (10.0, 1.0), (45.0, 1.0), (55.0, 0.3))
_DISCHARGE: Derating = ((-20.0, 0.25), (0.0, 0.7), (10.0, 1.0))


@dataclass(frozen=True)
class Chemistry:
    """The generic values of one chemistry. `voltage_v` and `temperature_c` are (lowest, highest) limits."""

    ocv_v: tuple[float, ...]  # at each SoC of `_SOC`
    voltage_v: tuple[float, float]
    temperature_c: tuple[float, float]
    c_rate: tuple[float, float]  # the ratings for discharge and for charge
    r0_ohm_ah: float
    rc: tuple[tuple[float, float], ...]  # (R / R0, tau in seconds)
    activation_k: float
    heat_capacity_j_k_ah: float
    hysteresis_v: float = 0.0
    charge_derating: Derating = _GRAPHITE_CHARGE

    def keys(self, capacity_ah: float, r0_ohm: float | None) -> dict[str, Any]:
        """Return the keys of a `[cells.NAME]` table for a cell of this size."""
        r0_ohm = r0_ohm or self.r0_ohm_ah / capacity_ah
        return {
            "capacity_ah": capacity_ah,
            "r0_ohm": r0_ohm,
            "ocv": {"soc": _SOC, "voltage_v": self.ocv_v},
            "rc": [{"r_ohm": ratio * r0_ohm, "tau_s": tau_s} for ratio, tau_s in self.rc],
            "activation_k": self.activation_k,
            "hysteresis_v": self.hysteresis_v,
            "min_voltage_v": self.voltage_v[0],
            "max_voltage_v": self.voltage_v[1],
            "max_discharge_a": self.c_rate[0] * capacity_ah,
            "max_charge_a": self.c_rate[1] * capacity_ah,
            "discharge_derating": _table(_DISCHARGE),
            "charge_derating": _table(self.charge_derating),
            "min_temperature_c": self.temperature_c[0],
            "max_temperature_c": self.temperature_c[1],
            "heat_capacity_j_k": self.heat_capacity_j_k_ah * capacity_ah,
            "cooling_w_k": self.heat_capacity_j_k_ah * capacity_ah / 1800.0,  # a time constant of 30 minutes
        }


def _table(points: Derating) -> dict[str, tuple[float, ...]]:
    return dict(zip(("temperature_c", "share"), zip(*points, strict=True), strict=True))


# fmt: off
CHEMISTRIES = {
    "nmc": Chemistry(
        (3.00, 3.24, 3.39, 3.47, 3.56, 3.62, 3.66, 3.71, 3.79, 3.88, 3.97, 4.07, 4.12, 4.155, 4.18),
        voltage_v=(2.8, 4.2), temperature_c=(-20.0, 60.0), c_rate=(4.0, 3.0),
        r0_ohm_ah=0.05, rc=((0.3, 10.0), (0.4, 120.0)), activation_k=2500.0, heat_capacity_j_k_ah=18.0,
    ),
    "nca": Chemistry(
        (2.90, 3.12, 3.26, 3.35, 3.47, 3.56, 3.62, 3.68, 3.78, 3.87, 3.96, 4.06, 4.10, 4.145, 4.18),
        voltage_v=(2.5, 4.2), temperature_c=(-20.0, 60.0), c_rate=(3.0, 1.5),
        r0_ohm_ah=0.07, rc=((0.35, 10.0), (0.5, 150.0)), activation_k=2500.0, heat_capacity_j_k_ah=16.0,
    ),
    "lfp": Chemistry(
        (2.70, 2.93, 3.09, 3.20, 3.245, 3.275, 3.29, 3.297, 3.303, 3.32, 3.333, 3.34, 3.35, 3.39, 3.52),
        voltage_v=(2.5, 3.65), temperature_c=(-20.0, 60.0), c_rate=(3.0, 2.0),
        r0_ohm_ah=0.045, rc=((0.4, 12.0), (0.5, 150.0)), activation_k=3000.0, heat_capacity_j_k_ah=21.0,
        hysteresis_v=0.015,
    ),
    "lto": Chemistry(
        (1.85, 1.99, 2.06, 2.11, 2.16, 2.19, 2.22, 2.25, 2.29, 2.34, 2.41, 2.50, 2.56, 2.61, 2.66),
        voltage_v=(1.5, 2.75), temperature_c=(-30.0, 55.0), c_rate=(6.0, 6.0),
        r0_ohm_ah=0.025, rc=((0.25, 8.0), (0.3, 100.0)), activation_k=2000.0, heat_capacity_j_k_ah=27.0,
        charge_derating=_OTHER_CHARGE,
    ),
    "lead-acid": Chemistry(
        tuple(1.93 + 0.2 * soc for soc in _SOC),
        voltage_v=(1.75, 2.4), temperature_c=(-15.0, 50.0), c_rate=(1.0, 0.3),
        r0_ohm_ah=0.08, rc=((0.5, 20.0), (0.8, 400.0)), activation_k=1500.0, heat_capacity_j_k_ah=50.0,
        charge_derating=_OTHER_CHARGE,
    ),
}
# fmt: on
