"""What the guard and the limits are given in one period, set by hand on a site that brute force can cover.

Nothing here runs an estimator, the monitor or a solver, so a test can put any quantity just where it wants.
"""

import copy
from functools import cache

import numpy as np

from multipack.estimators.site import Model, SiteEstimator
from multipack.models.site.layout import Layout
from multipack.models.site.site import Site
from multipack.supervisor.command import Command
from multipack.supervisor.guard import Guard
from multipack.supervisor.limits.operating import OperatingLimits
from multipack.supervisor.monitor.faults import Fault
from multipack.supervisor.monitor.status import Health
from multipack.supervisor.request import REQUEST, Request

SIZES = (12, 12, 12, 12, 6, 4)  # the cells in each of a pack's modules
STUCK = 1 << Fault.SWITCH_STUCK
HAIR = 1e-6  # how far to either side of an edge a test looks


@cache
def _blank(packs, period_s):
    sheet = {"capacity_ah": 100.0, "min_voltage_v": 3.0, "max_voltage_v": 4.2}
    sheet |= {"max_discharge_a": 400.0, "max_charge_a": 300.0}
    sheet |= {"rc": [{"r_ohm": 1e-4, "tau_s": 4.0}, {"r_ohm": 1e-4, "tau_s": 90.0}]}
    groups = [{"modules": 1, "cells": size, "cell": "a" if size > 6 else "b"} for size in SIZES]
    site = Site.from_dict({
        "cells": {"a": sheet, "b": sheet | {"capacity_ah": 120.0, "min_voltage_v": 2.9}},
        "packs": [{"name": f"p{n}", "groups": groups} for n in range(packs)],
        "link": {"voltage_v": 150.0, "max_voltage_v": 180.0},
        "control": {"period_s": period_s, "min_soc": 0.1, "max_soc": 0.9},
    })  # fmt: skip
    return Layout(site), SiteEstimator(Layout(site)).model


class Situation:
    """Healthy packs at rest on 150 V. Their cells have 3.6 V and 0.5 mOhm, and ratings of 400 A and 300 A."""

    def __init__(self, packs=2, period_s=0.01):
        layout, model = _blank(packs, period_s)
        self.layout, self.period_s = copy.copy(layout), period_s
        for name in ("cells", "modules", "packs", "link"):
            setattr(self.layout, name, getattr(layout, name).copy())
        self.model, self.health = Model(*(part.copy() for part in model)), Health.of(layout)
        self.request = Request(np.zeros(1, REQUEST), np.zeros(packs))
        self.parts, self.sizes = layout.slices, layout.modules["cells"]
        self.set_cells(3.6, 5e-4)
        self.model.packs["resistance_ohm"] = 0.004
        self.health.packs["on_line"] = True
        self.model.link["voltage_v"] = 150.0
        self.set_ratings(np.tile([400.0, 300.0], (len(self.sizes), 1)))
        self.ask(140.0, 180.0, 150.0)

    def set_cells(self, cell_v, cell_ohm):
        """Give each module's cells a voltage and a resistance, alike at both ends of the period."""
        outlook, totals = self.model.outlook, self.model.packs
        outlook["emf_v"] = outlook["instant_v"] = self.sizes * cell_v
        outlook["resistance_ohm"] = outlook["instant_ohm"] = self.sizes * cell_ohm
        modules_v = outlook["emf_v"].reshape(len(totals), -1)
        totals["smallest_v"], totals["largest_v"] = modules_v.min(1), modules_v.max(1)

    def set_ratings(self, rated_a, lasting=1.0):
        """Let each module be limited by these ratings alone, and last at a share of its sustained limit."""
        circuits, cells = self.model.circuits, self.layout.cells
        self.health.modules["rated_a"] = rated_a
        lasting_a = lasting * 0.98 * rated_a + 1e-12
        low_v, high_v = (self.layout.of_cell(name) for name in ("min_voltage_v", "max_voltage_v"))
        settled_ohm = (0.88 * (high_v - low_v) - 2 * 0.007) / lasting_a.sum(1)
        circuits["ocv_v"] = low_v + (settled_ohm * lasting_a[:, 0] + 0.007) / 0.88
        circuits["emf_v"], circuits["r0_ohm"], circuits["rc_ohm"][:, 1] = 3.6, 1e-5, settled_ohm - 1e-5
        cells["tau_s"][:, 1] = np.inf

    def ask(self, low_v, high_v, held_v=None):
        """A window, and the voltage to hold in it; without one, it is a band."""
        request = self.request.site
        request["low_v"], request["high_v"], request["band"] = low_v, high_v, held_v is None
        request["asked_v"] = low_v if held_v is None else held_v

    def stick(self, modules, state):
        self.health.modules["faults"][modules] |= STUCK
        self.health.modules["stuck_state"][modules] = state

    def command(self, states=(1, 1, 1, 0, 1, 0)):
        """A command that enables every pack. The states are for all modules, or for each pack alike."""
        command = Command.of(self.layout)
        command.states[:], command.packs["enabled"] = np.resize(states, len(self.sizes)), True
        return command

    def sources(self, command, instant=False):
        """Each pack's open-circuit voltage and resistance."""
        outlook, totals = self.model.outlook, self.model.packs
        volts, ohms = ("instant_v", "instant_ohm") if instant else ("emf_v", "resistance_ohm")
        emf_v = self.layout.pack_sums(command.states * outlook[volts]) + totals["offset_v"]
        ohm = self.layout.pack_sums(abs(command.states) * outlook[ohms]) + totals["resistance_ohm"]
        return emf_v + command.packs["sub_cell"] * totals["sub_cell_v"], ohm

    def left_a(self, command, load_a):
        """The load on the packs that are heard. A silent pack is taken to go on with its part of it, and the
        part of a disabled one whose sensor is distrusted may never have been there."""
        status = self.health.packs
        apart = np.where(command.packs["enabled"], ~status["on_line"], status["distrusted"])
        return load_a - self.model.packs["current_a"][apart].sum()

    def solve(self, command, load_a, instant=False):
        """The link's voltage and the packs' currents, by Kirchhoff's laws. A silent pack does not move the
        link, but is given the current that the link's voltage would drive through it."""
        emf_v, ohm = self.sources(command, instant)
        enabled = command.packs["enabled"]
        heard = enabled & self.health.packs["on_line"]
        matrix = np.ones((heard.sum() + 1,) * 2)
        matrix[:-1, :-1], matrix[-1, -1] = np.diag(ohm[heard]), 0.0
        node_v = np.linalg.solve(matrix, [*emf_v[heard], self.left_a(command, load_a)])[-1]
        return node_v - self.layout.link["resistance_ohm"][0] * load_a, enabled * (emf_v - node_v) / ohm

    def drive(self, command, currents_a, link_v=150.0):
        """Set the load and the packs' offsets so that the command gives these currents and this voltage."""
        emf_v, ohm = self.sources(command)
        self.model.link["load_a"] = load_a = np.sum(currents_a)
        node_v = link_v + self.layout.link["resistance_ohm"] * load_a
        self.model.packs["offset_v"] += node_v + ohm * currents_a - emf_v

    def guarded(self, plan, fallback=None):
        """The command that goes out, from a guard that still holds one of an earlier period."""
        guard = Guard(self.layout)
        for part in guard.command:
            part[:] = np.ones(1, part.dtype)
        return guard.first_safe(plan, fallback or plan, self.model, self.health, self.request)

    def stated_a(self, operating, last, command):
        """What the load is told that it may draw and feed, written over that of an earlier period."""
        operating.limits.site["stated_a"] = 77
        limits = operating.state_to_load(self.model, self.health, last, command)
        return tuple(limits.site["stated_a"][0].tolist())

    def limits(self):
        """The limits, written over those of an earlier period."""
        operating = OperatingLimits(self.layout)
        for part in operating.limits:
            for name in set(part.dtype.names) - {"order"}:
                part[name] = 77
        return operating.update(self.model, self.health, self.request)


def uneven(seed):
    """Unlike packs with weak, barred and stuck modules, under any load that they may or may not bear."""
    random = np.random.default_rng(seed)
    situation = Situation(packs=int(random.integers(1, 4)))
    layout, model, health = situation.layout, situation.model, situation.health
    packs, modules = len(layout.packs), len(layout.modules)
    layout.packs["max_discharge_a"], layout.packs["max_charge_a"] = random.uniform(60, 450, (2, packs))
    layout.packs["capacity_ah"] = random.uniform(50, 200, packs)
    layout.packs["step_cells"] = random.choice([1, 4, 8], packs)
    layout.link["resistance_ohm"] = random.uniform(0, 0.01)
    situation.set_cells(
        random.uniform(3.2, 4.1, modules), random.uniform(3e-4, 1e-3, modules) * random.choice([1, 5])
    )
    rated_a = 420 * random.random((modules, 2)) ** random.choice([0.2, 1, 3])
    situation.set_ratings(rated_a * (random.random((modules, 2)) > 0.05), random.uniform(0.3, 1))

    health.modules["commanded"] = random.choice([-1, 0, 1, 1, 1], modules)
    for part in situation.parts:
        faulty = part.start + random.permutation(len(SIZES))
        health.modules["barred"][faulty[: random.choice([0, 0, 1, 2])]] = True
        stuck = faulty[1 : 1 + random.choice([0, 0, 0, 1, 2])]
        situation.stick(stuck, random.choice([-1, 0, 1, 1], len(stuck)))
        if random.random() < 0.05:
            situation.stick(faulty, 1)
    health.packs["on_line"], health.packs["awaited"] = random.random((2, packs)) < [[0.85], [0.2]]
    health.packs["awaited"] &= health.packs["on_line"]
    model.packs["offset_v"] = random.uniform(-3, 3, packs)
    model.packs["resistance_ohm"] = random.uniform(0.002, 0.02, packs)

    scale_a = random.choice([-200, -30, 2, 30, 100, 300])
    model.packs["current_a"] = scale_a * random.uniform(-0.3, 1.3, packs)
    health.site["load_a"] = model.packs["current_a"].sum() + scale_a * random.uniform(-0.2, 0.2)
    situation.request.site["coming_a"] = scale_a * random.uniform(-0.2, 0.2, 8)
    low_v = random.uniform(60, 165)
    situation.ask(low_v, 180.0, random.choice([None, low_v + random.uniform(2, 12)]))
    return situation
