"""Simulated pack controllers and their sensors, behind the same interface as real ones.

Each pack's controller latches a config and an enable, and all apply theirs on a common sync ([0070]). One
that has tripped stays in Disable until it has been commanded there, so that no command made for a link as it
was can connect it to the link as it is. One that hears no command for too long trips.
"""

from collections.abc import Container

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Ints, Records, States, record_type
from ...models.compiled.stage import stage
from ...supervisor.decision import Output
from ...supervisor.messages import Decision, Measurement
from ...supervisor.monitor.intake import Raw
from .instruments import Instruments
from .plant import Parts, Plant
from .truth import Truth

_WATCHDOG_S, _WATCHDOG_PERIODS = 0.25, 5.5  # whichever is longer

_ORDER = record_type(enabled=np.bool_, sub_cell=np.int8)
_CONTROLLER = record_type(
    enabled=np.bool_,  # as latched
    sub_cell=np.int8,
    tripped=np.bool_,
    deaf=np.bool_,  # it misses this period's command
    unheard_s=float,
)


class _Controllers(Bundle):
    states: States  # as latched, for each module
    packs: Records
    # The commands on their way, as rings with a row for each period of the delay and one more.
    coming_states: States
    coming_orders: Records
    sent: Ints  # one count
    patience_s: float


class SimulatedLink:
    """A `PackLink` to a `Plant`. Call `read`, `send` and the plant's `advance` once each period.

    `sense` and `deliver` do the same as the first two, as stages that work on a controller's own arrays.
    """

    def __init__(self, plant: Plant, truth: Truth) -> None:
        self.plant, layout = plant, plant.layout
        self._instruments = Instruments(plant, truth.sensors, truth.seed)
        self._raw, self._output = Raw.of(layout), Output.of(layout)
        packs, rows = np.zeros(len(layout.packs), _CONTROLLER), truth.command_delay(plant.period_s) + 1
        packs["enabled"], packs["sub_cell"] = plant.enabled, plant.sub_cells["asked"]
        self.latched_states = plant.states.copy()
        self._controllers = _Controllers(
            self.latched_states,
            packs,
            np.zeros((rows, len(layout.modules)), np.int8),
            np.zeros((rows, len(packs)), _ORDER),
            np.zeros(1, np.int64),
            max(_WATCHDOG_S, _WATCHDOG_PERIODS * plant.period_s),
        )
        self._deaf = packs["deaf"]

    def sense(self, raw: Raw) -> None:
        self._instruments.read(raw)

    def deliver(self, output: Output) -> None:
        _deliver(output, self._controllers, self.plant.parts)

    def read(self) -> Measurement:
        self.sense(self._raw)
        return self._raw.measurement(self.plant.layout)

    def send(self, decision: Decision, lost: Container[int] = ()) -> None:
        """The packs in `lost` miss the command that reaches the others in this period."""
        output = self._output
        output.states[:], output.enabled[:] = np.concatenate(decision.configs), decision.enabled
        output.sub_cells[:] = 0 if decision.sub_cells is None else decision.sub_cells
        self._deaf[:] = [pack in lost for pack in range(len(self._deaf))]
        self.deliver(output)

    def trip(self, pack: int) -> None:
        """Have a pack go to Disable at once."""
        controller = self._controllers.packs[pack]
        controller["tripped"], controller["enabled"], self.plant.enabled[pack] = True, False, False


@stage
def _deliver(output: Output, controllers: _Controllers, parts: Parts) -> None:
    rows, sent = len(controllers.coming_states), controllers.sent[0]
    for j in range(len(output.states)):
        controllers.coming_states[sent % rows, j] = output.states[j]
    for index in range(len(parts.packs)):
        order = controllers.coming_orders[sent % rows, index]
        order.enabled, order.sub_cell = output.enabled[index], output.sub_cells[index]
    controllers.sent[0] = sent = sent + 1
    if sent < rows:  # the first command is still on its way
        return

    for index in range(len(parts.packs)):
        pack, own, order = (
            parts.packs[index],
            controllers.packs[index],
            controllers.coming_orders[sent % rows, index],
        )
        if own.deaf:
            own.unheard_s += parts.period_s
            if own.unheard_s > controllers.patience_s:
                own.tripped, own.enabled = True, False
        else:
            own.tripped = own.tripped and order.enabled
            own.enabled, own.sub_cell, own.unheard_s = order.enabled and not own.tripped, order.sub_cell, 0.0
            for j in range(pack.start, pack.stop):
                controllers.states[j] = controllers.coming_states[sent % rows, j]
        parts.enabled[index], parts.stages[index].asked = own.enabled, own.sub_cell
        for j in range(pack.start, pack.stop):
            parts.true[j].state = controllers.states[j]
