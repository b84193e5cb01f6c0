"""The baseline: the same modules, permanently wired in series. The weakest module sets the limits."""

import math
from collections.abc import Sequence

from ...models.compiled.kernel import Floats
from ..definition.scenario import Scenario
from .single_string import Flow, StringSystem


class PlainString(StringSystem):
    """Where it stands in for an architecture that regulates its voltage, it gets a lossless converter."""

    def __init__(self, scenario: Scenario, periods: int, columns: Sequence[str] = ()) -> None:
        super().__init__(scenario, periods, columns)
        self._converted = scenario.balancer is None
        self._wiring_ohm = scenario.packs[0].wiring_resistance_ohm or 0.0
        self._string_a = 0.0

    def _measured_a(self) -> Floats:
        """The pack's sensor reads the string's current. `counted_a` has only each module's extra current."""
        return self.counted_a + self.tracker.raw.packs["read_a"][0]

    def _limits(self) -> tuple[float, float, float]:
        known, pack = self.tracker.known, self.layout.packs[0]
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
        """Each module carries the string's current, plus its entry in `extra_a`."""
        sources = self.sources
        emf_v = float(sources["emf_v"].sum() - sources["resistance_ohm"] @ extra_a)
        ohm = float(sources["resistance_ohm"].sum()) + self._wiring_ohm
        string_a = _source_current_a(emf_v, ohm, current_a, power_w)
        if math.isnan(string_a) or sources["failed"].any():
            return None
        sources["mean_a"] = sources["peak_a"] = string_a + extra_a
        sources["square_a2"], sources["duty"] = sources["mean_a"] ** 2, 1.0
        self.counted_a[:] = extra_a
        self.plant.branches["current_a"] = self._string_a = string_a
        link_v, loss_w = emf_v - ohm * string_a, self._wiring_ohm * string_a**2
        loading = self.pack_loading(string_a)
        return Flow(link_v, string_a, link_v * string_a, loss_w, link_v - self.target_v, loading=loading)

    def _rated_a(self, pack_a: float) -> float:
        return pack_a * float(self.sources["emf_v"].sum()) / self.target_v if self._converted else pack_a


def _source_current_a(emf_v: float, resistance_ohm: float, current_a: float, power_w: float) -> float:
    """The current that a load of `current_a` plus `power_w` draws from a source. NaN if it collapses."""
    loaded_v = emf_v - resistance_ohm * current_a
    square = loaded_v**2 - 4 * resistance_ohm * power_w
    return current_a + 2 * power_w / (loaded_v + math.sqrt(square)) if square >= 0 < loaded_v else math.nan
