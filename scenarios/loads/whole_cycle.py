"""The whole cycle: a charge to full and then a discharge to empty, at an uneven power.

The charge and the discharge are the cycle's two halves. A half ends when the stated limit has stayed low.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...models.site.layout import Layout
from ...models.units import HOUR_S
from .curve import Curve, Lines
from .load import Load
from .section import WholeCycleSection

_END_C = 0.02  # a stated limit below this C-rate counts as low
_END_S, _END_PERIODS = 30.0, 3  # the limit must stay low for the longer of these
# A half is cut off after this many times the time that the rated energy would take at the mean power.
_TIMEOUT_FACTOR = 3.0
_STEP_S = (20.0, 200.0)  # the shortest and the longest time between steps of the power
_STEP_FRACTION = 0.7  # the part of the unevenness that comes in steps; the rest is a slow sine
_WANDER_S = 1800.0  # the period of that sine


def uneven_power(section: WholeCycleSection, layout: Layout, seed: int) -> Load:
    """Return the size of the power, for as long as both halves may take. `WholeCycle` supplies its sign.

    The power at 1 C is the packs' total rated capacity in Ah times the link's nominal voltage.
    """
    mean_w = section.rate_c * float(layout.packs["capacity_ah"].sum()) * layout.site.link.voltage_v
    rated_wh = float(layout.rated_wh.sum())
    duration_s = 2 * _TIMEOUT_FACTOR * HOUR_S * rated_wh / mean_w
    random = np.random.default_rng([seed if section.seed is None else section.seed, 13])
    phase = random.uniform(0, 2 * math.pi)
    lengths, levels = random.uniform(0, 1, (math.ceil(duration_s / _STEP_S[0]), 2)).T
    edges_s = np.append(0.0, np.cumsum(_STEP_S[0] + lengths * (_STEP_S[1] - _STEP_S[0])))
    steps = int(np.searchsorted(edges_s, duration_s))
    time_s = np.repeat(edges_s[: steps + 1], 2)[1:-1]  # two rows at one time make a jump
    shape = _STEP_FRACTION * np.repeat(2 * levels[:steps] - 1, 2)
    shape += (1 - _STEP_FRACTION) * np.sin(phase + 2 * math.pi * time_s / _WANDER_S)
    lines = Lines.through(time_s, mean_w * (1 + section.unevenness * shape), "linear")
    return Load(duration_s, False, (), None, Curve(lines.knots_s, lines.pieces))


class WholeCycle:
    """Tracks which half a cycle is in, and measures its usable energy.

    `stored_wh` returns the true energy in all modules, and `window_wh` is the energy that they hold within
    the SoC window. `duration_s` is the duration of the load from `uneven_power`.
    """

    def __init__(
        self, layout: Layout, duration_s: float, stored_wh: Callable[[], float], window_wh: float
    ) -> None:
        self.sign = -1.0  # the sign of the power, which is negative on charge
        self.finished = False
        self.expected_s = duration_s / _TIMEOUT_FACTOR
        self._period_s = period_s = layout.site.control.period_s
        self._end_a = _END_C * float(layout.packs["capacity_ah"].sum())
        self._end_periods = max(math.ceil(_END_S / period_s - 1e-9), _END_PERIODS)
        self._most_periods = max(int(duration_s / 2 / period_s) - 1, 0)
        self._stored_wh, self._window_wh = stored_wh, window_wh
        self._periods = self._low_periods = 0  # both count within the present half
        self._full_wh: float | None = None
        self._timed_out: list[str] = []

    @property
    def end_reason(self) -> str:
        return "cycle timed out" if self._timed_out else "load finished"

    def step(self, discharge_limit_a: float, charge_limit_a: float) -> None:
        """Take the stated limits for the coming period. When a half has ended, start the discharge or
        finish."""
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
        """Return the entries for the summary. The usable fraction is None if the discharge never began."""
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
