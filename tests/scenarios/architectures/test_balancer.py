import numpy as np
import pytest

from multipack.models.architectures.balancer import average, new_converters, switch
from multipack.models.architectures.sections import Balancer
from multipack.supervisor.architectures.balancer_loops import CURRENT_LOOP, regulate
from tests.support.architectures import end_soc, result_of, steps

QUICK = {"balancer__switched_s": 0.0, "control__period_s": 10.0}


@pytest.mark.parametrize("target_a", [14.0, -14.0, 3.0, 0.4, -0.4])
def test_the_pwm_settles_where_the_averaged_model_is(target_a):
    (switched, averaged), loop = new_converters(Balancer(), 3), np.zeros(1, CURRENT_LOOP)[0]
    loop["target_a"], means_a = target_a, [0.0]
    for k in range(4000):
        duty = regulate(loop, switched, 150.0, 170.0, means_a[-1])
        means_a.append(switch(switched, 150.0, 170.0, duty, (k >= 3500) / 500))
    average(averaged, 150.0, 170.0, target_a)
    assert np.abs(means_a).max() < 1.02 * abs(target_a)
    for key in ("mean_a", "upper_a", "lower_a"):
        assert switched[key] == pytest.approx(averaged[key], rel=0.005)
    assert 150 * switched["upper_a"] + 170 * switched["lower_a"] == pytest.approx(
        switched["loss_w"], rel=1e-3
    )
    if abs(target_a) > 1:  # the textbook ripple, in continuous conduction
        ripple_a = 150 * 170 / 320 / (0.002 * 20_000)
        assert abs(switched["peak_a"] - switched["current_a"]) == pytest.approx(ripple_a, rel=0.02)
    else:
        assert switched["current_a"] == 0


def test_unequal_modules_stay_together_over_a_drive_and_a_charge():
    result = result_of("dcdc-balancer", **QUICK)
    summary = result.summary
    assert (summary["end_reason"], summary["limit_violations"]) == ("load finished", 0)
    assert summary["pair_max_soc_difference"] < 0.01
    assert summary["balancer_max_current_a"] <= 15 and summary["balancer_max_power_w"] <= 3000
    assert result_of("dcdc-balancer", "fixed", **QUICK).summary["max_soc_spread"] > 0.07
    # While charging, the inductor carries the difference of the capacities' shares.
    charging_a = result.timeseries.inductor_0_mean_a.iloc[-500:].mean()
    assert charging_a == pytest.approx(-90 * (293.6 - 256.9) / 274, rel=0.2)


def test_the_dead_band_and_the_power_rating():
    rest = {**QUICK, "load__steps": steps((300.0, 0.0))}
    near = result_of(
        "dcdc-balancer", plant__module_soc=[0.7, 0.69, 0.7, 0.7], balancer__dead_band=0.02, **rest
    )
    assert near.summary["balancer_max_current_a"] == 0
    far = result_of(
        "dcdc-balancer", plant__module_soc=[0.6, 0.8, 0.7, 0.7], balancer__max_power_w=1000.0, **rest
    )
    assert 950 < far.summary["balancer_max_power_w"] <= 1000
    assert (far.timeseries.inductor_0_mean_a < 0).all()


def test_a_chain_of_balancers_joins_two_chemistries():
    cells = {"cells__seven__chemistry": "lfp", "balancer__pairs": None, "balancer__max_power_w": 5000.0}
    load = {"load__steps": steps((30_000.0, 50.0)), "plant__soc": 0.99}
    result = result_of("dcdc-balancer", **cells, **load, **QUICK)
    assert (result.summary["end_reason"], result.summary["limit_violations"]) == ("empty", 0)
    assert end_soc(result).max() < 0.025
