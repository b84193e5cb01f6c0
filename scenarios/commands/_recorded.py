"""Turn a recording of `serve` into a `Result`, so that it gets the same report as a simulated run.

The readings, targets, limits and events come straight from the recording. The estimates are computed again by
replaying it. A recording is one file, or a folder of files that are called parts.
"""

import math
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.units import HOUR_S
from ...supervisor.hardware.recording.reader import files_of
from ...supervisor.hardware.recording.replay import Playback, Progress, Step, playing
from ...supervisor.messages import Event, asked_v, window_v
from ..result import SUMMARY_FORMAT, Result
from ..results.run_data import MOST_EVENTS, Context, limits_of
from ..results.series import WINDOW_COLUMNS, Series, Snapshots, module_places, pack_columns

# Every step takes more than this on disk, so the file's size gives an upper bound on the number of steps.
_STEP_BYTES = 20
_GAP_PERIODS = 50  # A longer pause between two steps is drawn as a gap, and no energy is counted for it.
_ESTIMATES = ("state", "soc", "soh", "temperature_c")


def result_of(recording: Path, progress: Progress | None = None) -> Result:
    """Read a recording. A damaged file is used up to the damage, with a note, and later parts are still
    read."""
    tally: _Tally | None = None
    notes: list[str] = []
    torn: list[str] = []
    damage: list[str] = []
    for path, done, total in files_of(recording):
        try:
            with playing(path, done, total, progress) as playback:
                if tally is None or not tally.suits(playback):
                    if tally:
                        notes.append(
                            f"The site's packs changed at {path.name}, so the parts before it are left out."
                        )
                    tally = _Tally(playback, int(total) // _STEP_BYTES)
                tally.add(playback)
                if playback.lines.torn:
                    torn.append(path.name)
        except InputError as error:
            notes.append(str(error))
            damage.append(str(error))
    if tally is None or not tally.steps:
        raise InputError(
            notes[0] if notes else f"{recording}: the recording holds no step; record for longer"
        )
    if torn:
        more = f" and {len(torn) - 1} more" * (len(torn) > 1)
        notes.append(
            f"Cut short or still being written, and so read only up to the last whole line: {torn[0]}{more}."
        )
    summary = {"format": SUMMARY_FORMAT, "scenario": recording.resolve().name, **tally.summary()}
    context = Context(limits=tally.limits, cautions=tuple(damage))
    return Result(summary | {"notes": [*notes, *summary["notes"]]}, tally, [], context)


class _Tally:
    """Adds up the steps of a recording into a time series, module snapshots and a summary."""

    def __init__(self, first: Playback, most_steps: int) -> None:
        site = first.supervisor.site
        self._slices = first.supervisor._loop.monitor.layout.slices
        self._places = module_places(site)
        columns = ("time_s", "link_voltage_v", "target_voltage_v", "load_current_a", *pack_columns(site))
        columns += (*WINDOW_COLUMNS, "limit_discharge_a", "limit_charge_a")
        self.limits = limits_of(site)
        self.series = Series(columns, site.control.period_s, most_steps, None)
        self.snapshots = Snapshots(self._places, site.control.period_s, 0)
        self.events: list[Event] = []
        self.steps = self._faults = self._missed = self._mismatches = self._switches = self._scored = 0
        self._time_s = self._covered_s = self._out_wh = self._in_wh = self._voltage_squares = 0.0
        self._shadow, self._start_unix_s = bool(first.header.get("shadow")), _unix_s(first)
        self._states, self._state_sums = np.full(len(self._places), math.nan), np.zeros(len(self._places))
        self._unsnapped, self._soc_spread = 0, math.nan

    def suits(self, playback: Playback) -> bool:
        """Return whether a part has the same packs and modules as the parts before it."""
        return module_places(playback.supervisor.site) == self._places

    def add(self, playback: Playback) -> None:
        """Add a part. It starts at its own wall-clock time, but never before the end of the previous part."""
        period_s, last_s = playback.supervisor.site.control.period_s, math.nan
        pause_s = _unix_s(playback) - self._start_unix_s - self._time_s
        for step in playback:
            with playback.reading():
                step_s = pause_s if math.isnan(last_s) else step.measurement.time_s - last_s
                step_s, last_s = step_s if 0 < step_s < math.inf else period_s, step.measurement.time_s
                if step_s > _GAP_PERIODS * period_s and self.steps:
                    self._leave_gap(step_s - period_s)
                    step_s = period_s
                self._take(playback, step, step_s if self.steps else 0.0)
            # The replay decided differently from the recording, so the packs did not follow this supervisor.
            # From here on it runs in shadow mode, in which it takes the module states from the readings.
            if step.differing:
                self._mismatches += 1
                playback.supervisor._loop.monitor.health.site["shadow"] = True
            if self._unsnapped >= self.snapshots.every:
                self._snap(playback)

    def summary(self) -> dict[str, Any]:
        notes = [
            "Voltages and currents are as measured. SoC, SoH and temperature are the supervisor's estimates."
        ]
        if math.isfinite(self._start_unix_s):
            notes.append(
                f"Time counts from {datetime.fromtimestamp(self._start_unix_s, UTC):%Y-%m-%d %H:%M:%S} UTC."
            )
        if self._time_s > 1.001 * self._covered_s:
            notes.append(
                f"The recording has gaps, so it covers only {self._covered_s:,.0f} s of the duration."
            )
        if self._shadow:
            notes.append("The supervisor ran in shadow mode, so its targets and limits were not sent.")
        if self._mismatches:
            notes.append(
                f"This release decides differently in {self._mismatches:,} of {self.steps:,} steps, so the "
                "estimates may differ from those made while recording."
            )
        switches = self._switches / len(self._places) / self._covered_s if self._covered_s else None
        return {
            "controller": "recorded",
            "end_reason": "recording ended",
            "duration_s": round(self._time_s, 6),
            "steps": self.steps,
            "energy_out_wh": self._out_wh - self._in_wh,
            "discharged_wh": self._out_wh,
            "charged_wh": self._in_wh,
            "voltage_rms_error_v": math.sqrt(self._voltage_squares / self._scored) if self._scored else None,
            "switches_per_module_s": switches,
            "soc_spread": self._soc_spread if math.isfinite(self._soc_spread) else None,
            "faults": self._faults,
            "missed_reports": self._missed,
            "mismatches": self._mismatches,
            "notes": notes,
        }

    def _take(self, playback: Playback, step: Step, step_s: float) -> None:
        """Add one recorded step, which lasted `step_s`, to the series and the totals."""
        measurement, decision, row = step.measurement, step.decision, self.series.row
        currents_a = [math.nan if pack is None else float(pack.current_a) for pack in measurement.packs]
        heard_a = [current_a for current_a in currents_a if math.isfinite(current_a)]
        link_v, load_a = float(measurement.link_voltage_v), sum(heard_a) if heard_a else math.nan
        row[:4] = self._time_s + step_s, link_v, decision["target_voltage_v"], load_a
        row[4:-4:2], row[5:-4:2] = currents_a, decision["target_currents_a"]
        row[-4:-2] = window_v(step.setpoint, playback.supervisor.site) if step.setpoint.enabled else math.nan
        row[-2:] = decision["discharge_limit_a"], -decision["charge_limit_a"]
        events = [_event(fields, row[0].item()) for fields in decision["events"]]
        self.series.add()
        self.steps, self._time_s, self._covered_s = self.steps + 1, row[0].item(), self._covered_s + step_s
        self.events += events[: MOST_EVENTS - len(self.events)]
        self._faults += sum(event.active for event in events)
        self._missed += measurement.packs.count(None)
        if math.isfinite(energy_wh := link_v * load_a * step_s / HOUR_S):
            self._out_wh, self._in_wh = self._out_wh + max(energy_wh, 0.0), self._in_wh + max(-energy_wh, 0.0)
        if math.isfinite(link_v) and any(decision["enabled"]):
            self._scored += 1
            self._voltage_squares += (link_v - asked_v(step.setpoint, playback.supervisor.site, link_v)) ** 2
        before = self._states.copy()
        for pack, part in zip(measurement.packs, self._slices, strict=True):
            if pack is not None:
                self._states[part] = pack.config
        self._switches += int(np.count_nonzero(np.abs(self._states - before) > 0))
        self._state_sums += self._states
        self._unsnapped += 1

    def _leave_gap(self, gap_s: float) -> None:
        self._time_s += gap_s
        self.series.row[:] = math.nan
        self.series.row[0] = self._time_s
        self.series.add()
        self.snapshots.add_rows(
            self._time_s, _ESTIMATES, np.full((len(_ESTIMATES), len(self._places)), math.nan)
        )
        self._states[:] = math.nan

    def _snap(self, playback: Playback) -> None:
        circuits = playback.supervisor._loop.estimator.model.circuits
        rows = np.array([self._state_sums / self._unsnapped, *(circuits[name] for name in _ESTIMATES[1:])])
        self.snapshots.add_rows(self._time_s, _ESTIMATES, rows)
        self._state_sums[:], self._unsnapped, self._soc_spread = 0.0, 0, float(np.ptp(circuits["soc"]))


def _unix_s(playback: Playback) -> float:
    """Return the Unix time at which a part began, or NaN if its header has none, as in the first release."""
    unix_s = playback.header.get("unix_s")
    return unix_s if isinstance(unix_s, int | float) and 0 <= unix_s < 1e11 else math.nan


def _event(fields: dict[str, Any], time_s: float) -> Event:
    return Event(**{**fields, "time_s": time_s, "kind": str(fields["kind"])})
