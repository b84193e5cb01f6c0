"""The duty-averaged plant, in closed loop with the supervisor's own limits and outer loop."""

import numpy as np

from ...estimators.site import SiteEstimator
from ...estimators.soc import SCALE
from ...models.compiled.kernel import Floats, Records
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ...supervisor.balance.records import Members, Targets
from ...supervisor.limits.operating import OperatingLimits
from ...supervisor.monitor.status import Health
from ...supervisor.request import RequestReader
from ..definition.scenario import Scenario
from ..loads import Load
from .averaging import carry, prepare_part
from .control import carry_step, known_soc, observe, plan
from .duty import STEP_SOC, Duty, Step
from .records import MODULE, PACK, SITE, SOC, SOH, TOTALS, Averaged

# The standard deviations of the estimates' errors in SoC, SoH, temperature (K) and resistance (a fraction).
_LIFELONG_STD = (0.005, 0.005, 0.5, 0.05)  # a module keeps this error for life
_PER_DUTY_STD = (0.01, 0.005, 0.1, 0.02)  # this error is drawn anew for each duty
# The real estimator never reports a much smaller uncertainty, and the outer loop's choice of level depends on
# the uncertainty that is reported.
_LEAST_SOC_STD = 0.005
# The outer loop corrects an imbalance over a quarter of the SoC that is left. Nearer than this to the end of
# the SoC window, that quarter is less than one step.
_NEAR_END_SOC = 4 * STEP_SOC


class AveragedSite:
    """A site that supplies a duty step by step. Call `begin`, and then `carry` for each step.

    `circuits` holds the modules' true values, which may be changed between duties. `totals` counts from the
    last `begin`. `voltage_v` is the target voltage. In a band, it is the voltage of the band that is nearest
    to the link's nominal voltage.
    """

    def __init__(self, scenario: Scenario, fixed: bool = False, error_scale: float = 1.0) -> None:
        self.layout = layout = Layout(scenario)
        self._hardware, self._fixed = Hardware.of(layout), fixed
        self._request = RequestReader(scenario, np.ones(1)).read(scenario.setpoint.setpoint(), 0.0)
        self.voltage_v = float(self._request.site["asked_v"][0])
        self._plant = plant = _new_plant(scenario, layout)
        self.circuits, self.packs, self.totals = plant.circuits, plant.packs, plant.site[0]
        plant.site["target_v"], plant.site["floor_v"] = self.voltage_v, self._request.site["low_v"]
        plant.site["fixed"] = plant.modules["inserted"] = fixed
        self._rated_wh = layout.rated_wh
        self.rated_wh = float(self._rated_wh.sum())

        self._random = np.random.default_rng([scenario.plant.seed, 8])
        self._error_std = error_scale * np.array([_LIFELONG_STD, _PER_DUTY_STD])[:, :, None]
        self._lifelong = self._error_std[0] * self._random.standard_normal((4, len(layout.modules)))
        self._known, self._health = SiteEstimator(layout).model, Health.of(layout)
        self._known.estimates["covariance"][:, SCALE, SCALE] = np.sum(self._error_std[:, SOH] ** 2)
        self._known.outlook["soc_std"] = max(np.hypot(*self._error_std[:, SOC, 0]), _LEAST_SOC_STD)
        self._limits, self._groups, self._targets = (
            OperatingLimits(layout),
            Members.of(layout),
            Targets.of(layout),
        )
        self._targets.packs["on_line"] = self._health.packs["on_line"] = True
        self._targets.site["unused_soc"] = 1.0  # so that the first duty already sets the deepest discharge
        self.begin()
        prepare_part(self._hardware, plant, 1e-3)  # a moment at rest gives each pack a first config
        carry(self._hardware, plant, np.array([1e-3, 0.0, 0.0]))

    def duty(self, load: Load) -> Duty:
        return Duty(load, self.layout, self.voltage_v, self._known_soc)

    def begin(self) -> None:
        """Start a duty: clear the totals and the trace, and draw the estimates' errors."""
        modules = self._plant.modules
        per_duty = self._error_std[1] * self._random.standard_normal(self._lifelong.shape)
        modules["errors"] = (self._lifelong + per_duty).T
        for name in TOTALS:
            self.totals[name] = 0.0
        modules["moved_as"] = modules["square_a2s"] = self.packs["given_as"] = self.time_s = 0.0
        self._trace = [(0.0, self.circuits["soc"].copy(), self.circuits["temperature_c"].copy())]

    def skip(self, seconds: float) -> None:
        """Tell the outer loop about time that has passed without being simulated."""
        self._targets.site["periods"] += round(seconds / self.layout.site.control.period_s)

    def balance(self) -> None:
        """Even out the SoC within each pack, at once and without loss, as a conventional balancer does over
        weeks."""
        sums, capacity_wh = self.layout.pack_sums, self.capacity_wh()
        soc = sums(capacity_wh * self.circuits["soc"]) / sums(capacity_wh)
        self.circuits["soc"] = soc[self.layout.modules["pack"]]

    def carry(self, step: Step) -> None:
        """Supply one step. Near an end of the SoC window the outer loop corrects faster, so it plans each
        part."""
        for piece in step.split() if self._is_near_end(step) else (step,):
            self._carry(piece)
        self.time_s += step.duration_s
        self._trace.append((self.time_s, self.circuits["soc"].copy(), self.circuits["temperature_c"].copy()))

    def _is_near_end(self, step: Step) -> bool:
        if self._fixed or len(step.parts) == 1:
            return False
        soc, control = self.mean_soc(), self.layout.site.control
        is_charge = step.current_a + step.power_w / self.voltage_v < 0
        return (control.max_soc - soc if is_charge else soc - control.min_soc) < _NEAR_END_SOC

    def _carry(self, step: Step) -> None:
        hardware, plant, model, request = self._hardware, self._plant, self._known, self._request
        limits, targets = self._limits.limits, self._targets
        load_a = step.current_a + step.power_w / float(self.totals["target_v"])
        if load_a and not self._fixed:
            observe(hardware, plant, model, self._health, load_a)
            self._limits.update(model, self._health, request)
            plan(hardware, plant, model, limits, request, self._groups, targets, load_a, step.duration_s)
        carry_step(hardware, plant, limits, request, targets, step.parts)

    def trace(self) -> tuple[Floats, Floats, Floats]:
        """Return the times since `begin`, and each module's SoC and temperature at those times."""
        time_s, soc, temperature_c = (np.array(column) for column in zip(*self._trace, strict=True))
        return time_s, soc, temperature_c

    def c_rates(self) -> Floats:
        """Return each module's C-rate while it was inserted, weighted by charge.

        The trace cannot give this, because it averages over the times when a module is bypassed.
        """
        modules = self._plant.modules
        return modules["square_a2s"] / (modules["moved_as"] + 1e-300) / self.layout.of_cell("capacity_ah")

    def capacity_wh(self) -> Floats:
        return self._rated_wh * self.circuits["soh"]

    def mean_soc(self) -> float:
        capacity_wh = self.capacity_wh()
        return float(self.circuits["soc"] @ capacity_wh / capacity_wh.sum())

    def _known_soc(self) -> Floats:
        return np.array(list(map(known_soc, self.circuits["soc"], self._plant.modules["errors"][:, SOC])))


def _new_plant(scenario: Scenario, layout: Layout) -> Averaged:
    circuits, cooling = scenario.plant.draw(layout)
    modules: Records = np.zeros(len(layout.modules), MODULE)
    modules["cooling"], modules["ambient_c"] = cooling, circuits["temperature_c"]
    sizes = layout.module_sizes()
    modules["size"] = sizes // np.gcd.reduceat(sizes, layout.packs["start"])[layout.modules["pack"]]
    packs, site = np.zeros(len(layout.packs), PACK), np.zeros(1, SITE)
    packs["share"] = layout.energy_shares()
    site["min_soc"], site["max_soc"] = scenario.control.min_soc, scenario.control.max_soc
    width = int(layout.pack_sums(modules["size"]).max()) + 1
    taken = np.zeros((max(pack.modules for pack in scenario.packs), width), bool)
    return Averaged(layout.cells.copy(), circuits, modules, packs, site, np.zeros(width), taken)
