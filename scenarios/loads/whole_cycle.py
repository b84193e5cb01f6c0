"""A whole cycle: a charge to full and then a discharge to empty, at an uneven power."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...models.site.layout import Layout
from .curve import Curve, Lines
from .load import Load
from .section import WholeCycleSection

_END_C = 0.02  # a stated limit under this has ended a half, once it has stayed there for
_END_S, _END_PERIODS = 30.0, 3  # the longer of these
_CAP = 3.0  # a half may take this many times as long as the data sheet's energy does at the mean power
_STEP_S = (20.0, 200.0)  # the shortest and the longest time between steps of the power
_STEP_SHARE = 0.7  # of the unevenness; the rest is a slow wander
_WANDER_S = 1800.0  # the wander's period


def uneven_power(section: WholeCycleSection, layout: Layout, seed: int) -> Load:
    """The size of the power, for as long as both halves may take. `WholeCycle` gives it its sign.

    1 C is the current that the packs' cells are named for, at the link's nominal voltage.
    """
    mean_w = section.rate_c * float(layout.packs["capacity_ah"].sum()) * layout.site.link.voltage_v
    rated_wh = float(layout.rated_wh.sum())
    duration_s = 2 * _CAP * 3600 * rated_wh / mean_w
    random = np.random.default_rng([seed if section.seed is None else section.seed, 13])
    phase = random.uniform(0, 2 * math.pi)
    lengths, levels = random.uniform(0, 1, (math.ceil(duration_s / _STEP_S[0]), 2)).T
    edges_s = np.append(0.0, np.cumsum(_STEP_S[0] + lengths * (_STEP_S[1] - _STEP_S[0])))
    steps = int(np.searchsorted(edges_s, duration_s))
    time_s = np.repeat(edges_s[: steps + 1], 2)[1:-1]  # two rows at one time make a jump
    shape = _STEP_SHARE * np.repeat(2 * levels[:steps] - 1, 2)
    shape += (1 - _STEP_SHARE) * np.sin(phase + 2 * math.pi * time_s / _WANDER_S)
    lines = Lines.through(time_s, mean_w * (1 + section.unevenness * shape), "linear")
    return Load(duration_s, False, (), None, Curve(lines.knots_s, lines.pieces))


class WholeCycle:
    """Which half a cycle is in. `stored_wh` gives the true energy in all modules, and `window_wh` is what
    they hold between the ends of the SoC window. `duration_s` is that of `uneven_power`."""

    def __init__(
        self, layout: Layout, duration_s: float, stored_wh: Callable[[], float], window_wh: float
    ) -> None:
        self.sign = -1.0  # of the power
        self.finished = False
        self.expected_s = duration_s / _CAP
        self._period_s = period_s = layout.site.control.period_s
        self._end_a = _END_C * float(layout.packs["capacity_ah"].sum())
        self._end_periods = max(math.ceil(_END_S / period_s - 1e-9), _END_PERIODS)
        self._most_periods = max(int(duration_s / 2 / period_s) - 1, 0)
        self._stored_wh, self._window_wh = stored_wh, window_wh
        self._periods = self._low_periods = 0  # in this half
        self._full_wh: float | None = None
        self._timed_out: list[str] = []

    @property
    def end_reason(self) -> str:
        return "cycle timed out" if self._timed_out else "load finished"

    def step(self, discharge_limit_a: float, charge_limit_a: float) -> None:
        """Hear the limits that are stated for the coming period, and turn or finish if it is time."""
        charging = self.sign < 0
        low = (charge_limit_a if charging else discharge_limit_a) < self._end_a
        ended = low and self._low_periods >= self._end_periods
        if not ended and self._periods < self._most_periods:
            self._periods, self._low_periods = self._periods + 1, self._low_periods + 1 if low else 0
            return
        if not ended:
            self._timed_out.append("charge" if charging else "discharge")
        if charging:
            self.sign, self._full_wh = 1.0, self._stored_wh()
            self._periods, self._low_periods = 1, int(discharge_limit_a < self._end_a)
        else:
            self.finished = True

    def figures(self) -> dict[str, Any]:
        """For the summary. A run that ended before its discharge began has no usable fraction."""
        full_wh = self._full_wh
        return {
            "usable_fraction": None if full_wh is None else (full_wh - self._stored_wh()) / self._window_wh,
            "window_wh": self._window_wh,
        }

    def notes(self) -> list[str]:
        return [
            f"the whole cycle's {half} was cut off after {self._most_periods * self._period_s:,.0f} s, "
            f"because the stated limit had not settled under {self._end_a:.3g} A"
            for half in self._timed_out
        ]
