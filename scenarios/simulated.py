"""Simulated pack controllers and their sensors, behind the same interface as real ones."""

import dataclasses
from collections import deque
from collections.abc import Container

from ..models.kernel import States
from ..supervisor.messages import Decision, Measurement, PackReading
from .plant import Plant
from .sensors import VOLTAGE_SHARE, Instruments
from .truth import Truth

_WATCHDOG_S, _WATCHDOG_PERIODS = 0.25, 5.5  # whichever is longer


class PackControllers:
    """Each latches a config and an enable, and all apply theirs on a common sync ([0070]).

    One that has tripped stays in Disable until it has been commanded there, so that no command made
    for a link as it was can connect it to the link as it is.
    """

    def __init__(self, plant: Plant) -> None:
        self._plant = plant
        self.states = plant.states.copy()  # as latched
        self._enabled, self._sub_cells = plant.enabled.copy(), plant.sub_cells["asked"].copy()
        self._asked = plant.sub_cells["asked"]
        self._tripped = [False] * len(plant.enabled)
        self._unheard_s = [0.0] * len(plant.enabled)
        self._patience_s = max(_WATCHDOG_S, _WATCHDOG_PERIODS * plant.period_s)

    def latch(self, pack: int, config: States, enabled: bool, sub_cell: int = 0) -> None:
        self._sub_cells[pack] = sub_cell
        self.states[self._plant.layout.slices[pack]] = config
        self._tripped[pack] = tripped = self._tripped[pack] and enabled
        self._enabled[pack] = enabled and not tripped
        self._unheard_s[pack] = 0.0

    def sync(self) -> None:
        self._plant.states[:] = self.states
        self._plant.enabled[:] = self._enabled
        self._asked[:] = self._sub_cells

    def trip(self, pack: int) -> None:
        """Go to Disable at once."""
        self._tripped[pack] = True
        self._enabled[pack] = self._plant.enabled[pack] = False

    def miss(self, pack: int) -> None:
        """A period has passed with no command. The pack trips when that has gone on for too long."""
        self._unheard_s[pack] += self._plant.period_s
        if self._unheard_s[pack] > self._patience_s:
            self.trip(pack)


class SimulatedLink:
    """A `PackLink` to a `Plant`. Call `read`, `send` and the plant's `advance` once each period."""

    def __init__(self, plant: Plant, truth: Truth) -> None:
        self.plant = plant
        self.controllers = PackControllers(plant)
        self._on_the_way: deque[Decision | None] = deque([None] * truth.command_delay(plant.period_s))
        self._instruments = Instruments(plant, truth.sensors, truth.seed)
        self._has_more = bool(plant.cells or plant.sub_cells["parts"].any())
        self._age_s = (
            (truth.sensors.with_preset().module_age_s or 0.0) if truth.sensors.module_age_told else None
        )
        self._time_s = plant.link["time_s"]

    def read(self) -> Measurement:
        values, due = self._instruments.read()
        plant, states = self.plant, self.plant.states.copy()
        link_v, *currents_a = values[: 1 + len(plant.enabled)].tolist()
        volts, temperatures = values[1 + len(currents_a) : -len(states)], values[-len(states) :]
        readings = [
            PackReading(
                current_a,
                states[part],
                volts[part] if due else None,
                temperatures[part] if due else None,
                enabled=on,
                module_age_s=self._age_s if due else None,
            )
            for current_a, part, on in zip(
                currents_a, plant.layout.slices, plant.enabled.tolist(), strict=True
            )
        ]
        if self._has_more:
            readings = [self._with_more(index, reading) for index, reading in enumerate(readings)]
        return Measurement(self._time_s.item(), link_v, readings)

    def _with_more(self, index: int, reading: PackReading) -> PackReading:
        """Add the lowest and highest cells, and the sub-cell stage, where the plant has them."""
        plant, part, more = self.plant, self.plant.layout.slices[index], {}
        stage, due = plant.sub_cells[index], reading.module_voltage_v is not None
        if plant.cells and due:
            mean_v = reading.module_voltage_v / plant.layout.modules["cells"][part]
            more["min_cell_voltage_v"] = mean_v - self._instruments.modules["below_v"][part]
            more["max_cell_voltage_v"] = mean_v + self._instruments.modules["above_v"][part]
        if stage["parts"]:
            more["sub_cell"] = int(stage["state"])
            if due:
                error = self._instruments.random.normal(1.0, VOLTAGE_SHARE)
                more["sub_cell_voltage_v"] = stage["voltage_v"] * error
        return dataclasses.replace(reading, **more)

    def send(self, decision: Decision, lost: Container[int] = ()) -> None:
        """The packs in `lost` miss the command that reaches the others in this period."""
        self._on_the_way.append(decision)
        arrived = self._on_the_way.popleft()
        if arrived is not None:
            for pack, config in enumerate(arrived.configs):
                if pack in lost:
                    self.controllers.miss(pack)
                else:
                    sub_cell = 0 if arrived.sub_cells is None else arrived.sub_cells[pack]
                    self.controllers.latch(pack, config, arrived.enabled[pack], sub_cell)
            self.controllers.sync()
