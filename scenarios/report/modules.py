"""The panels that are drawn from a run's snapshots of its modules. A panel without data is left out."""

from collections.abc import Mapping, Sequence

import numpy as np
import plotly.graph_objects as go

from ...models.compiled.kernel import Floats
from ..results.quantities import Unit
from ..results.series import Snapshots
from .lines import Line, limit_lines
from .panel import Panel
from .style import COLOURS, colour, plain, shortened

_MOST_LINES = 128  # with more modules than this, each pack is drawn as one band
_MOST_ROWS = 512  # with more modules than this, neighbours are averaged into one row of the heat map
# For each quantity: the factor to its plotted unit, and how near a module must come for a limit to be drawn.
_LIMITS = {"soc": (100, 15.0), "soh": (100, 100.0), "temperature_c": (1, 15.0)}


class Modules:
    def __init__(self, snapshots: Snapshots, unit: Unit, limits: Mapping[str, Sequence[float]]) -> None:
        self._places, self._unit, self._limits = snapshots.places, unit, limits
        time_s, self._values = snapshots.arrays()
        self._time = time_s / unit.size
        self._packs: dict[str, list[int]] = {}
        for index, (pack, _) in enumerate(self._places):
            self._packs.setdefault(pack, []).append(index)

    def truth(self) -> list[Panel]:
        values = self._values
        panels = [self._states(values["state"])] if "state" in values else []
        if "soc" in values:
            panels += self.panel("Module SoC", "SoC (%)", 100 * values["soc"], self.near("soc"))
        if "temperature_c" in values:
            limits = self.near("temperature_c")
            panels += self.panel("Module temperature", "Temperature (°C)", values["temperature_c"], limits)
        return panels

    def estimates(self) -> list[Panel]:
        panels = []
        for name, label in (("soc", "SoC"), ("r0_ohm", "Resistance"), ("soh", "SoH")):
            if {name, f"estimated_{name}"} <= self._values.keys():
                error, unit = self._values[f"estimated_{name}"] - self._values[name], "percentage points"
                if name == "r0_ohm":
                    error, unit = error / np.where(self._values[name] > 0, self._values[name], np.nan), "%"
                panels += self.panel(f"{label}: estimate minus true value", f"Error ({unit})", 100 * error)
        return panels

    def near(self, name: str) -> tuple[list[float], float]:
        """Return a quantity's limits in the plot's unit, and how near a module must come for one to be
        drawn."""
        factor, reach = _LIMITS[name]
        return [factor * limit for limit in self._limits.get(name, ())], reach

    def panel(
        self, title: str, y_label: str, values: Floats, limits: tuple[Sequence[float], float] = ((), 0.0)
    ) -> list[Panel]:
        if np.isnan(values).all():
            return []
        few_packs = len(self._packs) <= len(COLOURS)
        groups = self._packs if few_packs else {"all packs": list(range(len(self._places)))}
        band = len(self._places) > _MOST_LINES
        lines = []
        for index, (name, members) in enumerate(groups.items()):
            low = high = values[:, members]
            if band:
                low, high = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
            lines.append(Line(name, self._time, low, high, colour(index), band=band))
        note = "Each band spans the lowest to the highest module." if band else "Each line is one module."
        return [Panel(title, y_label, lines + limit_lines(limits[0], lines, limits[1]), note=note)]

    def _states(self, states: Floats) -> Panel:
        shared = len(self._places) > _MOST_ROWS
        rows, labels, middles = [], [], []
        for pack, members in self._packs.items():
            count = min(len(members), _MOST_ROWS // len(self._packs)) if shared else len(members)
            # The label must not fall exactly on a row, or plotly would show that row's label instead.
            middles.append(len(rows) + count / 2 - 0.49)
            for part in np.array_split(members, max(count, 1)):
                first, last = self._places[part[0]][1], self._places[part[-1]][1]
                labels.append(plain(f"{pack}, module {first}" + f" to {last}" * (last != first)))
                rows.append(states[:, part].mean(axis=1))
        reverses = bool((states < 0).any())
        heatmap = go.Heatmap(
            x=np.r_[0.0, self._time],  # the cells' edges: each state is the mean since the previous snapshot
            y=labels,
            z=np.rint(100 * np.nan_to_num(rows)).astype(np.int8),
            zmin=-100 * reverses,
            zmax=100,
            colorscale=[colour(1)] * reverses + ["#f7f9fb", colour(0)],
            colorbar={
                "orientation": "h", "x": 0, "xanchor": "left", "y": 1, "yanchor": "bottom", "ypad": 6,
                "xpad": 30, "len": 260, "lenmode": "pixels", "thickness": 8, "outlinewidth": 0.5,
                "tickvals": [-100, 0, 100], "ticktext": ["reversed", "bypassed", "inserted"],
            },
            hovertemplate=f"%{{y}}<br>%{{x:.6g}} {self._unit.symbol}: %{{z}} %<extra></extra>",
        )  # fmt: skip
        every = -(-len(middles) // 12)
        y_axis = {
            "type": "category",
            "autorange": "reversed",
            "showgrid": False,
            "tickvals": middles[::every],
            "ticktext": [plain(shortened(pack, 9)) for pack in self._packs][::every],
        }
        note = "Each row is a run of neighbouring modules" if shared else "Each row is one module"
        note += ", in the order of the site file. The shade shows the mean state over a short time."
        note += " Point at a row to see its module's number."
        height_px = min(max(6 * len(rows) + 90, 240), 620)
        return Panel("Module states", "", marks=[heatmap], note=note, y_axis=y_axis, height_px=height_px)
