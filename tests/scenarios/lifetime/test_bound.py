"""The bound on a life, against a closed form and a search by brute force."""

import numpy as np
import pytest

from multipack.models.cells.ageing import MODELS
from multipack.models.site.layout import Layout
from multipack.scenarios.lifetime.bound import bound_years
from multipack.scenarios.lifetime.duty import Step
from multipack.scenarios.lifetime.routine import Routine
from tests.support.sites import pack, scenario, steps

DUTY_WH = 5000.0  # two thirds of what they hold when new


def site(lifetime, at_limit="stop", **plant):
    """Two modules of ten 100 Ah cells."""
    return scenario(
        steps((3600, DUTY_WH), key="power_w", at_limit=at_limit),
        packs=[pack("a", [(2, 10)])],
        link={"voltage_v": 36.0, "max_voltage_v": 90.0},
        plant={"capacity_spread": 0.0, **plant},
        lifetime=lifetime,
    )


def bound(study, power_w=DUTY_WH):
    return bound_years(study, Routine.of(study), [Step.steady(3600, power_w)])


def test_modules_that_stand_full_last_as_long_as_the_quickest_to_age():
    study = site({"cycle_scale": 0.0}, ageing_spread=0.3, ambient_c=40.0)
    stress = (7.543 * 4.162 - 23.75) * 1e6 * np.exp(-6976 / 313.15)
    days = (0.3 / stress / study.plant.ageing_rates(Layout(study)).max()) ** (4 / 3)
    assert bound(study, 1.0) == pytest.approx(days / 365.25, rel=0.03)


@pytest.mark.parametrize("end_soh", [0.8, 0.3])
def test_no_steady_split_between_two_modules_outlasts_it_and_the_best_comes_near(end_soh):
    study = site({"calendar_scale": 0.0, "end_soh": end_soh}, ageing_spread=0.4, seed=2)
    layout, cell = Layout(study), Layout(study).cells[0]
    socs = np.linspace(1, 0, 1001)
    given_wh = np.cumsum(np.interp(socs, cell["soc"][: cell["points"]], cell["ocv_v"][: cell["points"]]))
    # Each module gives a share of the duty in proportion to its health and to a weight, as far as it can.
    weights = np.linspace(0.2, 0.8, 61)[:, None] * [1, -1] + [0, 1]
    dose, soh, days = np.zeros(weights.shape), np.ones(weights.shape), np.zeros(len(weights))
    while (alive := (soh.min(axis=1) > end_soh) & (soh.sum(axis=1) * given_wh[-1] > DUTY_WH)).any():
        wanted_wh = DUTY_WH * weights * soh / (weights * soh).sum(axis=1, keepdims=True)
        wanted_wh += np.maximum(wanted_wh - soh * given_wh[-1], 0)[:, ::-1]
        low = np.interp(wanted_wh / soh, given_wh, socs)
        stress = MODELS["nmc"].cycle(low, np.ones(low.shape), np.ones(1))[0]
        dose += 2 * alive[:, None] * stress**2 * (1 - low) * soh
        soh, days = 1 - study.plant.ageing_rates(layout) * np.sqrt(dose), days + 2 * alive
    assert 0.99 < bound(study) * 365.25 / days.max() < (1.03 if end_soh == 0.8 else 1.2)


def test_it_has_no_meaning_for_a_load_that_is_curtailed_or_not_recharged():
    assert bound(site({"end_soh": 0.3}, "curtail")) is None
    assert bound(site({"end_soh": 0.8}, "curtail")) == bound(site({"end_soh": 0.8}))
    assert bound(site({"charge_to_soc": 0.0})) is None
