"""Pylontech's low-voltage protocol.

It uses 11-bit identifiers and little-endian values, and the battery sends its frames once a second. In the
frames, charging current is positive.
"""

import struct

from ....models.site.layout import Layout
from ....models.site.site import InverterBus
from ..codec import Frame
from .battery import Alarm, Battery
from .dialect import SIGNED, bits, check_range, limit_tenths, nearest, percents

_FLAGS = {  # the bits in frame 0x359
    Alarm.HIGH_VOLTAGE: 1 << 1,
    Alarm.LOW_VOLTAGE: 1 << 2,
    Alarm.HIGH_TEMPERATURE: 1 << 3,
    Alarm.LOW_TEMPERATURE: 1 << 4,
    Alarm.DISCHARGE_CURRENT: 1 << 7,
    Alarm.CHARGE_CURRENT: 1 << 8,
    Alarm.INTERNAL: 1 << 11,
}
# In frame 0x35A, each alarm has two bits, whose value is 2 for clear and 1 for active. So flipping both bits
# makes an alarm active.
_ALL_CLEAR, _GENERAL = 0xAAAA_AAAA, 0b11
_PAIRS = {
    Alarm.HIGH_VOLTAGE: 0b11 << 2,
    Alarm.LOW_VOLTAGE: 0b11 << 4,
    Alarm.HIGH_TEMPERATURE: 0b11 << 6,
    Alarm.LOW_TEMPERATURE: 0b11 << 8,
    Alarm.DISCHARGE_CURRENT: 0b11 << 14,
    Alarm.CHARGE_CURRENT: 0b11 << 16,
    Alarm.INTERNAL: 0b11 << 22,
}
_MAY_CHARGE, _MAY_DISCHARGE = 0x80, 0x40


class LowVoltage:
    def __init__(self, settings: InverterBus, layout: Layout, source: str) -> None:
        check_range(layout, source, SIGNED[-1] / 100, SIGNED[-1] / 10, ', or use "pylontech-hv"')
        self._name = settings.name.ljust(8).encode()

    def each_second(self, battery: Battery) -> list[Frame]:
        limits, enables = self.limits(battery)
        readings = (100 * battery.voltage_v, -10 * battery.current_a, 10 * battery.temperature_c)
        alarms = (battery.protections, battery.warnings)
        pairs = (_ALL_CLEAR ^ bits(each, _PAIRS) ^ _GENERAL * bool(each) for each in alarms)
        return [
            limits,
            (0x355, struct.pack("<2H", *percents(battery))),
            (0x356, struct.pack("<3h", *(nearest(steps, SIGNED) for steps in readings))),
            (
                0x359,
                struct.pack("<2HB2s", *(bits(a, _FLAGS) for a in alarms), min(battery.packs, 255), b"PN"),
            ),
            (0x35A, struct.pack("<2I", *pairs)),
            enables,
            (0x35E, self._name),
        ]

    def limits(self, battery: Battery) -> list[Frame]:
        tenths = [nearest(steps, SIGNED) for steps in limit_tenths(battery)]
        enables = _MAY_CHARGE * bool(tenths[1]) | _MAY_DISCHARGE * bool(tenths[2])
        return [(0x351, struct.pack("<4h", *tenths)), (0x35C, bytes([enables, 0]))]

    def answer(self, frame: Frame, battery: Battery) -> list[Frame]:
        return []
