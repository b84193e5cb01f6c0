"""An emulated inverter, which knows the battery only from Pylontech's CAN frames.

It shares no code with the supervisor's encoder of those frames, so it is an independent check on them.
"""

import math
from typing import Any

from ...models.site.site import InverterBus
from ...supervisor.hardware.codec import EXTENDED, Frame

_TIMEOUT_S = 3.0  # the inverter stops if it receives no limits for this long
_TURN_S = 1.0  # the time between its polls (high voltage) or keep-alive frames (low voltage)


class Inverter:
    def __init__(self, settings: InverterBus) -> None:
        self._settings, self._is_low = settings, settings.protocol == "pylontech-lv"
        self._discharge_a = self._charge_a = self._low_v = self._high_v = 0.0
        self._may_discharge = self._may_charge = self._knows_equipment = False
        self._soc: float | None = None
        self._unheard_s, self._until_turn_s = math.inf, 0.0

    def receive(self, frame: Frame) -> None:
        frame_id, data = frame
        if self._is_low:
            self._read_low_voltage(frame_id, data)
        elif frame_id >= EXTENDED and len(data) == 8:
            self._read_high_voltage(frame_id - EXTENDED - self._settings.address, data)

    def tick(self, step_s: float) -> list[Frame]:
        """Advance by `step_s`, and return the frames that the inverter sends."""
        self._unheard_s, self._until_turn_s = self._unheard_s + step_s, self._until_turn_s - step_s
        if self._until_turn_s > 1e-9:
            return []
        self._until_turn_s = _TURN_S
        if self._is_low:
            return [(0x305, bytes(8))]
        return [
            (0x4200 | EXTENDED, bytes([ask]) + bytes(7))
            for ask in ((0,) if self._knows_equipment else (2, 0))
        ]

    def limits_a(self, link_v: float) -> tuple[float, float]:
        """Return the most current that the inverter draws and feeds. Each is 0 beyond that edge of its
        window."""
        out_a, in_a = self._allowed_a()
        return out_a * (link_v > self._low_v), in_a * (link_v < self._high_v)

    def state(self) -> str:
        if self._unheard_s > _TIMEOUT_S:
            return "waiting for the battery"
        return "running" if any(self._allowed_a()) else "stopped by the battery"

    def summary(self) -> dict[str, Any]:
        """Return the inverter's state and the last values that it received."""
        return {
            "state": self.state(),
            "discharge_limit_a": self._discharge_a,
            "charge_limit_a": self._charge_a,
            "discharge_voltage_v": self._low_v,
            "charge_voltage_v": self._high_v,
            "soc": self._soc,
        }

    def _allowed_a(self) -> tuple[float, float]:
        if self._unheard_s > _TIMEOUT_S:
            return 0.0, 0.0
        return max(self._discharge_a, 0.0) * self._may_discharge, max(self._charge_a, 0.0) * self._may_charge

    def _read_low_voltage(self, frame_id: int, data: bytes) -> None:
        if frame_id == 0x351 and len(data) == 8:
            self._high_v, self._charge_a, self._discharge_a, self._low_v = self._tenths(data, signed=True)
            self._unheard_s = 0.0
        elif frame_id == 0x355 and len(data) >= 2:
            self._soc = int.from_bytes(data[:2], "little") / 100
        elif frame_id == 0x35C and data:
            self._may_charge, self._may_discharge = bool(data[0] >> 7 & 1), bool(data[0] >> 6 & 1)

    def _read_high_voltage(self, frame_id: int, data: bytes) -> None:
        if frame_id == 0x4220:
            self._high_v, self._low_v, in_a, out_a = self._tenths(data, signed=False)
            if self._settings.current_offset:
                in_a, out_a = round(in_a - 3000, 1), round(3000 - out_a, 1)
            self._charge_a, self._discharge_a, self._unheard_s = in_a, out_a, 0.0
        elif frame_id == 0x4210:
            self._soc = data[6] / 100
        elif frame_id == 0x4280:
            self._may_charge, self._may_discharge = data[0] != 0xAA, data[1] != 0xAA
        elif frame_id == 0x7320:
            self._knows_equipment = True

    def _tenths(self, data: bytes, signed: bool) -> list[float]:
        order = self._settings.byte_order
        return [int.from_bytes(data[at : at + 2], order, signed=signed) / 10 for at in range(0, 8, 2)]
