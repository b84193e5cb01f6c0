"""Parse durations, times of day and dates from the text of a cell."""

import re
from datetime import date
from functools import lru_cache

from ...models.units import DAY_S, HOUR_S
from .units import UNITS, find_unit

_DECIMAL = r"\d+(?:[.,]\d+)?"
_CLOCK = re.compile(
    rf"(?:(\d+) ?(?:d|days?),? ?\+?|(\d+)[.-](?=\d+:\d+:))?"
    rf"(\d+):(\d\d?)(?::({_DECIMAL})(?::(\d+))?|([.,]\d+))?"
    r" ?(?:([ap])\.?m\.?)? ?(?:z|utc|gmt|[cew]es?t|mes?z|bst|a?[ecmp][sd]t)?"
    r" ?(?:([-+])(\d\d):?(\d\d)?)?"
)
_PART = re.compile(rf"({_DECIMAL}) ?([a-z]+)[ ,t]*")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d{8}(?=[t :]|$)|20\d\d[01]\d[0-3]\d(?=[0-2]\d(?:[0-5]\d){1,2}$)"
    r"|\d{1,4}[-/.年]\d\d?[-/.月]\d{1,4}日?"
    r"|\d\d?(?:st|nd|rd|th)?[-/. ]*[^\W\d]{3,9}[-/., ]+\d{2,4}|[^\W\d]{3,9}\.? \d\d?(?:st|nd|rd|th)?,? \d{4}"
    r"|\d{4}-[a-z]{3}-\d\d)(?:(?:[t_]|,? +|(?<=\d{8}):?)(.*))?"
)
_MONTHS = {
    name: number
    for number, names in enumerate(
        ("jan", "feb", "mar mär", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez"),
        1,
    )
    for name in names.split()
}


def tidy(cell: str) -> str:
    """Normalise a cell's text to the form that the other functions of this module expect."""
    cell = " ".join(cell.lower().split()).strip("'\"=").removeprefix(":")[:80]
    if cell.endswith(("s", "w")):  # A meter's P1 port writes 240513100000S, with S for summer time.
        return re.sub(r"^(\d\d[01]\d[0-3]\d)(\d{6})[sw]$", r"20\1 \2", cell)
    return re.sub(r"(^| )(\d\d?) ?(?=[ap]\.?m\.?$)", r"\1\2:00 ", cell) if "m" in cell[-2:] else cell


def is_date(cell: str) -> bool:
    """Return whether a cell, as it stands in the file, is a date and not a plain number."""
    return not cell.strip().isdigit() and split_date(re.split(" (?:-|to|bis) ", tidy(cell))[0]) is not None


def is_short_clock(cell: str) -> bool:
    """Return whether a cell, like `12:30`, may be either hours and minutes or minutes and seconds."""
    return re.fullmatch(r"\d+:\d\d?", cell) is not None


def read_duration(cell: str, short_unit_s: float = HOUR_S) -> float | None:
    """Return the seconds in text such as `1d 02:03:04.5`, `2:03 pm`, `PT2H3M` or `2 h 3 min`, or None.

    If the text has only two fields, like `12:30`, `short_unit_s` is the unit of the first.
    """
    clock = _CLOCK.fullmatch(cell)
    if clock is None:
        return _read_parts(cell.removeprefix("p").removeprefix("t"))
    days, dotted_days, first, second, third, fourth, fraction, half, side, zone_h, zone_min = clock.groups()
    days, hours, minutes = int(days or dotted_days or 0), int(first), int(second)
    if fraction:
        return days * DAY_S + hours * 60 + minutes + float(fraction.replace(",", "."))
    if third is None and not (half or side or days):
        return (hours + minutes / 60) * short_unit_s if minutes < 60 else None
    seconds = float((third or "0").replace(",", "."))
    if fourth and len(fourth) == 3:
        seconds += int(fourth) / 1000
    elif fourth:
        days, hours, minutes, seconds = hours, minutes, seconds, int(fourth)
    if half:
        hours = hours % 12 + 12 * (half == "p")
    zone_s = int(f"{side}1") * (int(zone_h) * HOUR_S + int(zone_min or 0) * 60) if side else 0
    return days * DAY_S + hours * HOUR_S + minutes * 60 + seconds - zone_s if minutes < 60 else None


def _read_parts(cell: str) -> float | None:
    total_s, at = 0.0, 0
    while part := _PART.match(cell, at):
        unit = find_unit("time", {"m": "min", "dt": "d"}.get(part[2], part[2]))
        if unit is None:
            return None
        total_s, at = total_s + float(part[1].replace(",", ".")) * UNITS["time"][unit], part.end()
    return total_s if cell and at == len(cell) else None


def split_date(cell: str) -> tuple[str, float] | None:
    """Return a cell's date, still as text, and the seconds since that day's midnight. None if it is no
    date."""
    match = _DATE.fullmatch(cell)
    if match is None:
        return None
    clock = match[2] or "0:00"
    if clock[2:3] != ":":
        clock = re.sub(r"^(\d\d)[.-]?(\d\d)[.-]?(\d\d)(?!\d)", r"\1:\2:\3", clock)
        clock = re.sub(r"^(\d\d)[.h]?(\d\d)$", r"\1:\2", clock)
    seconds = read_duration(clock)
    return None if seconds is None else (match[1], seconds)


def read_zone(cell: str) -> float | None:
    """Return how many seconds a date's clock is ahead of UTC, or None if the cell does not say."""
    if re.fullmatch(r"\d{8}:\d{4}", cell):  # Only PVGIS writes this form, and always in UTC.
        return 0.0
    match = _DATE.fullmatch(cell)
    zone = match and re.search(
        r"\d\d[ apm.]*(?:(z|utc|gmt)|(?:z|utc|gmt)? ?([-+]\d\d):?(\d\d)?)$", match[2] or ""
    )
    if not zone or re.fullmatch(r"\d\d-\d\d-\d\d", zone.string):
        return None
    hours = zone[2] or "+0"
    return int(f"{hours[0]}1") * (int(hours[1:]) * HOUR_S + int(zone[3] or 0) * 60)


@lru_cache(maxsize=4096)
def read_day(text: str, order: str) -> int | None:
    """Return a date as days since 1970, or None. `order` is used only where the text is ambiguous."""
    fields = (
        re.findall(r"\d+", text) if len(text) != 8 or not text.isdigit() else [text[:4], text[4:6], text[6:]]
    )
    if name := re.search(r"[^\W\d]{3}", re.sub(r"(?<=\d)(st|nd|rd|th)", "", text)):
        if name[0] not in _MONTHS or len(fields) != 2:
            return None
        fields.insert(1, str(_MONTHS[name[0]]))
        order = "dmy"
    if len(fields[0]) == 4:
        order = "ymd"
    year, month, day = (int(fields[order.index(letter)]) for letter in "ymd")
    try:
        return (date(year + 2000 * (year < 100), month, day) - date(1970, 1, 1)).days
    except ValueError:
        return None
