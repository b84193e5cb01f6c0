"""Made-up days of grid frequency, consumption and PV, for the examples. None is fitted to measured data."""

import math

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.units import DAY_S, HOUR_S
from .samples import Samples

# For each appliance: the hour at which it starts, the minutes that it runs, and its power in watts.
_APPLIANCES = (
    (6.7, 4, 2000), (7.1, 12, 1100), (10.0, 25, 2100), (12.3, 30, 1800), (16.5, 4, 2000),
    (18.4, 45, 2400), (18.8, 15, 3200), (20.5, 35, 1900),
)  # fmt: skip


def synthetic(cycle: str) -> Samples:
    """Return one day from midnight. It is the same in every call."""
    name, step_s, model = _MODELS[cycle]
    time_s = np.arange(0.0, DAY_S + step_s, step_s)
    values = model(time_s, np.random.default_rng(0))
    return Samples(cycle, name, time_s, values, (f"{cycle} is made up, not measured",))


def _wander(time_s: Floats, memory_s: float, random: np.random.Generator) -> Floats:
    """Return an Ornstein-Uhlenbeck process of unit variance, which ends at the value that it began with."""
    count = len(time_s) - 1
    gain = 1 / (1 + 2j * math.pi * np.fft.rfftfreq(count, time_s[1]) * memory_s)
    values = np.fft.irfft(gain * np.fft.rfft(random.standard_normal(count)), count)
    return np.append(values, values[0]) / values.std()


def _frequency_hz(time_s: Floats, random: np.random.Generator) -> Floats:
    """Return 50 Hz with a random variation of 45 mHz, and the dip of a generator that trips after 40
    minutes."""
    since_s = np.maximum(time_s - 2400, 0)
    trip_hz = 0.3 * (np.exp(-since_s / 300) - np.exp(-since_s / 6))
    return 50 + 0.04 * _wander(time_s, 120, random) + 0.02 * _wander(time_s, HOUR_S, random) - trip_hz


def _household_w(time_s: Floats, random: np.random.Generator) -> Floats:
    """Return a base load that rises in the evening, plus a refrigerator and the appliances."""
    hour = time_s / HOUR_S
    power_w = (200 + 450 * np.exp(-(((hour - 20) / 2) ** 2))) * np.exp(0.2 * _wander(time_s, 900, random))
    power_w += 90 * (time_s % 2700 < 900)
    for start_h, minutes, appliance_w in _APPLIANCES:
        power_w += appliance_w * ((start_h <= hour) & (hour < start_h + minutes / 60))
    return power_w


def _pv_w(time_s: Floats, random: np.random.Generator) -> Floats:
    """Return twelve hours of sun on an array of 4 kW, with passing clouds."""
    height = np.maximum(-np.cos(2 * math.pi * time_s / DAY_S), 0)
    return 4000 * height**1.3 * (1 - 0.7 * np.clip(_wander(time_s, 900, random) - 0.3, 0, 1))


_MODELS = {
    "synthetic-frequency": ("frequency_hz", 5.0, _frequency_hz),
    "synthetic-household": ("power_w", 60.0, _household_w),
    "synthetic-pv": ("power_w", 300.0, _pv_w),
}
