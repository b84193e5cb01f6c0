"""Panels from a run's time series. Columns are found by name, and what a run lacks is left out."""

from typing import Any

import numpy as np

from ...models.kernel import Floats
from ..series import Series
from .lines import Line
from .panel import Panel
from .style import COLOURS, GREY, INK, LOG, colour

_SITE_CURRENTS = ("load_current_a", "capacitor_current_a")
_LIMITS = {"limit_discharge_a": "discharge limit", "limit_charge_a": "charge limit"}
_UNITS = {"v": ("voltage", "V"), "a": ("current", "A"), "w": ("power", "W")}
_WORST_SHOWN = 3  # of a site with more packs than there are colours


class Signals:
    def __init__(self, series: Series) -> None:
        self._places = {name: place for place, name in enumerate(series.columns)}
        self._rows, self._low, self._high = series.arrays()
        self._time_s = self._column("time_s")
        self._packs = [
            name.removesuffix("_current_a")
            for name in series.columns
            if name.endswith("_current_a") and name not in _SITE_CURRENTS
        ]

    def electrical(self) -> list[Panel]:
        if not len(self._time_s):
            return []
        voltages = [
            *self._line("link_voltage_v", "link", colour(0)),
            *self._line("target_voltage_v", "target", INK, dashed=True),
        ]
        load = self._line("load_current_a", "load", INK)
        for column, name in _LIMITS.items():
            load += self._line(column, name, colour(1), dashed=True)
        panels = [Panel("Link voltage", "Voltage (V)", voltages), Panel("Load", "Current (A)", load)]
        return [panel for panel in (*panels, *self._pack_panels(), *self._others()) if panel.lines]

    def step_times(self) -> list[Panel]:
        if "step_time_s" not in self._places or np.isnan(self._column("step_time_s")).all():
            return []
        place = self._places["step_time_s"]
        line = Line("step", self._time_s, 1e3 * self._low[:, place], 1e3 * self._high[:, place], colour(0))
        note = "Wall-clock time of the controller's compiled stages in each period."
        return [Panel("Step times", "Time (ms)", [line], note=note, y_axis=LOG)]

    def _pack_panels(self) -> list[Panel]:
        errors_a = {
            pack: self._column(f"{pack}_current_a") - self._column(f"{pack}_target_a")
            for pack in self._packs
            if f"{pack}_target_a" in self._places
        }
        shown, note = self._packs, "Positive on discharge."
        note += " Dashed lines are targets." * bool(errors_a)
        currents: list[Line] = []
        errors: list[Line] = []
        if len(shown) > len(COLOURS):
            squares = {pack: float(np.nansum(error_a**2)) for pack, error_a in errors_a.items()}
            shown = sorted(squares, key=lambda pack: -squares[pack])[:_WORST_SHOWN]
            note += f" The band spans all {len(self._packs)} packs."
            places = [self._places[f"{pack}_current_a"] for pack in self._packs]
            currents.append(self._band("all packs", self._low[:, places], self._high[:, places]))
            if errors_a:
                note += " The lines are those furthest from their targets."
                every_a = np.column_stack(list(errors_a.values()))
                errors.append(self._band("all packs", every_a, every_a))
        for index, pack in enumerate(shown):
            currents += self._line(f"{pack}_current_a", pack, colour(index))
            currents += self._line(
                f"{pack}_target_a", f"{pack}, target", colour(index), dashed=True, follows=pack
            )
            if pack in errors_a:
                errors.append(Line(pack, self._time_s, errors_a[pack], errors_a[pack], colour(index)))
        sampled = "Each pack's current less its target, in the rows of timeseries.csv."
        return [
            Panel("Pack currents", "Current (A)", currents, note=note),
            Panel("Current errors", "Error (A)", errors, note=sampled),
        ]

    def _others(self) -> list[Panel]:
        """The columns of an architecture's own, a panel for those that begin and end alike."""
        known = {"time_s", "step_time_s", "link_voltage_v", "target_voltage_v", *_SITE_CURRENTS, *_LIMITS}
        known |= {f"{pack}_{kind}" for pack in self._packs for kind in ("current_a", "target_a")}
        families: dict[tuple[str, str], list[str]] = {}
        for name in self._places:
            if name not in known:
                families.setdefault((name.partition("_")[0], name.rpartition("_")[2]), []).append(name)
        return [self._family(thing, unit, names) for (thing, unit), names in families.items()]

    def _family(self, thing: str, unit: str, names: list[str]) -> Panel:
        quantity, symbol = _UNITS.get(unit, (unit, ""))
        lines = [line for index, name in enumerate(names) for line in self._line(name, name, colour(index))]
        if len(names) > len(COLOURS):
            places = [self._places[name] for name in names]
            lines = [self._band(f"all {len(names)}", self._low[:, places], self._high[:, places])]
        y_label = quantity.capitalize() + f" ({symbol})" * bool(symbol)
        return Panel(f"{thing} {quantity}".capitalize(), y_label, lines)

    def _column(self, name: str) -> Floats:
        return self._rows[:, self._places[name]]

    def _line(self, column: str, name: str, colour: str, **style: Any) -> list[Line]:
        if column not in self._places:
            return []
        place = self._places[column]
        return [Line(name, self._time_s, self._low[:, place], self._high[:, place], colour, **style)]

    def _band(self, name: str, low: Floats, high: Floats) -> Line:
        lowest, highest = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
        return Line(name, self._time_s, lowest, highest, GREY, band=True)
