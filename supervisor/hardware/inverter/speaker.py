"""Decides which frames are sent to the inverter, and when. It does no I/O and reads no clock."""

import math

from ....models.errors import InputError
from ....models.site.layout import Layout
from ....models.site.site import Site
from ..codec import Frame
from ..snapshot import SNAPSHOT_S, Snapshot, between_snapshots_s
from .battery import Alarm, Battery, battery_of
from .dialect import Dialect
from .high_voltage import HighVoltage
from .low_voltage import LowVoltage

_REPEAT_S = 1.0  # the interval of the frames that are sent without a request
_SHARP_FALL = 0.95  # a limit that falls below this fraction of its last sent value is sent at once
# The loop counts as stalled when a snapshot is overdue by this many periods, or by `SNAPSHOT_S` if that is
# longer.
_LATE_PERIODS = 0.5
_UNHEARD_S = 5.0  # the inverter counts as silent after this time without a frame from it


class Speaker:
    """Turns snapshots into frames for the inverter. Raises `InputError` if the site does not fit the frames.

    `show` may be called from another thread. If snapshots stop coming, the inverter is sent zero limits.

    The caller sets `is_behind` when frames have been lost. A full transmit queue keeps its oldest frames,
    which may have old limits. So `speak` then returns the present limits at every call, and they follow the
    old frames as soon as the queue moves.
    """

    def __init__(self, site: Site, source: str = "site") -> None:
        if (settings := site.can.inverter) is None:
            raise InputError(
                f"{source}: there is no [can.inverter] table; "
                'add it, with protocol = "pylontech-lv" or "pylontech-hv"'
            )
        self._layout, period_s = Layout(site), site.control.period_s
        kind = LowVoltage if settings.protocol == "pylontech-lv" else HighVoltage
        self._dialect: Dialect = kind(settings, self._layout, source)
        self._stalled_s = between_snapshots_s(period_s) + max(SNAPSHOT_S, _LATE_PERIODS * period_s)
        self._shown: tuple[Battery, float] | None = None
        self.is_behind = False
        self._said: Battery | None = None
        self._repeat_at_s = self._heard_s = -math.inf

    def show(self, snapshot: Snapshot) -> None:
        if battery := battery_of(snapshot, self._layout):
            # A stop is not a stall.
            self._shown = battery, math.inf if snapshot.stopping else snapshot.taken_s

    def is_heard(self, now_s: float) -> bool:
        """Whether the inverter has sent any frame recently."""
        return now_s - self._heard_s < _UNHEARD_S

    def speak(self, now_s: float, heard: Frame | None = None) -> list[Frame]:
        """Return the frames that are due, including the answer to the frame that was just `heard`, if any."""
        self._heard_s = now_s if heard else self._heard_s
        if self._shown is None:
            return []
        battery, taken_s = self._shown
        if now_s - taken_s > self._stalled_s:
            battery = battery.stopped(Alarm.INTERNAL)
        frames = self._dialect.answer(heard, battery) if heard else []
        if now_s >= self._repeat_at_s:
            frames += self._dialect.each_second(battery)
            self._repeat_at_s = max(self._repeat_at_s, now_s - _REPEAT_S / 2) + _REPEAT_S
        limits = self._dialect.limits(battery)
        if limits and limits[0] not in frames and (self.is_behind or self._has_fallen(battery)):
            frames += limits
        if limits and limits[0] in frames:
            self._said = battery
        return frames

    def final_frames(self) -> list[Frame]:
        """Return the frames with zero limits, which are sent last however the supervisor ends."""
        return self._dialect.limits(self._shown[0].stopped()) if self._shown else []

    def _has_fallen(self, battery: Battery) -> bool:
        return self._said is not None and (
            battery.discharge_limit_a < _SHARP_FALL * self._said.discharge_limit_a
            or battery.charge_limit_a < _SHARP_FALL * self._said.charge_limit_a
        )
