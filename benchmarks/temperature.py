"""Measure the temperature spread and the usable energy as `temperature_weight` rises.

    python -m benchmarks.temperature [--seeds N] [--picture FILE]

It uses the switched simulation, under a drive and under a steady load.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from multipack.scenarios import run
from multipack.scenarios.loads import LoadSection, build_load
from multipack.scenarios.report.style import COLOURS

from .common import drive, print_table, scenario

WEIGHTS = {"drive": (0.0, 1.0, 3.0, 10.0, 30.0, 100.0), "steady": (0.0, 3.0, 30.0)}
SCALE = 8.0  # of one car's load: peaks of 3 C
# After this energy, a steady load measures what is left. The drive would stop at a peak, which is coarser.
DRIVEN_WH = 120_000
STEADY_W = 60_000
PLANT = {"soc": 0.85, "soc_spread": 0.02, "cooling_gradient": 0.3, "cooling_spread": 0.1, "packs": {}}


def loads() -> dict[str, list[dict[str, float]]]:
    cycle = build_load(LoadSection.model_validate({**drive(), "scale": SCALE, "repeat": 50}), Path())
    power_w = cycle.means(np.arange(cycle.duration_s))[1]
    power_w = power_w[: np.argmax(np.cumsum(power_w) / 3600 > DRIVEN_WH)]
    rms_w = float(np.sqrt(np.mean(power_w**2)))
    last = {"duration_s": 7200, "power_w": STEADY_W}
    return {
        "drive": [*({"duration_s": 1, "power_w": each} for each in power_w.tolist()), last],
        "steady": [{"duration_s": 3600 * DRIVEN_WH / rms_w, "power_w": rms_w}, last],
    }


def discharge(
    steps: list[dict[str, float]], weight: float, seed: int, voltage_v: float = 600.0
) -> list[float]:
    """The spread's mean and its peak, the hottest module, the energy, the switching and the link's error."""
    control = {"period_s": 1.0, "temperature_weight": weight}
    load, plant = {"steps": steps, "at_limit": "stop"}, {**PLANT, "seed": seed}
    result = run(scenario(voltage_v=voltage_v, load=load, plant=plant, control=control, shares=False))
    summary, temperature_c = result.summary, result.modules.groupby("time_s").temperature_c
    if summary["end_reason"] != "empty":
        raise RuntimeError(f"the discharge ended {summary['end_reason']} at {summary['duration_s']:g} s")
    spread_c = temperature_c.max() - temperature_c.min()
    figures = ("energy_out_wh", "switches_per_module_s", "voltage_rms_error_v", "limit_violations")
    return [spread_c.mean(), spread_c.max(), temperature_c.max().max(), *(summary[key] for key in figures)]


def curve(steps: list[dict[str, float]], weights: tuple[float, ...], seeds: int) -> Iterator[np.ndarray]:
    """For each weight, the figures' means over the seeds."""
    for weight in weights:
        yield np.mean([discharge(steps, weight, seed) for seed in range(seeds)], axis=0)


def draw(curves: dict[str, np.ndarray], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7, 3.6), layout="constrained")
    for (name, rows), colour in zip(curves.items(), COLOURS, strict=False):
        energy, spread = 100 * rows[:, 3] / rows[0, 3], 100 * rows[:, 0] / rows[0, 0]
        axis.plot(energy, spread, "o-", color=colour, label=name)
        for weight, *place in zip(WEIGHTS[name], energy, spread, strict=True):
            axis.annotate(f"{weight:g}", place, (6, -3), textcoords="offset points", color=colour)
    axis.set(xlabel="Usable energy (% of that at weight 0)", ylabel="Mean temperature spread (%)")
    axis.ticklabel_format(useOffset=False)
    axis.legend(frameon=False, title="Load; the points are temperature_weight")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--picture", metavar="FILE", help="needs matplotlib")
    given = parser.parse_args()
    curves: dict[str, list[np.ndarray]] = {}

    def rows() -> Iterator[tuple[Any, ...]]:
        for name, steps in loads().items():
            for weight, row in zip(WEIGHTS[name], curve(steps, WEIGHTS[name], given.seeds), strict=True):
                curves.setdefault(name, []).append(row)
                spread, peak, _, energy = row[:4] / curves[name][0][:4] - 1
                spreads = f"{row[0]:.2f} ({spread:+.0%})", f"{row[1]:.2f} ({peak:+.0%})"
                yield name, weight, *spreads, row[2], f"{row[3] / 1e3:.2f} ({energy:+.2%})", *row[4:]

    titles = ("Load", "Weight", "Mean spread, K", "Largest, K", "Hottest, °C", "Energy, kWh")
    print_table((*titles, "Switches /s", "V rms", "Breaches"), rows())
    if given.picture:
        draw({name: np.array(rows) for name, rows in curves.items()}, given.picture)


if __name__ == "__main__":
    main()
