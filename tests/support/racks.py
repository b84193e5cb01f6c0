"""Small sites, and a CAN link to emulated packs that moves in lock step, so that timing does not matter."""

import itertools
from collections import deque

import can

from multipack.scenarios.definition.scenario import Scenario
from multipack.scenarios.emulator.rack import Rack
from multipack.supervisor import Setpoint
from multipack.supervisor.hardware.adapters import Adapter
from multipack.supervisor.hardware.ledger import Ledger
from multipack.supervisor.hardware.link import CanLink
from multipack.supervisor.hardware.snapshot import PackView, Snapshot

GROUPS = [
    {"modules": 13, "cells": 15},
    {"modules": 3, "cells": 6},
    {"modules": 3, "cells": 5},
    {"modules": 3, "cells": 4},
]
UNLIKE = [
    {"name": "a", "groups": GROUPS},
    {"name": "b", "groups": [{"modules": 27, "cells": 8}, {"modules": 4, "cells": 3}], "bridge": "full"},
    {"name": "c", "groups": GROUPS[::-1]},
]


def tables(**changes):
    return {
        "cells": {"nmc": {"capacity_ah": 100.0, "r0_ohm": 0.0005}},
        "packs": [{"name": "a", "groups": GROUPS}, {"name": "b", "groups": GROUPS}],
        "link": {"voltage_v": 720.0, "max_voltage_v": 770.0},
        "load": {"steps": [{"current_a": 80.0, "duration_s": 60.0}]},
        **changes,
    }


def scenario(**changes):
    return Scenario.from_dict(tables(**changes))


class RackBus(can.BusABC):
    """The packs answer at once. `tamper` sees every frame, either way, and returns those that arrive."""

    def __init__(self, rack, bus):
        super().__init__(f"rack{bus}")
        self.rack, self.bus, self.inbox, self.sent = rack, bus, deque(), []
        self.tamper = lambda frame: [frame]

    def opened(self):
        return self

    def settle(self):
        """The period ends."""

    def deliver(self, frames):
        self.inbox += [passed for frame in frames for passed in self.tamper(frame)]

    def send(self, msg, timeout=None):
        self.sent.append(msg)
        for frame in self.tamper((msg.arbitration_id, bytes(msg.data))):
            self.deliver(self.rack.receive(self.bus, frame))

    def recv(self, timeout=None):
        if self.inbox:
            frame_id, data = self.inbox.popleft()
            return can.Message(arbitration_id=frame_id, data=data, is_extended_id=False)
        return None

    def __del__(self):
        pass


class Bench:
    """A `PackLink` over CAN. Call `read`, `send` and `advance` once each period."""

    def __init__(self, scenario, *, shadow=False, wiring=None, kind=RackBus, patience_s=60.0):
        self.rack = rack = Rack(scenario)
        self.plant, self.ticks = rack.plant, 0
        self.buses = [kind(rack, bus) for bus in range(rack.wiring.buses)]
        self.link = CanLink(
            wiring or rack.wiring,
            [Adapter(bus.opened) for bus in self.buses],
            shadow=shadow,
            patience_s=patience_s,
            clock=lambda: self.ticks * rack.wiring.period_s,
        )
        self.read, self.send = self.link.read, self.link.send
        for _ in range(20):
            self.advance()
        self.link.meet(60.0)

    def advance(self):
        self.ticks += 1
        for bus in self.buses:
            bus.settle()
        unasked = self.rack.tick()
        self.from_inverter = unasked.pop() if self.rack.inverter else []
        for bus, frames in zip(self.buses, unasked, strict=True):
            bus.deliver(frames)

    def run(self, supervisor, periods, setpoint=None):
        turns = []
        for _ in range(periods):
            measurement = self.read()
            turns.append((measurement, supervisor.step(measurement, setpoint)))
            self.send(turns[-1][1])
            self.advance()
        return turns


def snapshots(bench, supervisor, asked):
    """One for each period that is run. `asked` gives the setpoint."""
    ledger = Ledger(bench.plant.layout)
    for steps in itertools.count(1):
        ((measurement, decision),) = bench.run(supervisor, 1, setpoint := asked())
        ledger.add(measurement, None)
        columns = (ledger.pack_statuses(), ledger.readings, ledger.voltages, supervisor.state())
        faults, packs = supervisor.faults(), tuple(map(PackView, *columns))
        status, link_v = ledger.status(decision, faults), ledger.link_voltage_v
        yield Snapshot(ledger.time_s, status, link_v, packs, setpoint, decision, faults, (), steps, 0)


def snapshot_after(bench, supervisor, periods):
    return next(itertools.islice(snapshots(bench, supervisor, Setpoint), periods - 1, None))


class Stepped:
    """For a `Service`: each command ends a period, and the service is stopped after so many."""

    def __init__(self, bench, service, periods):
        self.bench, self.service, self.periods = bench, service, periods
        self.send = bench.send

    def read(self):
        self.bench.advance()
        self.periods -= 1
        if self.periods <= 0:
            self.service.stop()
        return self.bench.read()
