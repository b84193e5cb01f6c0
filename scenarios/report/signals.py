"""The panels that are drawn from a run's time series. A panel whose columns are missing is left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ..loads.peak_shaving import GridDraw
from ..results.quantities import Unit, power_unit
from ..results.run_data import Context
from ..results.series import CELL_COLUMNS, REPORT_COLUMNS, WINDOW_COLUMNS, Series
from .lines import Line, limit_lines
from .panel import Panel, time_label
from .style import COLOURS, GREY, INK, LIMIT, LOG, colour

_SITE_CURRENTS = ("load_current_a", "capacitor_current_a")
_LIMITS = ("limit_discharge_a", "limit_charge_a")  # the stated limits, in a recording's series
_UNITS = {"v": ("voltage", "V"), "a": ("current", "A"), "w": ("power", "W")}
# With more packs than colours, only this many get a line: those furthest from their targets.
_WORST_SHOWN = 3
# The load's plot extends by this fraction of its range on each side. Limits beyond that start out of view.
_ROOM = 0.3
_CELL_REACH_V = 1.0  # large enough to show both limits of a cell whose voltage is on its plateau


class _Columns:
    """Turns the columns of a series into lines, with the time in a chosen unit."""

    def __init__(self, series: Series, unit: Unit) -> None:
        self.places = {name: place for place, name in enumerate(series.columns)}
        self.rows, self.low, self.high = series.arrays()
        self.time = self["time_s"] / unit.size

    def __getitem__(self, name: str) -> Floats:
        return self.rows[:, self.places[name]]

    def line(self, column: str, name: str, colour: str, size: float = 1.0, **style: Any) -> list[Line]:
        """Return a list of one line, or no line if the column has no values. An infinite limit leaves a
        gap."""
        if column not in self.places or not np.isfinite(self[column]).any():
            return []
        ends = (each[:, self.places[column]] / size for each in (self.low, self.high))
        low, high = (np.where(np.isfinite(each), each, np.nan) for each in ends)
        return [Line(name, self.time, low, high, colour, **style)]

    def pair(self, columns: tuple[str, str], name: str, size: float = 1.0) -> list[Line]:
        """Return the lines of two limits, with one entry in the legend."""
        first = self.line(columns[0], name, LIMIT, size, dashed=True)
        return first + self.line(columns[1], name, LIMIT, size, dashed=True, follows=name if first else "")


def grid_panel(draws: Mapping[str, GridDraw], time: Unit) -> Panel:
    """Return the panel of peak shaving, with a line for the grid's power under each controller."""
    longest = max(draws.values(), key=lambda draw: draw.edges_s[-1])
    unit = power_unit(np.abs(longest.building_w).max())

    def steps(name: str, draw: GridDraw, power_w: Floats, colour: str) -> Line:
        values = np.repeat(power_w, 2) / unit.size
        return Line(name, np.repeat(draw.edges_s, 2)[1:-1] / time.size, values, values, colour)

    lines = [
        steps("building", longest, longest.building_w, GREY),
        *(steps(name, draw, draw.grid_w, colour(n)) for n, (name, draw) in enumerate(draws.items())),
        Line.level("cap", longest.cap_w / unit.size, longest.edges_s[-1] / time.size, LIMIT),
    ]
    note = (
        "Each value is the mean over a quarter of an hour. The grey line is the building's own demand, and "
        "the coloured lines are the power drawn from the grid with the battery."
    )
    return Panel("At the grid", f"Power ({unit.symbol})", lines, note=note, x_label=time_label(time))


class Signals:
    def __init__(self, series: Series, unit: Unit, context: Context) -> None:
        self._columns, self._unit, self._context = _Columns(series, unit), unit, context
        self._places, self._line = self._columns.places, self._columns.line
        self._packs = [
            name.removesuffix("_current_a")
            for name in series.columns
            if name.endswith("_current_a") and name not in _SITE_CURRENTS
        ]

    def electrical(self) -> list[Panel]:
        if not len(self._columns.time):
            return []
        grid = [grid_panel({"grid": self._context.grid}, self._unit)] if self._context.grid else []
        panels = (*grid, self._load(), self._link(), *self._cells(), *self._pack_panels(), *self._others())
        return [panel for panel in panels if panel.lines]

    def _link(self) -> Panel:
        columns, lines = self._columns, self._line("link_voltage_v", "link", colour(0))
        if "target_voltage_v" in self._places and np.any(
            columns["target_voltage_v"] != columns["link_voltage_v"]
        ):
            # Within a band the target equals the link's voltage, so it is not drawn.
            lines += self._line("target_voltage_v", "target", INK, dashed=True)
        window = columns.pair(WINDOW_COLUMNS, "window")
        return Panel("Link voltage", "Voltage (V)", lines + window)

    def _load(self) -> Panel:
        """Plot the load as a current or a power, whichever it was given as, with its demand and its
        limits."""
        columns, context = self._columns, self._context
        own = _Columns(context.load, self._unit) if context.load else None
        if own and context.is_power:
            power_w = columns["link_voltage_v"] * columns["load_current_a"]
            unit = power_unit(np.abs(power_w).max())
            y_label, size = f"Power ({unit.symbol})", unit.size
            lines = [Line("served", columns.time, power_w / size, power_w / size, colour(0))]
        else:
            y_label, size, lines = "Current (A)", 1.0, self._line("load_current_a", "served", colour(0))
        if own and own["unserved_wh"][-1] + own["unstored_wh"][-1] > 0:
            lines = own.line("asked", "asked", GREY, size) + lines
        limits = columns.pair(_LIMITS, "stated limits")
        limits += own.pair(("discharge_limit", "charge_limit"), "stated limits", size) if own else []
        note, y_axis = "Positive on discharge.", {}
        if lines and limits:
            low = min(0.0, *(np.nanmin(line.low) for line in lines))
            high = max(0.0, *(np.nanmax(line.high) for line in lines))
            room = _ROOM * (high - low)
            y_axis = {"range": [low - room, high + room]} if room else {}
            note += (
                " The battery's stated limits are visible where they "
                "come near the load. Use autoscale to see them in full."
            )
        return Panel("Load", y_label, lines + limits, note=note, y_axis=y_axis)

    def _cells(self) -> list[Panel]:
        lines = self._line(CELL_COLUMNS[0], "lowest", colour(0)) + self._line(
            CELL_COLUMNS[1], "highest", colour(4)
        )
        if not (lines and "cell_v" in self._context.limits):
            return []
        limits = limit_lines(self._context.limits["cell_v"], lines, _CELL_REACH_V)
        return [
            Panel(
                "Cell voltage",
                "Voltage (V)",
                lines + limits,
                note="The lowest and the highest of all cells, at the end of each period.",
            )
        ]

    def step_times(self) -> list[Panel]:
        if "step_time_s" not in self._places or np.isnan(self._columns["step_time_s"]).all():
            return []
        lines = self._line("step_time_s", "step", colour(0), 1e-3)
        note = "The wall-clock time that the controller took in each period."
        return [Panel("Step times", "Time (ms)", lines, note=note, y_axis=LOG)]

    def _pack_panels(self) -> list[Panel]:
        errors_a = {
            pack: self._columns[f"{pack}_current_a"] - self._columns[f"{pack}_target_a"]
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
            currents.append(
                self._band("all packs", self._columns.low[:, places], self._columns.high[:, places])
            )
            if errors_a:
                note += " The lines are the packs that are furthest from their targets."
                every_a = np.column_stack(list(errors_a.values()))
                errors.append(self._band("all packs", every_a, every_a))
        for index, pack in enumerate(shown):
            currents += self._line(f"{pack}_current_a", pack, colour(index))
            currents += self._line(
                f"{pack}_target_a", f"{pack}, target", colour(index), dashed=True, follows=pack
            )
            if pack in errors_a:
                errors.append(Line(pack, self._columns.time, errors_a[pack], errors_a[pack], colour(index)))
        sampled = "Each pack's current minus its target, at the times of the rows of timeseries.csv."
        # A single pack carries the whole load, whatever its target.
        errors = errors if len(self._packs) > 1 else []
        return [
            Panel("Pack currents", "Current (A)", currents, note=note),
            Panel("Current errors", "Error (A)", errors, note=sampled),
        ]

    def _others(self) -> list[Panel]:
        """Plot the remaining columns. Columns whose names have the same first and last word go in one
        panel."""
        known = {"time_s", "link_voltage_v", "target_voltage_v", *REPORT_COLUMNS, *_SITE_CURRENTS, *_LIMITS}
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
            lines = [
                self._band(f"all {len(names)}", self._columns.low[:, places], self._columns.high[:, places])
            ]
        y_label = quantity.capitalize() + f" ({symbol})" * bool(symbol)
        return Panel(f"{thing} {quantity}".capitalize(), y_label, lines)

    def _band(self, name: str, low: Floats, high: Floats) -> Line:
        lowest, highest = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
        return Line(name, self._columns.time, lowest, highest, GREY, band=True)
