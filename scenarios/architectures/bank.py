"""A series bank of modules, each a battery behind a back-to-back converter."""

import math
from typing import Any

import numpy as np

from ...models.architectures.bank import BATTERY, MAX_LEGS, STAGE, TERMINAL, average, design_record, tick
from ...models.compiled.kernel import Floats, Record, Records, kernel
from ...supervisor.architectures.bank_central import allot, bank_limit_a
from ...supervisor.architectures.bank_local import LOCAL, regulate, shed, tune
from ..definition.scenario import Scenario
from ..results.run_data import Chart
from .single_string import AMMETER, Flow, StringSystem, times_ms

_TRACED_S = 0.1


class BankSystem(StringSystem):
    def __init__(self, scenario: Scenario, periods: int) -> None:
        assert scenario.bank
        self._bank, count = (bank := scenario.bank), scenario.packs[0].modules
        columns = [
            f"{kind}_{n}_{unit}" for kind, unit in (("terminal", "v"), ("battery", "a")) for n in range(count)
        ]
        super().__init__(scenario, periods, (*columns, "switching_legs"))
        self._design, self._tuning = design_record(bank)[0], tune(bank)[0]
        self.stages, self._locals = np.zeros(count, STAGE), np.zeros(count, LOCAL)
        draws = np.random.default_rng([scenario.plant.seed, 2]).uniform(-1, 1, (count, 2, MAX_LEGS))
        self.stages["leg_ohm"] = bank.leg_resistance_ohm * (1 + scenario.plant.resistance_spread * draws)
        self.stages["link_v"], self.stages["side_v"][:, BATTERY] = bank.link_voltage_v, self.sources["emf_v"]
        self._ammeters = self.meters([AMMETER] * count)
        self._work, self._references_v, self._terminals_v = (
            np.zeros((2, count)),
            np.zeros(count),
            np.zeros(count),
        )
        self._wiring_ohm = scenario.packs[0].wiring_resistance_ohm or 0.0
        self._ticks = max(round(self.period_s * bank.rate_hz), 1)
        self._trace = np.zeros(
            (min(self._ticks, round(_TRACED_S * bank.rate_hz)), 2 + len(bank.leg_on_a) + 1)
        )
        self._kept, self._kept_step_a, self._last_a = None, 0.0, 0.0
        self._kept_module = 0
        self._through_w = self._lost_w = 0.0

    def _limits(self) -> tuple[float, float, float]:
        known, pack = self.tracker.known, self.scenario.packs[0]
        out_a, in_a = (bank_limit_a(self._design, known, self.target_v, sign) for sign in (1.0, -1.0))
        return (
            self.target_v,
            min(out_a, pack.max_discharge_a or math.inf),
            min(in_a, pack.max_charge_a or math.inf),
        )

    def _rated_a(self, pack_a: float) -> float:
        return min(pack_a, self._bank.max_current_a)

    def _supply(self, current_a: float, power_w: float) -> Flow | None:
        string_a, control, stages = current_a + power_w / self.target_v, self.scenario.control, self.stages
        references_v, bypassed = self._references_v, self._references_v == 0
        stack_v = self.target_v + self._wiring_ohm * string_a
        window = (control.min_soc, control.max_soc)
        allot(
            self._design,
            self.tracker.known,
            stack_v,
            string_a,
            *window,
            self._work[0],
            self._work[1],
            references_v,
        )
        self._locals["reference_v"] = references_v
        if not self.periods:  # the bank is at its voltage before the load starts
            stages["side_v"][:, TERMINAL], bypassed = references_v, references_v == 0

        ticks = self._ticks * self.is_switched(self._bank.switched_s)
        traced = int(np.argsort(references_v)[len(references_v) // 2]) if ticks else 0
        modules = (self._locals, stages, self.sources, self.plant.modules, self._terminals_v)
        loss_w = _convert(self._design, self._tuning, *modules, string_a, ticks, traced, self._trace)
        link_v = float(self._terminals_v.sum()) - self._wiring_ohm * string_a
        if not math.isfinite(loss_w + link_v) or references_v.sum() < stack_v / 2:
            return None
        if ticks and abs(string_a - self._last_a) > self._kept_step_a:
            self._kept, self._kept_step_a = self._trace.copy(), abs(string_a - self._last_a)
            self._kept_module = traced
        self._last_a, battery_a = string_a, self.sources["mean_a"].copy()
        self.counted_a[:] = self._ammeters.read(battery_a)
        self._through_w += abs(link_v * string_a) + loss_w * (string_a > 0)
        self._lost_w += loss_w
        return Flow(
            link_v,
            string_a,
            link_v * string_a,
            loss_w + self._wiring_ohm * string_a**2,
            link_v - self.target_v,
            switches=int(np.count_nonzero(bypassed != (references_v == 0))),
            loading=max(abs(string_a), np.abs(battery_a).max()) / self._bank.max_current_a,
            columns=(*self._terminals_v, *battery_a, stages["legs"].sum()),
        )

    def _report(self) -> tuple[dict[str, Any], list[Chart]]:
        figures = {"converter_efficiency": 1 - self._lost_w / self._through_w if self._through_w else None}
        if self._kept is None:
            return figures, []
        time_ms = times_ms(len(self._kept), self._bank.rate_hz)
        terminal_v, link_v, *legs_a = self._kept.T
        title = f"Module {self._kept_module} in a load step of {self._kept_step_a:.3g} A"
        legs = {f"leg {n + 1}": leg_a for n, leg_a in enumerate(legs_a)}
        return figures, [
            Chart(
                f"{title}: voltages",
                "Time (ms)",
                "Voltage (V)",
                time_ms,
                {"terminals": terminal_v, "link": link_v},
            ),
            Chart(f"{title}: legs at the terminals", "Time (ms)", "Current (A)", time_ms, legs),
        ]


@kernel
def _convert(
    design: Record,
    tuning: Record,
    locals_: Records,
    stages: Records,
    sources: Records,
    true: Records,
    terminals_v: Floats,
    string_a: float,
    ticks: int,
    traced: int,
    trace: Floats,
) -> float:
    """One period of each module: `ticks` samples of its loops, or settled if that is 0. Returns the loss."""
    total_w = 0.0
    for j in range(len(stages)):
        local, stage, source = locals_[j], stages[j], sources[j]
        terminals_v[j] = 0.0
        if ticks == 0:
            total_w += _settle(design, local, stage, source, true[j].voltage_v, string_a)
            terminals_v[j] = stage.side_v[TERMINAL]
        for k in range(ticks):
            for side in range(2):  # the duties that were computed in the last sample take effect
                stage.legs[side] = local.legs[side]
                for leg in range(MAX_LEGS):
                    stage.duty[side, leg] = local.duty[side, leg]
            regulate(design, tuning, local, stage)
            battery_a, loss_w = tick(design, stage, source, string_a)
            source.mean_a += battery_a / ticks
            source.square_a2 += battery_a**2 / ticks
            terminals_v[j] += stage.side_v[TERMINAL] / ticks
            total_w += loss_w / ticks
            if j == traced and k < len(trace):
                trace[k, 0], trace[k, 1] = stage.side_v[TERMINAL], stage.link_v
                for leg in range(trace.shape[1] - 2):
                    trace[k, 2 + leg] = stage.leg_a[TERMINAL, leg]
        source.peak_a = source.mean_a  # ratings do not apply to transients of a few milliseconds
        source.duty = max(terminals_v[j], 0.0) / design.link_voltage_v
    return total_w


@kernel
def _settle(
    design: Record, local: Record, stage: Record, source: Record, battery_v: float, string_a: float
) -> float:
    stage.legs[TERMINAL] = shed(design, stage.legs[TERMINAL], string_a)
    stage.legs[BATTERY] = shed(design, stage.legs[BATTERY], string_a * local.reference_v / battery_v)
    source.mean_a, loss_w = average(design, stage, source, local.reference_v, string_a)
    source.square_a2 = source.mean_a**2
    return loss_w
