"""A plain string is measured and judged like a parallel site's pack that has all its modules inserted."""

import math

import pytest

from multipack.models.site.layout import Layout
from multipack.scenarios.plant.instruments import Instruments
from multipack.scenarios.plant.plant import Plant
from multipack.scenarios.runner import ClosedLoop
from multipack.supervisor.monitor.intake import Raw
from tests.support.architectures import result_of, steps
from tests.support.sites import pack, scenario

FIELD = {"preset": "field", "module_age_s": 1.25, "module_period_s": 2.0}


def both(current_a, **truth):
    """Carry a current for 20 s. Returns each one's last report and figures, with the string's first."""
    site = scenario(
        {"steps": steps((20.0, current_a)), "at_limit": "ignore"},
        packs=[pack("a", [(4, 10)])],
        link={"voltage_v": 150.0, "max_voltage_v": 200.0},
        control={"period_s": 1.0, "min_soc": 0.3},
        plant={"soc_spread": 0.0, **truth},
        balancer={},
    )
    string, plant = ClosedLoop(site, "fixed"), Plant(Layout(site), site.plant, math.inf)
    instruments, raw = Instruments(plant, site.plant.sensors, site.plant.seed), Raw.of(plant.layout)
    for _ in range(20):
        instruments.read(raw)
        plant.advance(current_a)
    return (string.system.tracker.raw, raw), (string.run().summary, plant.judge.figures())


def test_field_sensors_give_the_same_readings():
    (string, parallel), _ = both(80.0, sensors=FIELD, seed=3)
    assert string.packs["read_a"][0] == parallel.packs["read_a"][0] != pytest.approx(80.0, abs=0.2)
    for name in ("module_voltage_v", "module_temperature_c"):
        assert string.modules[name] == pytest.approx(parallel.modules[name], abs=1e-3)


@pytest.mark.parametrize(
    ("limit", "current_a", "truth"), [("current", -30.0, {"ambient_c": 1.0}), ("soc", 100.0, {"soc": 0.293})]
)
def test_a_breach_is_counted_and_sized_the_same(limit, current_a, truth):
    _, (string, parallel) = both(current_a, **truth)
    assert string["violations_by_limit"][limit] == parallel["violations_by_limit"][limit] > 0
    assert string["excess_by_limit"][limit] == pytest.approx(parallel["excess_by_limit"][limit], rel=0.01)


def test_late_voltages_are_paired_with_the_current_of_their_instant():
    load = {"load__steps": steps((3.0, 150.0), (4.0, 0.0)), "load__repeat": 15}
    late = {"plant__sensors__module_age_s": 2.0, "plant__resistance_growth": 1.5}
    last = result_of("dcdc-balancer", "fixed", **load, **late).modules.tail(4)
    assert last.estimated_r0_ohm.to_numpy() == pytest.approx(last.r0_ohm.to_numpy(), rel=0.1)


@pytest.mark.parametrize(
    ("example", "current_a"), [("ac-inverter", 6.0), ("dcdc-balancer", 80.0), ("smart-battery", 20.0)]
)
def test_each_architecture_runs_on_field_sensors(example, current_a):
    summary = result_of(example, plant__sensors=FIELD, load__steps=steps((2.0, current_a))).summary
    assert (summary["end_reason"], summary["limit_violations"]) == ("load finished", 0)
