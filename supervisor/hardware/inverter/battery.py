"""The site as an inverter sees it: one battery, with limits, readings and alarms."""

import dataclasses
import math
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

from ....models.compiled.kernel import Floats
from ....models.site.layout import Layout
from ...messages import window_v
from ..snapshot import Snapshot


class Alarm(Flag):
    NONE = 0
    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HIGH_TEMPERATURE = auto()
    LOW_TEMPERATURE = auto()
    DISCHARGE_CURRENT = auto()
    CHARGE_CURRENT = auto()
    INTERNAL = auto()


# The alarm for each row of the fault table. The rows in _OF_THE_CURRENT give the alarm for the current's
# direction, and any other row gives INTERNAL.
_ALARMS = {
    **dict.fromkeys(("cell_overvoltage", "link_overvoltage", "overcharge"), Alarm.HIGH_VOLTAGE),
    **dict.fromkeys(("cell_undervoltage", "overdischarge"), Alarm.LOW_VOLTAGE),
    "overtemperature": Alarm.HIGH_TEMPERATURE,
    "undertemperature": Alarm.LOW_TEMPERATURE,
}
_OF_THE_CURRENT = ("overcurrent", "short_circuit", "overload")
_UNKNOWN_C = 25.0  # in °C; this is sent for a missing temperature, since the frames have no code for that


class Extremes(NamedTuple):
    """The highest and lowest value of all modules. Modules are numbered from 1, across the site."""

    highest: float
    lowest: float
    highest_module: int = 0
    lowest_module: int = 0


@dataclass(frozen=True)
class Battery:
    """The values that the inverter is sent. `current_a` is positive on discharge. Limits are positive.

    An inverter shuts down when it is sent a protection. So a fault is sent only as a warning while any pack
    is on, and also as a protection once no pack is on.
    """

    charge_voltage_v: float
    discharge_voltage_v: float
    charge_limit_a: float
    discharge_limit_a: float
    voltage_v: float
    current_a: float
    temperature_c: float
    soc: float
    soh: float
    packs: int
    warnings: Alarm
    protections: Alarm
    cell_v: Extremes
    module_v: Extremes
    module_c: Extremes

    def stopped(self, protections: Alarm = Alarm.NONE) -> "Battery":
        """Return a copy with both current limits at 0.

        The voltages are kept, because some inverters empty a battery whose charge voltage is 0.
        """
        return dataclasses.replace(
            self, charge_limit_a=0.0, discharge_limit_a=0.0, protections=self.protections | protections
        )


def battery_of(snapshot: Snapshot, layout: Layout) -> Battery | None:
    """Describe a snapshot as one battery.

    Returns None until a pack has reported, because an inverter would act on a made-up SoC.
    """
    soc, soh = snapshot.charge(layout)
    if math.isnan(soc + soh):
        return None
    packs, current_a = snapshot.packs, _known(snapshot.current_a, 0.0)
    alarms, of_current = Alarm.NONE, Alarm.CHARGE_CURRENT if current_a < 0 else Alarm.DISCHARGE_CURRENT
    for fault in snapshot.faults:
        alarms |= of_current if fault.kind in _OF_THE_CURRENT else _ALARMS.get(fault.kind, Alarm.INTERNAL)
    cells = [layout.modules["cells"][part] for part in layout.slices]
    cell_v = np.hstack([pack.cell_voltages_v(own) for pack, own in zip(packs, cells, strict=True)])
    module_v = np.concatenate([pack.module_voltages_v() for pack in packs])
    module_c = np.concatenate([pack.temperatures_c() for pack in packs])
    known_c = module_c[np.isfinite(module_c)]
    low_v, high_v = window_v(snapshot.setpoint, layout.site)
    out_a, in_a = snapshot.limits_a
    on = sum(pack.status == "on" for pack in packs)
    return Battery(
        charge_voltage_v=high_v,
        discharge_voltage_v=low_v,
        charge_limit_a=in_a,
        discharge_limit_a=out_a,
        voltage_v=_known(snapshot.link_voltage_v, 0.0),
        current_a=current_a,
        temperature_c=float(known_c.mean()) if len(known_c) else _UNKNOWN_C,
        soc=soc,
        soh=soh,
        packs=len(packs),
        warnings=alarms,
        protections=Alarm.NONE if on else alarms,
        cell_v=_extremes(*cell_v, unknown=0.0),
        module_v=_extremes(module_v, module_v, unknown=0.0),
        module_c=_extremes(module_c, module_c, unknown=_UNKNOWN_C),
    )


def _known(value: float, otherwise: float) -> float:
    return value if math.isfinite(value) else otherwise


def _extremes(lows: Floats, highs: Floats, unknown: float) -> Extremes:
    if np.isnan(lows).all() or np.isnan(highs).all():
        return Extremes(unknown, unknown)
    high, low = int(np.nanargmax(highs)), int(np.nanargmin(lows))
    return Extremes(float(highs[high]), float(lows[low]), high + 1, low + 1)
