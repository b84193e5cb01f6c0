"""The `[charger]` table: a source on the link, limited in current, voltage and power ([0042], [0088])."""

import math

from ...models.schema import NonNegative, Positive, Section
from ...models.site.layout import Layout
from .plant import Plant

_END_C = 0.02
_RISE_S = 5.0  # from nothing to its full current
_PATIENCE_S = 10.0


class ChargerSection(Section):
    max_voltage_v: Positive
    max_current_a: Positive
    max_power_w: Positive | None = None
    start_s: NonNegative = 0.0
    end_current_a: NonNegative | None = None


class Charger:
    """It feeds the load, and what the controller states that the packs can take. The plant holds it to its
    voltage. It is `finished` once they have wanted less than its end current for a while."""

    def __init__(self, section: ChargerSection, layout: Layout) -> None:
        self._section, self._period_s = section, layout.site.control.period_s
        default_a = min(_END_C * layout.packs["capacity_ah"].sum(), section.max_current_a / 2)
        self._end_a = default_a if section.end_current_a is None else section.end_current_a
        self._offer_a = self._ending_s = 0.0
        self.finished = False

    def offer(self, plant: Plant, load_a: float, load_w: float, charge_limit_a: float) -> tuple[float, float]:
        """The most current and voltage that it gives in the coming period."""
        section, link_v = self._section, max(plant.link["voltage_v"].item(), 1e-3)
        if self.finished or plant.link["time_s"].item() < section.start_s or not plant.enabled.any():
            self._offer_a = self._ending_s = 0.0
            return 0.0, 0.0
        self._ending_s = self._ending_s + self._period_s if charge_limit_a < self._end_a else 0.0
        self.finished = self._ending_s > max(_PATIENCE_S, 3 * self._period_s)
        self._offer_a = min(
            self._offer_a + section.max_current_a * self._period_s / _RISE_S,
            section.max_current_a,
            (section.max_power_w or math.inf) / link_v,
            max(charge_limit_a + load_a + load_w / link_v, 0.0),
        )
        return self._offer_a, section.max_voltage_v
