"""The AC battery's master: the work of each period, which is to rank the cells and to state the limits."""

import numpy as np

from ...models.architectures.ac import shape_table
from ...models.architectures.sections import Ac
from ...models.compiled.kernel import Floats, Ints, Records, States
from ...models.site.layout import Layout
from .ac_nearest_level import BUS
from .ac_waveform import LOOPS

_SWITCH_OHM = 0.001
_VOLTAGE_MARGIN = 1.01
_PEAK_MARGIN = 1.03  # for the staircase's ripple on the current
_STATED_SHARE = 0.93  # so that a load within the stated limit does not trigger the fast current limit
_KELVIN = 0.01  # in the ranking, one kelvin counts as this much SoC


def path_resistance_ohm(ac: Ac, layout: Layout) -> float:
    pack = layout.site.packs[0]
    switch_ohm = _SWITCH_OHM if pack.switch_resistance_ohm is None else pack.switch_resistance_ohm
    slave_ohm = (ac.slave_modules + 2) * switch_ohm + ac.track_resistance_ohm
    return pack.modules // ac.slave_modules * slave_ohm + (pack.wiring_resistance_ohm or 0.0)


class Master:
    """Each period, call `limits_a` and `plan`; at each tick, call `ac_waveform.control(*arrays, ...)`."""

    def __init__(self, ac: Ac, layout: Layout, known: Records) -> None:
        self._ac, self._known, self._pack = ac, known, layout.packs[0]
        self._control = layout.site.control
        self._ocv_span_v = np.ptp(layout.cells["ocv_v"][0, : layout.cells["points"][0]])
        self._sign = 1.0
        self.shape = shape_table(ac)
        self._crest = float(np.abs(self.shape).max())
        self.order: Ints = np.arange(len(known))
        self.usable = np.ones(len(known), bool)
        self.states: States = np.zeros(len(known), np.int8)

        self.loops, self.bus = np.zeros(1, LOOPS)[0], np.zeros(1, BUS)[0]
        loops, steady = self.loops, ac.waveform == "dc"
        loops["tick_s"], loops["phase_step"] = 1 / ac.rate_hz, ac.frequency_hz / ac.rate_hz
        loops["inductance_h"], loops["path_ohm"] = self._pack["inductance_h"], path_resistance_ohm(ac, layout)
        loops["on_grid"], loops["scale"] = ac.grid is not None, 1.0
        loops["target_v"] = layout.site.link.voltage_v
        # Noise shaping moves the rounding error above the 50th harmonic. On DC it would only add switching.
        loops["shaping"] = 0.0 if steady or ac.grid else 0.5
        self.bus["hysteresis"] = 0.1 if steady else 0.0
        self.bus["slave_modules"], self.bus["calls"] = ac.slave_modules, ac.calls
        self._peaks_a = (0.0, 0.0)
        self.arrays = (self.loops, self.bus, known, self.order, self.usable, self.shape, self.states)

    def limits_a(self) -> tuple[float, float]:
        """The largest rms currents, out and in, at which enough cells are left for the voltage's peak."""
        known, pack = self._known, self._pack
        self._peaks_a = (
            min(self._peak_a(known["discharge_a"], 1.0), pack["max_discharge_a"]),
            min(self._peak_a(known["charge_a"], -1.0), pack["max_charge_a"]),
        )
        per_peak = _STATED_SHARE / (self._crest * _PEAK_MARGIN)
        return float(self._peaks_a[0] * per_peak), float(self._peaks_a[1] * per_peak)

    def plan(self, current_a: float) -> None:
        """Rank the cells for an rms current, and set aside those that cannot carry its peak."""
        known, weights, control = self._known, self._ac.ranking, self._control
        self._sign = sign = float(np.sign(current_a)) or self._sign
        peak_a = min(abs(current_a) * self._crest * _PEAK_MARGIN, self._peaks_a[sign < 0])
        self.usable[:] = (known["discharge_a" if sign > 0 else "charge_a"] >= peak_a) & ~known["failed"]
        # The limit works by lowering the voltage, which reduces the current only of an impedance.
        self.loops["limit_a"] = self._peaks_a[0] if current_a > 0 and self._ac.waveform != "dc" else np.inf
        self.loops["target_a"] = sign * peak_a / (self._crest * _PEAK_MARGIN)

        left = known["soc"] - control.min_soc if sign > 0 else control.max_soc - known["soc"]
        score = left * (weights.soc + weights.charge * known["capacity_ah"] / known["capacity_ah"].mean())
        score += sign * weights.voltage * known["unloaded_v"] / self._ocv_span_v
        score -= weights.temperature * _KELVIN * known["temperature_c"]
        self.order[:] = np.argsort(-score, kind="stable")

    def _peak_a(self, limits_a: Floats, sign: float) -> float:
        """The largest peak current. For each k, the k cells with the highest limits can carry the lowest of
        those limits, as long as they still make the voltage's peak under that current. The best k counts."""
        loops, known = self.loops, self._known
        peak_v = loops["grid_peak_v"][1] or loops["target_v"] * self._crest
        order = np.argsort(-limits_a)
        spare_v = np.cumsum(known["emf_v"][order]) - _VOLTAGE_MARGIN * peak_v
        by_reach_a = spare_v / (np.cumsum(known["resistance_ohm"][order]) + loops["path_ohm"])
        bounds_a = np.minimum(limits_a[order], by_reach_a) if sign > 0 else limits_a[order]
        return float(bounds_a[spare_v > 0].max(initial=0.0))
