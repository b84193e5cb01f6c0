"""Run a whole cycle with PyBaMM's SPMe as the cells, so that the plant is not the supervisor's own model.

    python -m benchmarks.spme [--chemistry nmc lfp] [--link band held] [--controller mpc threshold]
                              [--seed 1 ...]

It needs `pip install '.[benchmarks]'`. The supervisor knows only the cell that `identify` fits to a slow test
and pulse tests of a new cell. The exit status is 1 if the MPC misses one of the goals in `goals.py`.
"""

import argparse
import itertools
import sys
import time
from typing import Any, Literal

import numpy as np

from multipack.scenarios import Scenario
from multipack.scenarios.loads.whole_cycle import WholeCycle, uneven_power
from multipack.supervisor import Supervisor

from .common import print_table
from .goals import Row, misses
from .spme_cells import CHEMISTRIES, data_sheet, fitted
from .spme_plant import PERIOD_S, SpmePlant

# The reference site whose cells are replaced, and what else changes. Design 3 is held at 2.5 V a cell, which
# is above where this LFP cell ends, so with LFP its target is the same fraction of the nominal voltage.
SITES: dict[tuple[str, str], tuple[str, dict[str, Any]]] = {
    ("nmc", "band"): ("vehicle-modules", {}),
    ("nmc", "held"): ("design-3", {}),
    ("lfp", "band"): ("rack", {}),
    ("lfp", "held"): ("design-3", {"link.voltage_v": 520.0}),
}
_COLUMNS = (
    ("usable_fraction", "Usable energy", "{:.1%}"),
    ("switches_per_module_s", "Switches /s", "{:.4f}"),
    ("outside_window_s", "Outside the window (s)", "{:.1f}"),
    ("limit_violations", "Breaches", "{}"),
    ("faults", "Faults", "{}"),
    ("voltage_rms_error_v", "V rms", "{:.2f}"),
    ("current_rms_error_a", "A rms", "{:.2f}"),
    ("wall_s", "Took (s)", "{:.0f}"),
)


def spme_scenario(chemistry: str, link: str, seed: int) -> Scenario:
    site, changes = SITES[chemistry, link]
    return Scenario.open(
        f"site-{site}", {"cells.sheet": data_sheet(chemistry), "plant.seed": seed, **changes}
    )


def run_cycle(scenario: Scenario, chemistry: str, controller: Literal["mpc", "threshold"]) -> Row:
    assert scenario.load.whole_cycle
    began, faults = time.perf_counter(), 0
    plant, supervisor = SpmePlant(scenario, chemistry), Supervisor(scenario, controller=controller)
    load = uneven_power(scenario.load.whole_cycle, plant.layout, scenario.plant.seed)
    cycle = WholeCycle(plant.layout, load.duration_s, plant.stored_wh, plant.stored_wh(1.0))
    _, powers_w = load.means(np.arange(0, load.duration_s + PERIOD_S, PERIOD_S))
    failure = None
    for power_w in powers_w.tolist():
        decision = supervisor.step(plant.measure(), plant.setpoint)
        faults += sum(event.active for event in decision.events)
        cycle.step(decision.discharge_limit_a, decision.charge_limit_a)
        if cycle.finished:
            break
        try:
            plant.advance(decision, cycle.sign * power_w)
        except ArithmeticError as error:
            failure = str(error)
            break
    return {
        "end_reason": failure or cycle.end_reason,
        "held": scenario.setpoint.band_v is None,
        "faults": faults,
        "wall_s": time.perf_counter() - began,
        **cycle.figures(),
        **plant.figures(),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--chemistry", nargs="+", choices=tuple(CHEMISTRIES), default=tuple(CHEMISTRIES))
    parser.add_argument("--link", nargs="+", choices=("band", "held"), default=("band", "held"))
    parser.add_argument("--controller", nargs="+", choices=("mpc", "threshold"), default=("mpc", "threshold"))
    parser.add_argument("--seed", nargs="+", type=int, default=(1,))
    given = parser.parse_args()
    if min(given.seed) < 0:
        parser.error("--seed starts at 0")
    for chemistry in given.chemistry:
        fit = fitted(chemistry)
        print(
            f"{chemistry}: {CHEMISTRIES[chemistry].parameters}, fitted as {fit.cell.capacity_ah:.1f} Ah and "
            f"{1e3 * fit.cell.r0_ohm:.2f} mΩ, to {1e3 * max(fit.rms_error_v.values()):.1f} mV rms"
        )

    cases = list(itertools.product(given.chemistry, given.link, given.seed))
    rows: dict[tuple[Any, ...], Row] = {}

    def line(case: tuple[str, str, int], controller: Literal["mpc", "threshold"]) -> list[Any]:
        row = rows[*case, controller] = run_cycle(spme_scenario(*case), case[0], controller)
        return [*case, controller, *(form.format(row[key] or 0) for key, _, form in _COLUMNS)]

    print_table(
        ("Cell", "Link", "Seed", "Controller", *(title for _, title, _ in _COLUMNS)),
        itertools.starmap(line, itertools.product(cases, given.controller)),
    )
    judged = [case for case in cases if (*case, "mpc") in rows]
    missed = {case: misses(rows[*case, "mpc"], rows.get((*case, "threshold"))) for case in judged}
    print(f"\n{sum(map(bool, missed.values()))} of {len(judged)} MPC runs miss a goal.")
    for (chemistry, link, seed), found in missed.items():
        if found:
            print(f"- {chemistry}, {link}, seed {seed}: {'; '.join(found)}")
    for (chemistry, link, seed, controller), row in rows.items():
        if controller != "mpc" and row["end_reason"] != "load finished":
            print(f"Threshold on {chemistry}, {link}, seed {seed} ended early: {row['end_reason']}")
    return int(any(missed.values()))


if __name__ == "__main__":
    sys.exit(main())
