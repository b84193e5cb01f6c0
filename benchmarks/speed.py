"""Compare the speed of this checkout with the speed of an earlier commit, by default the first release.

    python -m benchmarks.speed [COMMIT]

Each case runs in a separate process, first with the earlier version and directly afterwards with this one,
because a machine's speed drifts. Both versions start with an empty cache of compiled code, which the first
case fills.
"""

import argparse
import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from multipack.scenarios import Scenario, run
from multipack.supervisor import Supervisor

from .common import print_table
from .scaling import sized, step_times_s

ROOT, RELEASE = Path(__file__).resolve().parents[1], "74accbd"


def rack(days: int = 1) -> Scenario:
    """The rack site at 1 s, with four uneven cycles a day. It has lab sensors, which every version has."""
    random = np.random.default_rng(0)
    powers_w = 90e3 * np.sin(2 * np.pi * np.arange(288) / 72) * random.uniform(0.6, 1.4, 288)
    steps = [{"duration_s": 300.0, "power_w": power_w} for power_w in powers_w.tolist()]
    return Scenario.from_dict(
        {
            "cells": {"sheet": {"chemistry": "lfp", "capacity_ah": 280.0}},
            "packs": [
                {"name": name, "cell": "sheet", "groups": [{"modules": 9, "cells": 16}]} for name in "abcd"
            ],
            "link": {"voltage_v": 380.0, "min_voltage_v": 300.0, "max_voltage_v": 420.0},
            "setpoint": {"band_v": [300.0, 420.0]},
            "control": {"period_s": 1.0},
            "load": {"steps": steps, "at_limit": "curtail", "repeat": days},
            "plant": {"seed": 1, "soc": 0.8, "soh": 0.85},
        }
    )


def command_s(*arguments: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "multipack.scenarios.cli",
            "run",
            *arguments,
            "--json",
            "--out",
            folder,
        ]
        began_s = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - began_s


def run_s(opened: Callable[[], Scenario], repeats: int) -> float:
    """The least time of `run`, once the compiled code has been loaded."""
    site, times_s = opened(), []
    briefly = site.load.model_copy(update={"duration_s": 300 * site.control.period_s})
    run(site.model_copy(update={"load": briefly}))
    for _ in range(repeats):
        began_s = time.perf_counter()
        run(site)
        times_s.append(time.perf_counter() - began_s)
    return min(times_s)


def step_p99_ms(packs: int, modules: int) -> float:
    return 1e3 * float(np.quantile(step_times_s(sized(packs, modules)), 0.99))


def can_cycle_ms(packs: int) -> float:
    """The mean time to decode the reports, step and encode the commands, less the emulated packs' time."""
    racks = __import__("racks")  # from the tests of the version that is being timed
    site = racks.scenario(
        packs=[{"name": f"p{n}", "groups": racks.GROUPS} for n in range(packs)],
        can={"buses": packs // 8},
        load={"steps": [{"current_a": 40.0 * packs, "duration_s": 60.0}]},
    )
    bench, supervisor, theirs_s, cycles_s = racks.Bench(site), Supervisor(site), [], []

    def timed(send: Callable[..., None], *arguments: Any) -> None:
        began_s = time.perf_counter()
        send(*arguments)
        theirs_s.append(time.perf_counter() - began_s)

    for bus in bench.buses:
        bus.send = partial(timed, bus.send)
    for _ in range(600):
        theirs_s.clear()
        began_s = time.perf_counter()
        bench.send(supervisor.step(bench.read()))
        cycles_s.append(time.perf_counter() - began_s - sum(theirs_s))
        bench.advance()
    return 1e3 * float(np.mean(cycles_s[100:]))


def peak_mb(days: int) -> float:
    run(rack(days))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


CASES: dict[str, Callable[[], float]] = {
    "The first `multipack run two-packs`, s": partial(command_s, "two-packs"),
    "A later `multipack run two-packs`, with its start-up and its report, s": partial(command_s, "two-packs"),
    "`run` of `two-packs`, s": partial(run_s, partial(Scenario.open, "two-packs"), 5),
    "`run` of `household`, s": partial(run_s, partial(Scenario.open, "household"), 3),
    "`run` of a day of the rack site, s": partial(run_s, rack, 1),
    "p99 of `step`, 2 packs of 22 modules, ms": partial(step_p99_ms, 2, 22),
    "p99 of `step`, 2 packs of 64 modules, ms": partial(step_p99_ms, 2, 64),
    "p99 of `step`, 256 packs of 22 modules, ms": partial(step_p99_ms, 256, 22),
    "Decode, step and encode for 64 packs on CAN, ms": partial(can_cycle_ms, 64),
}
# These cases run only with this checkout, because ten days would take the first release half an hour.
OWN_CASES = {f"{days} days of the rack site": partial(peak_mb, days) for days in (1, 3, 10)}


def _installed(source: Path, folder: Path) -> dict[str, str]:
    """The environment in which `multipack` is the version in `source`."""
    (folder / "multipack").mkdir(parents=True)
    for name in ("models", "estimators", "supervisor", "scenarios"):
        (folder / "multipack" / name).symlink_to(source / name)
    paths = os.pathsep.join(map(str, (folder, source / "tests", source / "tests" / "support")))
    return {**os.environ, "PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(folder / "cache")}


def _measured(case: str, environment: dict[str, str]) -> float:
    command = [sys.executable, "-m", "benchmarks.speed", "--case", case]
    return float(
        subprocess.run(command, cwd=ROOT, env=environment, check=True, stdout=subprocess.PIPE).stdout
    )


def _rows(versions: list[dict[str, str]]) -> Iterator[tuple[Any, ...]]:
    for case in CASES:
        earlier, present = (_measured(case, version) for version in versions)
        yield case, earlier, present, earlier / present


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--case", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        print((CASES | OWN_CASES)[given.case]())
        return
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", given.commit], cwd=ROOT, check=True, capture_output=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder / "source", filter="data")
        versions = [_installed(folder / "source", folder / "earlier"), _installed(ROOT, folder / "present")]
        print_table(("Case", given.commit, "This checkout", "Times as fast"), _rows(versions))
        print_table(("Run", "Peak memory, MB"), ((case, _measured(case, versions[1])) for case in OWN_CASES))


if __name__ == "__main__":
    main()
