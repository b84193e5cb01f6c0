"""The load in the form that a run uses: a demand whose mean can be asked for over any interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.units import HOUR_S
from .curve import Curve
from .household import Meter
from .peak_shaving import Shaver
from .section import Upkeep


@dataclass(frozen=True)
class Load:
    """A demand over time. The link supplies `current + power / link voltage`.

    `braking` says that negative power is a vehicle's regeneration, which friction brakes may curtail. `notes`
    say what was guessed. `upkeep` is the rule for an extra power that depends on the battery's SoC.
    """

    duration_s: float
    braking: bool
    notes: tuple[str, ...]
    _current: Curve | None
    _power: Curve | None
    upkeep: Upkeep | None = None
    _meter: Meter | None = None
    shaver: Shaver | None = None
    _above_rating: Curve | None = None

    @property
    def is_power(self) -> bool:
        """Whether the load was given as a power or a speed, and nowhere as a current."""
        return self._power is not None and (self._current is None or self._current.is_zero)

    @property
    def step_s(self) -> float:
        """The median time between two knots."""
        return min(curve.step_s for curve in (self._current, self._power) if curve)

    def means(self, edges_s: np.ndarray) -> tuple[Floats, Floats]:
        """Return the exact mean current and power over each interval between `edges_s`.

        After the load's end, its last value continues.
        """
        edges_s = np.asarray(edges_s, dtype=np.float64)
        if edges_s.ndim != 1 or not (len(edges_s) and edges_s[0] >= 0 and np.all(np.diff(edges_s) >= 0)):
            raise InputError("edges_s should be a list of times that starts at 0 or later and never falls")
        return self._means(self._current, edges_s), self._means(self._power, edges_s)

    def above_rating_wh(self, until_s: float) -> float:
        """Return the discharge that the inverter's rating cut off, as the energy that the link would have
        given."""
        if self._above_rating is None:
            return 0.0
        return float(self._above_rating.means(np.array([0.0, until_s]))[0]) * until_s / HOUR_S

    def figures(self, duration_s: float, unserved_wh: float, unstored_wh: float) -> dict[str, Any]:
        """Return the load's entries for the summary, given the discharge and the charge that were
        curtailed."""
        return {"household": self._meter.read(duration_s, unserved_wh, unstored_wh)} if self._meter else {}

    def _means(self, curve: Curve | None, edges_s: Floats) -> Floats:
        if curve is None:
            return np.zeros(len(edges_s) - 1)
        means = curve.means(np.minimum(edges_s, self.duration_s))
        if edges_s[-1] >= self.duration_s:
            last = curve.before(self.duration_s)
            end = int(np.searchsorted(edges_s, self.duration_s))
            means[end:] = last
            if end > 0:
                past = (edges_s[end] - self.duration_s) / (edges_s[end] - edges_s[end - 1])
                means[end - 1] += past * (last - means[end - 1])
        return means
