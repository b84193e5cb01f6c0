"""Measure the time of `Supervisor.step` in a Python loop, and its memory, against the size of the site.

    python -m benchmarks.scaling

Each site runs in closed loop for the first 60 s of the drive, at three times the load.
"""

import time
import tracemalloc
from typing import Any

import numpy as np

from multipack.scenarios import Scenario, run
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor import Supervisor

from .common import DESIGN_3, print_table, scenario

_LAYOUTS = {22: DESIGN_3, 64: ((52, 4), (4, 3), (4, 2), (4, 1)), 128: ((100, 2), (28, 1))}
_TITLES = ("Packs", "Modules", "Mean, ms", "p99, ms", "Longest, ms", "MB", "V rms", "A rms", "Switches /s")


def sized(packs: int, modules: int) -> Scenario:
    return scenario(packs, _LAYOUTS[modules], load={"duration_s": 60.0, "scale": 3.0})


def step_times_s(site: Scenario) -> np.ndarray:
    """Time each call of `step`. The first calls load the compiled code, and are left out."""
    loop: Any = ClosedLoop(site)
    link, plant, supervisor, setpoint = (
        loop.system.link,
        loop.system.plant,
        Supervisor(site),
        site.setpoint.setpoint(),
    )
    edges_s, times_s = np.arange(round(loop.load.duration_s / plant.period_s) + 1) * plant.period_s, []
    for current_a, power_w in zip(*loop.load.means(edges_s), strict=True):
        measurement, began_s = link.read(), time.perf_counter()
        decision = supervisor.step(measurement, setpoint)
        times_s.append(time.perf_counter() - began_s)
        link.send(decision)
        plant.advance(current_a, power_w)
    return np.array(times_s[5:])


def measure(packs: int, modules: int) -> tuple[Any, ...]:
    site = sized(packs, modules)
    summary, times_ms = run(site).summary, 1e3 * step_times_s(site)
    tracemalloc.start()
    supervisor = Supervisor(site)
    megabytes = tracemalloc.get_traced_memory()[0] / 1e6
    tracemalloc.stop()
    del supervisor
    errors = (summary[key] for key in ("voltage_rms_error_v", "current_rms_error_a", "switches_per_module_s"))
    return packs, modules, times_ms.mean(), np.quantile(times_ms, 0.99), times_ms.max(), megabytes, *errors


def main() -> None:
    sizes = [(packs, 22) for packs in (2, 6, 20, 64, 200, 256)] + [(2, 64), (2, 128)]
    print_table(_TITLES, (measure(*size) for size in sizes))


if __name__ == "__main__":
    main()
