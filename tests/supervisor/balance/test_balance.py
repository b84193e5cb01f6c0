"""H's paces against a general solver, and the packs' shares."""

import numpy as np
import pytest
from scipy.optimize import minimize

from multipack.supervisor.balance.pace import set_paces
from multipack.supervisor.balance.records import MEMBER, WEIGHTS
from multipack.supervisor.request import CHARGE, DISCHARGE
from tests.support.faulty import Run, event


@pytest.mark.parametrize("way", [DISCHARGE, CHARGE])
@pytest.mark.parametrize("seed", range(6))
def test_the_paces_minimise_h_as_the_manual_states_it(seed, way):
    random, members = np.random.default_rng(seed), np.zeros(7, MEMBER)
    members["portion"] = portion = random.dirichlet(np.full(7, 5.0))
    for name, low, high in (
        ("soc", 0.4, 0.6), ("offset_soc", -0.02, 0.02), ("temperature_c", 20, 35), ("loss", 0.005, 0.02),
        ("heating_c_s", 0.001, 0.01), ("fastest", 1.05, 1.6),
    ):  # fmt: skip
        members[name] = random.uniform(low, high, 7)
    w_soc, w_heat, w_loss = random.uniform(0.2, 3, 3)
    weights = np.array([(1.0, 0.0, 1.0, w_soc, 1.0, w_heat, w_loss, 0.7)], WEIGHTS)
    set_paces(members, weights[0], way, 0.0, 1e-4, w_heat)

    sign = 1 if way == DISCHARGE else -1
    left = members["soc"] if way == DISCHARGE else 1 - members["soc"]
    ahead, span = left - portion @ left - sign * members["offset_soc"], portion @ left / 4
    warmth = (members["temperature_c"] - portion @ members["temperature_c"]) / 10

    def h(pace):
        heat = warmth + 60 * members["heating_c_s"] * (pace - 1)
        rest = 20 * w_loss * members["loss"] * (pace - 1) + 0.05 * (pace - 1) ** 2
        return portion @ (w_soc * (pace - 1 - ahead / span) ** 2 + w_heat * heat**2 + rest)

    bounds = [(0, fastest) for fastest in members["fastest"]]
    whole = {"type": "eq", "fun": lambda pace: portion @ pace - 1}
    best = minimize(h, np.ones(7), method="SLSQP", bounds=bounds, constraints=whole, tol=1e-13)
    assert members["pace"][:, way] == pytest.approx(best.x, abs=1e-4)


def test_a_pack_that_rejoins_has_its_share_at_once():
    run = Run([event("pack_silent", duration_s=0.4)], ((2.0, 300),), "abc", plant={"soc_spread": 0.0})
    connected = np.flatnonzero(~run.connected[:, 0])[-1] + 1
    assert run.decisions[connected + 2].target_currents_a == pytest.approx([100] * 3, rel=0.1)
