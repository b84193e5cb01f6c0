"""Simulated pack controllers and their sensors, behind the same interface as real packs.

Each pack's controller latches (stores) a config and an enable flag, and all controllers apply them on a
common sync. A controller trips, which means that it goes to Disable, if it gets no command for too long.
After a trip it stays in Disable until it has been commanded there. That keeps an old command, which was made
for an earlier link voltage, from connecting the pack to the link.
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

_WATCHDOG_S, _WATCHDOG_PERIODS = 0.25, 5.5  # a pack trips after the longer of these without a command

_ORDER = record_type(enabled=np.bool_, sub_cell=np.int8)
_CONTROLLER = record_type(
    enabled=np.bool_,  # the latched enable flag
    sub_cell=np.int8,
    tripped=np.bool_,
    deaf=np.bool_,  # the pack misses this period's command
    unheard_s=float,
)


class _Controllers(Bundle):
    states: States  # the latched state of each module
    packs: Records
    # The delayed commands, in ring buffers that have a row for each period of the delay and one more.
    coming_states: States
    coming_orders: Records
    sent: Ints  # one element: the number of commands sent
    timeout_s: float


class SimulatedLink:
    """A `PackLink` to a `Plant`. Call `read`, `send` and the plant's `advance` once each period.

    `sense` and `deliver` do the same as `read` and `send`, but as compiled loop stages that work directly on
    a controller's arrays.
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
        """Send a command. The packs in `lost` miss the command that reaches the others in this period."""
        output = self._output
        output.states[:], output.enabled[:] = np.concatenate(decision.configs), decision.enabled
        output.sub_cells[:] = 0 if decision.sub_cells is None else decision.sub_cells
        self._deaf[:] = [pack in lost for pack in range(len(self._deaf))]
        self.deliver(output)

    def trip(self, pack: int) -> None:
        """Put a pack into Disable at once."""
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
            if own.unheard_s > controllers.timeout_s:
                own.tripped, own.enabled = True, False
        else:
            own.tripped = own.tripped and order.enabled
            own.enabled, own.sub_cell, own.unheard_s = order.enabled and not own.tripped, order.sub_cell, 0.0
            for j in range(pack.start, pack.stop):
                controllers.states[j] = controllers.coming_states[sent % rows, j]
        parts.enabled[index], parts.stages[index].asked = own.enabled, own.sub_cell
        for j in range(pack.start, pack.stop):
            parts.true[j].state = controllers.states[j]
