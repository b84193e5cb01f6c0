"""The reasons that a site cannot work, against a count of every level that its packs can make."""

import itertools
from collections import Counter
from functools import cache

import numpy as np
import pytest

from multipack.models import Site
from multipack.models.site.layout import Layout
from multipack.supervisor import Setpoint
from multipack.supervisor.limits.obstacles import _levels_v, obstacles
from tests.support.sites import pack, tables

# Cells whose voltages rise in a straight line, from the first of these to the second.
CELLS_V = {"sheet": (3.0, 4.0), "other": (2.9, 3.3719)}


def site_of(packs, link=(200.0, 1000.0), **control):
    cells = {
        name: {"ocv": {"soc": [0, 1], "voltage_v": ends_v}, "min_voltage_v": 2.5, "capacity_ah": 100.0}
        | {"r0_ohm": 0.0005, "max_discharge_a": 400.0, "max_charge_a": 300.0}
        for name, ends_v in CELLS_V.items()
    }
    link = {"voltage_v": link[0], "max_voltage_v": link[1]}
    return Site.from_dict(tables(cells=cells, packs=packs, link=link, control=control))


def levels_v(each, soc):
    low_v, high_v = CELLS_V[each.cell]
    counts = itertools.product(*(range(0, (g.modules + 1) * g.cells, g.cells) for g in each.groups))
    return [count * (low_v + soc * (high_v - low_v)) for count in sorted({sum(count) for count in counts})]


def of_one_pack(each, socs, low_v, high_v):
    short = [soc for soc in socs if levels_v(each, soc)[-1] < low_v]
    if len(short) > 2:
        yield (
            f"pack {each.name!r} cannot make {low_v:.4g} V below an SoC of {short[-1]:.0%}, so that charge "
            "cannot be used; add modules, or lower the link's voltage"
        )
    room_v = 0.015 * high_v
    for soc in socs:
        for below_v, above_v in itertools.pairwise(levels_v(each, soc)):
            if below_v < low_v + room_v and above_v > high_v - room_v >= below_v:
                yield (
                    f"pack {each.name!r} cannot stay within the link's window of {low_v:.4g} to "
                    f"{high_v:.4g} V: at an SoC of {soc:.0%} it steps from {below_v:.4g} V to "
                    f"{above_v:.4g} V, and needs {room_v:.2g} V of room to either edge; widen the window, "
                    "or use smaller modules"
                )
                return


def of_two_packs(site, first, other, socs, low_v, high_v):
    pair = [site.packs.index(first), site.packs.index(other)]
    ohm = Layout(site).rated_ohm(low_v)[pair].sum()
    rating_a = min(
        rated_a for each in (first, other) for rated_a in (each.max_discharge_a, each.max_charge_a)
    )
    for soc in socs:
        own_v = [each_v for each_v in levels_v(first, soc) if low_v <= each_v <= high_v]
        other_v = levels_v(other, soc)
        gap_v = min((abs(a - b) for a in own_v for b in other_v), default=0.0)
        if other_v[-1] >= low_v and gap_v / ohm > rating_a:
            yield (
                f"packs {first.name!r} and {other.name!r} cannot be matched: at an SoC of {soc:.0%} their "
                f"nearest voltages in the window are {gap_v:.3g} V apart, which drives {gap_v / ohm:.0f} A "
                "between them; give them modules of one size, or add small ones"
            )


@cache
def drawn(seed):
    """A site of coarse packs, of which some are alike; a band; and the reasons that it cannot be kept."""
    random, packs = np.random.default_rng(seed), []
    for name in "abc"[: random.integers(1, 4)]:
        if not packs or random.random() < 0.7:
            size = int(random.integers(8, 45))
            groups = [(-(-int(random.integers(62, 100)) // size), size), (1, int(random.integers(2, 8)))]
            built = {"groups": groups[: random.integers(1, 3)], "cell": str(random.choice(list(CELLS_V)))}
        ratings_a = dict(zip(("max_discharge_a", "max_charge_a"), random.uniform(30, 300, 2), strict=True))
        packs.append(pack(name, **built, **ratings_a))
    min_soc, max_soc = random.uniform(0, 0.2), random.uniform(0.8, 1)
    site, socs = site_of(packs, min_soc=min_soc, max_soc=max_soc), np.linspace(min_soc, max_soc, 101)
    low_v = random.uniform(20, 330)
    window_v = low_v, low_v + random.uniform(30, 250)

    built = [(each.cell, each.groups) for each in site.packs]
    kinds = [each for n, each in enumerate(site.packs) if built.index(built[n]) == n]
    alone = [reason for each in kinds for reason in of_one_pack(each, socs, *window_v)]
    pairs = itertools.combinations(kinds, 2)
    paired = (reason for pair in pairs for reason in of_two_packs(site, *pair, socs, *window_v))
    return site, Setpoint(band_v=window_v), alone or list(itertools.islice(paired, 1))


def test_each_kind_of_pack_that_is_too_short_too_coarse_or_too_unlike_another_is_named():
    seen = Counter()
    for seed in range(120):
        site, setpoint, expected = drawn(seed)
        assert obstacles(site, setpoint) == expected, seed
        seen.update([reason.split("cannot ")[1].split()[0] for reason in expected] or ["none"])
    assert len(seen) == 4 and min(seen.values()) >= 10


@pytest.mark.parametrize(("low_v", "count"), [(301.5, 0), (302.0, 0), (302.5, 1)])
def test_a_pack_may_strand_2_percent_of_its_soc_window_without_a_word(low_v, count):
    assert len(obstacles(site_of([pack("a", [(100, 1)])]), Setpoint(band_v=(low_v, 400.0)))) == count


@pytest.mark.parametrize(("voltage_v", "count"), [(0.0, 0), (0.5, 1)])
def test_nothing_stands_in_the_way_of_a_link_at_no_voltage(voltage_v, count):
    site = site_of([pack("a", [(1, 60)])], link=(200.0, 210.0))
    assert len(obstacles(site, Setpoint(voltage_v=voltage_v))) == count


def test_a_pack_with_very_many_levels_keeps_one_for_each_ten_thousandth_of_its_voltage():
    site = site_of([pack("a", [(30, 1), (30, 31), (30, 961)])])
    full_v = _levels_v(site, site.packs[0], np.array([0.0, 0.5, 1.0]))[-1]
    assert len(full_v) == 10_001 and np.diff(full_v).max() < 2e-4 * full_v[-1]


def test_levels_rise_at_each_soc_where_unlike_cells_change_places():
    mixed = pack("a") | {
        "groups": [{"modules": 1, "cells": 40}, {"modules": 1, "cells": 44, "cell": "other"}]
    }
    site = site_of([mixed])
    expected_v = [[0.0, 120.0, 127.6, 247.6], [0.0, 44 * 3.3719, 160.0, 160.0 + 44 * 3.3719]]
    assert _levels_v(site, site.packs[0], np.array([0.0, 1.0])) == pytest.approx(np.array(expected_v))


@pytest.mark.parametrize("order", [1, -1])
def test_packs_are_compared_only_where_both_reach_the_window(order):
    packs = [pack("a", [(4, 25)]), pack("b", [(3, 40)])][::order]
    (reason,) = obstacles(site_of(packs), Setpoint(band_v=(301.5, 500.0)))
    assert "at an SoC of 2% their nearest voltages in the window are 60.4 V apart" in reason


def test_a_pack_of_modules_far_above_anothers_level_is_nearest_to_it_with_none_in():
    site = site_of([pack("a", [(1, 40), (1, 400)]), pack("b", [(2, 120)])], link=(380.0, 1000.0))
    (reason,) = obstacles(site, Setpoint(band_v=(100.0, 900.0)))
    assert "120 V apart" in reason


@pytest.mark.parametrize(
    ("first", "other", "band_v", "soc"),
    [
        ([(4, 25)], [(3, 40)], (300.0, 500.0), "0%"),
        ([(3, 40)], [(4, 25)], (300.0, 500.0), "0%"),
        ([(2, 50)], [(1, 40), (1, 60)], (100.0, 300.0), "1%"),  # both make 300 V only while they are empty
    ],
)
def test_a_level_on_an_edge_of_the_window_is_in_it(first, other, band_v, soc):
    (reason,) = obstacles(site_of([pack("a", first), pack("b", other)]), Setpoint(band_v=band_v))
    assert f"cannot be matched: at an SoC of {soc} " in reason
