"""The ends of the window, on small packs of low resistance, where one cell is a step of a hundred amperes."""

import numpy as np

from multipack.scenarios import run
from tests.support.sites import pack, scenario, steps


def charged(**changes):
    return run(
        scenario(
            steps((900, 1)),
            cells={"sheet": {"chemistry": "lfp", "capacity_ah": 50.0}},
            packs=[pack("a", [(8, 6), (2, 2), (2, 1)]), pack("b", [(7, 6), (2, 2), (1, 1)], cell="nmc")],
            link={"voltage_v": 120.0, "max_voltage_v": 170.0},
            control={"period_s": 1.0},
            charger={"max_voltage_v": 150.0, "max_current_a": 120.0},
            setpoint={"band_v": [40, 150], "balance_first": True},
            **changes,
        )
    )


def test_the_link_is_not_given_up_to_match_full_packs():
    result = charged(plant={"soc_spread": 0.01, "packs": {"a": {"soc": 0.98}, "b": {"soc": 0.94}}})
    assert (result.timeseries.link_voltage_v < 33).sum() <= 1  # a period may pass before a better plan
    assert result.summary["end_reason"] == "charged"


def test_a_trickle_into_a_full_pack_is_stopped():
    groups = [(7, 6), (5, 5)]
    socs = np.r_[np.linspace(0.8, 0.94, 12), np.full(12, 0.94)]
    site = scenario(
        steps((15_000, -3), at_limit="curtail"),
        cells={"sheet": {"chemistry": "nmc", "capacity_ah": 20.0}},
        packs=[pack("a", groups), pack("b", groups)],
        link={"voltage_v": 170.0, "min_voltage_v": 160.0},
        control={"period_s": 10.0, "max_soc": 0.95},
        plant={"module_soc": socs.tolist()},
    )
    assert run(site).modules.soc.max() < 0.965
