"""The baseline: the same modules, wired in series for good. Its weakest one sets its limits."""

import math
from collections.abc import Sequence

from ...models.compiled.kernel import Floats
from ..definition.scenario import Scenario
from .single_string import Flow, StringSystem, string_current_a


class PlainString(StringSystem):
    """In place of an architecture that makes its own voltage, it is given a converter without losses."""

    def __init__(self, scenario: Scenario, periods: int, columns: Sequence[str] = ()) -> None:
        super().__init__(scenario, periods, columns)
        self._converted = scenario.balancer is None
        self._wiring_ohm = scenario.packs[0].wiring_resistance_ohm or 0.0
        self._ammeter = self.ammeters(1)
        self._string_a = 0.0

    def _limits(self) -> tuple[float, float, float]:
        known, pack = self.monitor.known, self.layout.packs[0]
        emf_v, ohm = float(known["emf_v"].sum()), float(known["resistance_ohm"].sum()) + self._wiring_ohm
        out_a = float(min(known["discharge_a"].min(), pack["max_discharge_a"], emf_v / ohm / 2))
        in_a = float(min(known["charge_a"].min(), pack["max_charge_a"]))
        link_v = self.target_v if self._converted else emf_v - ohm * self._string_a
        # The runner turns a power into a current at `link_v`, but the string's voltage moves with its load.
        out_share, in_share = (emf_v - ohm * out_a) / link_v, (emf_v + ohm * in_a) / link_v
        if not self._converted:
            out_share, in_share = min(out_share, 1.0), min(in_share, 1.0)
        return link_v, out_a * out_share, in_a * in_share

    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        if self._converted:
            current_a, power_w = 0.0, power_w + current_a * self.target_v
        flow = self._carry(current_a, power_w, 0.0 * self.counted_a)
        if flow and self._converted:
            return flow._replace(link_v=self.target_v, load_a=power_w / self.target_v, voltage_error_v=0.0)
        return flow

    def _carry(self, current_a: float, power_w: float, extra_a: Floats) -> Flow | None:
        """Each module carries the string's current, and `extra_a` of its own."""
        sources = self.sources
        emf_v = float(sources["emf_v"].sum() - sources["resistance_ohm"] @ extra_a)
        ohm = float(sources["resistance_ohm"].sum()) + self._wiring_ohm
        string_a = string_current_a(emf_v, ohm, current_a, power_w)
        if math.isnan(string_a) or sources["failed"].any():
            return None
        sources["mean_a"] = sources["peak_a"] = string_a + extra_a
        sources["square_a2"], sources["duty"] = sources["mean_a"] ** 2, 1.0
        self.counted_a[:] = sources["mean_a"] + self._ammeter.errors()
        self._string_a, link_v = string_a, emf_v - ohm * string_a
        return Flow(
            link_v, string_a, link_v * string_a, self._wiring_ohm * string_a**2, link_v - self.target_v
        )

    def _rated_a(self, pack_a: float) -> float:
        return pack_a * float(self.sources["emf_v"].sum()) / self.target_v if self._converted else pack_a
