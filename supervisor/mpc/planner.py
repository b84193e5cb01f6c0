"""The inner loop's work in each period: writing the problem, and reading its solution as a command."""

import numpy as np

from ...estimators.site import Model
from ...models.compiled.kernel import Record, Records, States, kernel
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ..balance.records import Targets
from ..command import Command
from ..limits.records import Limits
from ..monitor.status import Health
from ..request import Request
from .formulate import Setup, formulate
from .problem import Outcome, Problem, keep_states, score
from .sub_cell import ITEMS, planned_state
from .weights import price_unit, site_problem, stage_lengths_s, stage_weights_s


class Planner:
    """The owner of `problem`, and of the command that is read from it.

    `for_mpc` is False for the threshold rule, which uses no sub-cell stages.
    """

    def __init__(self, layout: Layout, for_mpc: bool) -> None:
        control = layout.site.control
        self._hardware, self._command = Hardware.of(layout), Command.of(layout)
        lengths_s = stage_lengths_s(control)
        self._setup = Setup(
            stage_cells=np.stack([layout.cells] * control.stages),
            lengths_s=lengths_s,
            weights_s=stage_weights_s(lengths_s) if for_mpc else lengths_s,
            horizon_s=float(lengths_s.sum()),
            price_unit=price_unit(layout),
            dwell_s=control.min_dwell_s,
            capacitor_errors=np.zeros(len(layout.packs)),
        )
        self.problem = site_problem(layout, sub_cells=for_mpc)

    def formulate(
        self, model: Model, health: Health, limits: Limits, targets: Targets, request: Request, last: Command
    ) -> Problem:
        formulate(self._hardware, self._setup, model, health, limits, targets, request, last, self.problem)
        return self.problem

    def first_command(self, model: Model, health: Health, limits: Limits, targets: Targets) -> Command:
        """Return the first horizon stage of the plan that a solver has left in the problem, as a command."""
        _read_plan(self._hardware, self.problem, model, health, limits, targets, self._command)
        return self._command

    def score(self, command: Command) -> None:
        """Leave the cost terms of the outgoing command in the problem.

        If the guard has replaced the plan, the command is scored as if it were kept for the whole horizon.
        """
        _score_replacement(self._hardware, command, self.problem)


@stage
def _read_plan(
    hardware: Hardware,
    problem: Problem,
    model: Model,
    health: Health,
    limits: Limits,
    targets: Targets,
    command: Command,
) -> None:
    command.site[0].solve_failed = problem.head[0].outcome == Outcome.FAILED.value
    for index in range(len(hardware.packs)):
        pack, terms, status, own = (
            hardware.packs[index],
            problem.packs[index],
            health.packs[index],
            command.packs[index],
        )
        count, states = pack.stop - pack.start, problem.plan[0, terms.start : terms.stop]
        if not status.on_line:
            _stand_by(
                status, problem.modules[terms.start : terms.start + count], states, model.link[0].voltage_v
            )
        for n in range(count):
            command.states[pack.start + n] = states[n]
        own.enabled, own.sub_cell = status.enabled, 0
        own.target_a, own.excess_a = targets.packs[index].target_a[0], limits.packs[index].excess_a
        if len(states) > count:
            own.sub_cell = planned_state(
                hardware.sub_cells[index], status.sub_cell_usable, states[-ITEMS - 1 :]
            )


@kernel
def _stand_by(status: Record, terms: Records, states: States, voltage_v: float) -> None:
    """Choose the config of a pack that is off line.

    A disabled pack's config is kept near the link's voltage, so that it is harmless if it is ever applied. A
    pack that is enabled but silent keeps its config.
    """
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


@stage
def _score_replacement(hardware: Hardware, command: Command, problem: Problem) -> None:
    if not command.site[0].replaced:
        return
    head, packs = problem.head[0], hardware.packs
    keep_states(head, problem.modules, problem.plan)
    for index in range(len(packs)):
        for j in range(packs[index].start, packs[index].stop):
            for k in range(head.stages):
                problem.plan[k, j - packs[index].start + problem.packs[index].start] = command.states[j]
    score(head, problem.packs, problem.modules, problem.plan)
