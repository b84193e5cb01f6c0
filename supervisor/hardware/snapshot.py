"""A snapshot of the site at one moment, which the service gives to displays, servers and the inverter."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from ...estimators.state import PackState
from ...models.compiled.kernel import Floats
from ...models.site.layout import Layout
from ..messages import Decision, Event, PackReading, Setpoint
from ..monitor.faults import BYPASS, HOLD, Fault

PackStatus = Literal["on", "off", "silent"]
SiteStatus = Literal["ok", "limited", "fallback", "degraded", "off", "lost"]

SNAPSHOT_S = 0.25  # the shortest time between two regular snapshots
AT_REST_C = 0.01  # below this C-rate, the inverter and the EMS are told that the battery is at rest


def between_snapshots_s(period_s: float) -> float:
    """Return the time between snapshots, which is `SNAPSHOT_S` rounded up to a whole number of periods."""
    return period_s * math.ceil(SNAPSHOT_S / period_s - 1e-9)


@dataclass(frozen=True)
class PackView:
    """One pack in a snapshot.

    `reading` is its newest report, and `voltages` its newest with module voltages.
    """

    status: PackStatus
    reading: PackReading | None
    voltages: PackReading | None
    estimates: PackState

    @property
    def current_a(self) -> float:
        return math.nan if self.status == "silent" or self.reading is None else self.reading.current_a

    def temperatures_c(self) -> Floats:
        return self._if_heard(self.estimates.temperature_c)

    def module_voltages_v(self) -> Floats:
        return self._if_heard(self.voltages and self.voltages.module_voltage_v)

    def cell_voltages_v(self, cells: Floats) -> tuple[Floats, Floats]:
        """Return each module's lowest and highest cell voltage, or its mean if those are not reported."""
        mean_v, read = self.module_voltages_v() / cells, self.voltages
        extremes = (read and read.min_cell_voltage_v, read and read.max_cell_voltage_v)
        lowest_v, highest_v = (mean_v if volts is None else self._if_heard(volts) for volts in extremes)
        return lowest_v, highest_v

    def _if_heard(self, values: Any) -> Floats:
        """Return the modules' values as an array, or all NaN if they are missing or the pack is silent."""
        is_known = values is not None and self.status != "silent"
        return np.asarray(values, float) if is_known else np.full(len(self.estimates.soc), math.nan)


@dataclass(frozen=True)
class Snapshot:
    """The state of the site at the end of one period.

    `faults` are the active faults, and `events` are the changes since the last snapshot. `stopping` says that
    the service is about to disable the packs. `taken_s` is the time on the monotonic clock.
    """

    time_s: float
    status: SiteStatus
    link_voltage_v: float
    packs: tuple[PackView, ...]
    setpoint: Setpoint
    decision: Decision
    faults: tuple[Event, ...]
    events: tuple[Event, ...]
    steps: int
    overruns: int
    missed_reports: int = 0
    stopping: bool = False
    taken_s: float = 0.0

    @property
    def current_a(self) -> float:
        """The total current of the packs that report, positive on discharge, or NaN if no pack reports."""
        known = [pack.current_a for pack in self.packs if math.isfinite(pack.current_a)]
        return sum(known) if known else math.nan

    @property
    def limits_a(self) -> tuple[float, float]:
        """The stated discharge and charge limits.

        Both are 0 while no pack is on, or the service is stopping.
        """
        is_on = not self.stopping and self.setpoint.enabled and any(p.status == "on" for p in self.packs)
        stated_a = (self.decision.discharge_limit_a, self.decision.charge_limit_a)
        out_a, in_a = (limit_a if is_on and 0 < limit_a < math.inf else 0.0 for limit_a in stated_a)
        return out_a, in_a

    def failed_modules(self, pack: PackView) -> set[int]:
        """Return the indices of the pack's modules that a fault keeps bypassed or stuck in one state."""
        own = (fault for fault in self.faults if fault.pack == pack.estimates.name)
        return {
            fault.module
            for fault in own
            if fault.module is not None and (BYPASS | HOLD) >> Fault[fault.kind.upper()] & 1
        }

    def charge(self, layout: Layout, only: int | None = None) -> tuple[float, float]:
        """Return the SoC and the SoH of the site, or of the pack with the index `only`.

        Both are means that are weighted by energy, over the packs that have ever reported. The SoC runs from
        0 to 1 over the range that each module's weakest cell allows.
        """
        stored_wh = usable_wh = healthy_wh = rated_wh = 0.0
        for index in range(len(self.packs)) if only is None else (only,):
            if self.packs[index].reading is not None:
                known, each_wh = self.packs[index].estimates, layout.rated_wh[layout.slices[index]]
                room_wh = each_wh * known.soh * known.usable_capacity_ah / known.capacity_ah
                stored_wh += float(room_wh @ known.usable_soc.clip(0.0, 1.0))
                usable_wh, rated_wh = usable_wh + float(room_wh.sum()), rated_wh + float(each_wh.sum())
                healthy_wh += float(each_wh @ known.soh)
        return (stored_wh / usable_wh, healthy_wh / rated_wh) if rated_wh else (math.nan, math.nan)
