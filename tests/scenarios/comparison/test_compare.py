"""`compare`: the gain over a fixed pack, in one table and one page."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from multipack.scenarios import Scenario, run
from multipack.scenarios.comparison.runs import suited_to_a_meter, whole_cycle_of
from multipack.scenarios.runner import ClosedLoop

HEALTHS = [0.7, 1.0, 0.9, 1.0, 0.8, 1.0]
SITE = f"""
cells.used = {{ chemistry = "nmc", capacity_ah = 100 }}
packs = [{{ name = "<b>wall", cell = "used", groups = [{{ modules = 6, cells = 4 }}] }}]
link = {{ voltage_v = 60, max_voltage_v = 75 }}
setpoint.band_v = [40, 75]
plant = {{ module_soh = {HEALTHS}, soc = 0.9 }}
load.file = "meter.csv"
"""
METER = "time_s,power_w\n" + "".join(f"{900 * n},3000\n" for n in range(13))  # 9 kWh, more than it holds


@pytest.fixture
def site(tmp_path):
    (tmp_path / "meter.csv").write_text(METER)
    (tmp_path / "site.toml").write_text(SITE)
    return tmp_path / "site.toml"


def test_the_usable_energy_is_that_of_all_modules_and_a_fixed_packs_that_of_the_weakest(multipack, site):
    status, out, _ = multipack("compare", "site.toml", "--json")
    summaries = json.loads(out)
    assert status == 0 and list(summaries) == ["mpc", "threshold", "fixed"]
    assert not Path("results").exists()

    ocv = Scenario.open(site).cells["used"].ocv
    soc = np.linspace(0, 1, 2001)
    cell_v = np.interp(soc, ocv.soc, ocv.voltage_v)

    def module_wh(health, depth):
        return 4 * 100 * health * depth * cell_v[soc >= 1 - depth].mean()

    ideal_wh = sum(module_wh(health, 1) for health in HEALTHS)
    fixed_wh = sum(module_wh(health, min(HEALTHS) / health) for health in HEALTHS)
    mpc, fixed = summaries["mpc"]["capacity"], summaries["fixed"]["capacity"]
    assert (mpc["window_wh"], fixed["window_wh"]) == pytest.approx((ideal_wh, ideal_wh), rel=0.003)
    assert 0.97 * ideal_wh < mpc["usable_wh"] < ideal_wh
    assert 0.98 * fixed_wh < fixed["usable_wh"] < fixed_wh
    assert 0.95 * mpc["usable_wh"] < mpc["served_wh"] < mpc["usable_wh"]
    for summary in summaries.values():
        assert summary["served_wh"] + summary["unserved_wh"] == pytest.approx(9000)
        assert summary["served_wh"] == pytest.approx(summary["energy_out_wh"], rel=1e-3)
    assert summaries["mpc"]["unserved_wh"] < summaries["fixed"]["unserved_wh"] - 800


def test_one_command_gives_the_table_the_verdict_and_the_page(multipack, site):
    status, out, _ = multipack("compare", "site.toml")
    assert status == 0 and out.split()[:4] == ["mpc", "threshold", "fixed", "ideal"]
    rows = {line[:24].strip(): line[24:].split() for line in out.splitlines()}
    mpc_kwh, _, fixed_kwh, _ = map(float, rows["Usable energy"][::2])
    gain = re.search(r"are usable: ([\d.]+)% more than in a fixed pack", " ".join(out.split()))
    assert float(gain[1]) == pytest.approx(100 * (mpc_kwh / fixed_kwh - 1), abs=0.2)
    assert {"Energy not served", "Losses", "Switchings per module", "Limits exceeded"} <= rows.keys()
    assert "were not served" in out and "every 10 s" in out

    folder = Path("results", "site-compare")
    page = (folder / "report.html").read_text()
    assert f"{gain[1]}% more" in page
    assert '<section class="verdict attention">' in page and "It exceeded no limit" in page
    links = re.findall(r'<a href="([^"]+)">', page.partition("<noscript>")[0])
    assert len(links) == 3 and all((folder / link).is_file() for link in links)


def test_where_nothing_can_be_written_the_table_is_still_shown(multipack):
    Path("results").write_text("not a folder")
    status, out, _ = multipack("compare", "two-packs", "--set", "load.duration_s=1", "--no-cycle")
    assert status == 0 and "all that was asked for is served" in " ".join(out.split()) and "give --out" in out


def test_the_usable_energy_does_not_depend_on_how_far_apart_the_packs_start(site):
    pack = {"cell": "used", "groups": [{"modules": 6, "cells": 4}]}
    two = {"packs": [{**pack, "name": name} for name in "ab"], "plant": {"soc": 0.9}, "control.period_s": 10}
    cycles = [whole_cycle_of(Scenario.open(site, two | more)) for more in ({}, {"plant.packs.b.soc": 0.2})]
    own_cycle = Scenario.open(site, two | {"plant.packs.b.soc": 0.2, "load.whole_cycle": {}})
    for controller, scenarios in (("mpc", cycles), ("fixed", [*cycles, own_cycle])):
        usable = {run(each, controller).summary["usable_fraction"] for each in scenarios}
        assert len(usable) == 1 and usable.pop() > 0.95


def test_a_poor_whole_cycle_needs_attention_though_the_load_was_served(multipack, site):
    Path("hold.py").write_text(
        "class Hold:\n def __init__(s, site): pass\n def step(s, m, _): return [[1, 1, 1, 1, 0, 0]]\n"
    )
    flags = ("--controller", "hold.py:Hold", "--set", "load.duration_s=60", "--set", "control.period_s=10")
    out = " ".join(multipack("compare", "site.toml", *flags)[1].split())
    assert "all that was asked for is served" in out and "! In the whole cycle: Only" in out
    assert 'class="verdict attention"' in Path("results/site-compare/report.html").read_text()


@pytest.mark.parametrize(
    ("overrides", "rows", "period_s", "at_limit"),
    [
        ({}, METER, 10.0, "curtail"),
        ({"control.period_s": 0.01, "load.at_limit": "stop", "plant.soc_spread": 0.1}, METER, 0.01, "stop"),
        ({}, "time_s,power_w\n" + "".join(f"{2 * n},{n % 7}\n" for n in range(2000)), 1.0, "curtail"),
        ({}, "time_s,power_w\n0,5\n3000,5\n", 0.01, "stop"),
        ({}, METER.replace("power_w", "current_a"), 0.01, "stop"),
        ({"load.repeat": 2}, METER, 0.01, "stop"),
    ],
    ids=["meter", "set", "fine rows", "short", "current", "repeated"],
)
def test_only_a_meters_load_has_its_defaults_chosen(site, overrides, rows, period_s, at_limit):
    site.with_name("meter.csv").write_text(rows)
    suited, notes = suited_to_a_meter(Scenario.open(site, overrides))
    assert (suited.control.period_s, suited.load.at_limit) == (period_s, at_limit)
    assert len(notes) == 3 * (at_limit == "curtail") == 3 * (suited.plant.soc_spread == 0)


@pytest.mark.parametrize(
    "example", ["precharge", "fast-charge", "pack-to-pack", "sub-cell", "grid-frequency"]
)
def test_the_whole_cycle_of_any_scenario_is_a_valid_one_that_charges(example):
    cycle = whole_cycle_of(Scenario.open(example))
    assert cycle._check_packs() and cycle.control._check() and cycle._check_against_site()
    short = cycle.model_copy(update={"load": cycle.load.model_copy(update={"duration_s": 60.0})})
    summary = ClosedLoop(short).run().summary
    assert summary["energy_out_wh"] < 0 and summary["limit_violations"] == 0
