"""The battery-arrangement controller: one turn of the loop for each call of `step`."""

import math
from pathlib import Path
from typing import Literal, Self

import numpy as np

from ..estimators.link import LinkEstimator, LinkState
from ..estimators.site import PackState
from ..models.errors import InputError, suggestion
from ..models.layout import Layout
from ..models.site import Site
from .balance.band import Band
from .balance.outer import OuterLoop
from .balance.targets import set_targets
from .baselines.threshold import ThresholdRule
from .guard import PASSED, guard
from .messages import Decision, Event, Measurement, Setpoint, edges_v
from .monitor.commands import remember
from .monitor.observer import Observer
from .monitor.status import CURRENTS, OUTER, SHARES
from .mpc.exact import ExactSolver
from .mpc.formulate import formulate, price_unit, site_problem, stand_by
from .mpc.problem import TERMS, Outcome, Problem, Solver
from .mpc.search import Search
from .mpc.sub_cell import SubCells
from .strain import Strain

_DEFAULT = Setpoint()
_OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome)
_SEARCHED = (Outcome.SOLVED, Outcome.OUT_OF_BUDGET)
_HYSTERESIS = 0.1  # of the threshold rule, in cells, at a switching weight of 1


class Supervisor:
    """Holds the link's voltage and shares its load, by choosing each module's state.

    `step` does no I/O and reads no clock: the same measurements give the same decisions. Its first
    call compiles the kernels, or loads them, which takes far longer than a period.

    `controller="threshold"` puts the rule-based baseline in place of the MPC. With `shadow=True` the
    decisions are taken not to reach the packs, so each one starts from what they report.
    """

    def __init__(
        self, site: Site, *, controller: Literal["mpc", "threshold"] = "mpc", shadow: bool = False
    ) -> None:
        self.site = site
        self._layout = layout = Layout(site)
        self._observer = seen = Observer(layout)
        self._outer = OuterLoop(seen)
        self._problem = problem = site_problem(layout)
        self._sub_cells: SubCells | None = None
        if controller == "mpc" and any(pack.sub_cell for pack in site.packs):
            self._sub_cells = SubCells(seen, problem, lambda wider: _solver(site, controller, wider))
        self._solver: Solver = self._sub_cells or _solver(site, controller, problem)
        self._setpoint: Setpoint | None = None
        self._strain = Strain(seen, problem)
        self._band: Band | None = None
        self._voltage_weight = problem.head["voltage_weight"].item()
        seen.site["shadow"] = shadow

        known, stages = seen.estimator, site.control.stages
        status = (seen.modules, seen.packs, seen.site)
        hardware = (layout.modules, layout.packs, layout.link)
        self._targets = (layout.cells, *hardware, known.outlook, known.packs, known.link, *status, stages)
        self._formulate = (
            np.stack([layout.cells] * stages), *hardware, known.circuits, known.estimates, known.outlook,
            known.packs, *status, problem.head, problem.packs, problem.modules, price_unit(layout),
        )  # fmt: skip
        self._guard = (
            layout.cells,
            *hardware,
            known.estimates,
            known.outlook,
            known.packs,
            known.link,
            *status,
        )
        self._held = problem.plan[0].copy()
        self._edges_s = np.append(0.0, np.cumsum(problem.head["length_s"][0, :stages]))
        # Views, since looking up a field costs as much as a small kernel.
        self._site = {name: seen.site[name] for name in seen.site.dtype.names or ()}
        self._enabled, self._predicted_a = seen.packs["enabled"], seen.packs["predicted_a"]
        self._share_a = seen.packs["share_a"]
        self._link_v = known.link["voltage_v"]
        self._link = LinkEstimator(site)
        fields = ("modules_v", "modules_ohm", "switched_v", "conducting")
        self._transient = (known.pack_readings["current_a"], *(known.packs[name] for name in fields))
        self._costs = [(term, problem.head[f"{term}_cost"]) for term in TERMS]

    @classmethod
    def from_file(
        cls, path: str | Path, *, controller: Literal["mpc", "threshold"] = "mpc", shadow: bool = False
    ) -> Self:
        """A supervisor for a site file, or for the site of a scenario file."""
        return cls(Site.from_file(path), controller=controller, shadow=shadow)

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        """Take in one period's readings, and decide what the packs do next.

        Faulty readings give events. Arguments of the wrong shape raise `InputError`, and change nothing.
        """
        setpoint = setpoint or _DEFAULT
        if setpoint is not self._setpoint:
            check_setpoint(self.site, setpoint)
        seen, problem, site = self._observer, self._problem, self._site
        if stages := self._sub_cells:
            stages.observe(measurement)
        seen.observe(measurement)
        self._note_transient()
        if setpoint is not self._setpoint:
            self._adopt(setpoint)
        if self._band:
            self._band.aim()
        set_targets(*self._targets)
        self._outer.step()
        formulate(*self._formulate)
        if self._band:
            self._band.confine()
        self._strain.widen()
        outcome = self._solver.solve(problem)
        if outcome in _SEARCHED and self._strain.keep_link() and stages:
            stages.withdraw()
        if outcome is Outcome.FAILED:
            site["solve_failed"][0] = True
        stand_by(self._layout.packs, seen.packs, problem.modules, problem.plan, self._link_v[0])

        states = problem.plan[0].copy()
        verdict = guard(*self._guard, states, self._held)
        if stages and verdict != PASSED and stages.withdraw():
            guard(*self._guard, states, self._held)
        remember(self._layout.packs, seen.modules, seen.packs, states)
        enabled = self._enabled.copy()
        status = "fallback" if verdict != PASSED else "limited" if site["limited"][0] else "ok"
        discharge_limit_a, charge_limit_a = self._strain.limits_a(*site["limit_a"][0].tolist())
        if verdict != PASSED and (seen.packs["on_line"] > enabled).any():  # the limits counted on that pack
            discharge_limit_a = min(discharge_limit_a, float(seen.packs["high_a"].clip(min=0) @ enabled))
            charge_limit_a = min(charge_limit_a, float(np.abs(seen.packs["low_a"]) @ enabled))
        return Decision(
            configs=self._layout.split(states),
            enabled=enabled,
            status=status if True in enabled.tolist() else "off",
            solver=_OUTCOMES[outcome],
            target_voltage_v=site["target_v"].item(),
            target_currents_a=self._share_a.copy(),
            predicted_voltage_v=site["predicted_v"].item(),
            predicted_currents_a=self._predicted_a.copy(),
            discharge_limit_a=discharge_limit_a,
            charge_limit_a=charge_limit_a,
            cost={term: cost.item() for term, cost in self._costs},
            events=seen.events(),
            sub_cells=stages.states.copy() if stages else None,
        )

    def state(self) -> tuple[PackState, ...]:
        """The present estimates, for each pack."""
        return self._observer.estimator.state()

    def identify_link(self) -> LinkState:
        """The capacitance and inductances that recent switching shows. This may take seconds."""
        packs = self._observer.estimator.packs
        return self._link.state(packs["resistance_ohm"] + packs["modules_ohm"])

    def faults(self) -> tuple[Event, ...]:
        """The faults that are active now."""
        return self._observer.active_faults()

    def _note_transient(self) -> None:
        currents_a, source_v, source_ohm, switched_v, conducting = self._transient
        if self._sub_cells:
            added_v, changed_v = self._sub_cells.added_v()
            source_v, switched_v = source_v + added_v, switched_v + changed_v
        time_s, link_v = self._site["time_s"].item(), self._site["read_v"].item()
        self._link.observe(time_s, link_v, currents_a, source_v, source_ohm, switched_v, conducting)

    def _adopt(self, setpoint: Setpoint) -> None:
        site, last = self._site, self._setpoint or _DEFAULT
        self._setpoint = setpoint
        if setpoint.band_v is None:
            self._band = None
            site["min_voltage_v"][0] = self.site.link.min_voltage_v or math.nan
            site["asked_v"][0] = edges_v(setpoint, self.site)[0]
        elif (setpoint.band_v, setpoint.balance_first) != (last.band_v, last.balance_first):
            edges = edges_v(setpoint, self.site)
            self._band = Band(self._observer, self._problem, edges, setpoint.balance_first)
        share = self._band.voltage_weight if self._band else 1.0
        self._problem.head["voltage_weight"] = share * self._voltage_weight
        site["wanted"][0] = setpoint.enabled
        site["mode"][0] = OUTER
        for mode, asked in ((SHARES, setpoint.shares), (CURRENTS, setpoint.currents_a)):
            if asked is not None:
                site["mode"][0] = mode
                self._observer.packs["asked"] = asked
        site["coming_a"][0] = 0.0
        if setpoint.preview_a is not None:
            site["coming_a"][0, : len(self._edges_s) - 1] = self._coming_a(setpoint)

    def _coming_a(self, setpoint: Setpoint) -> np.ndarray:
        """How the load will have changed, on average, in each stage once a command has arrived."""
        preview_a = np.asarray(setpoint.preview_a)
        step_s = setpoint.preview_step_s or self.site.control.period_s
        edges = (self._edges_s + self._site["delay_s"][0]) / step_s
        change_a = preview_a - preview_a[0]
        last = len(change_a) - 1
        area = (
            np.interp(edges, np.arange(last + 1), np.cumsum(change_a))
            + np.maximum(edges - last, 0) * change_a[-1]
        )
        return np.diff(area) / np.diff(edges)


def check_setpoint(site: Site, setpoint: Setpoint) -> None:
    """Raise `InputError` if a setpoint does not suit the site."""
    for name, values in (("shares", setpoint.shares), ("currents_a", setpoint.currents_a)):
        if values is not None and len(values) != len(site.packs):
            raise InputError(f"setpoint: {name} must have {len(site.packs)} numbers, got {len(values)}")
    if (highest_v := edges_v(setpoint, site)[1]) > site.link.max_voltage_v:
        raise InputError(
            f"setpoint: {'voltage_v' if setpoint.band_v is None else 'band_v'} ({highest_v:g}) is above "
            f"link.max_voltage_v ({site.link.max_voltage_v:g})"
        )


def _solver(site: Site, controller: str, problem: Problem) -> Solver:
    control = site.control
    if controller == "threshold":
        return ThresholdRule(problem, control.period_s, _HYSTERESIS * control.switching_weight)
    if controller != "mpc":
        raise InputError(f"unknown controller {controller!r}; {suggestion(controller, ('mpc', 'threshold'))}")
    if control.solver == "search":
        return Search(problem, control.search_effort, control.period_s)
    return ExactSolver(problem, control.solver, control.solver_time_limit_s)
