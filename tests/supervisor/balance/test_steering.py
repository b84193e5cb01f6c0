"""How H steers wear and heat."""

import numpy as np
import pytest

from multipack.scenarios import Scenario, run
from multipack.scenarios.lifetime.averaged import AveragedSite
from multipack.scenarios.lifetime.duty import Step
from tests.support.sites import pack, scenario, steps

EVEN = {"soc": 0.5, "soc_spread": 0.0, "capacity_spread": 0.0}


def cycled(site, *socs):
    """Take the mean SoC to each of these in turn, or as near as it goes. Returns each module's at each."""
    reached = []
    for soc in socs:
        site.begin()
        sign = np.sign(site.mean_soc() - soc)
        while (
            sign * (site.mean_soc() - soc) > 0 and not site.totals["unserved_wh"] + site.totals["refused_wh"]
        ):
            site.carry(Step.steady(180, sign * 30_000))
        reached.append(site.circuits["soc"].copy())
    return reached


@pytest.mark.parametrize(
    ("control", "lowest", "highest"),
    [({"health_weight": 0.0}, 0.97, 1.03), ({"end_soh": 0.8}, 0.4, 0.7), ({"end_soh": 0.3}, 0.97, 1.03)],
)
def test_a_worn_module_is_cycled_less_deeply_if_it_would_end_the_service(control, lowest, highest):
    plant = EVEN | {"module_soh": [0.85] + [0.9] * 43}
    site = scenario(steps((1, 0)), link={"voltage_v": 600.0}, plant=plant, control=control)
    _, high, low = cycled(AveragedSite(site, error_scale=0), 0.3, 0.8, 0.3)
    assert lowest < (high - low)[0] / np.mean(high - low) < highest


@pytest.mark.parametrize("voltage_v", [500.0, 600.0, 720.0])
@pytest.mark.parametrize(("before", "stranded"), [((), 0.003), ((0.5, 0.85), 0.005)])
def test_no_weight_makes_steering_strand_energy(voltage_v, before, stranded):
    def left(weight):
        changes = {"link.voltage_v": voltage_v, "control.health_weight": weight}
        site = AveragedSite(Scenario.open("second-life", changes), error_scale=0)
        cycled(site, *before, 0.0)
        return site.mean_soc()

    assert left(100.0) < left(0.0) + stranded


def test_health_that_is_not_yet_known_steers_nothing():
    def offsets(error_scale):
        site = AveragedSite(Scenario.open("second-life"), error_scale=0)
        site._known.estimates["covariance"] = error_scale**2
        return np.ptp(cycled(site, 0.4)[0])

    assert offsets(0.3) < offsets(0.0) / 3


def test_warm_modules_sit_out_the_peaks_of_a_varying_load():
    def spread_c(weight):
        load = steps(*[(20, 280), (40, 60)] * 15)
        packs, plant = [pack("a", [(7, 6), (5, 5)])], {"soc": 0.9, "cooling_gradient": 0.6}
        control = {"period_s": 1.0, "temperature_weight": weight}
        site = scenario(load, packs=packs, link={"voltage_v": 165.0}, plant=plant, control=control)
        return run(site).summary["temperature_spread_c"]

    assert spread_c(30.0) < 0.7 * spread_c(0.0)
