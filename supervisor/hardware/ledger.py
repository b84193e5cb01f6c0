"""The ledger: what the packs report that they are doing, and how well they track the setpoint.

The packs' states come from their reports, and never from the commands that were sent. The service's snapshots
and summary are built from the ledger.
"""

import math

from ...models.site.layout import Layout
from ..messages import Decision, Event, Measurement, PackReading, Setpoint, asked_v
from ..monitor.faults import SILENT_PERIODS, THRESHOLD, Fault
from .snapshot import PackStatus, SiteStatus


class Ledger:
    """Keeps each pack's newest reading, its newest reading with module voltages, and the tracking errors."""

    def __init__(self, layout: Layout) -> None:
        site, count = layout.site, len(layout.names)
        self.time_s, self.link_voltage_v = 0.0, math.nan
        self.readings: list[PackReading | None] = [None] * count
        self.voltages: list[PackReading | None] = [None] * count
        self._heard_s, self._link_heard_s = [-math.inf] * count, -math.inf
        self._silent_s = max(THRESHOLD[Fault.PACK_SILENT], SILENT_PERIODS * site.control.period_s)
        self._site, self._weights = site, layout.energy_shares().tolist()
        self.missed_reports = self._scored = 0
        self._capacities_ah = layout.packs["capacity_ah"].tolist()
        self._voltage_squares = self._current_squares = self._largest_v = 0.0

    def add(self, measurement: Measurement, asked: tuple[Setpoint, Decision] | None) -> None:
        """Add a measurement, and score it against `asked`, the previous setpoint and decision, if given."""
        self.time_s = measurement.time_s
        if math.isfinite(measurement.link_voltage_v):
            self.link_voltage_v, self._link_heard_s = measurement.link_voltage_v, self.time_s
        elif self.time_s - self._link_heard_s > self._silent_s:
            self.link_voltage_v = math.nan
        for index, reading in enumerate(measurement.packs):
            if reading is None:
                self.missed_reports += 1
                continue
            self.readings[index], self._heard_s[index] = reading, self.time_s
            if reading.module_voltage_v is not None:
                self.voltages[index] = reading
        if asked and asked[0].enabled:
            self._score(measurement, *asked)

    def pack_statuses(self) -> list[PackStatus]:
        return [
            "silent" if reading is None or self.time_s - heard_s > self._silent_s
            else "off" if reading.enabled is not None and not reading.enabled
            else "on"
            for reading, heard_s in zip(self.readings, self._heard_s, strict=True)
        ]  # fmt: skip

    def largest_current_c(self) -> float:
        """Return the largest current of any pack that is on, as a C-rate."""
        packs = zip(self.pack_statuses(), self.readings, self._capacities_ah, strict=True)
        return max(
            (abs(own.current_a) / ah for status, own, ah in packs if own and status == "on"), default=0.0
        )

    def status(self, decision: Decision, faults: tuple[Event, ...]) -> SiteStatus:
        """Return the site's status: the decision's status, corrected by what the packs report."""
        packs = self.pack_statuses()
        if "on" not in packs:
            return "lost" if "silent" in packs else "off"
        unresponsive = any(fault.kind == Fault.PACK_UNRESPONSIVE.name.lower() for fault in faults)
        return (
            "degraded"
            if unresponsive or set(packs) != {"on"} or decision.status == "off"
            else decision.status
        )

    def figures(self) -> dict[str, float | None]:
        """Return the ledger's part of the summary. The errors are None if no period could be scored."""
        scored = self._scored
        return {
            "missed_reports": self.missed_reports,
            "scored_steps": scored,
            "voltage_rms_error_v": math.sqrt(self._voltage_squares / scored) if scored else None,
            "voltage_max_error_v": self._largest_v if scored else None,
            "current_rms_error_a": math.sqrt(self._current_squares / scored) if scored else None,
        }

    def _score(self, measurement: Measurement, setpoint: Setpoint, decision: Decision) -> None:
        """Add one period's errors, as a simulated run does, but from readings instead of true values.

        The load is taken to be the sum of the packs' currents.
        """
        currents_a = [math.nan if pack is None else pack.current_a for pack in measurement.packs]
        error_v = measurement.link_voltage_v - asked_v(setpoint, self._site, measurement.link_voltage_v)
        if not math.isfinite(error_v + sum(currents_a)):
            return
        base_a, shares = decision.target_currents_a.tolist(), self._weights
        if setpoint.shares is not None:
            base_a, shares = [0.0] * len(base_a), setpoint.shares
        rest_a = sum(currents_a) - sum(base_a)
        errors_a = [
            a - base - share * rest_a for a, base, share in zip(currents_a, base_a, shares, strict=True)
        ]
        self._scored += 1
        self._voltage_squares += error_v**2
        self._current_squares += sum(error_a**2 for error_a in errors_a) / len(errors_a)
        self._largest_v = max(self._largest_v, abs(error_v))
