"""Conventional packs, as a baseline: every module always in, and the currents share as they will."""

import numpy as np

from ...estimators.site import Model, SiteEstimator
from ...estimators.state import PackState
from ...models.hardware import Hardware
from ...models.kernel import Floats, kernel
from ...models.layout import Layout
from ...models.site import Site
from ..command import Command, pack_source
from ..limits.operating import OperatingLimits
from ..limits.stated import carried_a
from ..messages import Decision, Measurement, Setpoint
from ..monitor.monitor import Monitor
from ..mpc.problem import TERMS
from ..request import CHARGE, DISCHARGE, RequestReader


class FixedPacks:
    """It has the supervisor's estimators and limits, which here are those of the weakest module. It cannot
    move its voltage, so its load is not derated for the bottom of a window."""

    def __init__(self, site: Site) -> None:
        self._layout = layout = Layout(site)
        self._hardware, self._shares = Hardware.of(layout), layout.energy_shares()
        self._monitor, self._estimator, self._limits = (
            Monitor(layout),
            SiteEstimator(layout),
            OperatingLimits(layout),
        )
        self._request = RequestReader(site, np.ones(1)).read(None, 0.0)
        self._request.site["low_v"], self._request.site["band"] = 0.0, True
        self._command = Command.of(layout)
        self._command.states[:], self._command.packs["enabled"] = 1, True

    def step(self, measurement: Measurement, setpoint: Setpoint | None = None) -> Decision:
        layout, monitor, command = self._layout, self._monitor, self._command
        readings = monitor.validate(measurement, self._estimator.model)
        model = self._estimator.update(readings)
        health = monitor.diagnose(readings, model, self._request)
        limits = self._limits.update(model, health, self._request)
        states = monitor.record(command)
        discharge_a, charge_a = (
            carried_a(self._hardware, model, health, limits, command, way)[0] for way in (DISCHARGE, CHARGE)
        )
        currents_a = np.empty(len(layout.packs))
        link_v = _predict(self._hardware, model, command, currents_a)
        return Decision(
            configs=layout.split(np.ones_like(states)),
            enabled=np.ones(len(layout.packs), bool),
            status="ok",
            solver="held",
            target_voltage_v=layout.site.link.voltage_v,
            target_currents_a=currents_a.sum() * self._shares,
            predicted_voltage_v=link_v,
            predicted_currents_a=currents_a,
            discharge_limit_a=discharge_a if discharge_a > 0 else 0.0,
            charge_limit_a=charge_a if charge_a > 0 else 0.0,
            cost=dict.fromkeys(TERMS, 0.0),
            events=monitor.events(),
        )

    def state(self) -> tuple[PackState, ...]:
        return self._estimator.state()


@kernel
def _predict(hardware: Hardware, model: Model, command: Command, currents_a: Floats) -> float:
    """Share the present load among the packs. Returns the link's voltage."""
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
