"""A charger on the link, which is limited in current, voltage and power."""

import math

from ...models.schema import NonNegative, Positive, Section
from ...models.site.layout import Layout
from .plant import Plant

_END_C = 0.02  # the default end current, as a C-rate
_RISE_S = 5.0  # the time that the current takes to rise from 0 to its highest value
_END_DELAY_S = 10.0  # how long the stated limit must stay below the end current


class ChargerSection(Section):
    """The `[charger]` table."""

    max_voltage_v: Positive
    max_current_a: Positive
    max_power_w: Positive | None = None
    start_s: NonNegative = 0.0
    end_current_a: NonNegative | None = None


class Charger:
    """Feeds the load, plus the charge current that the stated limit allows.

    The plant keeps the charger within its highest voltage. The charger is `finished` once the stated limit
    has stayed below the end current for `_END_DELAY_S`, and for more than three periods.
    """

    def __init__(self, section: ChargerSection, layout: Layout) -> None:
        self._section, self._period_s = section, layout.site.control.period_s
        default_a = min(_END_C * layout.packs["capacity_ah"].sum(), section.max_current_a / 2)
        self._end_a = default_a if section.end_current_a is None else section.end_current_a
        self._offer_a = self._ending_s = 0.0
        self.finished = False

    def offer(self, plant: Plant, load_a: float, load_w: float, charge_limit_a: float) -> tuple[float, float]:
        """Return the highest current and voltage that the charger gives in the coming period."""
        section, link_v = self._section, max(plant.link["voltage_v"].item(), 1e-3)
        if self.finished or plant.link["time_s"].item() < section.start_s or not plant.enabled.any():
            self._offer_a = self._ending_s = 0.0
            return 0.0, 0.0
        self._ending_s = self._ending_s + self._period_s if charge_limit_a < self._end_a else 0.0
        self.finished = self._ending_s > max(_END_DELAY_S, 3 * self._period_s)
        self._offer_a = min(
            self._offer_a + section.max_current_a * self._period_s / _RISE_S,
            section.max_current_a,
            (section.max_power_w or math.inf) / link_v,
            max(charge_limit_a + load_a + load_w / link_v, 0.0),
        )
        return self._offer_a, section.max_voltage_v
