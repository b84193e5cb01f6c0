"""What the two inverter protocols (dialects) share: their interface, and the rounding of values to steps."""

import math
from collections.abc import Mapping
from typing import Protocol

from ....models.errors import InputError
from ....models.site.layout import Layout
from ..codec import Frame
from .battery import Alarm, Battery

UNSIGNED, SIGNED = range(1 << 16), range(-(1 << 15), 1 << 15)
_ROUNDING = 1e-6  # a tolerance in steps, because 53.2 V is not exactly 532 tenths in floating point


class Dialect(Protocol):
    """One inverter protocol, which turns a `Battery` into frames."""

    def each_second(self, battery: Battery) -> list[Frame]:
        """Return the frames that are sent once a second without a request."""
        ...

    def limits(self, battery: Battery) -> list[Frame]:
        """Return the frames that carry the limits."""
        ...

    def answer(self, frame: Frame, battery: Battery) -> list[Frame]: ...


def nearest(steps: float, codes: range = UNSIGNED) -> int:
    """Round a reading to the nearest step. A reading outside the range of `codes` saturates."""
    return round(min(max(steps, codes[0]), codes[-1]))


def limit_tenths(battery: Battery) -> tuple[int, int, int, int]:
    """Return the charge voltage, charge current, discharge current and discharge voltage, in tenths.

    Each value is rounded towards its safe side.
    """
    high_v, in_a, out_a = (
        math.floor(10 * value + _ROUNDING)
        for value in (battery.charge_voltage_v, battery.charge_limit_a, battery.discharge_limit_a)
    )
    return max(high_v, 1), in_a, out_a, math.ceil(10 * battery.discharge_voltage_v - _ROUNDING)


def percents(battery: Battery) -> tuple[int, int]:
    """Return the SoC and the SoH, in whole percent."""
    return nearest(100 * battery.soc, range(101)), nearest(100 * battery.soh, range(101))


def bits(alarms: Alarm, places: Mapping[Alarm, int]) -> int:
    return sum(mask for alarm, mask in places.items() if alarm in alarms)


def check_range(layout: Layout, source: str, most_v: float, most_a: float, otherwise: str = "") -> None:
    """Raise `InputError` if the frames cannot carry the site's voltage or current."""
    site = layout.site
    assert site.can.inverter is not None
    start = f"{source}: can.inverter: {site.can.inverter.protocol} carries at most"
    if site.link.max_voltage_v > most_v:
        raise InputError(
            f"{start} {most_v:g} V, and link.max_voltage_v is {site.link.max_voltage_v:g}; "
            f"lower it{otherwise}"
        )
    for key in ("max_discharge_a", "max_charge_a"):
        if (total_a := float(layout.packs[key].sum())) > most_a:
            raise InputError(
                f"{start} {most_a:g} A, and the packs' {key} add up to {total_a:g}; "
                f"give each pack a {key} of at most {math.floor(most_a / len(site.packs))}"
            )
