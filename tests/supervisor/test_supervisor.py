"""The Python interface, against a few lines of plant that share nothing with ours."""

import subprocess
import sys

import numpy as np
import pytest

from multipack.models import Site
from multipack.supervisor import InputError, Measurement, PackReading, Setpoint, Supervisor
from tests.support import ROOT
from tests.support.sites import tables

CELLS = np.repeat([15, 6, 5, 4], [13, 3, 3, 3])
RUNNING = np.array([1] * 11 + [0] * 2 + [1] * 4 + [0] * 5, np.int8)


def drive(supervisor, periods=300, setpoint=None):
    """Sources behind resistances that are 40 % over the data sheet's. Yields each period."""
    rng = np.random.default_rng(0)
    ocv_v, configs = CELLS * rng.uniform(3.76, 3.86, (2, 22)), [RUNNING, RUNNING]
    for n in range(periods):
        ohms = np.array([0.0007 * CELLS @ config + 0.01 for config in configs])
        emf_v = np.array([own @ config for own, config in zip(ocv_v, configs, strict=True)])
        link_v = (np.sum(emf_v / ohms) - (80 + 60 * np.sin(n / 40))) / np.sum(1 / ohms)
        currents_a = (emf_v - link_v) / ohms
        readings = [
            PackReading(current_a, config, own - 0.0007 * CELLS * config * current_a if n % 10 == 0 else None)
            for current_a, config, own in zip(currents_a, configs, ocv_v, strict=True)
        ]
        decision = supervisor.step(Measurement(n * 0.01, link_v, readings), setpoint)
        configs = decision.configs
        yield link_v, currents_a, decision


def fresh(**keys):
    return Supervisor(Site.from_dict(tables()), **keys)


def test_it_takes_over_a_running_site_and_predicts_what_follows():
    link_v, currents_a, decisions = zip(
        *drive(fresh(), 600, Setpoint(720.0, shares=[0.55, 0.45])), strict=True
    )
    link_v, currents_a = np.array(link_v), np.array(currents_a)
    assert np.sqrt(np.mean((link_v[20:] - 720) ** 2)) < 0.8
    assert np.sqrt(np.mean((currents_a[20:, 0] - 0.55 * currents_a[20:].sum(axis=1)) ** 2)) < 2
    assert np.median(np.abs([d.predicted_voltage_v for d in decisions[:-1]] - link_v[1:])) < 0.15
    assert np.median(np.abs([d.predicted_currents_a for d in decisions[:-1]] - currents_a[1:])) < 1.0

    last = decisions[-1]
    assert [(config.dtype, config.shape) for config in last.configs] == [(np.int8, (22,))] * 2
    assert (last.enabled.tolist(), last.status, last.events) == ([True, True], "ok", ())
    assert set(last.cost) == {"voltage", "current", "price", "switching"}
    assert 0 < last.charge_limit_a <= 600 < last.discharge_limit_a <= 800


def test_the_same_measurements_give_the_same_decisions():
    for (_, _, one), (_, _, other) in zip(drive(fresh()), drive(fresh()), strict=True):
        assert np.array_equal(one.configs, other.configs)
        assert (one.cost, one.predicted_voltage_v) == (other.cost, other.predicted_voltage_v)


def test_a_decision_is_not_changed_by_later_steps():
    kept = [(decision, np.array(decision.configs)) for _, _, decision in drive(fresh())]
    assert all(np.array_equal(decision.configs, configs) for decision, configs in kept)
    assert len({configs.tobytes() for _, configs in kept}) > 3


@pytest.mark.parametrize(
    ("packs", "setpoint", "words"),
    [
        ([None], None, "expected 2 packs, got 1"),
        ([None, PackReading(0.0, [1] * 21)], None, "pack 'b': config must have 22 numbers.*got 21"),
        ([PackReading(0.0, RUNNING, 55.0), None], None, "module_voltage_v must have 22 numbers"),
        ([PackReading("high", RUNNING), None], None, "current_a must be a number"),
        ([None, None], Setpoint(shares=[1.0]), "shares must have 2 numbers, got 1"),
        ([None, None], Setpoint(voltage_v=800.0), "above link.max_voltage_v"),
    ],
)
def test_a_wrong_shape_is_an_error_that_changes_nothing(packs, setpoint, words):
    disturbed = fresh()
    for n, (one, other) in enumerate(zip(drive(disturbed, 60), drive(fresh(), 60), strict=True)):
        assert one[2].predicted_voltage_v == other[2].predicted_voltage_v
        if n == 30:
            with pytest.raises(InputError, match=words):
                disturbed.step(Measurement(0.305, 720.0, packs), setpoint)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"shares": [0.6, 0.6]}, "sum to 1, got 1.2"),
        ({"shares": [0.5, 0.5], "currents_a": [1, 1]}, "not both"),
        ({"currents_a": [1.0, np.nan]}, "finite"),
        ({"voltage_v": -1.0}, "negative"),
    ],
)
def test_a_setpoint_checks_itself(keys, words):
    with pytest.raises(InputError, match=words):
        Setpoint(**keys)


def test_an_unknown_controller_or_solver_names_the_nearest():
    with pytest.raises(InputError, match="did you mean 'threshold'"):
        fresh(controller="treshold")
    with pytest.raises(InputError, match="did you mean 'scip'"):
        Supervisor(Site.from_dict(tables(control={"solver": "scipp"})))


def test_the_readme_example_runs_without_the_heavy_libraries(tmp_path):
    code = (ROOT / "README.md").read_text(encoding="utf-8").split("```python\n")[1].split("```")[0]
    (tmp_path / "site.toml").write_bytes((ROOT / "scenarios" / "examples" / "two-packs.toml").read_bytes())
    check = "\nimport sys\nassert not {'cvxpy', 'casadi', 'pandas', 'plotly'} & set(sys.modules)"
    check += "\nassert decision.enabled.all() and abs(decision.predicted_voltage_v - 720) < 2"
    subprocess.run([sys.executable, "-c", code + check], cwd=tmp_path, check=True)


def test_a_period_in_which_nothing_is_heard_does_not_blame_the_link_sensor():
    supervisor = fresh()
    list(drive(supervisor, 20))
    assert supervisor.step(Measurement(0.2, np.nan, [None, None])).events == ()
