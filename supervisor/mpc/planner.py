"""G's part in each period: write the problem, have it solved, and read the first stage as a command."""

import numpy as np

from ...estimators.site import Model
from ...models.hardware import Hardware
from ...models.kernel import Record, Records, States, entry_kernel, kernel
from ...models.layout import Layout
from ..balance.records import Targets
from ..command import Command
from ..limits.records import Limits
from ..monitor.status import Health
from ..request import Request
from .formulate import SETTINGS, formulate
from .problem import TERMS, Outcome, Problem, hold, score
from .sub_cell import ITEMS, planned_state
from .weights import price_unit, site_problem


class Planner:
    """It owns `problem`, and the command that is read from it. `sub_cells` is as for `site_problem`."""

    def __init__(self, layout: Layout, sub_cells: bool) -> None:
        control = layout.site.control
        self._hardware, self._command = Hardware.of(layout), Command.of(layout)
        self._stage_cells = np.stack([layout.cells] * control.stages)
        self._settings = np.array([(price_unit(layout), control.min_dwell_s)], SETTINGS)
        self._strayed = np.zeros(len(layout.packs))
        self.problem = site_problem(layout, sub_cells)
        self._costs = [(term, self.problem.head[f"{term}_cost"]) for term in TERMS]

    def formulate(
        self, model: Model, health: Health, limits: Limits, targets: Targets, request: Request, last: Command
    ) -> Problem:
        formulate(
            self._hardware, self._stage_cells, self._settings, model, health, limits, targets, request.site,
            last, self._strayed, self.problem,
        )  # fmt: skip
        return self.problem

    def first_command(
        self, outcome: Outcome, model: Model, health: Health, limits: Limits, targets: Targets
    ) -> Command:
        """The first stage of the plan that a solver has left in the problem."""
        failed = outcome is Outcome.FAILED
        _read_plan(
            self._hardware,
            self.problem,
            failed,
            model.link,
            health.packs,
            limits.packs,
            targets.packs,
            self._command,
        )
        return self._command

    def cost(self, command: Command) -> dict[str, float]:
        """G's terms for the command that goes out. Where that is not the plan, it is taken to be held."""
        _score_replacement(self._hardware.packs, command, self.problem)
        return {term: cost.item() for term, cost in self._costs}


@entry_kernel
def _read_plan(
    hardware: Hardware,
    problem: Problem,
    failed: bool,
    measured: Records,
    pack_status: Records,
    pack_limits: Records,
    pack_targets: Records,
    command: Command,
) -> None:
    command.site[0].solve_failed = failed
    for index in range(len(hardware.packs)):
        pack, terms, status, own = (
            hardware.packs[index],
            problem.packs[index],
            pack_status[index],
            command.packs[index],
        )
        count, states = pack.stop - pack.start, problem.plan[0, terms.start : terms.stop]
        if not status.on_line:
            _stand_by(
                status, problem.modules[terms.start : terms.start + count], states, measured[0].voltage_v
            )
        for n in range(count):
            command.states[pack.start + n] = states[n]
        own.enabled, own.sub_cell = status.enabled, 0
        own.target_a, own.excess_a = pack_targets[index].target_a[0], pack_limits[index].excess_a
        if len(states) > count:
            own.sub_cell = planned_state(
                hardware.sub_cells[index], status.sub_cell_usable, states[-ITEMS - 1 :]
            )


@kernel
def _stand_by(status: Record, terms: Records, states: States, voltage_v: float) -> None:
    """Keep a disabled pack's config near the link's voltage, so that it is harmless if it is ever applied.
    One that is enabled and silent keeps its config."""
    missing_v, smallest_v = voltage_v, np.inf
    for n in range(len(terms)):
        term = terms[n]
        states[n] = (
            min(max(term.previous, term.low[0]), term.high[0]) if not status.enabled else term.previous
        )
        missing_v -= states[n] * term.voltage_v
        smallest_v = min(smallest_v, term.voltage_v)
    while not status.enabled and abs(missing_v) > smallest_v:
        best, best_v, step = -1, abs(missing_v), 1 if missing_v > 0.0 else -1
        for n in range(len(terms)):
            left_v = abs(missing_v - step * terms[n].voltage_v)
            if terms[n].low[0] <= states[n] + step <= terms[n].high[0] and left_v < best_v:
                best, best_v = n, left_v
        if best < 0:
            break
        states[best] += step
        missing_v -= step * terms[best].voltage_v


@entry_kernel
def _score_replacement(packs: Records, command: Command, problem: Problem) -> None:
    if not command.site[0].replaced:
        return
    head = problem.head[0]
    hold(head, problem.modules, problem.plan)
    for index in range(len(packs)):
        for j in range(packs[index].start, packs[index].stop):
            for k in range(head.stages):
                problem.plan[k, j - packs[index].start + problem.packs[index].start] = command.states[j]
    score(head, problem.packs, problem.modules, problem.plan)
