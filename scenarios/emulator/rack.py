"""A scenario's plant behind its emulated pack controllers. `receive` takes frames, and `tick` advances time.

The scenario begins at the first Sync frame. Until then the packs rest and announce themselves. The inverter's
bus has the number that follows the packs' last bus.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...models.errors import InputError
from ...models.site.layout import Layout
from ...supervisor.hardware.codec import Codec, Frame, from_raw
from ...supervisor.hardware.dbc import CHARGE_LIMIT, DISCHARGE_LIMIT
from ...supervisor.hardware.wiring import COUNTS, Kind, Wiring
from ...supervisor.messages import Decision, PackLink, asked_v
from ..definition.scenario import Scenario, as_built
from ..definition.schedule import Schedule
from ..loads import build_load
from ..loads.upkeep import Trader
from ..plant.charger import Charger
from ..plant.injection import FaultEvent, FaultyLink
from ..plant.plant import NO_LIMITS, Plant
from ..plant.simulated import SimulatedLink
from .firmware import Firmware
from .inverter import Inverter

_CHUNK = 500  # the number of periods for which the load is calculated at once


class Rack:
    def __init__(self, scenario: Scenario) -> None:
        if scenario.architecture != "parallel":
            raise InputError(
                f"{scenario.source}: only parallel packs can be emulated; remove [{scenario.architecture}]"
            )
        self.wiring = wiring = Wiring(scenario, scenario.source)
        try:
            self._load = build_load(scenario.load, scenario.folder)
        except InputError as error:
            raise InputError(f"{scenario.source}: {error}") from None
        layout = Layout(scenario)
        self._schedule = Schedule(scenario, scenario.setpoint, scenario.events)
        made_of = (
            Layout(as_built(scenario)),
            scenario.plant,
            asked_v(self._schedule.at(-1.0), scenario, scenario.link.voltage_v),
            scenario.plant.cells,
            scenario.load.lag_s,
        )
        Plant(*made_of).advance(0.0)  # compile now, on a plant that is then discarded
        self.plant = plant = Plant(*made_of)
        self._charger = scenario.charger and Charger(scenario.charger, layout)
        simulated = SimulatedLink(plant, scenario.plant)
        faults = [event for event in scenario.events if isinstance(event, FaultEvent)]
        self._hardware: PackLink = FaultyLink(simulated, faults, None) if faults else simulated

        self._codecs = [Codec(wiring, bus) for bus in range(wiring.buses)]
        self.packs = [
            Firmware(
                wiring, self._codecs[node.bus], layout, n, plant.states[part].copy(), bool(plant.enabled[n])
            )
            for n, (node, part) in enumerate(zip(wiring.nodes, layout.slices, strict=True))
        ]
        self._on_bus = [self.packs[bus :: wiring.buses] for bus in range(wiring.buses)]
        self.inverter = scenario.can.inverter and Inverter(scenario.can.inverter)
        self.started = False
        self._heeds_limits = scenario.load.at_limit != "ignore"
        self._lags = scenario.load.lag_s > 0
        self._limits_a, self._unsynced_s = (0.0, 0.0), 0.0
        self._unsampled_s = [math.inf] * wiring.buses
        self._demands = self._each_demand()
        self._trader = Trader(self._load, layout, lambda: plant.circuits["soc"])
        self._ticks = self._periods = self._scored = self._shared = self._violations = 0
        self._voltage_squares = self._current_squares = 0.0
        self._read(0.0)

    def receive(self, bus: int, frame: Frame) -> list[Frame]:
        """Receive a frame on a bus, and return the packs' answers."""
        if bus == self.wiring.buses:
            if self.inverter:
                self.inverter.receive(frame)
            return []
        form, packs = self._codecs[bus].by_id.get(frame[0]), self._on_bus[bus]
        if form is None or form.kind >= Kind.STATUS:
            return []
        if form.kind is Kind.COMMAND:
            packs[form.node.number].latch(form, frame[1])
        elif decoded := form.decode(frame[1]):
            values = decoded[0]
            if form.kind is Kind.SAMPLE:
                self._unsampled_s[bus] = 0.0
                return self._reports(bus, values["Counter"], values["VoltagesFrom"])
            self.started, self._unsynced_s = True, 0.0
            out_a, in_a = (from_raw(limit, values[limit.name]) for limit in (DISCHARGE_LIMIT, CHARGE_LIMIT))
            self._limits_a = (out_a, in_a) if math.isfinite(out_a + in_a) else (0.0, 0.0)
            for pack in packs:
                pack.sync(values["Counter"])
        return []

    def tick(self) -> list[list[Frame]]:
        """Advance by one period, and return the frames that are sent unasked on each bus.

        The inverter sends such frames, and so do packs that have had no Sample within their timeout.
        """
        period_s = self.wiring.period_s
        if self.started:
            self._advance()
            self._read(period_s)
        self._ticks += 1
        self._unsampled_s = [waited_s + period_s for waited_s in self._unsampled_s]
        counter, turn = self._ticks % COUNTS, self._ticks % self.wiring.turns
        unasked = [
            self._reports(bus, counter, turn) if waited_s > self.wiring.timeout_s else []
            for bus, waited_s in enumerate(self._unsampled_s)
        ]
        return [*unasked, self.inverter.tick(period_s)] if self.inverter else unasked

    def summary(self) -> dict[str, Any]:
        """Return the run's figures, from the plant's true values.

        The errors count the periods in which the load ran and a pack was on. The current error is None unless
        the setpoint gives shares.
        """
        return {
            "format": 1,
            "duration_s": round(self._periods * self.wiring.period_s, 9),
            "energy_out_wh": self.plant.link["energy_out_wh"].item(),
            "voltage_rms_error_v": math.sqrt(self._voltage_squares / self._scored) if self._scored else None,
            "current_rms_error_a": math.sqrt(self._current_squares / self._shared) if self._shared else None,
            "limit_violations": self._violations,
            "packs": self.states(),
            **({"inverter": self.inverter.summary()} if self.inverter else {}),
        }

    def states(self) -> dict[str, str]:
        return {
            pack.node.name: "enabled" if pack.enabled
            else f"disabled ({pack.trip.name.lower().replace('_', ' ') if pack.trip else 'by command'})"
            for pack in self.packs
        }  # fmt: skip

    def _reports(self, bus: int, counter: int, voltages_from: int) -> list[Frame]:
        reports = (pack.report(counter, pack.node.number == voltages_from) for pack in self._on_bus[bus])
        return [frame for report in reports for frame in report]

    def _read(self, step_s: float) -> None:
        measurement = self._hardware.read()
        for pack, reading in zip(self.packs, measurement.packs, strict=True):
            pack.watch(reading, measurement.link_voltage_v, step_s)

    def _advance(self) -> None:
        """Send the packs' commands to the plant, and supply the load for one period.

        The load follows the limits in the inverter's frames or, without an inverter, those in the Sync frame.
        It stops while no pack is on.
        """
        plant, period_s = self.plant, self.wiring.period_s
        enabled, nothing = np.array([pack.enabled for pack in self.packs]), np.zeros(len(self.packs))
        link_v = plant.link["voltage_v"].item()
        out_a, in_a = self.inverter.limits_a(link_v) if self.inverter else self._limits_a
        configs = tuple(pack.config.copy() for pack in self.packs)
        sub_cells = np.array([pack.sub_cell for pack in self.packs], np.int8)
        self._hardware.send(
            Decision(configs, enabled, "ok", "", 0.0, nothing, 0.0, nothing, out_a, in_a, {}, (), sub_cells)
        )

        self._unsynced_s += period_s
        demand = next(self._demands, None)
        running = demand is not None and bool((enabled & plant.enabled).any())
        current_a, power_w = demand if demand and running else (0.0, 0.0)
        power_w += running * self._trader.power_w(self._periods * period_s)
        demand_a = current_a + power_w / max(link_v, 1e-3)
        served = float(bool(self.inverter) or self._unsynced_s <= self.wiring.timeout_s)
        allowed_a = in_a * served * running
        if self._heeds_limits and not self._lags and not -in_a <= demand_a <= out_a:
            served *= (out_a if demand_a > 0 else in_a) / abs(demand_a)
        current_a, power_w = served * current_a, served * power_w
        drawn = (plant.link["inverter_a"].item(), 0.0) if self._lags else (current_a, power_w)
        fed = self._charger.offer(plant, *drawn, allowed_a) if self._charger else (0.0, 0.0)
        limits_a = (float(out_a), float(in_a)) if self._heeds_limits else NO_LIMITS
        if not plant.advance(current_a, power_w, fed, limits_a):
            plant.link["inverter_a"] = 0.0
            plant.advance(0.0)
        self._violations += plant.link["broken"].item() != 0
        if running:
            self._score()
        self._periods += 1

    def _score(self) -> None:
        link, asked = self.plant.link[0], self._schedule.at(self._periods * self.wiring.period_s)
        self._scored += 1
        self._voltage_squares += (
            float(link["voltage_v"] - asked_v(asked, self.wiring.site, link["voltage_v"])) ** 2
        )
        if asked.shares is not None:
            errors_a = self.plant.branches["current_a"] - np.multiply(asked.shares, link["load_a"])
            self._shared += 1
            self._current_squares += float(errors_a @ errors_a) / len(errors_a)

    def _each_demand(self) -> Iterator[tuple[float, float]]:
        count = math.ceil(self._load.duration_s / self.wiring.period_s - 1e-6)
        for start in range(0, count, _CHUNK):
            edges_s = np.arange(start, min(start + _CHUNK, count) + 1) * self.wiring.period_s
            current_a, power_w = self._load.means(edges_s)
            yield from zip(current_a.tolist(), power_w.tolist(), strict=True)
