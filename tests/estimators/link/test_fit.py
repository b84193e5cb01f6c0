"""Identifying inductances and the capacitor, on a circuit that scipy solves and on our plant."""

import math
import runpy
import subprocess
import sys

import numpy as np
import pytest

from multipack.models.errors import InputError
from multipack.scenarios import Scenario, run
from tests.support import ROOT

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "link.py"))
LOADS, Rig, random_rig = (BENCHMARK[name] for name in ("LOADS", "Rig", "random_rig"))
CHOKED = Rig(0.001, (150e-6, 300e-6), 0.035, periods=2000)


@pytest.mark.parametrize(
    ("rig", "kinds"),
    [
        (CHOKED, "LLC"),
        (Rig(0.001, (2e-3,), 0.002, "steps"), "LC"),
        (Rig(0.01, (5e-6, 5e-6), 1.0, "sine"), "C"),
        (Rig(0.001, (5e-6, 1e-3), 0.1, "announced steps"), "LC"),
    ],
)
def test_what_outlasts_a_period_is_found(rig, kinds):
    misses = rig.misses(rig.identify())
    assert "".join(kind for kind, _, _ in misses) == kinds
    assert all(abs(error) < 0.08 and abs(sigmas) < 3 for _, error, sigmas in misses)


@pytest.mark.parametrize("load", LOADS)
def test_no_load_passes_for_a_capacitor(load):
    rig = Rig(0.01, (5e-6, 5e-6), 0.002, load, periods=2000)
    state = rig.identify()
    assert all(each.unobservable for each in (state.capacitance_f, *state.inductance_h.values()))
    assert state.findings() == []


def test_ringing_beyond_the_sample_rate_is_not_taken_for_its_alias():
    rig = Rig(0.01, (1e-3,), 0.002)  # 7.1 radians a period, which looks like 0.8
    assert "rings faster" in rig.identify().capacitance_f.unobservable


def test_random_circuits_keep_within_their_stated_errors():
    # In the first two, a wandering load looks like a smaller capacitor.
    misses = [
        miss for rig in map(random_rig, (258, 265, *range(1000, 1003))) for miss in rig.misses(rig.identify())
    ]
    assert len(misses) >= 5
    assert max(abs(sigmas) for _, _, sigmas in misses) < 4


def test_lost_readings_a_long_rest_and_a_disabled_pack_do_no_harm():
    rows, resistance_ohm = CHOKED.record()
    random, spoilt = np.random.default_rng(0), []
    for time_s, link_v, *packs, conducting in rows:
        packs = [np.append(each, math.nan) for each in packs[:3]] + [np.append(packs[3], 0.0)]
        luck = random.random()
        packs[0][0] = math.nan if luck < 0.003 else packs[0][0]
        if luck < 0.997:
            link_v = math.inf if 0.5 < luck < 0.503 else link_v
            spoilt.append((time_s, link_v, *packs, np.append(conducting, False)))
    time_s, *last, _, conducting = spoilt[-1]
    spoilt += [(time_s + 1 + n / 1000, *last, np.zeros(3), conducting) for n in range(20_000)]
    rig = Rig(0.001, (*CHOKED.inductance_h, 1.0), CHOKED.capacitance_f)
    estimator = rig.fed(spoilt)
    state = estimator.state([*resistance_ohm, math.nan])
    assert state == estimator.state([*resistance_ohm, math.nan])
    assert state.inductance_h["2"].unobservable == "the pack was not connected"
    assert [abs(sigmas) < 3 for _, _, sigmas in rig.misses(state)] == [True] * 3


@pytest.mark.parametrize("link_v", [math.nan, 0.0, 1e300])
def test_nonsense_gives_no_claim(link_v):
    rows, resistance_ohm = Rig(0.001, (150e-6,), 0.035, periods=1200).record()
    assert CHOKED.fed([]).state([0.1, 0.1]).findings() == []
    rig = Rig(0.001, (1.0,), 1.0)
    assert rig.fed([(row[0], link_v, *row[2:]) for row in rows]).state(resistance_ohm).findings() == []
    assert rig.fed(rows).state([math.nan]).findings() == []


def test_the_supervisor_finds_the_plants_values_and_not_the_site_files():
    summary = run("identify-link", overrides={"load.duration_s": 12}).summary
    found = summary["identified"]
    claims = (found["capacitance_f"], *found["inductance_h"].values())
    for claim, true in zip(claims, (0.035, 150e-6, 300e-6), strict=True):
        assert abs(claim["value"] - true) < 3 * claim["std"] < 0.3 * true
    assert sum(note.startswith("identified") for note in summary["notes"]) == 3


def test_the_demo_claims_nothing_and_never_reaches_the_fit():
    code = (
        "import sys; from multipack.scenarios import run;"
        "print(run('two-packs', overrides={'load.duration_s': 150}).summary['identified']['capacitance_f']);"
        "assert 'multipack.estimators.link.fit' not in sys.modules"
    )
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert "over within a period" in done.stdout


def test_a_single_string_refuses_the_plants_circuit():
    with pytest.raises(InputError, match=r"plant\.capacitance_f applies only to parallel packs"):
        Scenario.open("smart-battery", {"plant.capacitance_f": 1.0})
