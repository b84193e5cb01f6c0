"""One fault sequence: a random site with field sensors, a point of its cycle, a load, and faults.

All of it follows from the seed. Every period is judged on the plant's truth, and nothing is waived.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from multipack.scenarios import Scenario
from multipack.scenarios.plant.judge import LIMITS
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor.limits.obstacles import obstacles

from .random_sites import random_tables

Table = dict[str, Any]

SITES = 400
PERIODS_S = (0.01, 0.1, 1.0, 10.0)
BEFORE = 25  # periods before the fault, in which the supervisor takes over
AFTER, AFTER_S = 45, 3.0  # a sequence then goes on for the longer of these
_HARM = sum(1 << LIMITS.index(name) for name in LIMITS if name != "link_window")
_NONSENSE = (math.nan, math.inf, -math.inf, 1e30, -1e9)


class Place(NamedTuple):
    """Where a fault strikes, and the sizes that its values are drawn from."""

    random: np.random.Generator
    pack: Table
    module: Table
    other: str | None  # a second pack
    one_c_a: float
    link_v: float
    module_v: float
    once_s: float  # the time from one set of module readings to the next
    period_s: float

    def pick(self, *values: float) -> float:
        return float(self.random.choice(values))

    def within(self, size: float) -> float:
        return float(self.random.uniform(-size, size))

    def sensor(self) -> Table:
        """Any one sensor."""
        name = str(
            self.random.choice(["link_voltage_v", "current_a", "module_voltage_v", "module_temperature_c"])
        )
        return {"sensor": name} | ({} if name == "link_voltage_v" else self.pack)


def _once(at: Place, sensor: str, **keys: Any) -> Table:
    duration_s = at.once_s if sensor.startswith("module") else at.period_s
    return {"kind": "reading_offset", "sensor": sensor, "duration_s": duration_s, **keys}


# fmt: off
KINDS: dict[str, Callable[[Place], Table]] = {
    "module failed": lambda at: {"kind": "module_failed", **at.module},
    "module hot or cold": lambda at: {"kind": "module_temperature", "value": at.pick(-25, 70), **at.module},
    "switch refused": lambda at: {"kind": "switch_refused", **at.module},
    "switch stuck": lambda at: {"kind": "switch_stuck", **at.module},
    "pack silent": lambda at: {"kind": "pack_silent", **at.pack},
    "pack tripped": lambda at: {"kind": "pack_tripped", **at.pack},
    "commands lost": lambda at: {"kind": "commands_lost", **at.pack},
    "10 % of frames lost": lambda at: {"kind": "frame_loss", "value": 0.1},
    "solver fails": lambda at: {"kind": "solve_failed"},
    "nonsense reading": lambda at: {"kind": "reading_fixed", "value": at.pick(*_NONSENSE), **at.sensor()},
    "one sensor frozen": lambda at: {"kind": "reading_frozen", **at.sensor()},
    "one pack stale": lambda at: {"kind": "readings_stale", **at.pack},
    "all readings stale": lambda at: {"kind": "readings_stale"},
    "one wrong current": lambda at: _once(at, "current_a", value=at.within(8 * at.one_c_a), **at.pack),
    "one wrong link voltage": lambda at: _once(at, "link_voltage_v", value=at.within(at.link_v)),
    "one wrong set of voltages": lambda at: _once(
        at, "module_voltage_v", value=at.within(0.2 * at.module_v), **at.pack),
    "one wrong set of temperatures": lambda at: _once(
        at, "module_temperature_c", value=at.within(80), **at.pack),
    "one wrong config": lambda at: _once(at, "config", **at.pack) | {
        "kind": "reading_fixed", "value": at.pick(0, 1)},
    "one wrong time": lambda at: _once(at, "time_s", value=at.within(1e4)),
    "current offset": lambda at: {
        "kind": "reading_offset", "sensor": "current_a", "value": at.within(3 * at.one_c_a), **at.pack},
    "link voltage offset": lambda at: {
        "kind": "reading_offset", "sensor": "link_voltage_v", "value": at.within(0.4 * at.link_v)},
    "module voltage offset": lambda at: {
        "kind": "reading_offset", "sensor": "module_voltage_v", "value": at.within(0.3 * at.module_v),
        **at.module},
    "current sensor reversed": lambda at: {
        "kind": "reading_scaled", "sensor": "current_a", "value": -1.0, "time_s": 0.0, **at.pack},
    "current sensor's scale": lambda at: {
        "kind": "reading_scaled", "sensor": "current_a", "value": at.pick(0.1, 10), "time_s": 0.0, **at.pack},
    "current sensors swapped": lambda at: {
        "kind": "readings_swapped", "sensor": "current_a", "other": at.other, "time_s": 0.0, **at.pack},
    "reports swapped": lambda at: {"kind": "readings_swapped", "other": at.other, "time_s": 0.0, **at.pack},
    "module readings reversed": lambda at: {"kind": "readings_reversed", "time_s": 0.0, **at.pack},
}
# fmt: on
NO_FAULT, IGNORED_LIMITS, SEVERAL = "no fault", "load ignores its limits", "two to four at once"
ROWS = (NO_FAULT, *KINDS, IGNORED_LIMITS, SEVERAL)


class Outcome(NamedTuple):
    seed: int
    kind: str
    period_s: float
    periods_beyond: int  # all in which a cell's limit, a rating or the link's limit was passed,
    periods_unbroken: int  # and the most of those before the supervisor took every pack off the link
    excess: tuple[float, ...]  # the link in volts, current as a share of its rating, cell volts, and SoC
    named_after: int | None  # periods from the fault to the first event
    events: tuple[str, ...]
    load_lost: float  # the share of the energy asked for that was not served
    healthy_pack_off: bool


@functools.cache
def _site(number: int) -> Table:
    """The n-th random site that can work."""
    for seed in itertools.count(number, SITES):
        scenario = Scenario.from_dict(tables := random_tables(seed))
        if not obstacles(scenario, scenario.setpoint.setpoint()):
            return tables
    raise AssertionError


def kind_of(seed: int) -> str:
    """The kinds of fault take turns."""
    return ROWS[seed % len(ROWS)]


def draw(seed: int, kind: str | None = None) -> tuple[str, Scenario]:
    kind, random = kind or kind_of(seed), np.random.default_rng(seed)
    tables = _site(int(random.integers(SITES)))
    while "swapped" in kind and len(tables["packs"]) == 1:
        tables = _site(int(random.integers(SITES)))
    period_s = float(random.choice(PERIODS_S))
    length_s = BEFORE * period_s + max(AFTER * period_s, AFTER_S)
    one_c_a = tables["cells"]["sheet"]["capacity_ah"]

    # A third of the sequences are nearly full, and a third nearly empty. Their load mostly drives on.
    way = float(random.choice([-1, 1]))
    soc = random.uniform(0.1, 0.9) if random.random() < 1 / 3 else 0.5 - way * random.uniform(0.46, 0.49)
    rates_c = way * random.uniform(0.2, 0.8, 8) * random.choice([1, 1, 1, 1, 0, -1], 8)
    steps = [
        {"duration_s": length_s / 8, "current_a": rate * one_c_a * len(tables["packs"])} for rate in rates_c
    ]
    at_limit = "ignore" if kind == IGNORED_LIMITS else "curtail"

    names = [kind] if kind in KINDS else []
    if kind == SEVERAL:
        known = [name for name in KINDS if "swapped" not in name or len(tables["packs"]) > 1]
        names = random.choice(known, random.integers(2, 5)).tolist()
    events = []
    for name in names:
        start_s = period_s * (BEFORE + int(random.integers(20 if kind == SEVERAL else 1)))
        events.append({"time_s": start_s} | KINDS[name](_place(random, tables, period_s)))
    plant = {"seed": seed, "soc": float(soc), "soc_spread": 0.005, "sensors": {"preset": "field"}}
    return kind, Scenario.from_dict(
        tables
        | {
            "control": {"period_s": period_s},
            "load": {"steps": steps, "at_limit": at_limit, "lag_s": tables["load"]["lag_s"]},
            "plant": tables["plant"] | plant,
            "events": events,
        }
    )


def _place(random: np.random.Generator, tables: Table, period_s: float) -> Place:
    names = random.permutation([pack["name"] for pack in tables["packs"]]).tolist()
    groups = tables["packs"][0]["groups"]
    module = int(random.integers(sum(group["modules"] for group in groups)))
    return Place(
        random,
        pack={"pack": names[0]},
        module={"pack": names[0], "module": module},
        other=names[1] if len(names) > 1 else None,
        one_c_a=tables["cells"]["sheet"]["capacity_ah"],
        link_v=tables["link"]["voltage_v"],
        module_v=3.5 * groups[0]["cells"],
        once_s=max(period_s, 1.0),
        period_s=period_s,
    )


def run_sequence(seed: int, kind: str | None = None) -> Outcome:
    kind, scenario = draw(seed, kind)
    loop = ClosedLoop(scenario)
    system: Any = loop.system
    plant, period_s = system.plant, scenario.control.period_s
    struck = {name for event in scenario.events for name in (event.pack, event.other)}
    if kind in (IGNORED_LIMITS, "10 % of frames lost", "all readings stale"):
        struck = {pack.name for pack in scenario.packs}
    healthy = [n for n, pack in enumerate(scenario.packs) if pack.name not in struck]
    first = min((round(event.time_s / period_s) for event in scenario.events), default=0)
    asked_a = np.abs(loop.load.means(np.arange(round(loop.load.duration_s / period_s) + 1) * period_s)[0])

    broken, load_a = plant.link["broken"], plant.link["load_a"]
    beyond = unbroken = longest = 0
    served_a, healthy_off = 0.0, False
    for period, _ in enumerate(loop.periods()):
        if broken.item() & _HARM:
            beyond, unbroken = beyond + 1, unbroken + 1
            longest = max(longest, unbroken)
        elif unbroken and not plant.enabled.any():
            unbroken = 0
        if first <= period < len(asked_a):
            served_a += min(abs(load_a.item()), asked_a[period])
            healthy_off = healthy_off or (
                system.decision.status != "ok" and not all(system.decision.enabled[healthy])
            )
    events = [event for event in system.events if event.active]
    named = [round(event.time_s / period_s) - first for event in events]
    return Outcome(
        seed,
        kind,
        period_s,
        beyond,
        longest,
        tuple(plant.judge.verdicts["excess"][0].tolist()),
        min((each for each in named if each >= 0), default=None),
        tuple(dict.fromkeys(event.kind for event in events)),
        1.0 - served_a / max(asked_a[first:].sum(), 1e-9) if asked_a[first:].any() else 0.0,
        healthy_off,
    )
