"""The decision of one period as arrays, and its conversion to the `Decision` that `step` returns."""

from typing import get_args

import numpy as np

from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Records, States, record_type
from ..models.compiled.stage import stage
from ..models.site.layout import Layout
from .balance.records import Targets
from .command import Command
from .limits.records import Limits
from .messages import Decision, Event, Status
from .monitor.status import Health
from .mpc.problem import TERMS, Outcome, Problem
from .request import CHARGE, DISCHARGE

STATUSES: tuple[Status, ...] = get_args(Status)
OK, DEGRADED, LIMITED, FALLBACK, OFF = range(len(STATUSES))
OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome)

SITE_OUTPUT = record_type(
    status=np.int64,  # an index into STATUSES
    outcome=np.int64,  # an index into OUTCOMES
    target_v=float,
    predicted_v=float,
    discharge_limit_a=float,
    charge_limit_a=float,
    **{f"{term}_cost": float for term in TERMS},
)


class Output(Bundle):
    """The fields of a `Decision`, in a form that compiled code can write.

    `states` has an entry for each module. The four arrays after it have an entry for each pack.
    """

    states: States
    enabled: np.ndarray
    sub_cells: States
    target_a: np.ndarray
    predicted_a: np.ndarray
    site: Records  # one record

    @classmethod
    def of(cls, layout: Layout) -> "Output":
        states, packs = np.zeros(len(layout.modules), np.int8), len(layout.packs)
        flags = (np.zeros(packs, np.bool_), np.zeros(packs, np.int8))
        return cls(states, *flags, np.zeros(packs), np.zeros(packs), np.zeros(1, SITE_OUTPUT))


class DecisionReader:
    """Owns the `output` arrays, and turns them into a `Decision`."""

    def __init__(self, layout: Layout, sub_cells: bool) -> None:
        self.output, self._layout = Output.of(layout), layout
        self._has_sub_cells = sub_cells and any(pack.sub_cell for pack in layout.site.packs)

    def read(self, events: tuple[Event, ...]) -> Decision:
        """Return a `Decision` with copies of the arrays, so that the next period does not change it."""
        output = self.output
        status, outcome, target_v, predicted_v, discharge_a, charge_a, *costs = output.site.item()
        return Decision(
            configs=self._layout.split(output.states.copy()),
            enabled=output.enabled.copy(),
            status=STATUSES[status],
            solver=OUTCOMES[outcome],
            target_voltage_v=target_v,
            target_currents_a=output.target_a.copy(),
            predicted_voltage_v=predicted_v,
            predicted_currents_a=output.predicted_a.copy(),
            discharge_limit_a=discharge_a,
            charge_limit_a=charge_a,
            cost=dict(zip(TERMS, costs, strict=True)),
            events=events,
            sub_cells=output.sub_cells.copy() if self._has_sub_cells else None,
        )


@stage
def write_output(
    command: Command, health: Health, limits: Limits, targets: Targets, problem: Problem, output: Output
) -> None:
    """Write the period's results to `output`, except for the module states, which `Monitor.record` writes."""
    site, head, any_enabled = output.site[0], problem.head[0], False
    for index in range(len(command.packs)):
        own = command.packs[index]
        output.enabled[index], output.sub_cells[index] = own.enabled, own.sub_cell
        output.target_a[index], output.predicted_a[index] = targets.packs[index].share_a, own.predicted_a
        any_enabled |= own.enabled
    if not any_enabled:
        site.status = OFF
    elif command.site[0].replaced:
        site.status = FALLBACK
    elif targets.site[0].limited:
        site.status = LIMITED
    else:
        site.status = DEGRADED if health.site[0].faulty else OK
    site.outcome, site.target_v = head.outcome, targets.site[0].target_v
    site.predicted_v, stated_a = command.site[0].predicted_v, limits.site[0].stated_a
    site.discharge_limit_a, site.charge_limit_a = stated_a[DISCHARGE], stated_a[CHARGE]
    site.voltage_cost, site.current_cost = head.voltage_cost, head.current_cost
    site.price_cost, site.switching_cost = head.price_cost, head.switching_cost
