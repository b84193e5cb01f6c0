"""The battery-arrangement controller: one turn of the loop for each call of `step`."""

from pathlib import Path
from typing import Literal, Self

from ..estimators.link import LinkEstimator, LinkState
from ..estimators.site import SiteEstimator
from ..estimators.state import PackState
from ..models.errors import InputError, suggestion
from ..models.layout import Layout
from ..models.site import Site
from . import saved
from .balance.balance import Balance
from .baselines.threshold import ThresholdRule
from .decision import DecisionWriter
from .guard import Guard
from .limits.obstacles import obstacles
from .limits.operating import OperatingLimits
from .messages import Decision, Event, Measurement, Setpoint
from .monitor.faults import Fault
from .monitor.monitor import Monitor
from .mpc.exact import ExactSolver
from .mpc.planner import Planner
from .mpc.problem import Problem, Solver
from .mpc.search import Search
from .mpc.weights import stage_lengths_s
from .request import RequestReader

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
        layout = Layout(site)
        self._requests = RequestReader(site, stage_lengths_s(site.control))
        self._monitor = Monitor(layout, shadow)
        self._estimator = SiteEstimator(layout)
        self._link = LinkEstimator(site)
        fields = ("modules_v", "modules_ohm", "switched_v", "conducting")
        currents_a, packs = self._monitor.readings.packs["current_a"], self._estimator.model.packs
        self._link_samples = (currents_a, *(packs[name] for name in fields))
        self._limits = OperatingLimits(layout)
        self._balance = Balance(layout)
        self._planner = Planner(layout, sub_cells=controller == "mpc")
        self._solver = _solver(site, controller, self._planner.problem)
        if isinstance(solver := self._solver, ExactSolver):
            self._monitor.details[Fault.SOLVE_FAILED] = lambda: solver.failure
        self._guard = Guard(layout)
        self._decisions = DecisionWriter(layout, self._guard.command, self._balance.targets)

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
        monitor, planner = self._monitor, self._planner
        request = self._requests.read(setpoint, monitor.delay_s)
        readings = monitor.validate(measurement, self._estimator.model)
        model = self._estimator.update(readings)
        health = monitor.diagnose(readings, model, request)
        limits = self._limits.update(model, health, request)
        targets = self._balance.update(model, health, limits, request, monitor.last)
        outcome = self._solver.solve(planner.formulate(model, health, limits, targets, request, monitor.last))
        plan = planner.first_command(outcome, model, health, limits, targets)
        command = self._guard.first_safe(plan, monitor.fallback, model, health, request)
        states = monitor.record(command)
        stated_a = self._limits.stated_a(model, health, monitor.last, command)
        self._link.observe(monitor.time_s, monitor.link_v, *self._link_samples)
        events = monitor.events()
        return self._decisions.write(states, outcome, stated_a, planner.cost(command), events, monitor.faulty)

    def state(self) -> tuple[PackState, ...]:
        """The present estimates, for each pack."""
        return self._estimator.state(self._balance.calibrating)

    def save_state(self, path: str | Path) -> None:
        """Write what has been learned to a file, which a kill at any moment leaves whole."""
        saved.save(Path(path), saved.learned_by(self._estimator))

    def restore_state(self, path: str | Path) -> list[str]:
        """Start from a file that `save_state` or `serve --state` wrote. Call this before the first step.

        Returns the names of the packs that start afresh, because they are new or are described differently.
        """
        if self._monitor.health.site["commanded"].item():
            raise InputError("restore_state must come before the first step; make a new Supervisor for it")
        return saved.restore(self._estimator, saved.read(Path(path)))

    def identify_link(self) -> LinkState:
        """The capacitance and inductances that recent switching shows. This may take seconds."""
        packs = self._estimator.model.packs
        return self._link.state(packs["resistance_ohm"] + packs["modules_ohm"])

    def obstacles(self, setpoint: Setpoint | None = None) -> list[str]:
        """Why the site cannot meet a setpoint over its whole SoC window, in sentences; empty if it can."""
        return obstacles(self.site, setpoint or Setpoint())

    def faults(self) -> tuple[Event, ...]:
        """The faults that are active now."""
        return self._monitor.active_faults()


def _solver(site: Site, controller: str, problem: Problem) -> Solver:
    control = site.control
    if controller == "threshold":
        return ThresholdRule(problem, control.period_s, _HYSTERESIS * control.switching_weight)
    if controller != "mpc":
        raise InputError(f"unknown controller {controller!r}; {suggestion(controller, ('mpc', 'threshold'))}")
    if control.solver == "search":
        return Search(problem, control.search_effort, control.period_s)
    return ExactSolver(problem, control.solver, control.solver_time_limit_s)
