"""Simulate the sensors, which turn the plant's true values into readings with errors and delays."""

import math
from collections.abc import Sequence

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Ints, Records, kernel, record_type
from ...models.compiled.stage import stage
from ...supervisor.monitor.intake import CONFIG, HIGHEST, LOWEST, TEMPERATURE, VOLTAGE, Raw
from .plant import Parts, Plant
from .sensors import VOLTAGE_FRACTION, Sensors

_DRAWN_AHEAD = 50_000  # the number of noise values that are drawn at once

# A module's true values at the instant when its sensors sampled it.
_SAMPLE = record_type(voltage_v=float, temperature_c=float, below_v=float, above_v=float)


class _Gauges(Bundle):
    """The state of all sensors. Arrays over the sensors are in the order of `Sensors.deviations`."""

    gains: Floats
    steps: Floats  # the resolution, or 0 for a reading that is not rounded
    errors: Floats  # offset plus noise, with a row for each coming period
    sub_cell_gains: Floats  # the random gain of each pack's sub-cell voltage, with the same rows
    samples: Records  # a ring buffer of delayed module readings, with a row for each report
    reads: Ints  # one element: the number of reads so far
    module_periods: int  # the periods between module readings
    late_periods: int  # the whole periods from a module's sample to its report
    is_aged: bool  # modules are sampled within a period, not at its end
    told_age_s: float  # the age that the reports give, or NaN if they give none
    has_cells: bool


class Meters:
    """A row of sensors. `deviations` is laid out as by `Sensors.deviations`. Each sensor's offset and gain
    are drawn once, and its noise for each reading."""

    def __init__(
        self, deviations: Sequence[Floats], random: np.random.Generator, gain_random: np.random.Generator
    ) -> None:
        self._noise, offset_stds, gain_stds, self.steps = deviations
        self._random, self._offsets = random, offset_stds * random.standard_normal(len(self.steps))
        self.gains: Floats = 1 + gain_stds * gain_random.standard_normal(len(self.steps))

    def errors(self, *readings: int) -> Floats:
        """Each sensor's offset plus new noise. With a count of readings, there is a row for each."""
        return self._random.standard_normal((*readings, len(self.steps))) * self._noise + self._offsets

    def read(self, true: Floats) -> Floats:
        """One reading from each sensor."""
        readings = self.errors()
        _measure_row(true, self.gains, readings, self.steps)
        return readings


class Instruments:
    """All of a plant's sensors. Call `read` once each period."""

    def __init__(self, plant: Plant, sensors: Sensors, seed: int) -> None:
        sensors, layout, self._parts = sensors.with_preset(), plant.layout, plant.parts
        random, gain_random, self._sub_cell_random = (np.random.default_rng([seed, n]) for n in (1, 11, 14))
        self._meters = Meters(sensors.deviations(layout), random, gain_random)
        steps = self._meters.steps
        module_periods = max(round((sensors.module_period_s or 0) / plant.period_s), 1)
        late_periods, rows = sensors.module_age(plant.period_s)[0], _DRAWN_AHEAD // len(steps) + 1

        samples = np.zeros((math.ceil(late_periods / module_periods) + 1, len(layout.modules)), _SAMPLE)
        # before the run, the modules were at rest
        samples[:] = plant.modules[["sampled_v", "sampled_c", "below_v", "above_v"]]
        self._gauges = _Gauges(
            gains=self._meters.gains,
            steps=steps,
            errors=np.zeros((rows, len(steps))),
            sub_cell_gains=np.ones((rows, len(layout.packs))),
            samples=samples,
            reads=np.zeros(1, np.int64),
            module_periods=module_periods,
            late_periods=late_periods,
            is_aged=bool(sensors.module_age_s),
            told_age_s=float(sensors.module_age_s or 0.0) if sensors.module_age_told else math.nan,
            has_cells=bool(plant.cells),
        )
        self._draw_noise()

    def read(self, raw: Raw) -> None:
        _read.then(self._draw_noise)(self._parts, self._gauges, raw)

    def _draw_noise(self) -> None:
        errors, gains = self._gauges.errors, self._gauges.sub_cell_gains
        errors[:] = self._meters.errors(len(errors))
        if self._parts.stages["parts"].any():
            gains[:] = self._sub_cell_random.normal(1.0, VOLTAGE_FRACTION, gains.shape)


@stage
def _read(parts: Parts, gauges: _Gauges, raw: Raw) -> bool:
    """Write one period's readings to `raw`. Return whether the noise that was drawn has been used up."""
    reads, packs, modules = gauges.reads[0], len(parts.packs), len(parts.modules)
    row, due = reads % len(gauges.errors), reads % gauges.module_periods == 0
    gauges.reads[0] += 1
    if (reads + gauges.late_periods) % gauges.module_periods == 0:
        _take_samples(parts, gauges, (reads + gauges.late_periods) // gauges.module_periods)
    samples = gauges.samples[reads // gauges.module_periods % len(gauges.samples)]
    given = CONFIG | due * (VOLTAGE | TEMPERATURE | gauges.has_cells * (LOWEST | HIGHEST))

    raw.site[0].time_s = parts.state[0].time_s
    raw.site[0].link_v = _measure(gauges, row, 0, parts.state[0].voltage_v)
    for index in range(packs):
        report, sub_cell = raw.packs[index], parts.stages[index]
        report.given, report.enabled, report.bad_frames = given, parts.enabled[index], 0
        report.read_a = _measure(gauges, row, 1 + index, parts.branches[index].current_a)
        report.current_a, report.module_age_s = 0.0, gauges.told_age_s if due else math.nan
        if sub_cell.parts:
            gain = gauges.sub_cell_gains[row, index] if due else math.nan
            raw.sub_cells[index].state, raw.sub_cells[index].voltage_v = (
                sub_cell.state,
                sub_cell.voltage_v * gain,
            )
    for j in range(modules):
        report, sample = raw.modules[j], samples[j]
        report.config = parts.true[j].state
        if due:
            report.module_voltage_v = _measure(gauges, row, 1 + packs + j, sample.voltage_v)
            report.module_temperature_c = _measure(gauges, row, 1 + packs + modules + j, sample.temperature_c)
        if due and gauges.has_cells:
            mean_v = report.module_voltage_v / parts.modules[j].cells
            report.min_cell_voltage_v, report.max_cell_voltage_v = (
                mean_v - sample.below_v,
                mean_v + sample.above_v,
            )
    return row + 1 == len(gauges.errors)


@kernel
def _take_samples(parts: Parts, gauges: _Gauges, report: int) -> None:
    for j in range(len(parts.modules)):
        sample, own = gauges.samples[report % len(gauges.samples), j], parts.true[j]
        sample.voltage_v = own.sampled_v if gauges.is_aged else own.voltage_v
        sample.temperature_c = own.sampled_c if gauges.is_aged else parts.circuits[j].temperature_c
        sample.below_v, sample.above_v = own.below_v, own.above_v


@kernel
def _measure(gauges: _Gauges, row: int, sensor: int, true: float) -> float:
    return measure(true, gauges.gains[sensor], gauges.errors[row, sensor], gauges.steps[sensor])


@kernel
def _measure_row(true: Floats, gains: Floats, errors: Floats, steps: Floats) -> None:
    """Replace each of `errors` by the sensor's reading."""
    for sensor in range(len(true)):
        errors[sensor] = measure(true[sensor], gains[sensor], errors[sensor], steps[sensor])


@kernel
def measure(true: float, gain: float, error: float, step: float) -> float:
    """A sensor's reading. `error` is its offset plus noise, and a `step` of 0 means no rounding."""
    value = true * gain + error
    return np.rint(value / step) * step if step else value
