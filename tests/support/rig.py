"""A plant that shares no code with the package, and drives the supervisor through its contract alone."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from multipack.models.site.site import Site
from multipack.supervisor import Measurement, PackReading, Setpoint, Supervisor

OCV = {"soc": [0.0, 0.05, 0.2, 0.5, 0.9, 1.0], "voltage_v": [3.0, 3.35, 3.55, 3.7, 4.06, 4.18]}
R0_OHM, DISCHARGE_A, CHARGE_A, MIN_V, MAX_V = 0.0005, 400.0, 300.0, 3.0, 4.2
DESIGN_3 = ((13, 15), (3, 6), (3, 5), (3, 4))
COARSE = ((20, 12),)
FINE = ((12, 16), (2, 8), (3, 4), (4, 2), (12, 1))


@dataclass
class Rig:
    packs: int = 2
    groups: tuple = DESIGN_3
    voltage_v: float = 720.0
    period_s: float = 0.01
    capacitance_f: float = 0.002
    capacity_ah: float = 100.0
    soc: float = 0.7
    soc_spread: float = 0.03
    resistance: float = 1.0  # of the data sheet's
    rc: tuple = ((0.5, 4.0), (0.3, 300.0))  # share of R0, time constant
    delay: int = 1
    noise: float = 1.0  # 1 is 0.01 % of a voltage and 0.1 A
    error: float = 0.0  # of each sensor's gain, and its offset as a share of 1 C
    quantum: float = 0.0  # 1 is 0.5 V on the link, 0.5 A, and 20 mV on a module
    module_periods: int = 1  # 0 for never
    stale: bool = False  # repeat the module readings in between
    start: str = "matched"  # or "unequal", "zero" (disabled, on a live link), "dead" (and the link at 0 V)
    seed: int = 0

    def __post_init__(self):
        sheet = {"capacity_ah": self.capacity_ah, "r0_ohm": R0_OHM, "ocv": OCV, "min_voltage_v": MIN_V}
        sheet |= {"max_voltage_v": MAX_V, "max_discharge_a": DISCHARGE_A, "max_charge_a": CHARGE_A}
        groups = [{"modules": modules, "cells": cells} for modules, cells in self.groups]
        self.max_voltage_v = 1.07 * self.voltage_v
        link = {"voltage_v": self.voltage_v, "max_voltage_v": self.max_voltage_v}
        self.site = Site.from_dict({
            "cells": {"sheet": sheet},
            "packs": [{"name": f"p{n}", "cell": "sheet", "groups": groups} for n in range(self.packs)],
            "link": link | {"capacitance_f": self.capacitance_f},
            "control": {"period_s": self.period_s},
        })  # fmt: skip
        self.supervisor = Supervisor(self.site)
        self.random = random = np.random.default_rng(self.seed)
        self.cells = np.repeat([cells for _, cells in self.groups], [modules for modules, _ in self.groups])
        shape = (self.packs, len(self.cells))
        self.socs = np.clip(self.soc + self.soc_spread * random.uniform(-1, 1, shape), 0, 1)
        self.charge_as = 3600 * self.capacity_ah * random.uniform(0.9, 1.0, shape)
        self.r0_ohm = R0_OHM * self.resistance * random.uniform(0.95, 1.05, shape)
        self.rc_v = np.zeros((len(self.rc), *shape))
        self.gains = [1 + self.error * random.uniform(-1, 1, size) for size in ((), self.packs, shape)]
        self.offsets_a = self.error * DISCHARGE_A * random.uniform(-1, 1, self.packs)
        self.configs = np.zeros(shape, np.int8)
        self.enabled = np.full(self.packs, self.start in ("matched", "unequal"))
        self.link_v = 0.0 if self.start == "dead" else self.voltage_v
        self.currents_a = np.zeros(self.packs)
        for pack in np.flatnonzero(self.enabled):
            missing_v = self.voltage_v * (random.uniform(0.96, 1.0) if self.start == "unequal" else 1.0)
            for module, module_v in enumerate(self.cells * self.emf_v()[pack]):
                self.configs[pack, module] = module_v < missing_v + 2
                missing_v -= module_v * self.configs[pack, module]
        self.on_the_way = deque([None] * self.delay)
        self.periods, self.events, self.broken, self.statuses = 0, [], [], set()
        self.modules, self.cell_excess_v = (None, None), 0.0

    def emf_v(self):
        return np.interp(self.socs, OCV["soc"], OCV["voltage_v"]) - self.rc_v.sum(0)

    def cell_v(self):
        return self.emf_v() - self.r0_ohm * self.configs * self.currents_a[:, None]

    def sense(self, value, gain, noise, quantum):
        value = value * gain + self.noise * noise * self.random.standard_normal(np.shape(value))
        return np.round(value / (quantum * self.quantum)) * quantum * self.quantum if self.quantum else value

    def measure(self):
        if self.module_periods and self.periods % self.module_periods == 0:
            volts = self.sense(self.cells * self.cell_v(), self.gains[2], 4e-4 * self.cells, 0.02)
            self.modules = (volts, self.sense(np.full(volts.shape, 25.0), 1, 0.1, 0.5))
        elif not self.stale:
            self.modules = (None, None)
        currents_a = self.sense(self.currents_a + self.offsets_a, self.gains[1], 0.1, 0.5)
        packs = [
            PackReading(
                currents_a[n], self.configs[n].copy(), *(v if v is None else v[n] for v in self.modules)
            )
            for n in range(self.packs)
        ]
        link_v = self.sense(self.link_v, self.gains[0], 1e-4 * self.voltage_v, self.voltage_v / 1440)
        return Measurement(self.periods * self.period_s, float(link_v), packs)

    def advance(self, load_a, step_s):
        """The link's capacitor behind each pack's resistance, solved exactly."""
        emf_v = (self.configs * self.cells * self.emf_v()).sum(1)
        siemens = self.enabled / ((self.configs * self.cells * self.r0_ohm).sum(1) + 0.004)
        rate = max(siemens.sum(), 1e-9) / self.capacitance_f
        slope = (siemens @ (emf_v - self.link_v) - load_a) / self.capacitance_f
        self.link_v = max(self.link_v - slope * np.expm1(-rate * step_s) / rate, 0.0)
        self.currents_a = siemens * (emf_v - self.link_v)
        through_a = self.configs * self.currents_a[:, None]
        self.socs -= through_a * step_s / self.charge_as
        for pair, (share, tau_s) in zip(self.rc_v, self.rc, strict=True):
            pair += (share * self.r0_ohm * through_a - pair) * -np.expm1(-step_s / tau_s)

    def step(self, load_a, setpoint=None, spoil=None):
        """One period. `load_a` may be a function of the decision."""
        if self.periods == 0 and self.enabled.any():
            self.advance(0.0 if callable(load_a) else load_a, min(self.capacitance_f, 0.5))
        measurement = self.measure()
        self.decision = self.supervisor.step(spoil(measurement) if spoil else measurement, setpoint)
        self.events += [(round(event.time_s, 3), str(event)) for event in self.decision.events]
        self.statuses.add(self.decision.status)
        self.on_the_way.append(self.decision)
        if arrived := self.on_the_way.popleft():
            self.configs, self.enabled = np.array(arrived.configs), arrived.enabled.copy()
        self.load_a = load_a(self.decision) if callable(load_a) else load_a
        parts = int(np.ceil(self.period_s / 0.5))
        for _ in range(parts):
            self.advance(self.load_a, self.period_s / parts)
        self.periods += 1
        through_a, cell_v = self.configs * self.currents_a[:, None], self.cell_v()
        beyond_v = np.where(through_a > 2, MIN_V - cell_v, np.where(through_a < -2, cell_v - MAX_V, 0.0))
        self.cell_excess_v = max(self.cell_excess_v, beyond_v.max())
        limits = {
            "link": self.link_v > self.max_voltage_v,
            "current": np.any((self.currents_a > DISCHARGE_A) | (self.currents_a < -CHARGE_A)),
            "cell": beyond_v.max() > 0,
            "soc": np.any((self.socs < 0) | (self.socs > 1)),
        }
        self.broken += [(self.periods, name) for name, broken in limits.items() if broken]
        return self.link_v - self.voltage_v

    def run(self, loads_a, setpoint=None):
        """The link's error in each period. The loads are for each pack."""
        setpoint = setpoint or Setpoint()
        return np.array([self.step(self.packs * load_a, setpoint) for load_a in loads_a])


def draw(seed, **given):
    """A healthy rig, with each trait that is not given drawn at random."""
    random = np.random.default_rng(seed)
    traits = {
        "packs": (1, 2, 2, 3, 6),
        "groups": (DESIGN_3, DESIGN_3, COARSE, FINE),
        "period_s": (0.001, 0.01, 0.01, 0.1, 1.0, 10.0),
        "capacitance_f": (0.002, 0.002, 0.05, 1.0),
        "soc": (0.45, 0.6, 0.7),
        "resistance": (0.5, 1.0, 2.0),
        "rc": ((), Rig.rc, ((1.0, 30.0),)),
        "delay": (0, 1, 2, 3),
        "noise": (0.0, 1.0, 10.0),
        "error": (0.0, 0.005),
        "quantum": (0.0, 0.0, 1.0),
        "module_periods": (1, 1, 10, 0),
        "stale": (False, True),
        "start": ("matched", "unequal", "zero", "dead"),
    }
    drawn = {name: values[random.integers(len(values))] for name, values in traits.items()}
    if drawn["groups"] == COARSE or drawn["start"] == "dead":  # one module's step would be a surge
        drawn["capacitance_f"] = 0.002
    return Rig(**drawn | given, seed=seed)


def duty(rig):
    """Rest, then steps in both directions, a ramp and a constant current; in amperes a pack."""
    rest = np.zeros(90 if rig.start == "dead" else 20)
    steps = np.repeat([100.0, 30.0, -70.0, 0.0], 25)
    return np.concatenate([rest, steps, np.linspace(0, 90, 30), np.full(40, 90.0)])
