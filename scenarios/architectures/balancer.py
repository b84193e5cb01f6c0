"""A plain string with inductive balancers between its modules."""

import math
from typing import Any

import numpy as np

from ...models.architectures.balancer import average, new_converters, switch
from ...models.compiled.kernel import Floats, Records, kernel
from ...supervisor.architectures.balancer_loops import CURRENT_LOOP, SocLoop, regulate
from ..definition.scenario import Scenario
from ..results.run_data import Chart
from .plain_string import PlainString
from .single_string import AMMETER, Flow, times_ms

_TRACED = 2000  # switching periods


class BalancerSystem(PlainString):
    def __init__(self, scenario: Scenario, periods: int) -> None:
        assert scenario.balancer
        self._balancer = balancer = scenario.balancer
        self.converters = new_converters(balancer, scenario.packs[0].modules)
        self._upper = self.converters["upper"].copy()
        columns = [f"inductor_{n}_{kind}" for n in self._upper for kind in ("mean_a", "asked_a")]
        super().__init__(scenario, periods, columns)
        self._soc_loop = SocLoop(balancer, self.tracker.known, self.period_s)
        self._loops = np.zeros(len(self._upper), CURRENT_LOOP)
        scale = balancer.max_current_a / self.layout.packs["capacity_ah"][0]  # the pack's sensor is for 1 C
        self._inductor_meters = self.meters([AMMETER] * len(self._upper), scale)
        self._extra_a = np.zeros(len(self.sources))
        self._ticks = max(round(self.period_s * balancer.rate_hz), 1)
        self._trace, self._kept = np.zeros((min(self._ticks, _TRACED), 3)), None
        self._most = np.zeros(3)  # the largest current, power, and difference in SoC so far

    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        sources, converters, upper, balancer = self.sources, self.converters, self._upper, self._balancer
        string_a = current_a + power_w / float(self.plant.modules["voltage_v"].sum())
        self._loops["target_a"] = targets_a = self._soc_loop.targets_a(string_a)
        volts = sources["emf_v"] - sources["resistance_ohm"] * (string_a + self._extra_a)
        errors_a = (self._inductor_meters.read(targets_a) - targets_a) * (targets_a != 0)
        ticks = self._ticks * self.is_switched(balancer.switched_s)
        _convert(converters, self._loops, volts, errors_a, ticks, self._extra_a, self._trace)
        if ticks and self._kept is None and targets_a[0]:
            self._kept = self._trace.copy()

        flow = self._carry(current_a, power_w, self._extra_a)
        if flow is None:
            return None
        mean_a = converters["mean_a"]
        self.counted_a[upper] += errors_a / 2
        self.counted_a[upper + 1] -= errors_a / 2
        most_a, most_w = (
            np.abs(mean_a).max(),
            (np.abs(mean_a) * np.maximum(volts[upper], volts[upper + 1])).max(),
        )
        apart = np.abs(self.circuits["soc"][upper] - self.circuits["soc"][upper + 1]).max()
        np.maximum(self._most, (most_a, most_w, apart), out=self._most)
        return flow._replace(
            loss_w=flow.loss_w + converters["loss_w"].sum(),
            current_error_a=math.sqrt(np.mean((mean_a - targets_a) ** 2)),
            loading=max(flow.loading, most_a / balancer.max_current_a, most_w / balancer.max_power_w),
            columns=np.column_stack([mean_a, targets_a]).ravel().tolist(),
        )

    def _report(self) -> tuple[dict[str, Any], list[Chart]]:
        names = ("balancer_max_current_a", "balancer_max_power_w", "pair_max_soc_difference")
        figures: dict[str, Any] = dict(zip(names, self._most.tolist(), strict=True))
        if self._kept is None:
            return figures, []
        time_ms = times_ms(len(self._kept), self._balancer.rate_hz)
        lines: dict[str, Floats] = dict(zip(("mean", "at turn-off", "at turn-on"), self._kept.T, strict=True))
        return figures, [
            Chart("The first inductor's current as it starts", "Time (ms)", "Current (A)", time_ms, lines)
        ]


@kernel
def _convert(
    converters: Records,
    loops: Records,
    volts: Floats,
    errors_a: Floats,
    ticks: int,
    extra_a: Floats,
    trace: Floats,
) -> None:
    """One period of each converter: `ticks` switching periods, or averaged if that is 0."""
    extra_a[:] = 0.0
    for n in range(len(converters)):
        converter, loop = converters[n], loops[n]
        upper_v, lower_v = volts[int(converter.upper)], volts[int(converter.upper) + 1]
        mean_a = converter.mean_a
        converter.mean_a = converter.upper_a = converter.lower_a = converter.loss_w = 0.0
        if ticks == 0:
            average(converter, upper_v, lower_v, loop.target_a - errors_a[n])
        for k in range(ticks):
            duty = regulate(loop, converter, upper_v, lower_v, mean_a + errors_a[n])
            mean_a = switch(converter, upper_v, lower_v, duty, 1.0 / ticks)
            if n == 0 and k < len(trace):
                trace[k, 0], trace[k, 1], trace[k, 2] = mean_a, converter.peak_a, converter.current_a
        extra_a[converter.upper] += converter.upper_a
        extra_a[converter.upper + 1] += converter.lower_a
