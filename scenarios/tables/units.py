"""The quantities that a table can hold, their units, and the ways in which people spell those units.

`CANONICAL` gives each quantity's standard column name, which ends in its standard unit.
"""

import re
import unicodedata

from ...models.units import DAY_S, HOUR_S, ZERO_CELSIUS_K

CANONICAL = {
    "time": "time_s",
    "current": "current_a",
    "voltage": "voltage_v",
    "power": "power_w",
    "speed": "speed_kmh",
    "temperature": "temperature_c",
    "ah": "ah",
    "frequency": "frequency_hz",
}

# The factor from each unit to the standard unit, which comes first. An energy is later turned into a power.
UNITS: dict[str, dict[str, float]] = {
    "time": {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60, "h": HOUR_S, "d": DAY_S},
    "current": {"A": 1, "mA": 1e-3, "uA": 1e-6, "nA": 1e-9, "kA": 1e3},
    "voltage": {"V": 1, "mV": 1e-3, "uV": 1e-6, "kV": 1e3},
    "power": {"W": 1, "mW": 1e-3, "uW": 1e-6, "kW": 1e3, "MW": 1e6},
    "speed": {"km/h": 1, "m/s": 3.6, "mph": 1.609344, "kn": 1.852, "ft/s": 1.09728},
    "temperature": {"degC": 1, "K": 1, "degF": 5 / 9},
    "ah": {"Ah": 1, "mAh": 1e-3, "uAh": 1e-6, "As": 1 / HOUR_S},
    "energy": {"Wh": 1, "mWh": 1e-3, "kWh": 1e3, "MWh": 1e6},
    "frequency": {"Hz": 1, "mHz": 1e-3, "kHz": 1e3},
}
OFFSETS = {"K": -ZERO_CELSIUS_K, "degF": -32 * 5 / 9}

_SPELLINGS = {
    "s": "sec secs second seconds sek sekunden",
    "ms": "msec millis millisecond milliseconds",
    "us": "usec microsecond microseconds",
    "ns": "nanosecond nanoseconds",
    "min": "mins mn minute minutes minuten",
    "h": "hr hrs hour hours std stunden",
    "d": "day days",
    "A": "amp amps ampere amperes adc",
    "mA": "milliamp milliamps milliampere milliamperes",
    "uA": "microamp microamps microampere",
    "V": "volt volts vdc",
    "mV": "millivolt millivolts",
    "W": "watt watts",
    "mW": "milliwatt milliwatts",
    "kW": "kilowatt kilowatts",
    "MW": "megawatt megawatts",
    "km/h": "kph kmph kmhr kmperh kmperhour kmh1 kilometersperhour kilometresperhour",
    "m/s": "mps msec ms1 mpers meterspersecond metrespersecond",
    "mph": "mih mihr milesh milesperhour",
    "kn": "knot knots kt kts",
    "ft/s": "fps",
    "degC": "c oc celsius degreec degreesc degreecelsius degreescelsius degcelsius gradc",
    "K": "kelvin degk",
    "degF": "f of fahrenheit degreef degreesf degreefahrenheit degreesfahrenheit",
    "Ah": "ahr amphr amphour amphours amperehour amperehours",
    "mAh": "mahr milliamperehour",
    "As": "coulomb coulombs",
    "Wh": "whr watthr watthour watthours",
    "kWh": "kwhr kilowatthour kilowatthours",
    "Hz": "hertz",
}


def _plain(text: str) -> str:
    # A capital mu is a micro sign in a title that was put into upper case.
    text = unicodedata.normalize("NFKC", text.replace("\xc2\xb5", "u"))
    return re.sub("[\N{GREEK SMALL LETTER MU}\N{GREEK CAPITAL LETTER MU}]", "u", text)


def _squeeze(text: str) -> str:
    return re.sub(r"[^A-Za-z0-9%]", "", _plain(text))


_LOOKUP = {
    quantity: {
        spelling: unit
        for unit in units
        for spelling in (_squeeze(unit).lower(), *_SPELLINGS.get(unit, "").split())
    }
    for quantity, units in UNITS.items()
}


def find_unit(quantity: str, text: str) -> str | None:
    """Return the unit of `quantity` that `text` spells, or None. Case matters only between milli and mega."""
    squeezed = _squeeze(text.partition(" vs")[0])  # A potentiostat writes "V vs. Ref."
    if squeezed.lower() in ("mw", "mwh"):
        return squeezed if squeezed in UNITS[quantity] else None
    if quantity != "temperature" and re.match(r"\s*[?\ufffd]", text):
        # A character was lost in an earlier conversion, and here it can only have been the micro sign.
        squeezed = f"u{squeezed}"
    elif quantity != "temperature" and re.match(r"\s*[^\x00-\x7f]", _plain(text)):
        return None
    if quantity != "speed" and "/" in text.strip(" /"):
        return None
    return _LOOKUP[quantity].get(squeezed.lower())
