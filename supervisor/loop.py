"""The control loop, which turns one period's readings into that period's decision.

`ControlLoop.decide` lists the loop stages in order. Each stage writes arrays that it owns, and later stages
read them. `Supervisor.step` and the simulator both run `decide`, so a simulation makes the same decisions,
bit for bit, as a user's own loop.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

from ..estimators.link import LinkEstimator
from ..estimators.site import SiteEstimator
from ..models.compiled.stage import Program
from ..models.errors import InputError, suggestion
from ..models.site.layout import Layout
from ..models.site.site import Site
from .balance.balance import Balance
from .baselines.threshold import ThresholdRule
from .decision import DecisionReader, write_output
from .guard import Guard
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

_HYSTERESIS = 0.1  # the threshold rule's hysteresis, in cells, at a switching weight of 1


class Loop(ABC):
    """The parts that every controller of parallel packs has.

    A subclass defines `decide`, which reads the measurement from `monitor.intake` and writes the decision to
    `output`.
    """

    def __init__(self, layout: Layout, *, shadow: bool, sub_cells: bool, always_staged: bool = False) -> None:
        self.requests = RequestReader(layout.site, stage_lengths_s(layout.site.control), always_staged)
        self.monitor = Monitor(layout, shadow)
        self.estimator = SiteEstimator(layout)
        self.limits = OperatingLimits(layout)
        self._decisions = DecisionReader(layout, sub_cells)
        self.output = self._decisions.output

    def __reduce__(self) -> NoReturn:
        """Refuse to be copied. The loop's parts share arrays by address, and a copy would separate them."""
        raise TypeError("a supervisor cannot be copied or pickled; use save_state and restore_state")

    @abstractmethod
    def decide(self) -> None:
        """Run one period. This method may only call loop stages, so that a `Program` can record the calls."""

    def ask(self, setpoint: Setpoint | None) -> None:
        """Set the setpoint for the following periods. Raises `InputError` if it does not suit the site."""
        self.requests.read(setpoint, self.monitor.delay_s)

    def listen(self, on_events: Callable[[tuple[Event, ...]], None]) -> None:
        """Call `on_events` with the events of each period in which a fault becomes active or recovers."""
        self.monitor.on_events = on_events

    def decision(self) -> Decision:
        """Return the decision of the last period."""
        return self._decisions.read(self.monitor.events)

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        self.ask(setpoint)
        self.monitor.intake.take(measurement)
        self.program.run()
        return self.decision()

    @cached_property
    def program(self) -> Program:
        """The calls that `decide` makes, recorded once so that they can be repeated quickly."""
        return Program(self.decide)


class ControlLoop(Loop):
    """The loop of `Supervisor`, with the MPC or the threshold rule as its inner loop."""

    def __init__(self, site: Site, controller: str, shadow: bool) -> None:
        layout = Layout(site)
        super().__init__(layout, shadow=shadow, sub_cells=True, always_staged=controller != "mpc")
        self.link = LinkEstimator(site)
        self.balance = Balance(layout)
        self.planner = Planner(layout, for_mpc=controller == "mpc")
        self.solver = _solver(site, controller, self.planner.problem)
        if isinstance(solver := self.solver, ExactSolver):
            self.monitor.details[Fault.SOLVE_FAILED] = lambda: solver.failure
        self.guard = Guard(layout)

    def decide(self) -> None:
        monitor, planner, request = self.monitor, self.planner, self.requests.request
        readings = monitor.validate(self.estimator.model)
        model = self.estimator.update(readings)
        health = monitor.diagnose(readings, model, request)
        limits = self.limits.update(model, health, request)
        targets = self.balance.update(model, health, limits, request, monitor.last)
        problem = planner.formulate(model, health, limits, targets, request, monitor.last)
        self.solver.solve(problem)
        plan = planner.first_command(model, health, limits, targets)
        command = self.guard.first_safe(plan, monitor.fallback, model, health, request)
        monitor.record(command, self.output)
        self.limits.state_to_load(model, health, monitor.last, command)
        self.link.observe(readings, model)
        planner.score(command)
        write_output(command, health, limits, targets, problem, self.output)


def _solver(site: Site, controller: str, problem: Problem) -> Solver:
    control = site.control
    if controller == "threshold":
        return ThresholdRule(problem, control.period_s, _HYSTERESIS * control.switching_weight)
    if controller != "mpc":
        raise InputError(f"unknown controller {controller!r}; {suggestion(controller, ('mpc', 'threshold'))}")
    if control.solver == "search":
        return Search(problem, control.search_effort, control.period_s)
    return ExactSolver(problem, control.solver, control.solver_time_limit_s)
