"""A control loop that does not choose its command.

Like a conventional BMS, it estimates, watches for faults, and tells the load what the present configs can
carry.
"""

from ...estimators.site import Model
from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, kernel
from ...models.compiled.stage import stage
from ...models.site.hardware import Hardware
from ...models.site.layout import Layout
from ...models.site.site import Site
from ..command import Command, pack_source
from ..decision import Output
from ..limits.records import Limits
from ..limits.stated import carried_a
from ..loop import Loop
from ..messages import Setpoint
from ..monitor.status import Health
from ..request import CHARGE, DISCHARGE


class PassiveLoop(Loop):
    """A loop with the supervisor's estimators and limits that sends `command` unchanged.

    It cannot move the link's voltage, so it does not derate the load for the bottom of the window.
    """

    def __init__(self, site: Site, sub_cells: bool) -> None:
        layout = Layout(site)
        super().__init__(layout, shadow=False, sub_cells=sub_cells)
        self._hardware, self._shares = Hardware.of(layout), _Shares(layout.energy_shares())
        self._request = self.requests.read(None, 0.0)
        self._request.site["low_v"], self._request.site["band"] = 0.0, True
        self.command = Command.of(layout)
        self.command.packs["enabled"] = True
        self.output.site["target_v"] = site.link.voltage_v

    def ask(self, setpoint: Setpoint | None) -> None:
        """Ignore the setpoint, which this loop has no means to follow."""

    def decide(self) -> None:
        readings = self.monitor.validate(self.estimator.model)
        model = self.estimator.update(readings)
        health = self.monitor.diagnose(readings, model, self._request)
        limits = self.limits.update(model, health, self._request)
        self.monitor.record(self.command, self.output)
        _write_output(self._hardware, self._shares, model, health, limits, self.command, self.output)


class _Shares(Bundle):
    of_energy: Floats


@stage
def _write_output(
    hardware: Hardware,
    shares: _Shares,
    model: Model,
    health: Health,
    limits: Limits,
    command: Command,
    output: Output,
) -> None:
    site, total_a = output.site[0], 0.0
    discharge_a = carried_a(hardware, model, health, limits, command, DISCHARGE)[0]
    charge_a = carried_a(hardware, model, health, limits, command, CHARGE)[0]
    site.discharge_limit_a = discharge_a if discharge_a > 0.0 else 0.0
    site.charge_limit_a = charge_a if charge_a > 0.0 else 0.0
    site.predicted_v = _predict(hardware, model, command, output.predicted_a)
    for current_a in output.predicted_a:
        total_a += current_a
    for index in range(len(hardware.packs)):
        output.target_a[index] = total_a * shares.of_energy[index]
        output.enabled[index] = command.packs[index].enabled
        output.sub_cells[index] = command.packs[index].sub_cell
    for j in range(len(output.states)):
        output.states[j] = command.states[j]


@kernel
def _predict(hardware: Hardware, model: Model, command: Command, currents_a: Floats) -> float:
    """Write each pack's current under the present load to `currents_a`, and return the link's voltage."""
    load_a, conductance, source_a = model.link[0].load_a, 0.0, 0.0
    for index in range(len(currents_a)):
        emf_v, ohm = pack_source(
            hardware.packs[index], model.packs[index], model.outlook, command.states, 0, False
        )
        conductance, source_a = conductance + 1.0 / ohm, source_a + emf_v / ohm
    node_v = (source_a - load_a) / conductance
    for index in range(len(currents_a)):
        emf_v, ohm = pack_source(
            hardware.packs[index], model.packs[index], model.outlook, command.states, 0, False
        )
        currents_a[index] = (emf_v - node_v) / ohm
    return node_v - hardware.link[0].resistance_ohm * load_a
