"""Format times, energies and powers in convenient units, such as 1.5 kWh for 1500 Wh."""

from typing import NamedTuple

from ...models.units import DAY_S, HOUR_S, YEAR_S


class Unit(NamedTuple):
    symbol: str
    size: float  # in seconds, watt-hours or watts

    def __call__(self, value: float) -> str:
        """Format a value in this unit, with three or four digits."""
        number = value / self.size
        decimals = 0 if number == 0 or abs(number) >= 200 else 1 if abs(number) >= 20 else 2
        return f"{round(number, decimals) + 0.0:,.{decimals}f} {self.symbol}"


SECONDS, YEARS = Unit("s", 1.0), Unit("years", YEAR_S)
# Each unit of time, and the largest number for which it is used.
_TIMES = ((SECONDS, 600), (Unit("min", 60.0), 120), (Unit("h", HOUR_S), 96), (Unit("days", DAY_S), 365))


def time_unit(span_s: float) -> Unit:
    return next((unit for unit, most in _TIMES if span_s <= most * unit.size), YEARS)


def energy_unit(largest_wh: float) -> Unit:
    return _with_prefix("Wh", largest_wh)


def power_unit(largest_w: float) -> Unit:
    return _with_prefix("W", largest_w)


def duration(span_s: float, largest_s: float = 0.0) -> str:
    """Format a duration. To give several durations the same unit, pass the largest as `largest_s`."""
    return (
        f"{1e3 * span_s:.3g} ms" if 0 < span_s < 0.1 else _trimmed(time_unit(max(span_s, largest_s))(span_s))
    )


def energy(value_wh: float) -> str:
    return energy_unit(value_wh)(value_wh)


def power(value_w: float) -> str:
    return power_unit(value_w)(value_w)


def _with_prefix(symbol: str, largest: float) -> Unit:
    prefixes = (("G", 1e9), ("M", 1e6), ("k", 1e3), ("", 1.0), ("m", 1e-3))
    found = (Unit(prefix + symbol, size) for prefix, size in prefixes if abs(largest) >= size)
    return next(found, Unit(symbol, 1.0))


def _trimmed(text: str) -> str:
    """Drop trailing zeros, so that 24.0 h becomes 24 h."""
    number, _, symbol = text.partition(" ")
    return f"{number.rstrip('0').rstrip('.') if '.' in number else number} {symbol}"
