"""Pylontech's high-voltage protocol.

It uses 29-bit identifiers, and the battery sends its frames in answer to the inverter's poll. In the frames,
charging current is positive.
"""

import struct

from ....models.site.layout import Layout
from ....models.site.site import InverterBus
from ..codec import EXTENDED, Frame
from ..snapshot import AT_REST_C
from .battery import Alarm, Battery, Extremes
from .dialect import SIGNED, UNSIGNED, bits, check_range, limit_tenths, nearest, percents

_POLL, _READINGS, _EQUIPMENT = 0x4200 | EXTENDED, b"\x00", b"\x02"
_ZERO_TENTHS_A, _ZERO_C = 30_000, 100.0  # the offsets of a current (in 0.1 A) and a temperature (in °C)
_FORBIDDEN = 0xAA
_CHARGING, _DISCHARGING, _IDLE = 1, 2, 3
_OTHER_ERROR = 0x80
_FLAGS = {  # the bits in frame 0x4250, where a temperature has one for charging and one for discharging
    Alarm.LOW_VOLTAGE: 1 << 0,
    Alarm.HIGH_VOLTAGE: 1 << 1,
    Alarm.LOW_TEMPERATURE: 1 << 4 | 1 << 6,
    Alarm.HIGH_TEMPERATURE: 1 << 5 | 1 << 7,
    Alarm.CHARGE_CURRENT: 1 << 8,
    Alarm.DISCHARGE_CURRENT: 1 << 9,
}
_VERSIONS = bytes([1, 0, 2, 1, 1, 2, 0, 0])  # hardware 2.1 and software 1.2, as open implementations send


class HighVoltage:
    def __init__(self, settings: InverterBus, layout: Layout, source: str) -> None:
        check_range(
            layout,
            source,
            UNSIGNED[-1] / 10,
            (_ZERO_TENTHS_A if settings.current_offset else SIGNED[-1]) / 10,
        )
        self._settings, self._order = settings, "<" if settings.byte_order == "little" else ">"
        self._is_polled = False
        link_v, cells = layout.site.link.voltage_v, layout.modules["cells"][layout.slices[0]]
        rated_ah = float(layout.rated_wh.sum()) / link_v
        self._idle_a = AT_REST_C * rated_ah
        counts = (nearest(cells.sum()), min(len(cells), 255), min(int(cells.max()), 255))
        self._equipment = [
            self._frame(0x7310, "8s", _VERSIONS),
            self._frame(0x7320, "H2B2H", *counts, nearest(link_v), nearest(rated_ah)),
            self._frame(0x7330, "8s", settings.name.encode()),
            self._frame(0x7340, "8x"),
        ]

    def each_second(self, battery: Battery) -> list[Frame]:
        return []

    def limits(self, battery: Battery) -> list[Frame]:
        """Return the frames that carry the limits, or none before the inverter's first poll.

        The discharge limit is sent as a negative current only if `current_offset` is set.
        """
        if not self._is_polled:
            return []
        high_v, in_a, out_a, low_v = limit_tenths(battery)
        currents = (self._current(in_a), self._current(-out_a if self._settings.current_offset else out_a))
        return [
            self._frame(0x4220, "4H", nearest(high_v), nearest(low_v), *currents),
            self._frame(0x4280, "2B6x", _FORBIDDEN * (not in_a), _FORBIDDEN * (not out_a)),
        ]

    def answer(self, frame: Frame, battery: Battery) -> list[Frame]:
        frame_id, asked = frame[0], frame[1][:1]
        if frame_id != _POLL or asked not in (_READINGS, _EQUIPMENT):
            return []
        self._is_polled = True
        return self._readings(battery) if asked == _READINGS else self._equipment.copy()

    def _readings(self, battery: Battery) -> list[Frame]:
        limits, forbidden = self.limits(battery)
        current_a, temperature = battery.current_a, nearest(10 * (battery.temperature_c + _ZERO_C))
        readings = (nearest(10 * battery.voltage_v), self._current(-10 * current_a), temperature)
        state = _IDLE if abs(current_a) < self._idle_a else _DISCHARGING if current_a > 0 else _CHARGING
        error = _OTHER_ERROR * (Alarm.INTERNAL in battery.protections)
        alarms = (bits(battery.warnings, _FLAGS), bits(battery.protections, _FLAGS))
        return [
            self._frame(0x4210, "3H2B", *readings, *percents(battery)),
            limits,
            self._extremes(0x4230, battery.cell_v, 1000),
            self._extremes(0x4240, battery.module_c, 10, _ZERO_C),
            self._frame(0x4250, "B2xB2H", state, error, *alarms),
            self._extremes(0x4260, battery.module_v, 1000),
            self._extremes(0x4270, battery.module_c, 10, _ZERO_C),
            forbidden,
            self._frame(0x4290, "8x"),
        ]

    def _current(self, tenths: float) -> int:
        if self._settings.current_offset:
            return nearest(tenths + _ZERO_TENTHS_A)
        return nearest(tenths, SIGNED) & UNSIGNED[-1]

    def _extremes(self, frame_id: int, extremes: Extremes, steps: int, offset: float = 0.0) -> Frame:
        values = (nearest(steps * (value + offset)) for value in extremes[:2])
        return self._frame(frame_id, "4H", *values, *map(nearest, extremes[2:]))

    def _frame(self, frame_id: int, form: str, *values: int | bytes) -> Frame:
        return frame_id + self._settings.address | EXTENDED, struct.pack(self._order + form, *values)
