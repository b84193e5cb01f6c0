"""Repeat the benchmark of askegro/RFSR-MI-MPC: one string of 20 switched LFP cells, on the WLTC drive.

    python -m benchmarks.peer [--seeds N] [--controller mpc threshold] [--repeat N]

The tables of the peer's cell are not public in a readable form, so the generic LFP cell stands in, with the
peer's capacity and resistance. The comparison is therefore approximate. The exit status is 1 if the MPC's
mean SoC deviation is above the peer's, if the MPC switches at least as often as the peer, or if it exceeds a
limit.
"""

import argparse
import sys
from statistics import fmean
from typing import Any

import numpy as np

from multipack.scenarios import Scenario, run
from multipack.scenarios.definition.scenario import ControllerName

from .common import WLTC, drive, print_table, require_data

CELLS = 20
PEER_DEVIATION_POINTS, PEER_SWITCHES = 0.24, 2.68  # as it reports them
_MASS_KG, _WHEEL_M = 1830.0, 0.35
_VEHICLE = {
    "mass_kg": _MASS_KG,
    "drag_coefficient": 0.23,
    "frontal_area_m2": 2.22,
    "rolling_coefficient": 0.011,
    # Rotating parts add 4 % to the mass. Here the four wheels have all of that.
    "wheel_radius_m": _WHEEL_M,
    "wheel_inertia_kg_m2": 0.04 * _MASS_KG * _WHEEL_M**2 / 4,
    "motor_inertia_kg_m2": 0.0,
    "gear_inertia_kg_m2": 0.0,
    "efficiency": 0.90,
    "regeneration": 0.65 / 0.90,  # so that 65 % of the braking power returns
    "auxiliary_power_w": 300.0,
}


def peer_scenario(seed: int, repeat: int = 1) -> Scenario:
    random = np.random.default_rng(seed)
    cell = {"chemistry": "lfp", "capacity_ah": 3.0, "r0_ohm": 0.012}
    pack = {"name": "string", "cell": "peer", "groups": [{"modules": CELLS, "cells": 1}]}
    return Scenario.from_dict(
        {
            "cells": {"peer": cell | {"max_discharge_a": 18.0, "max_charge_a": 3.0}},
            "packs": [pack | {"switch_resistance_ohm": 0.001, "wiring_resistance_ohm": 0.0}],
            "link": {"voltage_v": 58.4, "min_voltage_v": 44.8, "max_voltage_v": 72.0},
            "setpoint": {"band_v": [44.8, 72.0]},
            "control": {"period_s": 1.0},
            "load": drive()
            | {"vehicle": _VEHICLE, "scale": 0.008122, "repeat": repeat, "at_limit": "curtail"},
            "plant": {
                "seed": seed,
                "module_soc": random.normal(0.8, 0.001, CELLS).tolist(),
                "module_soh": random.normal(0.98, 0.01, CELLS).tolist(),
                "resistance_spread": 0.0,
            },
        }
    )


def measure(scenario: Scenario, controller: ControllerName) -> dict[str, Any]:
    """The deviation is the sample standard deviation of the cells' true SoC, in percentage points."""
    result = run(scenario, controller)
    summary, soc = result.summary, result.modules["soc"].to_numpy(float).reshape(-1, CELLS)
    points = 100 * soc.std(axis=1, ddof=1)
    return {
        "deviation": float(points.mean()),
        "last_deviation": float(points[-1]),
        "switches": summary["switches_per_module_s"] * CELLS * scenario.control.period_s,
        "curtailed_wh": summary["curtailed_wh"],
        "violations": summary["limit_violations"],
        "step_ms": 1e3 * summary["step_median_s"],
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--controller", nargs="+", choices=("mpc", "threshold"), default=("mpc", "threshold"))
    parser.add_argument("--repeat", type=int, default=1, help="how many times the cycle is driven")
    given = parser.parse_args()
    if given.seeds < 1 or given.repeat < 1:
        parser.error("--seeds and --repeat start at 1")
    require_data(WLTC)  # the peer's figures are for this drive alone
    scenarios = [peer_scenario(seed, given.repeat) for seed in range(1, given.seeds + 1)]

    lines: list[tuple[Any, ...]] = [
        ("The peer, as reported", PEER_DEVIATION_POINTS, "", PEER_SWITCHES, "", "", 106)
    ]
    missed = False
    for controller in given.controller:
        rows = [measure(scenario, controller) for scenario in scenarios]
        mean = {key: fmean(row[key] for row in rows) for key in rows[0]}
        lines.append(
            (controller, *(f"{mean[key]:.3g} ({max(row[key] for row in rows):.3g})" for key in mean))
        )
        if controller == "mpc":
            behind = mean["deviation"] > PEER_DEVIATION_POINTS or mean["switches"] >= PEER_SWITCHES
            missed = behind or mean["violations"] > 0
    titles = ("SoC deviation (percentage points)", "At the end", "Switches in one period", "Curtailed (Wh)")
    print_table((f"Mean (worst) of {given.seeds} seeds", *titles, "Breaches", "Median step (ms)"), lines)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
