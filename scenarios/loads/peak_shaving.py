"""Peak shaving: the battery keeps a building's draw from the grid under a cap."""

import math
from dataclasses import dataclass

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.units import HOUR_S
from .curve import Curve, Lines
from .section import Inverter, PeakShaving

BILLING_S = 900.0  # a demand charge is billed on the highest mean over a quarter of an hour
_MOST_INTERVALS = 1_000_000


@dataclass(frozen=True)
class GridDraw:
    """The mean power in each billing interval: the building's own demand, and the grid's with the battery."""

    cap_w: float
    edges_s: Floats
    building_w: Floats
    grid_w: Floats

    def figures(self) -> dict[str, float]:
        """Return the entries for the summary."""
        above_w = np.maximum(self.grid_w - self.cap_w, 0)
        return {
            "cap_w": self.cap_w,
            "building_peak_w": float(self.building_w.max()),
            "grid_peak_w": float(self.grid_w.max()),
            "above_cap_wh": float(above_w @ np.diff(self.edges_s)) / HOUR_S,
        }


class Shaver:
    """The peak-shaving rule. `asked` is the battery's AC power: the demand above the cap, or else a
    recharge."""

    def __init__(self, section: PeakShaving, building: Lines, inverter: Inverter) -> None:
        cap = Lines(building.knots_s[[0, -1]], np.array([[section.cap_w, 0.0]]))
        self.asked = building.minus(cap).clipped(-(section.recharge_w or math.inf), math.inf)
        rating_w = inverter.rating_w or math.inf
        passed = self.asked.clipped(-rating_w, rating_w)
        self._building, self._passed = (Curve(each.knots_s, each.pieces) for each in (building, passed))
        self._cap_w, self._efficiency = section.cap_w, inverter.efficiency

    def grid_draw(self, time_s: Floats, unserved_wh: Floats, unstored_wh: Floats) -> GridDraw:
        """Return the draw from the grid, given the totals of curtailed discharge and charge at each time."""
        end_s = float(time_s[-1])
        count = min(max(math.ceil(end_s / BILLING_S - 1e-9), 1), _MOST_INTERVALS)
        edges_s = np.append(BILLING_S * np.arange(count), end_s)
        missed_wh = unserved_wh * self._efficiency - unstored_wh / self._efficiency
        missed_w = (
            HOUR_S * np.diff(np.interp(edges_s, np.r_[0, time_s], np.r_[0, missed_wh])) / np.diff(edges_s)
        )
        building_w = self._building.means(edges_s)
        return GridDraw(self._cap_w, edges_s, building_w, building_w - self._passed.means(edges_s) + missed_w)
