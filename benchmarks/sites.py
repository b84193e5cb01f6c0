"""Run a whole cycle on each reference site under each controller, and list the runs that miss a goal.

    python -m benchmarks.sites [--site NAME ...] [--sensors lab field] [--period-s 0.1 1 10] [--seed 1 2 3]
                               [--controller mpc threshold fixed] [--jobs N] [--rows FILE]

Without options this makes 324 runs, and a third of them have over 100,000 periods. The exit status is 1 if
the MPC misses one of the goals in `goals.py`.
"""

import argparse
import csv
import functools
import itertools
import json
import multiprocessing
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from multipack.scenarios import Scenario, run
from multipack.scenarios.definition.scenario import CONTROLLERS, ControllerName

from .common import DATA, print_table, warn_of_stand_in
from .goals import Row, misses

SITES = ("design-3", "used-car-modules", "vehicle-modules", "home", "rack", "container")
SENSORS, PERIODS_S, SEEDS = ("lab", "field"), (0.1, 1.0, 10.0), (1, 2, 3)
LAG_S = (0.3, 1.0)
MEASURED_HEALTH = {"used-car-modules": "lmo_10ah.csv", "rack": "lfp_35ah.csv"}

_KEPT = (
    "end_reason", "duration_s", "usable_fraction", "switches_per_module_s", "outside_window_s",
    "limit_violations", "violations_by_limit", "faults", "voltage_rms_error_v", "current_rms_error_a",
    "lowest_link_voltage_v", "highest_link_voltage_v", "surge_peak_a", "real_time_factor",
)  # fmt: skip
# Key, title, format, and how the worst case is picked.
_COLUMNS = (
    ("usable_fraction", "Usable energy", "{:.1%}", min),
    ("switches_per_module_s", "Switches /s", "{:.4f}", max),
    ("outside_window_s", "Outside the window (s)", "{:.1f}", max),
    ("limit_violations", "Breaches", "{:.1f}", max),
    ("faults", "Faults", "{:.1f}", max),
)
_HELD_COLUMNS = (
    ("voltage_rms_error_v", "V rms", "{:.2f}", max),
    ("current_rms_error_a", "A rms", "{:.2f}", max),
)


class Case(NamedTuple):
    site: str
    sensors: str
    period_s: float
    seed: int
    controller: ControllerName


def site_scenario(site: str, sensors: str = "field", period_s: float = 1.0, seed: int = 1) -> Scenario:
    """The example `site-NAME`. The seed draws its modules, its sensors, its load and its inverter's lag."""
    overrides: dict[str, Any] = {
        "plant.sensors.preset": sensors,
        "control.period_s": period_s,
        "plant.seed": seed,
        "load.lag_s": float(np.random.default_rng(seed).uniform(*LAG_S)),
        "output.interval_s": 10.0,
    }
    if measured := _measured_health(site):
        overrides["plant.soh_samples"] = measured
    return Scenario.open(f"site-{site}", overrides)


@functools.cache
def _measured_health(site: str) -> list[float]:
    if site not in MEASURED_HEALTH:
        return []
    path = DATA / "second_life" / MEASURED_HEALTH[site]
    if not path.is_file():
        warn_of_stand_in(path, f"{site} draws its modules' health from a range")
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return [float(row["soh"]) for row in csv.DictReader(file)]


def run_case(case: Case) -> Row:
    scenario = site_scenario(*case[:4])
    summary = run(scenario, case.controller).summary
    return {
        **case._asdict(),
        "held": scenario.setpoint.band_v is None,
        "lag_s": scenario.load.lag_s,
        "measured_health": scenario.plant.soh_samples is not None,
        **{key: summary[key] for key in _KEPT},
    }


def read_rows(path: Path) -> dict[Case, Row]:
    """The runs that a file already holds."""
    rows = {}
    lines = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
    for number, line in enumerate(lines, 1):
        try:
            row = json.loads(line)
            rows[Case(*(row[key] for key in Case._fields))] = row
        except (ValueError, KeyError, TypeError):
            raise SystemExit(f"{path}: line {number} is not a row of this benchmark; remove it") from None
    return rows


def _run_all(cases: Sequence[Case], jobs: int) -> Iterator[Row]:
    if jobs == 1:
        yield from map(run_case, cases)
        return
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield from pool.imap_unordered(run_case, cases)


def print_site(site: str, rows: Sequence[Row]) -> None:
    """A line for each controller, with the mean of its runs and, in brackets, the worst."""
    columns = _COLUMNS + _HELD_COLUMNS * rows[0]["held"]

    def cells(own: Sequence[Row]) -> Iterable[str]:
        for key, _, form, worst in columns:
            values = [row[key] or 0.0 for row in own]  # a run with no discharge used none of the energy
            yield f"{form.format(fmean(values))} ({form.format(worst(values))})"

    groups = {name: [row for row in rows if row["controller"] == name] for name in CONTROLLERS}
    print(f"\n### {site}: mean (worst)")
    print_table(
        ("Controller", "Runs", *(title for _, title, *_ in columns)),
        ((name, len(own), *cells(own)) for name, own in groups.items() if own),
    )


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--site", nargs="+", choices=SITES, default=SITES)
    parser.add_argument("--sensors", nargs="+", choices=SENSORS, default=SENSORS)
    parser.add_argument("--period-s", nargs="+", type=float, default=PERIODS_S)
    parser.add_argument("--seed", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--controller", nargs="+", choices=CONTROLLERS, default=CONTROLLERS)
    parser.add_argument("--jobs", type=int, default=1, help="how many runs go at once")
    parser.add_argument("--rows", type=Path, help="append each run to this file, and skip those it has")
    given = parser.parse_args(argv)
    if given.jobs < 1 or min(given.seed) < 0 or not all(0.001 <= each <= 10 for each in given.period_s):
        parser.error("--jobs starts at 1, --seed starts at 0, and --period-s is from 0.001 to 10")
    if given.rows and not given.rows.parent.is_dir():
        parser.error(f"--rows: there is no folder {given.rows.parent}")
    return given


def main(argv: Sequence[str] | None = None) -> int:
    given = _arguments(argv)
    axes = (given.site, given.sensors, given.period_s, given.seed, given.controller)
    cases = list(dict.fromkeys(Case(*values) for values in itertools.product(*axes)))
    done = read_rows(given.rows) if given.rows else {}
    waiting = sorted((case for case in cases if case not in done), key=lambda case: -case.period_s)
    for count, row in enumerate(_run_all(waiting, given.jobs), 1):
        if row["end_reason"] == "interrupted":
            return 130
        done[case := Case(*(row[key] for key in Case._fields))] = row
        if given.rows:
            with given.rows.open("a", encoding="utf-8") as file:
                file.write(json.dumps(row) + "\n")
        print(f"{count} of {len(waiting)}: {_name(case)}", file=sys.stderr, flush=True)

    for site in dict.fromkeys(given.site):
        print_site(site, [done[case] for case in cases if case.site == site])
    judged = [case for case in cases if case.controller == "mpc"]
    rivals = {case: done.get(case._replace(controller="threshold")) for case in judged}
    missed = {case: found for case in judged if (found := misses(done[case], rivals[case]))}
    seconds, faults = (sum(done[case][key] for case in judged) for key in ("duration_s", "faults"))
    print(f"\nThe MPC raised {faults} faults in {seconds / 3600:.0f} hours.")
    print(f"{len(missed)} of {len(judged)} MPC runs miss a goal.")
    for case, found in missed.items():
        print(f"- {_name(case)}: {'; '.join(found)}")
    if alone := sum(rival is None for rival in rivals.values()):
        print(f"{alone} of them were not compared with the threshold rule, which was not run.")
    return int(bool(missed))


def _name(case: Case) -> str:
    return f"{case.site}, {case.sensors} sensors, {case.period_s:g} s, seed {case.seed}, {case.controller}"


if __name__ == "__main__":
    sys.exit(main())
