"""The SunSpec register map, and the values that the EMS has written to it.

The image is the content of all registers, as made from the last snapshot. The orders are the values that the
EMS has written, which override the image. Modbus's framing is left to `server`.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from enum import IntEnum
from importlib import metadata

from ....models.errors import InputError
from ....models.site.layout import Layout
from ....models.site.site import Site
from ...messages import Setpoint
from ..snapshot import Snapshot
from . import points
from .points import BASE, VENDOR_MODEL, offset, registers, size
from .values import COMMUNICATION_ERROR, Describer

_UNSET = 0xFFFF  # the value of VSet that leaves the voltage as the service's setpoint has it
_CONNECT, _DISCONNECT = 1, 2  # the values of SetOp
_AS_STARTED, _OUTER_LOOP, _SHARES = 0, 1, 2  # the values of ShareMode
_LOWEST_FRACTION = 0.5  # without link.min_voltage_v, VSet must be at least this fraction of link.voltage_v
_WHOLE, _SLACK = 10_000, 20  # the shares' registers must sum to _WHOLE, to within _SLACK
# Shares from -1 to 2, as int16.
_SHARE_CODES = frozenset(share & 0xFFFF for share in range(-_WHOLE, 2 * _WHOLE + 1))


class Refusal(IntEnum):
    """Modbus exception codes."""

    ILLEGAL_FUNCTION = 1
    ILLEGAL_ADDRESS = 2
    ILLEGAL_VALUE = 3


class Device:
    """The site as a SunSpec device.

    Three threads use it without a lock, which is safe because each replaces a whole attribute at once. A
    listener thread calls `show` to replace the image, the server calls `write` to replace the orders, and the
    control loop calls `setpoint`.

    Once the EMS has written a heartbeat, it must change that value at least every `timeout_s`. Otherwise the
    packs are disabled until the EMS resets the alarm.
    """

    def __init__(
        self,
        site: Site,
        name: str,
        *,
        writable: bool = False,
        timeout_s: float = 10.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._site, self._writable, self._timeout_s, self._clock = site, writable, timeout_s, clock
        self._describer = Describer(Layout(site))
        self._common = {"Mn": "multipack", "Md": "supervisor", "SN": name, "DA": 1}
        self._common["Vr"] = metadata.version("multipack")
        self._beat_s: float | None = None  # when the EMS's heartbeat last changed
        self._lapsed = False
        self._merged: tuple[Setpoint, dict[int, int], bool, Setpoint] | None = None
        self.show(None)
        if BASE + len(self._image) > 0x10000:
            raise InputError(
                f"--sunspec: the site has too many modules: it needs {len(self._image)} registers, and "
                f"Modbus has addresses for {0x10000 - BASE}; run without --sunspec"
            )

        battery = BASE + 2 + 2 + size(points.COMMON) + 2
        shares = BASE + len(self._image) - 2 - len(site.packs)
        self._at = {
            name: battery + offset(points.BATTERY, name)
            for name in ("CtrlHb", "AlmRst", "SetOp", "SetInvState")
        }
        self._at |= {
            name: shares - size(points.CONTROL) + offset(points.CONTROL, name)
            for name in ("VSet", "ShareMode")
        }
        self._shares = range(shares, shares + len(site.packs))
        self._unit_v = 10.0 ** self._describer.factors["V_SF"]
        link = site.link
        lowest = round((link.min_voltage_v or _LOWEST_FRACTION * link.voltage_v) / self._unit_v)
        allowed = {
            "CtrlHb": range(0x10000),
            "AlmRst": range(2),
            "SetOp": (_CONNECT, _DISCONNECT),
            "SetInvState": range(1, 4),
            "VSet": {_UNSET, *range(lowest, round(link.max_voltage_v / self._unit_v))},
            "ShareMode": (_AS_STARTED, _OUTER_LOOP, _SHARES),
        }
        self._allowed = {self._at[name]: values for name, values in allowed.items()}
        self._allowed |= dict.fromkeys(self._shares, _SHARE_CODES)
        self._orders: dict[int, int] = {}  # the written values, by address

    def __len__(self) -> int:
        return len(self._image)

    def show(self, snapshot: Snapshot | None) -> None:
        """Rebuild the image from a snapshot. With None, the image has only what the site file gives."""
        site, strings = self._describer.describe(snapshot)
        site |= {"LocRemCtl": int(not self._writable), "CtrlHb": 0, "AlmRst": 0, "SetInvState": 1}
        site |= {"SetOp": _CONNECT if not snapshot or snapshot.setpoint.enabled else _DISCONNECT}
        site |= {
            "Version": 1,
            "ShareMode": _AS_STARTED,
            "Evt1": site["Evt1"] | COMMUNICATION_ERROR * self._lapsed,
        }
        models = [
            (1, [(points.COMMON, self._common)]),
            (802, [(points.BATTERY, site)]),
            (803, [(points.BANK, site), *((points.BANK_STRING, string) for string, _ in strings)]),
            *(
                (804, [(points.STRING, string), *((points.STRING_MODULE, m) for m in modules)])
                for string, modules in strings
            ),
            (VENDOR_MODEL, [(points.CONTROL, site), *[(points.CONTROL_SHARE, {"Share": 0})] * len(strings)]),
        ]
        image = [0x5375, 0x6E53]  # "SunS"
        for model, groups in models:
            body = [word for group in groups for word in registers(*group, self._describer.factors)]
            image += [model, len(body), *body]
        self._image = [*image, 0xFFFF, 0]

    def read(self, address: int, count: int) -> list[int] | Refusal:
        image, orders = self._image, self._orders
        if not BASE <= address <= address + count <= BASE + len(image):
            return Refusal.ILLEGAL_ADDRESS
        return [orders.get(at, image[at - BASE]) for at in range(address, address + count)]

    def write(self, address: int, values: Sequence[int]) -> Refusal | None:
        """Apply a write from the EMS completely, or refuse all of it and return the reason."""
        if not self._writable:
            return Refusal.ILLEGAL_FUNCTION
        written = dict(enumerate(values, start=address))
        if not written.keys() <= self._allowed.keys():
            return Refusal.ILLEGAL_ADDRESS
        orders = self._orders | written
        if any(value not in self._allowed[at] for at, value in written.items()):
            return Refusal.ILLEGAL_VALUE
        if (
            orders.get(self._at["ShareMode"]) == _SHARES
            and abs(sum(self._shares_in(orders)) - _WHOLE) > _SLACK
        ):
            return Refusal.ILLEGAL_VALUE

        reset = orders.pop(self._at["AlmRst"], 0)
        beat = self._at["CtrlHb"]
        if orders.get(beat) != self._orders.get(beat) or (reset and self._beat_s is not None):
            self._beat_s = self._clock()
        self._orders, self._lapsed = orders, self._lapsed and not reset
        return None

    def setpoint(self, base: Setpoint) -> Setpoint:
        """Return `base` with the EMS's orders applied.

        The same object is returned until something changes.
        """
        if self._beat_s is not None and self._clock() - self._beat_s > self._timeout_s:
            self._lapsed = True
        orders, lapsed, last = self._orders, self._lapsed, self._merged
        if last and last[0] is base and last[1] is orders and last[2] == lapsed:
            return last[3]
        operation = orders.get(self._at["SetOp"], _CONNECT if base.enabled else _DISCONNECT)
        merged = dataclasses.replace(base, enabled=operation == _CONNECT and not lapsed)
        if (raw := orders.get(self._at["VSet"], _UNSET)) != _UNSET:
            merged = dataclasses.replace(
                merged, voltage_v=round(raw * self._unit_v, 9), band_v=None, balance_first=False
            )
        if (mode := orders.get(self._at["ShareMode"], _AS_STARTED)) != _AS_STARTED:
            raws = self._shares_in(orders)
            shares = [raw / sum(raws) for raw in raws] if mode == _SHARES else None
            merged = dataclasses.replace(merged, shares=shares, currents_a=None)
        if last and merged == last[3]:  # only the heartbeat has changed
            merged = last[3]
        self._merged = base, orders, lapsed, merged
        return merged

    def _shares_in(self, orders: dict[int, int]) -> list[int]:
        return [(orders.get(at, 0) ^ 0x8000) - 0x8000 for at in self._shares]
