"""The link's kernels against scipy's matrix exponential."""

import numpy as np
import pytest
from scipy.linalg import expm

from multipack.models.link import BRANCH, load_current, step_link
from multipack.models.site.layout import LINK


def exact(link, branches, voltage_v, load_a, step_s):
    """The state at the end of the step and its mean, from the equations in `link`'s docstring."""
    n = len(branches)
    mass = np.zeros((n + 1, n + 1))
    mass[:n, :n] = np.diag(branches["inductance_h"]) + link["inductance_h"]
    mass[n, n] = link["capacitance_f"]
    forces = np.zeros((n + 1, n + 2))
    forces[:n, :n] = -np.diag(branches["resistance_ohm"]) - link["resistance_ohm"]
    forces[:n, n], forces[n, :n] = -1, 1
    forces[:, n + 1] = [*branches["emf_v"], -load_a]
    system = np.zeros((2 * n + 3, 2 * n + 3))
    system[: n + 1, : n + 2] = np.linalg.solve(mass, forces)
    system[n + 2 :, : n + 1] = np.eye(n + 1)
    end = expm(system * step_s) @ np.r_[branches["current_a"], voltage_v, 1, np.zeros(n + 1)]
    return end[: n + 1], end[n + 2 :] / step_s


def random_circuit(rng):
    link = np.zeros(1, LINK)
    link["capacitance_f"] = 10 ** rng.uniform(-3.5, 0.5)
    link["resistance_ohm"] = rng.choice([0, 0.01])
    link["inductance_h"] = rng.choice([0, 2e-6, 5e-5])
    branches = np.zeros(rng.integers(1, 6), BRANCH)
    branches["conducting"] = True
    branches["emf_v"] = rng.normal(720, 4, len(branches))
    branches["resistance_ohm"] = rng.uniform(0.03, 0.3, len(branches))
    branches["inductance_h"] = 10 ** rng.uniform(-6, -3.5, len(branches))
    branches["current_a"] = rng.normal(0, 60, len(branches))
    return link, branches


@pytest.mark.parametrize("step_s", [1e-5, 1e-3, 1e-2, 1e-1])
def test_a_step_agrees_with_the_matrix_exponential(step_s):
    rng = np.random.default_rng(1)
    for _ in range(100):
        link, branches = random_circuit(rng)
        end, mean = exact(link[0], branches, 715.0, 80.0, step_s)
        end_v, mean_v = step_link(link[0], branches, 715.0, 80.0, step_s)
        np.testing.assert_allclose([*branches["current_a"], end_v], end, atol=0.01)
        np.testing.assert_allclose([*branches["mean_a"], mean_v], mean, atol=0.01)


def test_with_no_pack_conducting_the_load_drains_the_capacitor():
    link, branches = random_circuit(np.random.default_rng(2))
    link["capacitance_f"], branches["conducting"] = 0.5, False
    assert step_link(link[0], branches, 700.0, 100.0, 0.01) == pytest.approx((698.0, 699.0))
    assert not branches["current_a"].any()


def test_a_power_load_draws_its_power_or_collapses_the_link():
    link, branches = np.zeros(1, LINK), np.zeros(1, BRANCH)
    link["capacitance_f"] = 1e-9
    branches["conducting"], branches["emf_v"], branches["resistance_ohm"] = True, 100.0, 1.0
    assert load_current(link[0], branches, 100.0, 0.0, 1600.0, 0.01) == pytest.approx(20.0)  # at 80 V
    assert np.isnan(load_current(link[0], branches, 100.0, 0.0, 2501.0, 0.01))  # beyond e² / 4R
