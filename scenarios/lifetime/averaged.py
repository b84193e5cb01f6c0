"""The duty-averaged plant in closed loop with the supervisor's own H."""

import numpy as np

from ...estimators.site import SiteEstimator
from ...estimators.soc import SCALE
from ...models.hardware import Hardware
from ...models.kernel import Floats, Records
from ...models.layout import Layout
from ...supervisor.balance.plan import plan_pack, plan_site
from ...supervisor.balance.records import Groups, Targets
from ...supervisor.limits.records import Limits
from ...supervisor.messages import Setpoint, window_v
from ...supervisor.request import CHARGE, DISCHARGE
from ..loads import Load
from ..scenario import Scenario
from .averaging import MODULE, PACK, SITE, carry
from .duty import Duty, Step

# No estimator runs here, so the outer loop is given the truth with errors of these standard deviations:
# one that a module keeps for life, and one that is drawn afresh for each duty.
_ERRORS = {"soc": (0.005, 0.01), "soh": (0.005, 0.005), "temperature_c": (0.5, 0.1), "r0_ohm": (0.05, 0.02)}


class AveragedSite:
    """`circuits` is the truth, and may be changed between steps. `totals` counts since `begin`."""

    def __init__(self, scenario: Scenario, fixed: bool = False, error_scale: float = 1.0) -> None:
        self.layout = layout = Layout(scenario)
        self.voltage_v = voltage_v = scenario.setpoint.voltage_v or scenario.link.voltage_v
        self.circuits, cooling = scenario.plant.draw(layout)
        self._modules: Records = np.zeros(len(layout.modules), MODULE)
        self._modules["cooling"], self._modules["ambient_c"] = cooling, self.circuits["temperature_c"]
        self._modules["size"] = sizes = _sizes(layout)
        self.packs: Records = np.zeros(len(layout.packs), PACK)
        self._site: Records = np.zeros(1, SITE)
        self.totals = site = self._site[0]
        site["fixed"], site["voltage_v"] = fixed, voltage_v
        site["floor_v"] = window_v(Setpoint(voltage_v), scenario)[0]
        site["min_soc"], site["max_soc"] = scenario.control.min_soc, scenario.control.max_soc
        width = int(layout.pack_sums(sizes).max()) + 1
        room = np.zeros(width), np.zeros((max(pack.modules for pack in scenario.packs), width), bool)
        self._arrays = (
            layout.cells.copy(), layout.modules, layout.packs, layout.link,
            self.circuits, self._modules, self.packs, self._site, *room,
        )  # fmt: skip
        self._rated_wh = layout.rated_wh
        self.rated_wh = float(self._rated_wh.sum())

        self._random = np.random.default_rng([scenario.plant.seed, 8])
        self._error_std = error_scale * np.array(list(_ERRORS.values())).T[:, :, None]
        self._lasting = self._error_std[0] * self._random.standard_normal((len(_ERRORS), len(sizes)))
        self._fixed, self._shares = fixed, scenario.setpoint.shares
        self._hardware, self._known = Hardware.of(layout), SiteEstimator(layout).model
        self._known.estimates["covariance"][:, SCALE, SCALE] = np.sum(self._error_std[:, 1] ** 2)
        self._known.outlook["soc_std"] = np.sqrt(np.sum(self._error_std[:, 0] ** 2))
        self._limits, self._groups, self._targets = Limits.of(layout), Groups.of(layout), Targets.of(layout)
        self._targets.packs["on_line"] = True
        self.packs["share"] = layout.energy_shares() if self._shares is None else self._shares
        self.begin()
        self.carry(Step.steady(1e-3, 0.0, voltage_v))  # to evaluate the circuits

    def duty(self, load: Load) -> Duty:
        return Duty(load, self.layout, self.voltage_v, self._known_soc)

    def begin(self) -> None:
        """Start a duty: clear the totals and the trace, and draw the estimates' errors."""
        errors = self._lasting + self._error_std[1] * self._random.standard_normal(self._lasting.shape)
        self._errors = dict(zip(_ERRORS, errors, strict=True))
        for name in self._site.dtype.names[self._site.dtype.names.index("served_wh") :]:
            self.totals[name] = 0.0
        self.packs["given_as"] = self.time_s = 0.0
        self._trace = [(0.0, self.circuits["soc"].copy(), self.circuits["temperature_c"].copy())]

    def balance(self) -> None:
        """What a conventional pack's balancer does over the weeks, here at once and without loss."""
        sums, capacity_wh = self.layout.pack_sums, self.capacity_wh()
        soc = sums(capacity_wh * self.circuits["soc"]) / sums(capacity_wh)
        self.circuits["soc"] = soc[self.layout.modules["pack"]]

    def carry(self, step: Step) -> None:
        if step.load_a and not self._fixed:
            self._plan(step)
        carry(*self._arrays, step.parts)
        self.time_s += step.duration_s
        self._trace.append((self.time_s, self.circuits["soc"].copy(), self.circuits["temperature_c"].copy()))

    def trace(self) -> tuple[Floats, Floats, Floats]:
        """The times since `begin`, and each module's SoC and temperature at each."""
        time_s, soc, temperature_c = (np.array(column) for column in zip(*self._trace, strict=True))
        return time_s, soc, temperature_c

    def capacity_wh(self) -> Floats:
        return self._rated_wh * self.circuits["soh"]

    def mean_soc(self) -> float:
        return float(np.average(self.circuits["soc"], weights=self.capacity_wh()))

    def _known_soc(self) -> Floats:
        """Towards either end, the voltage tells SoC ever better."""
        soc = self.circuits["soc"]
        return soc + self._errors["soc"] * np.clip(10 * np.minimum(soc, 1 - soc), 0, 1)

    def _plan(self, step: Step) -> None:
        model, targets, true, errors = self._known, self._targets, self.circuits, self._errors
        known, way = model.circuits, DISCHARGE if step.load_a > 0 else CHARGE
        known["soc"] = self._known_soc()
        known["soh"] = np.maximum(true["soh"] + errors["soh"], 0.05)
        known["temperature_c"] = true["temperature_c"] + errors["temperature_c"]
        known["r0_ohm"] = true["r0_ohm"] * np.exp(errors["r0_ohm"])
        known["ocv_v"] = true["ocv_v"]  # this one is measured
        inserted_ohm = self._modules["inserted"] * self.layout.modules["cells"] * known["r0_ohm"]
        model.packs["modules_ohm"] = self.layout.pack_sums(inserted_ohm)
        targets.packs["share_a"] = targets.packs["drift_a"] = step.load_a * self.packs["share"]
        targets.packs["typical_a"], targets.site["typical_a"] = (
            np.abs(targets.packs["share_a"]),
            abs(step.load_a),
        )
        targets.modules["debt_ah"] = self._modules["debt_ah"]
        arrays = (self._hardware, model, self._limits.modules, self._groups, targets)
        for index in range(len(self.packs)):
            plan_pack(*arrays, index, self.voltage_v, step.duration_s)
        plan_site(self._groups, targets, self._shares is None, self.voltage_v, step.duration_s)
        self._modules["duty"] = targets.modules["duty"][:, way].clip(min=0)
        if self._shares is None:
            planned_wh = targets.packs["energy_wh"] * self._groups.packs["pace"][:, way]
            self.packs["share"] = planned_wh / planned_wh.sum()


def _sizes(layout: Layout) -> np.ndarray:
    """Each module's voltage in its pack's lowest cells, over the factor that all of that pack's share."""
    sizes = layout.module_sizes()
    return sizes // np.gcd.reduceat(sizes, layout.packs["start"])[layout.modules["pack"]]
