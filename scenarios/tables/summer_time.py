"""Find the changes to and from summer time in local times that have no offset from UTC.

Such times skip an hour in spring and repeat an hour in autumn.
"""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from ...models.units import DAY_S, HOUR_S

# A file does not name its time zone, so this list has one zone for each rule on when the clocks change.
_ZONES = """Europe/London Europe/Berlin Europe/Helsinki Atlantic/Azores America/New_York America/Havana
    America/Mexico_City America/Santiago America/Sao_Paulo America/Asuncion Australia/Sydney Pacific/Auckland
    Asia/Jerusalem Asia/Beirut Africa/Cairo"""


def local_time(clock_s: float) -> datetime:
    """Return the date and time that a clock shows, from its seconds since 1970."""
    return datetime(1970, 1, 1) + timedelta(seconds=clock_s)


def clock_changes(clock_s: np.ndarray, counts_hours: bool) -> tuple[np.ndarray, list[tuple[int, float]]]:
    """Return how far the clock has been put forward at each row, and the first row and size of each change.

    The rows must run from oldest to newest. A change is a step that is an hour longer or shorter than usual,
    at a time when clocks really changed in some zone. With `counts_hours`, it may instead be a day of 23 or
    25 hours.
    """
    steps = np.diff(clock_s)
    ahead_s, changes = np.zeros(len(clock_s)), []
    if not np.any(steps > 0) or not (clock_s.min() > 0 and clock_s.max() < 5e9):
        return ahead_s, changes
    usual_s = np.sort(steps[steps > 0])[(np.sum(steps > 0) - 1) // 2]

    def changed(at: int, size_s: float) -> bool:
        middle_s = (clock_s[at] + clock_s[at + 1]) / 2
        probes = [middle_s, middle_s - 1]
        if counts_hours and middle_s % DAY_S <= HOUR_S:
            probes += list((middle_s // DAY_S - 1) * DAY_S + HOUR_S * np.arange(4))
        return any(size_s in _changes_at(probe) for probe in probes)

    skips = (steps > HOUR_S) & (steps - HOUR_S < 1.5 * usual_s) & (steps > usual_s + HOUR_S / 2)
    for at in np.flatnonzero(skips | ((steps < 0) & (steps >= -HOUR_S))).tolist():
        size_s = HOUR_S if skips[at] else -HOUR_S
        if changed(at, size_s) and not (changes and clock_s[at] - clock_s[changes[-1][0]] < DAY_S):
            ahead_s[at + 1 :] += size_s
            changes.append((at + 1, size_s))
        elif size_s < 0:
            return ahead_s, changes  # Time goes back for another reason, and the column will be refused.

    # Hourly rows, and rows that were sorted by their local time, show each time of the repeated hour twice.
    twice = np.flatnonzero(steps == 0)
    for night in np.split(twice, np.flatnonzero(np.diff(twice) != 2) + 1) if usual_s >= 60 else ():
        if len(night) * usual_s == HOUR_S and all(changed(at, -HOUR_S) for at in night):
            ahead_s[night[:-1] + 1] -= HOUR_S
            ahead_s[night[-1] + 1 :] -= HOUR_S
            changes.append((int(night[0]) + 1, -HOUR_S))
    return ahead_s, sorted(changes)


def _changes_at(clock_s: float) -> set[float]:
    """Return how far clocks are put forward in the zones where this local time is skipped or repeated."""
    times = (local_time(clock_s).replace(tzinfo=ZoneInfo(name)) for name in _ZONES.split())
    return {time.timestamp() - time.replace(fold=1).timestamp() for time in times}
