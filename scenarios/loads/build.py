"""Build a `Load` from a scenario's `[load]` table."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from .curve import Curve, Lines
from .droop import response
from .household import Meter, generation
from .load import Load
from .peak_shaving import Shaver
from .samples import Samples, read_demand, read_only
from .section import Inverter, LoadSection, Step
from .synthetic import synthetic
from .vehicle import Vehicle, nedc


@dataclass(frozen=True)
class _Period:
    """One repeat of a load. `current` and `power` have a row of coefficients for each piece between knots."""

    knots_s: Floats
    current: Floats | None = None
    power: Floats | None = None
    braking: bool = False
    notes: tuple[str, ...] = ()
    meter: Meter | None = None
    shaver: Shaver | None = None
    above_rating: Curve | None = None

    def power_lines(self, key: str) -> Lines:
        """Return the power as straight lines, for a `key` of `[load]` that works only on a power."""
        if self.power is None or self.braking or (self.current is not None and self.current.any()):
            raise InputError(f"load.{key}: this applies to a power, not to a current or a speed; remove it")
        return Lines(self.knots_s, self.power[:, :2])

    def times(self, scale: float) -> "_Period":
        current, power = (None if pieces is None else pieces * scale for pieces in (self.current, self.power))
        return replace(self, current=current, power=power)


def build_load(section: LoadSection, folder: Path) -> Load:
    """Make the load that a scenario describes. A file's path is relative to `folder`."""
    if section.whole_cycle:
        raise InputError(
            "load.whole_cycle: this works only with run, compare, sweep and tune; give another kind of load"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        period = _household(section, folder) if section.pv else _single(section, folder).times(section.scale)
        if section.peak_shaving:
            building = period.power_lines("peak_shaving")
            shaver = Shaver(section.peak_shaving, building, section.inverter or Inverter())
            period = _Period(
                shaver.asked.knots_s, power=shaver.asked.pieces, notes=period.notes, shaver=shaver
            )
        if section.inverter:
            period = _through(section.inverter, period)
        current, power = (
            None if pieces is None else Curve(period.knots_s, pieces)
            for pieces in (period.current, period.power)
        )
    if not all(curve is None or curve.is_finite for curve in (current, power)):
        raise InputError("load: the numbers overflow; check load.scale and the load's values")

    notes = list(period.notes)
    duration_s = float(period.knots_s[-1]) * section.repeat
    if section.duration_s is not None:
        if section.duration_s > duration_s * (1 + 1e-9):
            notes.append(f"the load ends after {duration_s:g} s, before load.duration_s; raise load.repeat")
        duration_s = min(duration_s, section.duration_s)
    if not period.braking and section.vehicle != Vehicle():
        notes.append("load.vehicle has no effect, because the load is not a speed")
    extras = (section.upkeep, period.meter, period.shaver, period.above_rating)
    return Load(duration_s, period.braking, tuple(notes), current, power, *extras)


def _single(section: LoadSection, folder: Path) -> _Period:
    """Build a load that has one source: steps, a built-in cycle or a file."""
    if section.steps is not None:
        return _from_steps(section.steps, section.vehicle)
    if section.cycle == "nedc":
        return _from_speed(section, *nedc())
    samples = _samples(section, folder)
    if samples.name == "speed_kmh":
        return _from_speed(section, samples.time_s - samples.time_s[0], samples.values, *samples.notes)
    if section.droop:
        lines, notes = response(section.droop, samples, section)
    else:
        lines, notes = samples.lines(section), samples.notes
    if samples.name == "current_a":
        return _Period(lines.knots_s, current=lines.pieces, notes=notes)
    return _Period(lines.knots_s, power=lines.pieces, notes=notes)


def _samples(section: LoadSection, folder: Path) -> Samples:
    if section.cycle:
        return synthetic(section.cycle)
    if section.droop or section.pv or section.peak_shaving:
        return read_only("frequency" if section.droop else "power", section, folder)
    return read_demand(section, folder)


def _household(section: LoadSection, folder: Path) -> _Period:
    """Build a household's load, which is its consumption minus its PV generation."""
    assert section.pv
    house = _samples(section, folder)
    used = house.lines(section).times(section.scale)
    made, notes = generation(section.pv, folder, house)
    net = used.minus(made)
    meter = Meter(used, net, section.inverter or Inverter())
    return _Period(net.knots_s, power=net.pieces, notes=house.notes + notes, meter=meter)


def _through(inverter: Inverter, period: _Period) -> _Period:
    """Turn an AC power into the power at the link, given the inverter's rating and efficiency."""
    rating_w, power = inverter.rating_w or math.inf, period.power_lines("inverter")
    out, back = power.clipped(0, rating_w), power.clipped(-rating_w, 0)
    link = out.times(1 / inverter.efficiency).minus(back.times(-inverter.efficiency))
    above = power.minus(power.clipped(-math.inf, rating_w)).times(1 / inverter.efficiency)
    above_rating = Curve(above.knots_s, above.pieces) if inverter.rating_w else None
    return replace(period, knots_s=link.knots_s, current=None, power=link.pieces, above_rating=above_rating)


def _from_steps(steps: tuple[Step, ...], vehicle: Vehicle) -> _Period:
    starts, currents, powers = [], [], []
    now_s, speed_kmh = 0.0, None
    for step in steps:
        if step.speed_kmh is None:
            knots_s, cubics = np.array([0, step.duration_s]), np.array([[step.power_w or 0.0, 0, 0, 0]])
            speed_kmh = None
        else:
            begin_kmh = step.speed_kmh if speed_kmh is None else speed_kmh
            time_s, speeds_kmh = _ramp(begin_kmh, step.speed_kmh, step.duration_s, vehicle)
            knots_s, cubics = vehicle.power(time_s, speeds_kmh)
            speed_kmh = float(speeds_kmh[-1])
        starts.append(now_s + knots_s[:-1])
        currents.append(np.full((len(cubics), 1), step.current_a or 0.0))
        powers.append(cubics)
        now_s += step.duration_s
    braking = any(step.speed_kmh is not None for step in steps)
    return _Period(np.concatenate([*starts, [now_s]]), np.vstack(currents), np.vstack(powers), braking)


def _ramp(begin_kmh: float, target_kmh: float, duration_s: float, vehicle: Vehicle) -> tuple[Floats, Floats]:
    """Return the times and speeds of a step. The speed ramps, because a jump would take infinite power."""
    ramp_s = abs(target_kmh - begin_kmh) / 3.6 / vehicle.step_acceleration_m_s2
    if ramp_s == 0:
        return np.array([0, duration_s]), np.array([target_kmh, target_kmh])
    time_s = np.unique([0, min(ramp_s, duration_s), duration_s])
    return time_s, np.interp(time_s, [0, ramp_s], [begin_kmh, target_kmh])


def _from_speed(section: LoadSection, time_s: Floats, speed_kmh: Floats, *notes: str) -> _Period:
    if section.interpolation == "hold":
        raise InputError('load.interpolation: a speed cannot jump, so "hold" is impossible; remove the key')
    if np.any(speed_kmh < 0):
        notes += ("negative speeds are taken as driving in reverse",)
    if section.repeat > 1 and abs(speed_kmh[-1] - speed_kmh[0]) > 1:
        notes += ("the speed jumps between repeats; the energy of that jump is not counted",)
    time_s, instant = np.unique(time_s, return_inverse=True)
    speed_kmh = np.bincount(instant, np.abs(speed_kmh)) / np.bincount(instant)
    knots_s, cubics = section.vehicle.power(time_s, speed_kmh)
    return _Period(knots_s, power=cubics, braking=True, notes=notes)
