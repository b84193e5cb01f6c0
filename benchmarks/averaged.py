"""Check a life study's averaged mode against the switched simulation, on the reference sites.

    python -m benchmarks.averaged [--site NAME ...] [--period-s S] [--seed N] [--picture FILE]

Both simulations get the same load. It begins with a whole cycle, in which the usable energy is measured and
the switched simulation's estimators learn the modules. Then come duties between 80 % and 38 % SoC, and a
discharge to empty. The averaged mode has exact estimates here, because its random errors would differ from
those of the real estimators and blur the comparison.
"""

import argparse
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from multipack.models.cells.ageing import MODELS
from multipack.models.cells.circuit import stored_energy_wh
from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario
from multipack.scenarios.lifetime.averaged import AveragedSite
from multipack.scenarios.lifetime.life import SOC_ONLY
from multipack.scenarios.loads import build_load
from multipack.scenarios.report.style import COLOURS, GREY
from multipack.scenarios.runner import ClosedLoop

from .common import print_table
from .sites import SITES, site_scenario

# After this many duties, the outer loop knows the SoH even of LFP modules, and how much charge stays unused.
DUTIES = 24
FIRST_DUTY = 4  # the number of legs before the duties
# The fraction of the energy that a duty takes, and the fraction that the recharge adds for losses.
DEPTH, LOSSES = 0.42, 0.028
FILL, EMPTY, DISCHARGE, RECHARGE, DRAIN = 0, 1, -3, -2, -1  # indices into the legs of the load
Figures = dict[str, Any]


class Leg(NamedTuple):
    """A stretch of steady power. The arrays have a row for each time in it."""

    time_s: np.ndarray
    soc: np.ndarray
    temperature_c: np.ndarray
    stored_wh: float  # at its end
    loss_wh: float
    link_v: float  # the mean
    pack_ah: np.ndarray  # what each pack gave
    c_rate: np.ndarray  # of each module while it was inserted


def legs_of(scenario: Scenario, duties: int) -> list[dict[str, float]]:
    layout = Layout(scenario)
    energy_wh = float(layout.rated_wh @ scenario.plant.draw(layout)[0]["soh"])
    whole = [(10_800, -0.5), (10_800, 0.5), (10_800, -0.5), (1800, 0.4)]
    duty = [(3600, DEPTH), (6000, -0.6 * DEPTH * (1 + LOSSES))]
    legs = [*whole, *duty * duties, (10_800, 0.5)]
    return [{"duration_s": seconds, "power_w": rate * energy_wh} for seconds, rate in legs]


def _loaded(scenario: Scenario, steps: list[dict[str, float]]) -> Scenario:
    load = type(scenario.load)(steps=steps, at_limit="curtail", lag_s=scenario.load.lag_s)  # type: ignore
    return scenario.model_copy(update={"load": load, "lifetime": None})


def _stored_wh(layout: Layout, circuits: Any) -> float:
    pairs = zip(layout.modules, circuits, strict=True)
    return sum(module["cells"] * stored_energy_wh(layout.cells[module["cell"]], own) for module, own in pairs)


def switched(scenario: Scenario, steps: list[dict[str, float]]) -> Iterator[Leg]:
    loop = ClosedLoop(_loaded(scenario, steps))
    plant = loop.system.plant  # type: ignore
    circuits, periods = plant.circuits, loop.periods()

    def row(time_s: float) -> tuple[Any, ...]:
        link = (plant.link["loss_wh"].item(), plant.link["voltage_v"].item())
        return time_s, circuits["soc"].copy(), circuits["temperature_c"].copy(), *link

    rows = [row(0.0)]
    for end_s in np.cumsum([step["duration_s"] for step in steps]):
        rows, pack_ah = rows[-1:], np.zeros(len(scenario.packs))
        while rows[-1][0] < end_s - 1e-6:
            rows.append(row(next(periods)))
            pack_ah += plant.branches["current_a"] * scenario.control.period_s / 3600
        time_s, soc, temperature_c, loss_wh, link_v = (np.array(column) for column in zip(*rows, strict=True))
        moved = np.abs(np.diff(soc, axis=0)) * circuits["soh"]
        c_rate = (3600 * moved**2).sum(axis=0) / scenario.control.period_s / (moved.sum(axis=0) + 1e-300)
        stored_wh = _stored_wh(plant.layout, circuits)
        yield Leg(time_s, soc, temperature_c, stored_wh, np.ptp(loss_wh), link_v.mean(), pack_ah, c_rate)


def averaged(scenario: Scenario, steps: list[dict[str, float]]) -> Iterator[Leg]:
    site, start_s = AveragedSite(scenario, error_scale=0.0), 0.0
    for step in steps:
        site.begin()
        for each in site.duty(build_load(_loaded(scenario, [step]).load, scenario.folder)):
            site.carry(each)
        (time_s, soc, temperature_c), totals = site.trace(), site.totals
        stored_wh, loss_wh = _stored_wh(site.layout, site.circuits), float(totals["loss_wh"])
        link_v, pack_ah = (
            totals["discharge_vs"] / max(totals["discharge_s"], 1),
            site.packs["given_as"] / 3600,
        )
        yield Leg(start_s + time_s, soc, temperature_c, stored_wh, loss_wh, link_v, pack_ah, site.c_rates())
        start_s += step["duration_s"]


def figures(scenario: Scenario, legs: list[Leg]) -> Figures:
    """Return the figures to compare, of which each array has a value for each module.

    The fade is the capacity that a new cell would lose in 1000 duties like the last. In a band, one duty may
    run a whole module lower than the next, so the modules' duties and the link's voltage cover all duties.
    """
    layout, down, up = Layout(scenario), legs[DISCHARGE], legs[RECHARGE]
    start = scenario.plant.draw(layout)[0]
    time_s, soc, temperature_c = (np.concatenate([down[n], up[n][1:]]) for n in range(3))
    given = (down.soc[0] - down.soc[-1]) * start["soh"]
    downs = legs[FIRST_DUTY:DRAIN:2]
    all_given_ah = (
        sum(leg.soc[0] - leg.soc[-1] for leg in downs) * start["soh"] * layout.of_cell("capacity_ah")
    )
    all_pack_ah = np.sum([leg.pack_ah for leg in downs], axis=0)[layout.modules["pack"]]
    model = MODELS[next(iter(scenario.cells.values())).chemistry]
    doses = model.doses(time_s, soc, temperature_c, start["soh"], (down.c_rate + up.c_rate) / 2)
    rise_c = np.trapezoid(temperature_c, time_s, axis=0) / np.ptp(time_s) - start["temperature_c"]
    usable_wh = legs[FILL].stored_wh - legs[EMPTY].stored_wh
    return {
        "Throughput (% of new capacity)": 100 * given,
        "Duty (%)": 100 * all_given_ah / all_pack_ah,
        "Warming (K)": rise_c,
        "Fade in 1000 duties (%)": 100 * sum((1000 * doses[n]) ** model.exponents[n] for n in range(2)),
        "Losses (% of the energy)": 100 * (down.loss_wh + up.loss_wh) / (up.stored_wh - down.stored_wh),
        "Link (V)": np.mean([leg.link_v for leg in downs]),
        "Usable energy (%)": 100 * usable_wh / float(layout.rated_wh @ start["soh"]),
        "Left at the end (%)": 100 * legs[DRAIN].stored_wh / float(layout.rated_wh @ start["soh"]),
    }


def both(scenario: Scenario, duties: int = DUTIES) -> tuple[Figures, Figures]:
    """The figures of the switched simulation, and of the averaged mode."""
    steps = legs_of(scenario, duties)
    exact, ours = (figures(scenario, list(mode(scenario, steps))) for mode in (switched, averaged))
    return exact, ours


def draw(cases: dict[str, tuple[Figures, Figures]], path: str) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
    titles = ("Throughput (% of new capacity)", "Warming (K)", "Fade in 1000 duties (%)")
    for axis, title in zip(axes, titles, strict=True):
        for (name, (exact, ours)), colour in zip(cases.items(), COLOURS, strict=False):
            axis.plot(exact[title], ours[title], ".", markersize=4, color=colour, label=name)
        axis.axline((exact[title].mean(),) * 2, slope=1, color=GREY, linewidth=0.8, zorder=0)
        axis.set(title=title, xlabel="Switched", ylabel="Averaged")
    figure.legend(*axes[0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=90)


def _shown(exact: Any, ours: Any) -> str:
    """Format the two means and, for a figure of each module, the rms difference over the modules."""
    digits = 2 if np.mean(exact) < 10 else 1
    apart = f" ({np.sqrt(np.mean((ours - exact) ** 2)):.{digits}f})" * np.ndim(exact)
    return f"{np.mean(exact):.{digits}f} / {np.mean(ours):.{digits}f}{apart}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--site", nargs="+", choices=SITES, default=SITES)
    parser.add_argument("--period-s", type=float, default=5.0)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--picture", metavar="FILE", help="needs matplotlib")
    given = parser.parse_args()
    cases: dict[str, dict[str, tuple[Figures, Figures]]] = {"mpc": {}, "soc-only": {}}
    for site in given.site:
        scenario = site_scenario(site, period_s=given.period_s, seed=given.seed)
        control = scenario.control.model_copy(update=SOC_ONLY)
        cases["mpc"][site] = both(scenario)
        cases["soc-only"][site] = both(scenario.model_copy(update={"control": control}))

    print("Switched / averaged, and in brackets the rms difference over the modules.")
    rows = (
        (site, name, *map(_shown, own[site][0].values(), own[site][1].values()))
        for site in given.site
        for name, own in cases.items()
    )
    print_table(("Site", "Controller", *cases["mpc"][given.site[0]][0]), rows)
    if given.picture:
        draw(cases["mpc"], given.picture)


if __name__ == "__main__":
    main()
