"""A scenario with faults, run in closed loop, with the plant's truth kept for every period."""

import numpy as np

from multipack.scenarios.definition.scenario import Scenario
from multipack.scenarios.plant.judge import LIMITS
from multipack.scenarios.runner import ClosedLoop

DESIGN_3 = [{"modules": n, "cells": cells} for n, cells in ((13, 15), (3, 6), (3, 5), (3, 4))]


def scenario(events=(), load=((1.0, 200.0),), packs="ab", period_s=0.01, at_limit="ignore", **tables):
    """Design 3 on a 720 V link. `load` has (seconds, amperes) pairs."""
    pack = {"cell": "sheet", "groups": DESIGN_3} | tables.pop("pack", {})
    steps = [{"duration_s": float(span_s), "current_a": float(current_a)} for span_s, current_a in load]
    return Scenario.from_dict({
        "cells": {"sheet": {"capacity_ah": 100.0, "r0_ohm": 0.0005}},
        "packs": [{"name": name, **pack} for name in packs],
        "link": {"voltage_v": 720.0, "max_voltage_v": 770.0} | tables.pop("link", {}),
        "control": {"period_s": period_s} | tables.pop("control", {}),
        "load": {"steps": steps, "at_limit": at_limit},
        "events": list(events),
        **tables,
    })  # fmt: skip


def on_site(site, events=(), load=((30.0, 0.3),), at_limit="curtail", period_s=1.0, **plant):
    """A run of a reference site, with its field sensors. `load` has pairs of seconds and C-rate."""
    example = Scenario.open(f"site-{site}")
    one_c_a = len(example.packs) * example.cells["sheet"].capacity_ah
    steps = [{"duration_s": float(span_s), "current_a": rate * one_c_a} for span_s, rate in load]
    overrides = {
        "load": {"steps": steps, "at_limit": at_limit, "lag_s": 0.5},
        "control.period_s": period_s,
        "events": list(events),
    }
    return Run(Scenario.open(f"site-{site}", overrides | {f"plant.{key}": plant[key] for key in plant}))


class Run:
    """Row n of each array is the truth at the end of period n, and the decision made at its start."""

    def __init__(self, *args, state=None, **keys):
        given = args and isinstance(args[0], Scenario)
        loop = ClosedLoop(args[0] if given else scenario(*args, **keys))
        system, plant = loop.system, loop.system.plant
        self.supervisor, self.plant, self.period_s = system.controller, plant, plant.period_s
        if state:
            self.supervisor.restore_state(state)
        rows, shape = [], (len(plant.enabled), -1)
        for _ in loop.periods():
            true = (
                plant.link["voltage_v"][0],
                plant.branches["current_a"],
                plant.enabled,
                plant.link["broken"][0],
            )
            rows.append((*map(np.copy, true), plant.states.reshape(shape).copy(), system.decision))
        *columns, self.decisions = zip(*rows, strict=True)
        self.link_v, self.currents_a, self.connected, self.broken, self.states = map(np.array, columns)
        window = 1 << LIMITS.index("link_window")
        self.outside, self.harmed = self.broken & window > 0, self.broken & ~window > 0
        self.error_v = np.abs(self.link_v - 720.0)
        self.configs = np.array([decision.configs for decision in self.decisions])
        self.enabled = np.array([decision.enabled for decision in self.decisions])
        self.events = [(n, event) for n, decision in enumerate(self.decisions) for event in decision.events]
        if loop.end_reason != "load finished":  # the decision under which the run ended
            self.events += [(len(rows), event) for event in system.decision.events]
        self.kinds = {event.kind for _, event in self.events}

    def at(self, time_s):
        return round(time_s / self.period_s)

    def when(self, kind, active=True):
        """The period in which a row of the table first became active, or recovered."""
        periods = [n for n, event in self.events if (event.kind, event.active) == (kind, active)]
        assert periods, f"no {kind} among {[str(event) for _, event in self.events]}"
        return periods[0]

    def load_a(self):
        return self.currents_a.sum(1)

    def places(self, kind):
        """Where a fault is active at the end."""
        return {(event.pack, event.module) for event in self.supervisor.faults() if event.kind == kind}


def event(kind, time_s=0.2, pack="a", **keys):
    return {"kind": kind, "time_s": time_s, **({"pack": pack} if pack else {}), **keys}


def misread(sensor, how, time_s=0.2, **keys):
    pack = None if sensor in ("time_s", "link_voltage_v") else "a"
    return event(f"reading_{how}", time_s, keys.pop("pack", pack), sensor=sensor, **keys)
