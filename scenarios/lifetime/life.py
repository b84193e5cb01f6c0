"""Run a life study: simulate one duty, skip ahead over many repeats of it, and so on to the end of service.

Each skip covers as many repeats as it takes for a module to lose half a percentage point of SoH. A duty's
doses measure the ageing that it causes, as models/cells/ageing.py defines them.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.site.assumed import assumed_limits
from ...models.units import HOUR_S, YEAR_S
from ...supervisor.messages import Event
from ..controllers import ControllerChoice, controller_name, resolve
from ..definition.scenario import Scenario
from ..plant.truth import Lifetime
from ..result import SUMMARY_FORMAT, Result
from ..results.run_data import Context
from ..results.series import Series, Snapshots, module_places
from ..simulation.rewire import rewired
from .averaged import AveragedSite
from .bound import bound_years
from .duty import LONGEST_STEP_S, STEP_SOC, Step
from .routine import Routine
from .wear import Wear

SKIP_SOH = 0.005  # the SoH that a module may lose in one skip ahead
_LONGEST_SKIP_S = YEAR_S
_MOST_DUTIES = 2000  # the most duties that are simulated and recorded, which is more than a life needs
_SHORTFALL = 0.002  # A duty is not met if its unserved energy is above this fraction of its served energy.
_BISECTIONS = 3  # The last skip is bisected this many times, which finds the end to about 0.1 % of a life.
# If the duties store or drain more than this fraction of the energy served, they do not repeat exactly.
_ENERGY_IMBALANCE = 0.05
# The battery counts as full or empty when it takes or gives less than this fraction of what is asked.
_ENDED = 0.1
SOC_ONLY = {"health_weight": 0.0, "temperature_weight": 0.0, "loss_weight": 0.0}
_TOTALS = ("served_wh", "charged_wh", "unserved_wh", "refused_wh", "loss_wh")
_COLUMNS = ("served_wh", "lowest_soh", "mean_soh", "highest_soh", "mean_resistance_growth")


@dataclass
class _Record:
    series: Series
    snapshots: Snapshots
    events: list[Event] = field(default_factory=list)


@dataclass(frozen=True)
class _Outcome:
    """The result of one duty. The voltage and the packs' currents are means over its discharge."""

    is_met: bool
    duration_s: float
    doses: Floats
    totals: dict[str, float]
    link_v: float
    currents_a: Floats
    extremes: dict[str, Floats]


class Life:
    """Runs a scenario that has a `[lifetime]` table. `ClosedLoop` runs all other scenarios."""

    def __init__(self, scenario: Scenario, controller: ControllerChoice = "mpc") -> None:
        self._scenario, self._controller = scenario, controller_name(resolve(controller, scenario))
        if controller == "fixed":
            scenario = rewired(scenario)
        lifetime, control = scenario.lifetime or Lifetime(), scenario.control
        changes = {} if "end_soh" in control.model_fields_set else {"end_soh": lifetime.end_soh}
        changes |= SOC_ONLY if controller == "soc-only" else {}
        scenario = scenario.model_copy(update={"control": control.model_copy(update=changes)})
        try:
            self._routine = routine = Routine.of(self._scenario)
            self.site = site = AveragedSite(scenario, controller == "fixed", lifetime.estimate_error_scale)
            self._wear = Wear(scenario, site.layout, site.circuits)
            self._steps = site.duty(routine.load)
        except InputError as error:
            raise InputError(f"{self._scenario.source}: {error}") from None
        self._notes = list(routine.notes)
        if self._steps.sample_s > 1:
            self._notes.append(f"the load is so long that it is averaged over {self._steps.sample_s:.2g} s")

        currents = (f"{name}_current_a" for name in site.layout.names)
        columns = ("time_s", "link_voltage_v", "load_current_a", *currents, *_COLUMNS)
        places = module_places(scenario)
        self._record = _Record(Series(columns, 1.0, _MOST_DUTIES, None), Snapshots(places, 1.0, 1))
        self._totals = dict.fromkeys(_TOTALS, 0.0)
        self._time_s = self._duties = 0.0
        self.end_reason = "interrupted"

    def run(self, progress: Callable[[float, float], None] | None = None) -> Result:
        """Run to the end of service. Ctrl-C ends the study early and keeps the results so far."""
        began, end_s = time.perf_counter(), self._routine.years * YEAR_S
        with contextlib.suppress(KeyboardInterrupt):
            for time_s in self.skips():
                if progress:
                    progress(time_s, end_s)
        return self._result(time.perf_counter() - began)

    def skips(self) -> Iterator[float]:
        """Run to the end, and yield the simulated time after each skip ahead."""
        wear, routine = self._wear, self._routine
        self._recharge()
        self._duty()  # this duty is not counted; it settles the SoC and the temperature into their cycle
        wear.backdate(self._even_doses())
        duty, reason = self._duty(), ""
        while duty.is_met and not reason:
            left = (routine.years * YEAR_S - self._time_s) / duty.duration_s
            next_soh = self.site.circuits["soh"] - SKIP_SOH
            skip = max(wear.repeats_until(duty.doses, next_soh, _LONGEST_SKIP_S / duty.duration_s), 1.0)
            repeats = wear.repeats_until(duty.doses, routine.end_soh, min(skip, left))
            reason = "load finished" if repeats == left else "worn out" if repeats < skip else ""
            following = self._duty_after(repeats * duty.doses)
            if not following.is_met:
                repeats, reason = self._repeats_met(duty.doses, repeats), "duty not met"
            self._skip_ahead(duty, repeats)
            duty = following
            yield self._time_s
        self.end_reason = reason or "duty not met"

    def _repeats_met(self, doses: Floats, most: float) -> float:
        """Return after how many repeats, up to `most`, the battery can no longer meet the duty."""
        low, high = 0.0, most
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._duty_after(middle * doses).is_met else (low, middle)
        return (low + high) / 2

    def _duty_after(self, doses: Floats) -> _Outcome:
        self._age(doses)
        return self._duty()

    def _age(self, doses: Floats) -> None:
        """Set the plant's modules to what they would be after further doses, without recording those
        doses."""
        circuits = self.site.circuits
        circuits["soh"], circuits["r0_scale"] = self._wear.after(doses)
        circuits["rc_scale"] = circuits["r0_scale"]

    def _even_doses(self) -> Floats:
        """Return the doses that the last duty would have given if all modules had worked alike.

        They stand for the modules' earlier life, which must not depend on the controller under study.
        """
        site, weights = self.site, self.site.capacity_wh()
        time_s, soc, temperature_c = site.trace()
        soc = np.broadcast_to(np.average(soc, axis=1, weights=weights, keepdims=True), soc.shape)
        c_rates = np.full(len(weights), np.average(site.c_rates(), weights=weights))
        return self._wear.doses(time_s, soc, temperature_c, site.circuits["soh"], c_rates)

    def _duty(self) -> _Outcome:
        """Simulate one duty: the load, the recharge and the rest."""
        site = self.site
        if self._controller == "fixed":
            site.balance()
        site.begin()
        for step in self._steps:
            served_wh = site.totals["served_wh"]
            site.carry(step)
            asked_wh = step.power_w * step.duration_s / HOUR_S
            if self._routine.to_empty and site.totals["served_wh"] - served_wh < _ENDED * asked_wh:
                break
        # A load that runs until the battery is empty has no unserved energy.
        site.totals["unserved_wh"] *= not self._routine.to_empty
        self._recharge()
        rest_s = self._routine.every_s - site.time_s
        count = min(math.ceil(rest_s / LONGEST_STEP_S - 1e-9), 100)
        for _ in range(count):
            site.carry(Step.steady(rest_s / count, 0.0))
        return self._outcome()

    def _recharge(self) -> None:
        """Recharge to the routine's SoC. Charge that the packs refuse here is not counted as curtailed."""
        site, totals, charge_w = self.site, self.site.totals, self._routine.charge_w
        refused_wh, capacity_wh = totals["refused_wh"], site.capacity_wh().sum()
        while (missing := self._routine.full_soc - site.mean_soc()) > 0.02 * STEP_SOC:
            offered_wh, soc = min(missing, STEP_SOC) * capacity_wh, site.mean_soc()
            site.carry(Step.steady(HOUR_S * offered_wh / charge_w, -charge_w))
            if not (site.mean_soc() - soc) * capacity_wh > _ENDED * offered_wh:
                break
        totals["refused_wh"] = refused_wh

    def _outcome(self) -> _Outcome:
        site, totals = self.site, self.site.totals
        time_s, soc, temperature_c = site.trace()
        seconds = totals["discharge_s"]
        return _Outcome(
            not (self._routine.stops and totals["unserved_wh"] > _SHORTFALL * totals["served_wh"]),
            site.time_s,
            self._wear.doses(time_s, soc, temperature_c, site.circuits["soh"], site.c_rates()),
            {name: float(totals[name]) for name in _TOTALS},
            totals["discharge_vs"] / seconds if seconds else site.voltage_v,
            site.packs["given_as"] / (seconds or 1.0),
            {
                "lowest_soc": soc.min(axis=0),
                "highest_soc": soc.max(axis=0),
                "highest_temperature_c": temperature_c.max(axis=0),
            },
        )

    def _skip_ahead(self, duty: _Outcome, repeats: float) -> None:
        """Age the modules by `repeats` of a duty, add up its totals, and record the new state."""
        self._age(repeats * duty.doses)
        self._wear.add(repeats * duty.doses)
        self._time_s += repeats * duty.duration_s
        self.site.skip(repeats * duty.duration_s)
        self._duties += repeats
        for name in _TOTALS:
            self._totals[name] += repeats * duty.totals[name]

        soh, growth = self.site.circuits["soh"], self.site.circuits["r0_scale"]
        self._record.series.row[:] = (
            self._time_s, duty.link_v, duty.currents_a.sum(), *duty.currents_a, self._totals["served_wh"],
            soh.min(), self._mean_soh(), soh.max(), growth.mean(),
        )  # fmt: skip
        self._record.series.add()
        self._record.snapshots.add(self._time_s, {"soh": soh, "resistance_growth": growth, **duty.extremes})

    def _mean_soh(self) -> float:
        return float(self.site.capacity_wh().sum() / self.site.rated_wh)

    def _result(self, seconds: float) -> Result:
        self._age(np.zeros((4, 1)))  # undo any trial ageing that an interrupt left behind
        circuits, totals, routine = self.site.circuits, self._totals, self._routine
        ended = self.end_reason in ("worn out", "duty not met")
        cautions = list(routine.cautions)
        drained_wh = totals["served_wh"] + totals["loss_wh"] - totals["charged_wh"]
        if self.end_reason == "duty not met" and not self._duties:
            cautions.append("the battery cannot meet even the first duty; make the load smaller")
        if abs(drained_wh) > _ENERGY_IMBALANCE * max(totals["served_wh"], self.site.rated_wh):
            cautions.append(
                "the duty does not end at the SoC that it began with, so its repeats differ, and these "
                "figures are rough; set lifetime.charge_to_soc, or balance the load"
            )
        summary: dict[str, Any] = {
            "format": SUMMARY_FORMAT,
            "scenario": Path(self._scenario.source).name,
            "controller": self._controller,
            "end_reason": self.end_reason,
            "duration_s": self._time_s,
            "years": self._time_s / YEAR_S,
            "life_years": self._time_s / YEAR_S if ended else None,
            "bound_years": bound_years(self._scenario, routine, self._steps),
            "end_soh": routine.end_soh,
            "end_rule": "worn out or duty not met" if routine.stops else "worn out",
            "duties": self._duties,
            "served_wh": totals["served_wh"],
            "unserved_wh": totals["unserved_wh"],
            "curtailed_wh": totals["unserved_wh"] + totals["refused_wh"],
            "energy_out_wh": totals["served_wh"] - totals["charged_wh"],
            "loss_wh": totals["loss_wh"],
            "lowest_soh": float(circuits["soh"].min()),
            "mean_soh": self._mean_soh(),
            "soh_spread": float(np.ptp(circuits["soh"])),
            "mean_resistance_growth": float(circuits["r0_scale"].mean()),
            "calendar_share": self._wear.calendar_fraction(),
            "soc_spread": float(np.ptp(circuits["soc"])),
            # Only the switched simulation can measure these.
            "voltage_rms_error_v": None,
            "current_rms_error_a": None,
            "switches_per_module_s": None,
            "limit_violations": None,
            "real_time_factor": self._time_s / seconds,
            "notes": [*cautions, *self._notes, *assumed_limits(self._scenario)],
        }
        return Result(
            summary, self._record, [], Context(load_notes=routine.load.notes, cautions=tuple(cautions))
        )
