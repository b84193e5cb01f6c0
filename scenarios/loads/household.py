"""A household with PV: align the generation with the household's clock, and meter the exchange with the
grid."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.units import DAY_S, HOUR_S
from ..tables.options import MAX_ROWS
from ..tables.titles import is_consumption
from .curve import Curve, Lines
from .samples import Samples, read_only
from .section import Inverter, Pv
from .synthetic import synthetic

_YEAR_DAYS = 365.2425
_LATEST_S = 2e11  # a time later than this, in seconds since 1970, is not shown as a date


def generation(pv: Pv, folder: Path, house: Samples) -> tuple[Lines, tuple[str, ...]]:
    """Return the PV power over the time since the household's first row, and notes on what was guessed."""
    sun = synthetic(pv.cycle) if pv.cycle else _read(pv, folder)
    duration_s = float(np.ptp(house.time_s))
    start_s, how = _start(sun, house, pv.shift_s)
    time_s, power_w, notes = _covering(sun, sun.time_s - sun.time_s[0] + start_s, duration_s)
    notes = (
        *sun.notes,
        f"matched to the household {how}: its first row is {_clock(sun)} and the household's "
        f"{_clock(house)} (load.pv.shift_s moves it)",
        *notes,
    )
    lines = Lines.through(time_s, pv.scale * power_w, sun.interpolation(pv))
    return lines, tuple(f"pv: {n}" for n in notes)


def _read(pv: Pv, folder: Path) -> Samples:
    """Read the PV file, with generation positive. Without `sign`, most of the energy is taken as
    generation."""
    sun = read_only("power", pv.model_copy(update={"sign": "discharge-positive"}), folder)
    if is_consumption(sun.title) and pv.columns.keys().isdisjoint(("power", "energy")):
        power, energy = (pv.spell(f"columns.{quantity}", "TITLE") for quantity in ("power", "energy"))
        raise InputError(
            f"{sun.source}: {sun.title!r} is a consumption; name the generation with {power} or {energy}"
        )
    notes = tuple(note for note in sun.notes if " is positive on " not in note)
    if pv.sign == "discharge-positive" or (pv.sign is None and np.trapezoid(sun.values, sun.time_s) < 0):
        return replace(sun, values=-sun.values, notes=(*notes, "generation is negative in the file"))
    return replace(sun, notes=notes)


def _first_s(samples: Samples) -> float:
    """Return the first row's time on the file's own clock. In a file without dates, time 0 is a midnight."""
    return float(samples.time_s[0]) + (samples.epoch.clock_s if samples.epoch else 0.0)


def _start(sun: Samples, house: Samples, shift_s: float) -> tuple[float, str]:
    """Return how long after the household's first row the PV's first row comes, and the rule that was
    used."""
    start_s = _first_s(sun) + shift_s - _first_s(house)
    sun_s, house_s = float(np.ptp(sun.time_s)), float(np.ptp(house.time_s))

    def overlap_s(start_s: float) -> float:
        return min(start_s + sun_s, house_s) - max(start_s, 0.0)

    def elapsed_s(start_s: float) -> float:
        """Turn a difference between the two local clocks into real time, allowing for summer time."""
        assert sun.epoch and house.epoch
        return house.epoch.time_s(start_s) if start_s > 0 else -sun.epoch.time_s(-start_s)

    if sun.epoch and house.epoch:
        zones_s = (sun.epoch.zone_s, house.epoch.zone_s)
        ahead_s = 0.0 if zones_s[0] is None or zones_s[1] is None else zones_s[0] - zones_s[1]
        if overlap_s(start_s - ahead_s) >= min(sun_s, house_s) / 2:
            return elapsed_s(start_s - ahead_s), "by date"
        years = start_s / DAY_S / _YEAR_DAYS
        seasons_s = [start_s - DAY_S * round(n * _YEAR_DAYS) for n in (math.floor(years), math.ceil(years))]
        if overlap_s(best_s := max(seasons_s, key=overlap_s)) >= house_s / 2:
            return elapsed_s(best_s), "by season and time of day"
    elif not (sun.epoch or house.epoch) and overlap_s(start_s) > 0:
        return start_s, "by time as written"
    return _first_s(sun) % DAY_S + shift_s - _first_s(house) % DAY_S, "by time of day"


def _covering(sun: Samples, time_s: Floats, duration_s: float) -> tuple[Floats, Floats, tuple[str, ...]]:
    """Return PV rows that cover 0 to `duration_s`, repeating the file's whole days where it falls short."""
    power_w, notes, slack_s = sun.values, (), 0.0 if sun.intervals else 1.5 * sun.step_s
    if time_s[0] <= 0 and time_s[-1] >= duration_s:
        return time_s, power_w, notes
    days = math.floor((time_s[-1] - time_s[0] + slack_s) / DAY_S)
    if days == 0:
        time_s, power_w = np.pad(time_s, 1, "edge"), np.pad(power_w, 1)
        notes += ("the file is shorter than a day; for the rest of the day there is no generation",)
    lap_s = max(days, 1) * DAY_S
    if time_s[0] - slack_s > 0 or time_s[-1] + slack_s < duration_s:
        notes += (f"the file does not cover the household's time, and is repeated every {lap_s / DAY_S:g} d",)
    first = min(math.floor(-time_s[0] / lap_s), 0)
    last = max(math.ceil((duration_s - time_s[-1]) / lap_s), 0)
    if (last - first) * len(time_s) > 2 * MAX_ROWS:
        raise InputError(
            f"{sun.source}: repeated over the household's time, the file would have more than "
            f"{2 * MAX_ROWS:,} rows; use fewer rows, or check load.pv.shift_s"
        )
    early, late = time_s < time_s[0] + lap_s, time_s > time_s[-1] - lap_s
    # The last row only marks the end, so the next repeat needs the interval that begins there.
    if sun.intervals:
        late[:-1] |= late[1:]
    laps = [(n, early if n < 0 else late if n > 0 else slice(None)) for n in range(first, last + 1)]
    all_s = np.concatenate([time_s[rows] + n * lap_s for n, rows in laps])
    return np.maximum.accumulate(all_s), np.concatenate([power_w[rows] for _, rows in laps]), notes


def _clock(samples: Samples) -> str:
    first_s = _first_s(samples)
    if samples.epoch is None or not 0 <= first_s < _LATEST_S:
        return f"at {timedelta(seconds=round(first_s % DAY_S))}"
    zone_s = samples.epoch.zone_s
    zone = "" if zone_s is None else f" UTC{zone_s / HOUR_S:+g}"
    return f"at {datetime(1970, 1, 1) + timedelta(seconds=round(first_s))}{zone}"


class Meter:
    """The household's meter. The grid supplies or takes whatever the inverter and the battery do not."""

    def __init__(self, used: Lines, net: Lines, inverter: Inverter) -> None:
        beyond = net.minus(net.clipped(-(rating_w := inverter.rating_w or math.inf), rating_w))
        flows = (used, net, beyond.clipped(0, math.inf), beyond.clipped(-math.inf, 0))
        self._flows = [Curve(flow.knots_s, flow.pieces) for flow in flows]
        self._efficiency = inverter.efficiency

    def read(self, duration_s: float, unserved_wh: float, unstored_wh: float) -> dict[str, float | None]:
        """Return the household's energies. `unserved_wh` and `unstored_wh` were curtailed at the link."""
        used_wh, net_wh, over_wh, under_wh = (
            float(flow.means(np.array([0.0, duration_s]))[0]) * duration_s / HOUR_S for flow in self._flows
        )
        import_wh = over_wh + unserved_wh * self._efficiency
        return {
            "consumption_wh": used_wh,
            "pv_wh": used_wh - net_wh,
            "import_wh": import_wh,
            "export_wh": unstored_wh / self._efficiency - under_wh,
            "self_sufficiency": 1 - import_wh / used_wh if used_wh > 0 else None,
        }
