"""The inductive balancer's cascade: an SoC loop sets the target of a filtered PI current loop."""

import math

import numpy as np

from ...models.architectures.sections import Balancer
from ...models.compiled.kernel import Floats, Record, Records, kernel, record_type
from ...models.units import HOUR_S

CURRENT_LOOP = record_type(target_a=float, smooth_target_a=float, filtered_a=float, integral_v=float)

_RATING_SHARE = 0.98
_LOAD_FILTER_S = 30.0  # following a drive's peaks and braking would only move charge back and forth
# In radians for each switching period, so they follow the switching frequency.
_FILTER, _CROSSOVER, _INTEGRAL = 0.6, 0.15, 0.015


class SocLoop:
    """Finds the inductor currents that cancel the drift which the load causes between unequal modules,
    and that let each pair's difference fade over `settling_s`. A converter starts when the difference
    leaves the dead band, and rests once it has come back to a quarter of it."""

    def __init__(self, balancer: Balancer, known: Records, period_s: float) -> None:
        self._balancer, self._known = balancer, known
        self._upper = np.array(balancer.uppers(len(known)))
        self._gain = period_s / (_LOAD_FILTER_S + period_s)
        self._settling_s = max(balancer.settling_s, 2 * period_s)
        self._load_a = 0.0
        self._active = np.zeros(len(self._upper), bool)

    def targets_a(self, string_a: float) -> Floats:
        known, balancer, upper, lower = self._known, self._balancer, self._upper, self._upper + 1
        self._load_a += self._gain * (string_a - self._load_a)
        error = known["soc"][upper] - known["soc"][lower]
        self._active = np.abs(error) > balancer.dead_band * np.where(self._active, 0.25, 1.0)
        targets_a = np.zeros(len(upper))
        if not self._active.any():
            return targets_a

        # For one ampere in each inductor: `extra` is each module's current, and `rates` is how fast each
        # pair's difference in SoC falls.
        volts = known["emf_v"] - known["resistance_ohm"] * string_a
        share = volts[lower] / (volts[upper] + volts[lower])
        extra, pairs = np.zeros((len(known), len(upper))), np.arange(len(upper))
        extra[upper, pairs], extra[lower, pairs] = share, share - 1
        per_as = 1 / (HOUR_S * known["capacity_ah"])
        rates = extra[upper] * per_as[upper, None] - extra[lower] * per_as[lower, None]
        wanted = error / self._settling_s - self._load_a * (per_as[upper] - per_as[lower])
        on = self._active
        targets_a[on] = np.linalg.solve(rates[on][:, on], wanted[on])

        by_power_a = balancer.max_power_w / np.maximum(volts[upper], volts[lower])
        rated_a = _RATING_SHARE * np.minimum(balancer.max_current_a, by_power_a)
        targets_a = np.clip(targets_a, -rated_a, rated_a)
        # The load comes first: the converters take only what it leaves of each module's limits.
        extra_a = extra @ targets_a
        room_a = np.where(extra_a > 0, known["discharge_a"] - string_a, known["charge_a"] + string_a)
        fits = np.maximum(room_a, 0.0) / np.maximum(np.abs(extra_a), 1e-12)
        return targets_a * min(fits[extra_a != 0].min(initial=1.0), 1.0)


@kernel
def regulate(loop: Record, converter: Record, upper_v: float, lower_v: float, current_a: float) -> float:
    """One switching period. Returns the duty: the upper switch's if positive, else the lower one's."""
    loop.filtered_a += _FILTER * (current_a - loop.filtered_a)
    loop.smooth_target_a += _INTEGRAL * (loop.target_a - loop.smooth_target_a)  # cancels the PI's zero
    if loop.target_a * loop.smooth_target_a <= 0.0:  # at rest, or changing direction
        loop.integral_v = 0.0
        return 0.0
    sign, size_a = math.copysign(1.0, loop.target_a), abs(loop.smooth_target_a)
    giver_v, taker_v = (upper_v, lower_v) if sign > 0.0 else (lower_v, upper_v)
    per_ampere_v, across_v = converter.inductance_h * converter.rate_hz, giver_v + taker_v
    # The steady-state duty. In discontinuous conduction it is less than the ratio of the voltages.
    steady = min(taker_v / across_v, math.sqrt(2.0 * per_ampere_v * size_a * taker_v / (giver_v * across_v)))
    push_v = _CROSSOVER * per_ampere_v * (size_a - sign * loop.filtered_a)
    duty = steady + (push_v + loop.integral_v) / across_v
    if 0.0 < duty < 0.98:
        loop.integral_v += _INTEGRAL * push_v
    return sign * min(max(duty, 0.0), 0.98)
