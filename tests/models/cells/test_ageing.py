"""The ageing models, against the programs that they were read from."""

import numpy as np
import pytest

from multipack.models.cells.ageing import MODELS, rainflow
from multipack.models.site.layout import Layout
from tests.support.sites import scenario, steps


def aged(kind, low, high, temperature_c, hours, cycles):
    """SoH and resistance after so many triangular cycles."""
    model, time_s = MODELS[kind], np.linspace(0, 3600 * hours, 41)
    soc = np.interp(time_s, time_s[::20], [high, low, high])[:, None]
    doses, soh = 0.0, np.ones(1)
    for _ in range(200):
        doses += cycles / 200 * model.doses(time_s, soc, np.full(soc.shape, temperature_c), soh)
        terms = doses ** np.array(model.exponents)[:, None]
        soh = 1 - terms[:2].sum(axis=0)
    return soh.item(), 1 + terms[2:].sum()


@pytest.mark.parametrize(
    ("kind", "duty", "soh", "resistance"),
    [
        # What BLAST-Lite 1.1.1 gives for the Sanyo cell, cycle by cycle.
        ("nmc", (0.5, 0.5, 50, 24, 400), 0.8438, 1.2557),
        ("nmc", (0.9, 0.9, 25, 24, 1000), 0.9144, 1.1747),
        ("nmc", (0.25, 0.75, 35, 1, 1500), 0.8342, 1.3845),
        ("nmc", (0.8, 0.9, 35, 0.2, 4000), 0.9030, 1.0754),
        ("nmc", (0.1, 0.9, 20, 12, 500), 0.8276, 1.3467),
        # What the calendar and cyclic models of SimSES 1.3.12 give for the Sony cell.
        ("lfp", (0.5, 0.5, 25, 24, 3650), 0.8656, 1.1683),
        ("lfp", (1.0, 1.0, 60, 24, 300), 0.8731, 1.1326),
        ("lfp", (0.1, 0.9, 40, 4, 1500), 0.9052, 1.0576),
        ("lfp", (0.4, 0.6, 25, 0.5, 2000), 0.9615, 1.0035),
    ],
)
def test_capacity_and_resistance_match_the_sources(kind, duty, soh, resistance):
    assert aged(kind, *duty) == pytest.approx((soh, resistance), abs=6e-4)


def cycles_by_removal(trace):
    """Brute force: the narrowest swing of a closed trace is always a cycle."""
    points, cycles = list(trace), []
    while len(set(points)) > 1:
        points = [p for n, p in enumerate(points) if p != points[n - 1]]
        after = points[1:] + points[:1]
        points = [p for n, p in enumerate(points) if (p - points[n - 1]) * (after[n] - p) < 0]
        n = min(range(len(points)), key=lambda n: abs(points[n] - points[n - 1]))
        cycles.append(tuple(sorted((points[n - 1], points[n]))))
        points = points[: n - 1] + points[n + 1 :] if n else points[1:-1]
    return sorted(cycles)


@pytest.mark.parametrize("seed", range(5))
def test_rainflow_finds_the_cycles_that_brute_force_does(seed):
    random = np.random.default_rng(seed)
    soc = np.repeat(random.random((random.integers(2, 30), 8)), random.integers(1, 3), axis=0)
    soc[:, 0] = 0.5
    for trace, low, high in zip(soc.T, *(ends.T for ends in rainflow(soc)), strict=True):
        assert sorted(zip(low[high > low], high[high > low], strict=True)) == cycles_by_removal(trace)


def test_cooling_and_ambient_change_along_each_pack_about_their_means():
    plant = {"cooling_gradient": 0.3, "ambient_rise_c": 4.0, "packs": {"b": {"ambient_c": 30.0}}}
    site = scenario(steps((1, 0)), plant=plant)
    circuits, cooling = site.plant.draw(Layout(site))
    assert cooling == pytest.approx(np.tile(np.linspace(1.3, 0.7, 22), 2))
    assert circuits["temperature_c"] == pytest.approx(np.r_[np.linspace(23, 27, 22), np.linspace(28, 32, 22)])
