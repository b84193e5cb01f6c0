"""A run's verdict, and the units that people are shown."""

import pytest

from multipack.scenarios import run
from multipack.scenarios.results.headlines import texts
from multipack.scenarios.results.quantities import duration, energy, power
from multipack.scenarios.results.verdict import verdict_on
from tests.support.small_site import write_scenario

STEADY = {"load.steps": [{"duration_s": 3, "current_a": 30}], "plant.soc_spread": 0.01}
HEAVY = {**STEADY, "packs.a.max_discharge_a": 10, "packs.b.max_discharge_a": 10}


@pytest.mark.parametrize(
    ("overrides", "grade", "words"),
    [
        (STEADY, "good", "Nothing needs attention"),
        ({"plant.module_soc": [0.8] + [0.44] * 15}, "attention", "ended 36 percentage points of SoC apart"),
        ({"plant.ambient_rise_c": 14}, "attention", "14 °C above the coolest"),
        (
            {"events": [{"time_s": 1.0, "kind": "module_failed", "pack": "b", "module": 2}]},
            "attention",
            "Fault at 1 s: module failed in pack b, module 2",
        ),
        (HEAVY, "attention", "asked for more than the battery could carry"),
        ({**HEAVY, "load.at_limit": "curtail"}, "attention", "were not served"),
        ({**HEAVY, "load.at_limit": "ignore"}, "unsafe", "went beyond a current rating in"),
    ],
)
def test_the_verdict_names_what_went_wrong(tmp_path, overrides, grade, words):
    verdict = verdict_on(run(write_scenario(tmp_path), overrides=overrides)._data)
    assert verdict.grade == grade
    assert words in " ".join((verdict.headline, *verdict.findings))


def test_a_load_that_stopped_counts_its_rest_as_not_served(tmp_path):
    steps = [{"duration_s": 1, "power_w": 360}, {"duration_s": 10, "power_w": 36e3}]
    steps += [{"duration_s": 5, "power_w": -900}]
    summary = run(write_scenario(tmp_path), overrides={"load.steps": steps}).summary
    assert summary["end_reason"] == "overload" and summary["duration_s"] < 3
    assert summary["served_wh"] + summary["unserved_wh"] == pytest.approx(100.1)


def test_figures_are_in_the_units_that_a_person_would_use():
    spans_s = (0, 0.01, 300, 1180, 86_400, 14 * 86_400, 1.6e8)
    assert list(map(duration, spans_s)) == [
        "0 s",
        "10 ms",
        "300 s",
        "19.67 min",
        "24 h",
        "14 days",
        "5.07 years",
    ]
    assert list(map(energy, (-1e-9, 786.4, 18_600, 1.393e8))) == [
        "0.00 Wh",
        "786 Wh",
        "18.60 kWh",
        "139.3 MWh",
    ]
    assert power(-2940) == "-2.94 kW"
    assert texts("loss_wh", [2500.0, 40.0, None]) == ["2.50 kWh", "0.04 kWh", ""]


def test_peak_shaving_that_raises_the_peak_needs_attention(tmp_path):
    """A file in kW that is read in W gives a building far below its cap."""
    load = {"load.steps": [{"duration_s": 5, "power_w": 3.5}], "load.peak_shaving": {"cap_w": 100}}
    verdict = verdict_on(run(write_scenario(tmp_path), overrides=load)._data)
    assert verdict.grade == "attention" and "raised the grid's peak" in verdict.findings[0]
