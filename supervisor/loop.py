"""The control loop: from one period's readings to its decision.

`Supervisor.step` and the simulator both run `ControlLoop.decide`, so a simulation decides bit for bit as a
user's own loop does.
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

_HYSTERESIS = 0.1  # of the threshold rule, in cells, at a switching weight of 1


class Loop(ABC):
    """What every controller of parallel packs has. `decide` goes from `monitor.intake` to `output`."""

    def __init__(self, layout: Layout, *, shadow: bool, sub_cells: bool, always_staged: bool = False) -> None:
        self.requests = RequestReader(layout.site, stage_lengths_s(layout.site.control), always_staged)
        self.monitor = Monitor(layout, shadow)
        self.estimator = SiteEstimator(layout)
        self.limits = OperatingLimits(layout)
        self._decisions = DecisionReader(layout, sub_cells)
        self.output = self._decisions.output

    def __reduce__(self) -> NoReturn:
        """Its parts share arrays and their addresses, which a copy would pull apart."""
        raise TypeError("a supervisor cannot be copied or pickled; use save_state and restore_state")

    @abstractmethod
    def decide(self) -> None:
        """One period. It only calls stages, so that a `Program` can record it."""

    def ask(self, setpoint: Setpoint | None) -> None:
        """The setpoint from now on. An unsuitable one raises `InputError`."""
        self.requests.read(setpoint, self.monitor.delay_s)

    def listen(self, on_events: Callable[[tuple[Event, ...]], None]) -> None:
        """Have a function told of the faults that came or went, in each period that has any."""
        self.monitor.on_events = on_events

    def decision(self) -> Decision:
        """That of the last period."""
        return self._decisions.read(self.monitor.events)

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        self.ask(setpoint)
        self.monitor.intake.take(measurement)
        self.program.run()
        return self.decision()

    @cached_property
    def program(self) -> Program:
        return Program(self.decide)


class ControlLoop(Loop):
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
