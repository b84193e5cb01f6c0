"""The duty-averaged plant in closed loop with the supervisor's own outer loop."""

import numpy as np

from ...estimators.soc import SCALE
from ...models.kernel import Floats, Records
from ...models.layout import Layout
from ...supervisor.balance.outer import OuterLoop
from ...supervisor.monitor.observer import Observer
from ...supervisor.monitor.status import CHARGE, DISCHARGE, SHARES
from ..loads import Load
from ..scenario import Scenario
from .averaging import MODULE, PACK, SITE, carry
from .duty import Duty, Step, rated_wh

# No estimator runs here, so the outer loop is given the truth with errors of these standard deviations:
# one that a module keeps for life, and one that is drawn afresh for each duty.
_ERRORS = {"soc": (0.005, 0.01), "soh": (0.005, 0.005), "temperature_c": (0.5, 0.1), "r0_ohm": (0.05, 0.02)}
_FLOOR = 0.95  # of the link's voltage: where the supervisor states its limits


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
        floor_v = scenario.link.min_voltage_v or np.inf
        site["fixed"], site["voltage_v"] = fixed, voltage_v
        site["floor_v"] = floor_v if floor_v <= voltage_v else _FLOOR * voltage_v
        site["min_soc"], site["max_soc"] = scenario.control.min_soc, scenario.control.max_soc
        width = int(layout.pack_sums(sizes).max()) + 1
        room = np.zeros(width), np.zeros((max(pack.modules for pack in scenario.packs), width), bool)
        self._arrays = (
            layout.cells.copy(), layout.modules, layout.packs, layout.link,
            self.circuits, self._modules, self.packs, self._site, *room,
        )  # fmt: skip
        self._rated_wh = rated_wh(layout)
        self.rated_wh = float(self._rated_wh.sum())

        self._random = np.random.default_rng([scenario.plant.seed, 8])
        self._error_std = error_scale * np.array(list(_ERRORS.values())).T[:, :, None]
        self._lasting = self._error_std[0] * self._random.standard_normal((len(_ERRORS), len(sizes)))
        self._seen = seen = Observer(layout)
        self._outer = None if fixed else OuterLoop(seen)
        seen.packs["on_line"] = True
        seen.packs["high_a"], seen.packs["low_a"] = (
            layout.packs["max_discharge_a"],
            -layout.packs["max_charge_a"],
        )
        seen.site["asked_v"] = seen.site["target_v"] = voltage_v
        seen.estimator.estimates["covariance"][:, SCALE, SCALE] = np.sum(self._error_std[:, 1] ** 2)
        if scenario.setpoint.shares is not None:
            seen.site["mode"] = SHARES
            seen.packs["asked"] = seen.packs["outer_share"].T[:] = scenario.setpoint.shares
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
        if self._outer and step.load_a:
            self._plan(self._outer, step)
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

    def _plan(self, outer: OuterLoop, step: Step) -> None:
        seen, true, errors = self._seen, self.circuits, self._errors
        known, way = seen.estimator.circuits, DISCHARGE if step.load_a > 0 else CHARGE
        known["soc"] = self._known_soc()
        known["soh"] = np.maximum(true["soh"] + errors["soh"], 0.05)
        known["temperature_c"] = true["temperature_c"] + errors["temperature_c"]
        known["r0_ohm"] = true["r0_ohm"] * np.exp(errors["r0_ohm"])
        known["ocv_v"] = true["ocv_v"]  # this one is measured
        inserted = self._modules["inserted"]
        seen.estimator.packs["modules_ohm"] = self.layout.pack_sums(inserted * seen.estimator.r0_ohm())
        seen.site["typical_a"] = abs(step.load_a)
        seen.packs["share_a"] = step.load_a * seen.packs["outer_share"][:, way]
        self._modules["price"], self.totals["price_per_soc"] = outer.plan(way, step.duration_s)
        self.packs["share"] = seen.packs["outer_share"][:, way]


def _sizes(layout: Layout) -> np.ndarray:
    """Each module's voltage in its pack's lowest cells, over the factor that all of that pack's share."""
    starts, owner = layout.packs["start"], layout.modules["pack"]
    lowest_v = np.minimum.reduceat(layout.nominal_v, starts)[owner]
    cells = np.rint(layout.modules["cells"] * layout.nominal_v / lowest_v).astype(int)
    return cells // np.gcd.reduceat(cells, starts)[owner]
