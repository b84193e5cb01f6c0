"""The duty-averaged mode against the switched simulation, on one duty of worn packs.

python -m benchmarks.averaged [--picture FILE]
"""

import argparse
import time
from typing import Any

import numpy as np

from multipack.models.ageing import MODELS
from multipack.scenarios import Scenario
from multipack.scenarios.lifetime.averaged import AveragedSite
from multipack.scenarios.loads import build_load
from multipack.scenarios.report.style import COLOURS, GREY
from multipack.scenarios.rewire import rewired
from multipack.scenarios.runner import ClosedLoop

from .common import print_table

SOC_ONLY = {"control.health_weight": 0.0, "control.temperature_weight": 0.0, "control.loss_weight": 0.0}
DUTIES = 4  # the last is compared: in the others the estimators learn each module's health
# The example's duty without its rests, on its packs as they might be late in life.
WORN = {
    "lifetime": None,
    "load.steps": [{"duration_s": 3600, "power_w": 75_000}, {"duration_s": 6160, "power_w": -45_000}],
    "load.at_limit": "curtail",
    "plant.soh": 0.8,
    "plant.capacity_spread": 0.03,
}

Trace = tuple[np.ndarray, np.ndarray, np.ndarray]


def switched(scenario: Scenario, controller: Any, duties: int) -> tuple[Trace, float]:
    """The last duty's times, SoCs and temperatures, and its losses."""
    load = scenario.load.model_copy(update={"repeat": duties})
    loop = ClosedLoop(scenario.model_copy(update={"load": load}), controller)
    plant, start_s = loop.system.plant, loop.load.duration_s * (1 - 1 / duties)
    rows = [
        (
            time_s - start_s,
            plant.circuits["soc"].copy(),
            plant.circuits["temperature_c"].copy(),
            plant.link["loss_wh"].item(),
        )
        for time_s in loop.periods()
        if time_s >= start_s
    ]
    time_s, soc, temperature_c, loss_wh = (np.array(column) for column in zip(*rows, strict=True))
    return (time_s, soc, temperature_c), loss_wh[-1] - loss_wh[0]


def averaged(scenario: Scenario, controller: str, duties: int) -> tuple[Trace, float, np.ndarray]:
    """The same, and each module's health. Estimates are exact, as the simulated estimators' nearly are."""
    site = AveragedSite(scenario, controller == "fixed", error_scale=0.0)
    steps = site.duty(build_load(scenario.load, scenario.folder))
    for _ in range(duties):
        site.begin()
        for step in steps:
            site.carry(step)
    return site.trace(), float(site.totals["loss_wh"]), site.circuits["soh"]


def figures(trace: Trace, soh: np.ndarray) -> dict[str, np.ndarray]:
    """For each module. The fade is that of a new cell in 1000 such duties."""
    time_s, soc, temperature_c = trace
    model = MODELS["nmc"]
    calendar, cycle = (1000 * model.doses(*trace, soh)[:2]) ** np.array(model.exponents[:2])[:, None]
    return {
        "Depth (points)": 100 * np.ptp(soc, axis=0),
        "Mean temperature (°C)": np.trapezoid(temperature_c, time_s, axis=0) / np.ptp(time_s),
        "Fade in 1000 duties (points)": 100 * (calendar + cycle),
    }


def both(scenario: Scenario, controller: str, duties: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The figures of the switched simulation, and of the averaged mode."""
    began = time.perf_counter()
    trace, loss_wh = switched(scenario, controller, duties)
    between = time.perf_counter()
    own_trace, own_loss_wh, soh = averaged(
        rewired(scenario) if controller == "fixed" else scenario, controller, duties
    )
    return (
        figures(trace, soh) | {"Losses (Wh)": loss_wh, "Run time (s)": between - began},
        figures(own_trace, soh) | {"Losses (Wh)": own_loss_wh, "Run time (s)": time.perf_counter() - between},
    )


def draw(cases: dict[str, tuple[dict[str, Any], dict[str, Any]]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
    for axis, title in zip(axes, cases["mpc"][0], strict=False):
        for (name, (exact, ours)), colour in zip(cases.items(), COLOURS, strict=False):
            axis.plot(exact[title], ours[title], ".", color=colour, label=name)
        axis.axline((exact[title].mean(),) * 2, slope=1, color=GREY, linewidth=0.8, zorder=0)
        axis.set(title=title, xlabel="Switched", ylabel="Averaged")
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", metavar="FILE", help="needs matplotlib")
    given = parser.parse_args()
    cases = {
        "mpc": both(Scenario.open("lifetime", WORN), "mpc", DUTIES),
        "soc-only": both(Scenario.open("lifetime", WORN | SOC_ONLY), "mpc", DUTIES),
        "fixed": both(Scenario.open("lifetime", WORN), "fixed", DUTIES),
    }
    titles = ("Controller", "Figure", "Switched", "Averaged", "Difference, rms")
    rows = (
        (name, title, _shown(exact[title]), _shown(ours[title]), _apart(exact[title], ours[title]))
        for name, (exact, ours) in cases.items()
        for title in exact
    )
    print_table(titles, rows)
    if given.picture:
        draw(cases, given.picture)


def _shown(values: Any) -> str:
    """The mean over the modules, and their standard deviation."""
    return f"{np.mean(values):.1f}" + f" ± {np.std(values):.1f}" * np.ndim(values)


def _apart(exact: Any, ours: Any) -> str:
    return f"{np.sqrt(np.mean((ours - exact) ** 2)):.2f}" * np.ndim(exact)


if __name__ == "__main__":
    main()
