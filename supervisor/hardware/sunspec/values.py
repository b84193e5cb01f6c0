"""Converts a snapshot of the site to the values of SunSpec's points.

SunSpec calls a pack a string. Strings and modules are numbered from 1.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ....models.compiled.kernel import Floats
from ....models.site.layout import Layout
from ...messages import Event
from ...monitor.faults import Fault
from ..snapshot import AT_REST_C, PackView, Snapshot
from .points import factor_for

Table = dict[str, Any]

STATUSES = ("ok", "limited", "fallback", "degraded", "off", "lost")  # `StateVnd` numbers these from 1
COMMUNICATION_ERROR = 1 << 0
_OVER_CHARGE_CURRENT, _OVER_DISCHARGE_CURRENT, _OTHER_ALARM, _OTHER_WARNING = 5, 7, 25, 26
# The bit of `Evt1` for each row of the fault table. Overcurrent and short circuit set the bit for the
# current's direction, and any other row sets `_OTHER_WARNING`.
_EVENT_BITS = {
    "pack_silent": 0,
    "overtemperature": 1,
    "undertemperature": 3,
    "cell_overvoltage": 9,
    "link_overvoltage": 9,
    "cell_undervoltage": 11,
    "overcharge": 9,
    "overdischarge": 11,
    "pack_stale": 0,
    "sub_cell_stuck": 20,
    "switch_stuck": 20,
    "switch_refused": 20,
    **dict.fromkeys(("module_failed", "guard_trip", "overload", "pack_unresponsive"), _OTHER_ALARM),
    **dict.fromkeys(("pack_unmatched", "inrush_too_high", "packs_swapped"), _OTHER_ALARM),
    **dict.fromkeys(("current_sensor_reversed", "current_sensor_scale"), _OTHER_ALARM),
    "module_readings_misordered": _OTHER_ALARM,
}
_DISCONNECTED, _INITIALIZING, _CONNECTED, _FAULT = 1, 2, 3, 99  # values of `State`
_OFF, _EMPTY, _DISCHARGING, _CHARGING, _FULL, _HOLDING = range(1, 7)  # values of `ChaSt`
_LITHIUM_ION = 4  # a value of `Typ`


class Describer:
    """Chooses a site's scale factors, and converts each snapshot to tables of values by point name."""

    def __init__(self, layout: Layout) -> None:
        site, packs = layout.site, layout.packs
        self._layout = layout
        self._rated_wh = layout.rated_wh
        self._rated_ah = float(self._rated_wh.sum()) / site.link.voltage_v
        out_a, in_a = float(packs["max_discharge_a"].sum()), float(packs["max_charge_a"].sum())
        most_a, most_v = 1.25 * max(out_a, in_a), 1.25 * site.link.max_voltage_v
        largest = {"AHRtg": self._rated_ah, "WHRtg": self._rated_wh.sum(), "V": most_v / 2, "A": most_a}
        largest |= {"AMax": most_a, "W": most_a * most_v, "WChaDisChaMax": most_a * most_v}
        fixed = {"SoC": -2, "DoD": -2, "SoH": -2, "CellV": -3, "ModTmp": -1, "Share": -4}
        factors = fixed | {name: factor_for(float(value)) for name, value in largest.items()}
        self.factors = {f"{name}_SF": factor for name, factor in factors.items()}
        self._nameplate: Table = {
            "AHRtg": self._rated_ah,
            "WHRtg": float(self._rated_wh.sum()),
            "WChaRteMax": in_a * site.link.voltage_v,
            "WDisChaRteMax": out_a * site.link.voltage_v,
            "SoCMax": 100 * site.control.max_soc,
            "SoCMin": 100 * site.control.min_soc,
            "VMax": site.link.max_voltage_v,
            "VMin": site.link.min_voltage_v,
            "Typ": _LITHIUM_ION,
            "NStr": len(packs),
            "NStrCon": 0,
            "State": _INITIALIZING,
            **dict.fromkeys(("AChaMax", "ADisChaMax", "Evt1", "Evt2", "EvtVnd1", "EvtVnd2", "Hb"), 0),
        }

    def describe(self, snapshot: Snapshot | None) -> tuple[Table, list[tuple[Table, list[Table]]]]:
        """Return the site's table, and for each string its table and its modules' tables."""
        layout, strings = self._layout, []
        for index, part in enumerate(layout.slices):
            cells = layout.modules["cells"][part]
            string: Table = {"Idx": index + 1, "NMod": len(cells), "St": 0, "Evt1": 0}
            columns = {"NCell": cells}
            if snapshot:
                columns |= _columns(snapshot.packs[index], cells)
                string |= self._string(snapshot, index, columns)
            rows = zip(*(column.tolist() for column in columns.values()), strict=True)
            strings.append((string, [dict(zip(columns, row, strict=True)) for row in rows]))
        site = self._site(snapshot, [string for string, _ in strings]) if snapshot else {}
        return self._nameplate | site, strings

    def _string(self, snapshot: Snapshot, index: int, columns: dict[str, Floats]) -> Table:
        pack = snapshot.packs[index]
        faults = [fault for fault in snapshot.faults if fault.pack == pack.estimates.name]
        on, wanted = pack.status == "on", snapshot.setpoint.enabled
        string = {
            "St": wanted | on << 1,  # enabled, and connected
            # The reason for being off: none, a fault, or a request.
            "DisRsn": 0 if on else 1 if wanted else 3,
            "ConFail": 0 if on else 8 if wanted else 4,
            "A": pack.current_a,
            "V": snapshot.link_voltage_v if on else None,
            "CellVAvg": float(columns["CellVAvg"] @ columns["NCell"] / columns["NCell"].sum()),
            "ModTmpAvg": float(columns["CellTmpAvg"].mean()),
            **_charge(*snapshot.charge(self._layout, index)),
            **_events(faults, pack.current_a, pack.status == "silent"),
        }
        for name, column, pick in (
            ("CellVMax", "CellVMax", max), ("CellVMin", "CellVMin", min),
            ("ModTmpMax", "CellTmpAvg", max), ("ModTmpMin", "CellTmpAvg", min),
        ):  # fmt: skip
            string[name], string[f"{name}Mod"] = _extreme(columns[column].tolist(), pick)
        return string

    def _site(self, snapshot: Snapshot, strings: list[Table]) -> Table:
        decision, connected = snapshot.decision, sum(pack.status == "on" for pack in snapshot.packs)
        currents_a = [string["A"] for string in strings if math.isfinite(string["A"])]
        current_a, (out_a, in_a), idle_a = snapshot.current_a, snapshot.limits_a, AT_REST_C * self._rated_ah
        at_rest = _EMPTY if out_a < idle_a <= in_a else _FULL if in_a < idle_a <= out_a else _HOLDING
        flowing = _DISCHARGING if current_a > idle_a else _CHARGING if current_a < -idle_a else at_rest
        idle = snapshot.status == "off" and not snapshot.setpoint.enabled
        site = {
            "State": _CONNECTED if connected else _DISCONNECTED if idle else _FAULT,
            "StateVnd": STATUSES.index(snapshot.status) + 1,
            "ChaSt": flowing if connected else _OFF,
            "Hb": int(snapshot.time_s) % 0xFFFF,
            "V": snapshot.link_voltage_v,
            "A": current_a,
            "W": current_a * snapshot.link_voltage_v,
            "AChaMax": _floored(in_a, self.factors["AMax_SF"]),
            "ADisChaMax": _floored(out_a, self.factors["AMax_SF"]),
            "NStrCon": connected,
            "StrAAvg": current_a / max(len(currents_a), 1),
            "VTgt": decision.target_voltage_v,
            "Overruns": snapshot.overruns,
            **_charge(*snapshot.charge(self._layout)),
            **_events(snapshot.faults, current_a, any(pack.status == "silent" for pack in snapshot.packs)),
        }
        for name in ("CellVAvg", "ModTmpAvg"):
            known = [string[name] for string in strings if math.isfinite(string[name])]
            site[name] = sum(known) / len(known) if known else None
        for name in ("CellVMax", "CellVMin", "ModTmpMax", "ModTmpMin", "StrAMax", "StrAMin"):
            key = "A" if name.startswith("StrA") else name
            value, number = _extreme([string[key] for string in strings], max if "Max" in name else min)
            site[name], site[f"{name}Str"] = value, number
            site[f"{name}Mod"] = number and strings[number - 1].get(f"{name}Mod")
        return site


def _columns(pack: PackView, cells: Floats) -> dict[str, Floats]:
    """Return an array over a pack's modules for each point.

    SoC and SoH are NaN if the pack never reported.
    """
    unknown, known = np.full(len(cells), math.nan), pack.estimates
    lowest_v, highest_v = pack.cell_voltages_v(cells)
    return {
        "SoC": 100 * known.usable_soc if pack.reading else unknown,
        "SoH": 100 * known.soh if pack.reading else unknown,
        "CellVMax": highest_v,
        "CellVMin": lowest_v,
        "CellVAvg": pack.module_voltages_v() / cells,
        **dict.fromkeys(("CellTmpMax", "CellTmpMin", "CellTmpAvg"), pack.temperatures_c()),
    }


def _charge(soc: float, soh: float) -> Table:
    return {"SoC": 100 * soc, "DoD": 100 - 100 * soc, "SoH": 100 * soh}


def _events(faults: Iterable[Event], current_a: float, silent: bool) -> Table:
    standard, own = COMMUNICATION_ERROR * silent, 0
    over_current = _OVER_CHARGE_CURRENT if current_a < 0 else _OVER_DISCHARGE_CURRENT
    for kind in {fault.kind for fault in faults}:
        bit = (
            over_current
            if kind in ("overcurrent", "short_circuit")
            else _EVENT_BITS.get(kind, _OTHER_WARNING)
        )
        standard, own = standard | 1 << bit, own | 1 << Fault[kind.upper()]
    # The top bit of a SunSpec bit field is reserved, so each field holds 31 rows of the fault table.
    return {"Evt1": standard, "Evt2": 0, "EvtVnd1": own % 2**31, "EvtVnd2": own >> 31}


def _extreme(values: list[float], pick: Any) -> tuple[float, int | None]:
    """Return the finite value that `pick` (min or max) selects, and its position counted from 1."""
    known = [(value, number) for number, value in enumerate(values, start=1) if math.isfinite(value)]
    return pick(known) if known else (math.nan, None)


def _floored(limit_a: float, factor: int) -> float:
    """Round a limit down to its register's step, so that it is never overstated."""
    return math.floor(limit_a / 10.0**factor) * 10.0**factor
