"""Write the `Decision` that `Supervisor.step` returns."""

from ..models.kernel import States
from ..models.layout import Layout
from .balance.records import Targets
from .command import Command
from .messages import Decision, Event
from .mpc.problem import Outcome

_OUTCOMES = tuple(outcome.name.lower() for outcome in Outcome)


class DecisionWriter:
    """It keeps views of the guard's command and of the targets, since looking up a field is slow."""

    def __init__(self, layout: Layout, command: Command, targets: Targets) -> None:
        self._layout = layout
        self._enabled, self._predicted_a = command.packs["enabled"], command.packs["predicted_a"]
        self._replaced, self._predicted_v = command.site["replaced"], command.site["predicted_v"]
        self._share_a, self._target_v = targets.packs["share_a"], targets.site["target_v"]
        self._limited = targets.site["limited"]
        self._sub_cells = (
            command.packs["sub_cell"] if any(pack.sub_cell for pack in layout.site.packs) else None
        )

    def write(
        self,
        states: States,
        outcome: Outcome,
        stated_a: tuple[float, float],
        cost: dict[str, float],
        events: tuple[Event, ...],
        faulty: bool,
    ) -> Decision:
        enabled = self._enabled.copy()
        status = "degraded" if faulty else "ok"
        status = "fallback" if self._replaced.item() else "limited" if self._limited.item() else status
        return Decision(
            configs=self._layout.split(states),
            enabled=enabled,
            status=status if True in enabled.tolist() else "off",
            solver=_OUTCOMES[outcome],
            target_voltage_v=self._target_v.item(),
            target_currents_a=self._share_a.copy(),
            predicted_voltage_v=self._predicted_v.item(),
            predicted_currents_a=self._predicted_a.copy(),
            discharge_limit_a=stated_a[0],
            charge_limit_a=stated_a[1],
            cost=cost,
            events=events,
            sub_cells=None if self._sub_cells is None else self._sub_cells.copy(),
        )
