"""Run `site-rack` for two weeks between 25 and 75 % SoC, with and without calibration in service.

    python -m benchmarks.weeks [--seed 1 2 3] [--cell NAME ...] [--days 14] [--period-s 2] [--jobs N]

The site file has the generic LFP cell, and the plant has one of three other cells. `shifted` is the generic
cell with a different OCV curve, hysteresis and resistances. The other two are the A123 26650 of the public
data, scaled to 280 Ah. `measured` has the OCV curve and the hysteresis of that cell's slow tests. `fitted` is
the complete model that `identify` fits to it. Near empty, the curve of `fitted` lies up to 95 mV below the
generic curve, and its slowest RC pair has a hundred times its usual resistance.

Each day has one charge and one discharge at an uneven power. Each ends when the plant's true mean SoC reaches
75 or 25 %.
"""

import argparse
import functools
import itertools
import multiprocessing
from typing import Any, NamedTuple

import numpy as np

from multipack.estimators.fitting.slow import SOC, read_slow_tests
from multipack.estimators.logs import as_log
from multipack.models import Cell
from multipack.models.compiled.stage import Program
from multipack.scenarios import Scenario
from multipack.scenarios.simulation.parallel import ParallelSystem

from .cells import LFP, fit, read
from .common import DATA, print_table, require_data
from .sites import site_scenario

CAPACITY_AH, DAY_S = 280.0, 86_400.0
CELLS = ("shifted", "measured", "fitted")
ENDS = (0.25, 0.75)
RATE_C = 0.25


class Case(NamedTuple):
    cell: str
    seed: int
    calibrate: bool
    days: float = 14.0
    period_s: float = 2.0


@functools.cache
def true_cell(name: str) -> dict[str, Any]:
    sheet = Cell.model_validate({"chemistry": "lfp", "capacity_ah": CAPACITY_AH})
    keys: dict[str, Any] = {"chemistry": "lfp", "capacity_ah": CAPACITY_AH}
    if name == "shifted":
        soc = np.array(sheet.ocv.soc)
        voltage_v = np.maximum.accumulate(sheet.ocv.voltage_v + 0.008 * np.sin(7 * soc + 1))
        ocv = {"soc": list(soc + 0.01 * np.sin(np.pi * soc).round(9)), "voltage_v": list(voltage_v)}
        rc = [{"r_ohm": 0.6 * sheet.r0_ohm, "tau_s": 30.0}, {"r_ohm": 0.7 * sheet.r0_ohm, "tau_s": 500.0}]
        return keys | {"ocv": ocv, "rc": rc, "r0_ohm": 1.2 * sheet.r0_ohm, "hysteresis_v": 0.022}
    cell = fit(DATA / "cells", LFP)
    fitted, factor = cell.model_dump(), cell.capacity_ah / CAPACITY_AH
    keys |= {
        "r0_ohm": factor * cell.r0_ohm,
        "rc": [{**pair, "r_ohm": factor * pair["r_ohm"]} for pair in fitted["rc"]],
    }
    if name == "fitted":
        return keys | {
            key: fitted[key] for key in fitted if key.startswith(("ocv", "hyst", "resist", "diff"))
        }
    slow = read_slow_tests([as_log(read(DATA / "cells", LFP.prefix, each), each) for each in LFP.slow])
    ocv = {"soc": list(SOC), "voltage_v": list(np.maximum.accumulate(slow.ocv_v))}
    return keys | {"ocv": ocv, "hysteresis_v": slow.half_gap_v}


def run_case(case: Case, watch: Any = None) -> dict[str, float]:
    """`watch` is called with the system once a minute."""
    tables = site_scenario("rack", "field", case.period_s, case.seed).model_dump(exclude_unset=True)
    tables["cells"] = {
        "sheet": {"chemistry": "lfp", "capacity_ah": CAPACITY_AH},
        "true": true_cell(case.cell),
    }
    tables["plant"] |= {"cell": "true", "soc": 0.5}
    tables["control"]["calibrate"], tables["output"] = case.calibrate, {}
    periods, minute = round(case.days * DAY_S / case.period_s), round(60 / case.period_s)
    system = ParallelSystem(Scenario.from_dict(tables), "mpc", periods)
    plant, random = system.plant, np.random.default_rng([case.seed, 3])
    rated_w, worst, covered = RATE_C * plant.layout.rated_wh.sum(), 0.0, []
    power_w = asked_wh = unserved_wh = 0.0
    finished = -1  # the last half day whose charge or discharge has reached its end
    decide, advance, now = (
        Program(lambda: system.decide(None)),
        Program(system.advance),
        system.terminals.now[0],
    )
    for period in range(periods):
        decide.run()
        link_v, discharge_a, charge_a = now["link_v"], now["discharge_a"], now["charge_a"]
        if period % minute == 0:
            half = int(2 * period * case.period_s / DAY_S)
            soc = np.average(plant.circuits["soc"], weights=plant.circuits["soh"])
            finished = half if (soc < ENDS[0] if half % 2 else soc > ENDS[1]) else finished
            power_w = (finished < half) * (1 if half % 2 else -1) * rated_w * random.uniform(0.4, 1.6)
            if (periods - period) * case.period_s <= DAY_S:
                errors, stds = (
                    _estimated(system, "soc") - plant.circuits["soc"],
                    _estimated(system, "soc_std"),
                )
                worst = max(worst, np.abs(errors).max())
                covered.append(np.mean(np.abs(errors) <= 2 * stds))
            if watch:
                watch(system)
        served_w = min(max(power_w, -charge_a * link_v), discharge_a * link_v)
        asked_wh += abs(power_w) * case.period_s / 3600
        unserved_wh += abs(power_w - served_w) * case.period_s / 3600
        now["power_w"], now["out_a"], now["in_a"] = power_w, discharge_a, charge_a
        advance.run()
    figures = plant.judge.figures()
    return {
        "soc": worst,
        "capacity": np.abs(_estimated(system, "soh") / plant.circuits["soh"] - 1).max(),
        "covered": float(np.mean(covered)),
        "lost": (plant.link["loss_wh"].item() + unserved_wh) / asked_wh,
        "violations": figures["limit_violations"],
        "faults": sum(event.active for event in system.events),
    }


def _estimated(system: ParallelSystem, name: str) -> np.ndarray:
    return np.concatenate([getattr(pack, name) for pack in system.controller.state()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cell", nargs="+", choices=CELLS, default=CELLS)
    parser.add_argument("--seed", nargs="+", type=int, default=(1, 2, 3))
    parser.add_argument("--days", type=float, default=14.0)
    parser.add_argument("--period-s", type=float, default=2.0)
    parser.add_argument("--jobs", type=int, default=1)
    given = parser.parse_args()
    if set(given.cell) != {"shifted"}:
        require_data(*LFP.files(DATA / "cells"))
    axes = itertools.product(given.cell, given.seed, (True, False))
    cases = [Case(*each, given.days, given.period_s) for each in axes]
    titles = ("Plant's cell", "Seed", "Calibration", "Worst SoC error on the last day (percentage points)")
    titles += (
        "Worst capacity error",
        "Within 2 `soc_std`",
        "Lost or not served",
        "Breaches",
        "Faults",
    )
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        rows = (
            (case.cell, case.seed, "on" if case.calibrate else "off", f"{100 * row['soc']:.1f}",
             f"{row['capacity']:.1%}", f"{row['covered']:.0%}", f"{row['lost']:.2%}", row["violations"],
             row["faults"])
            for case, row in zip(cases, pool.imap(run_case, cases), strict=True)
        )  # fmt: skip
        print_table(titles, rows)


if __name__ == "__main__":
    main()
