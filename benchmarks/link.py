"""Measure how often the inductances and the link's capacitance are identified, and how accurately.

    python -m benchmarks.link [CASES]

Each case is a random circuit, and there are 210 by default. Each error is also compared with the standard
deviation that the estimator reports for it.
"""

import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import signal

from multipack.estimators.link import LinkEstimator, LinkState
from multipack.estimators.readings import Readings
from multipack.estimators.site import SiteEstimator
from multipack.models import Site
from multipack.models.site.layout import Layout

LOADS = ("steady", "sine", "steps", "lagged steps", "announced steps", "ripple", "wander")
_FINE = 8  # steps of the load in each period


@dataclass(frozen=True)
class Rig:
    """A circuit that shares no code with the plant or the estimator. Each pack has an RC pair."""

    period_s: float
    inductance_h: tuple[float, ...]
    capacitance_f: float
    load: str = "steady"
    seed: int = 0
    periods: int = 4000

    def record(self) -> tuple[list[tuple], np.ndarray]:
        """The rows that `fed` takes, one for each period, and the resistances as they are believed to be."""
        random, n = np.random.default_rng(self.seed), len(self.inductance_h)
        ohm, pair_s = random.uniform(0.07, 0.15, n), random.uniform(2, 20)
        time_s = np.arange(self.periods * _FINE + 1) * self.period_s / _FINE
        load_a, forced_a = self._load(time_s, random)

        # Like a controller, it switches now and then, and makes up for the load's drop one period late.
        due = random.random(self.periods) < 0.015
        sources_v, level_v, known_a = np.zeros((self.periods + 1, n)), np.zeros(n), 0.0
        for k in range(self.periods):
            if due[k] or abs(forced_a[k] - known_a) > 40:
                known_a = forced_a[k]
                wanted_v = ohm * known_a / n + random.normal(0, 1.5, n)
                level_v = np.where(due[k] & (random.random(n) < 0.3), level_v, wanted_v)
            sources_v[k] = level_v
        steps_v = np.diff(sources_v[:-1], axis=0, prepend=np.zeros((1, n)))

        henry, eye, zero = np.array(self.inductance_h)[:, None], np.eye(n), np.zeros((n, 1))
        rates = np.block([
            [-np.diag(ohm) / henry, -1 / henry, -eye / henry],
            [np.ones((1, n)) / self.capacitance_f, np.zeros((1, n + 1))],
            [0.6 * np.diag(ohm) / pair_s, zero, -eye / pair_s],
        ])  # fmt: skip
        drive = np.block(
            [[eye / henry, zero], [zero.T, -np.ones((1, 1)) / self.capacitance_f], [0 * eye, zero]]
        )
        inputs = np.column_stack([np.repeat(sources_v, _FINE, axis=0)[: len(time_s)], load_a])
        system = (rates, drive, np.eye(n + 1, 2 * n + 1), np.zeros((n + 1, n + 1)))
        true = signal.lsim(system, inputs, time_s, interp=False)[1][_FINE::_FINE]

        noise = np.append(np.full(n, 0.1), 0.07) * random.choice([0.3, 1, 2])
        read = true + noise * (random.standard_normal(true.shape) + random.standard_normal(n + 1))
        told_v = steps_v * random.normal(1, 0.03, steps_v.shape) + 0.0
        believed_ohm, connected = ohm * random.uniform(0.7, 1.4, n), np.ones(n, np.bool_)
        modules_v = 720 + np.cumsum(told_v, axis=0) - 0.9 * believed_ohm * read[:, :n]
        rows = zip(time_s[_FINE::_FINE], 720 + read[:, n], read[:, :n], modules_v, told_v, strict=True)
        return [(*row[:4], 0.9 * believed_ohm, row[4], connected) for row in rows], believed_ohm

    def _load(self, time_s: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The load, and what the controller knows of it as each period begins."""
        periods, white = time_s / self.period_s, random.standard_normal(len(time_s))
        edges = np.sort(random.uniform(0, self.periods, self.periods // 60))
        edges = np.ceil(edges) - 1e-6 if self.load == "announced steps" else edges
        steps_a = random.uniform(-150, 150, len(edges) + 1)[np.searchsorted(edges, periods)]

        def lagged(values: np.ndarray, lag_periods: float) -> np.ndarray:
            keep = math.exp(-1 / (_FINE * lag_periods))
            return np.asarray(signal.lfilter([1 - keep], [1, -keep], values))

        loads: dict[str, Callable[[], np.ndarray]] = {
            "steady": lambda: np.full(len(time_s), 80.0),
            "sine": lambda: 100 * np.sin(periods / random.uniform(50, 500)),
            "lagged steps": lambda: lagged(steps_a, 10 ** random.uniform(0, 1.5)),
            "ripple": lambda: 80 + 1.5 * np.sin(2 * math.pi * 100.3 * time_s) + 0.5 * white,
            "wander": lambda: 100 * lagged(white, 10 ** random.uniform(1, 3)),
        }
        load_a = loads.get(self.load, lambda: steps_a)()
        return load_a, load_a[::_FINE] if self.load == "announced steps" else np.append(0, load_a[::_FINE])

    def fed(self, rows: Iterable[tuple]) -> LinkEstimator:
        """An estimator that has observed these rows. Each has the time and the link's voltage, and for each
        pack its current, its modules' voltage, resistance and switched voltage, and whether it is on."""
        packs = [
            {"name": str(n), "groups": [{"modules": 20, "cells": 12}]} for n in range(len(self.inductance_h))
        ]
        tables = {"packs": packs, "link": {"voltage_v": 720.0}, "control": {"period_s": self.period_s}}
        layout = Layout(Site.from_dict(tables))
        estimator, readings, model = (
            LinkEstimator(layout.site),
            Readings.of(layout),
            SiteEstimator(layout).model,
        )
        columns = [readings.site["time_s"], readings.site["link_v"], readings.packs["current_a"]]
        columns += [model.packs[name] for name in ("modules_v", "modules_ohm", "switched_v", "conducting")]
        for row in rows:
            for column, values in zip(columns, row, strict=True):
                column[:] = values
            estimator.observe(readings, model)
        return estimator

    def identify(self) -> LinkState:
        rows, resistance_ohm = self.record()
        return self.fed(rows).state(resistance_ohm)

    def misses(self, state: LinkState) -> list[tuple[str, float, float]]:
        """For each reported value, return "L" or "C", its relative error, and its error in `std`."""
        claims = [*(("L", each) for each in state.inductance_h.values()), ("C", state.capacitance_f)]
        return [
            (kind, found.value / true - 1, (found.value - true) / found.std)
            for (kind, found), true in zip(claims, (*self.inductance_h, self.capacitance_f), strict=True)
            if found.value and found.std
        ]


def random_rig(seed: int) -> Rig:
    random = np.random.default_rng([seed, 1])
    henry = 10 ** random.uniform(math.log10(5e-6), math.log10(5e-3))
    inductance_h = tuple(henry * 2 ** random.uniform(-1, 1, random.choice([1, 2, 2, 3])))
    capacitance_f = 10 ** random.uniform(math.log10(0.002), math.log10(5))
    period_s = float(random.choice([0.001, 0.001, 0.002, 0.01, 0.05]))
    return Rig(period_s, inductance_h, capacitance_f, LOADS[seed % len(LOADS)], seed)


def main(cases: int) -> None:
    misses: dict[str, list[tuple[str, float, float]]] = {load: [] for load in LOADS}
    slow, found = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for rig in map(random_rig, range(7000, 7000 + cases)):
        state = rig.identify()
        misses[rig.load] += rig.misses(state)
        times_s = [henry / 0.11 for henry in rig.inductance_h]
        times_s.append(rig.capacitance_f * 0.11 / len(times_s))
        for n, claim in enumerate([*state.inductance_h.values(), state.capacitance_f]):
            key = (rig.load, "L" if n < len(rig.inductance_h) else "C")
            slow[key] += times_s[n] > rig.period_s
            found[key] += times_s[n] > rig.period_s and claim.value is not None
    print("| Load | L found | C found | Values reported | Median error | Beyond 3 std | Worst, in std |")
    print("|---" * 7 + "|")
    for load, each in misses.items():
        errors, sigmas = np.abs([miss[1:] for miss in each] or [(math.nan, math.nan)]).T
        shares = " | ".join(f"{found[load, kind]} of {slow[load, kind]}" for kind in "LC")
        worst = f"{np.sum(sigmas > 3)} | {sigmas.max():.1f}"
        print(f"| {load} | {shares} | {len(each)} | {np.median(errors):.1%} | {worst} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 210)
