import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from multipack.models.errors import InputError
from multipack.models.schema import parse
from multipack.scenarios.loads import LoadSection, build_load
from multipack.scenarios.loads.vehicle import nedc

EFFECTIVE_MASS_KG = 1425 + (0.25 * 16 + 4 * 8) / 0.35**2
ROLLING_N = 0.0111 * 1425 * 9.81
DRAG = 0.5 * 1.225 * 1.84 * 0.22


def load(folder=Path(), **keys):
    return build_load(parse(LoadSection, keys, "scenario.toml"), folder)


def from_text(folder, text, **keys):
    (folder / "load.csv").write_text(text)
    return load(folder, file="load.csv", **keys)


def from_rows(folder, title, time_s, values, **keys):
    rows = "".join(f"{t:.17g},{value:.17g}\n" for t, value in zip(time_s, values, strict=True))
    return from_text(folder, f"time_s,{title}\n{rows}", **keys)


def test_steps_mix_current_and_power_and_hold_the_last():
    steps = load(steps=[{"duration_s": 2, "current_a": 10}, {"duration_s": 1, "power_w": -600}])
    current, power = steps.means(np.array([0, 1, 2.5, 4, 9]))
    assert (steps.duration_s, steps.braking) == (3, False)
    assert current == pytest.approx([10, 10 / 1.5, 0, 0])
    assert power == pytest.approx([0, -200, -600, -600])


def test_a_billion_repeats_cost_nothing_and_lose_no_digits():
    steps = [{"duration_s": 1, "current_a": 7.3}, {"duration_s": 1, "current_a": 0}]
    square = load(steps=steps, repeat=10**9, scale=-2)
    assert square.duration_s == 2e9
    assert list(square.means(1e9 + np.array([0.25, 0.26, 1.25, 1.26]))[0][::2]) == [-14.6, 0]
    assert square.means(np.array([0, 2e9]))[0] == pytest.approx([-7.3])


def test_the_end_of_a_repeat_holds_its_last_value_despite_rounding():
    steps = [{"duration_s": 0.05, "current_a": 1}, {"duration_s": 0.05, "current_a": 5}]
    for repeat in range(1, 40):
        assert load(steps=steps, repeat=repeat).means(np.array([10.0, 11.0]))[0] == [5]


def test_a_cut_holds_the_value_at_the_cut(tmp_path):
    ramp = from_rows(tmp_path, "current_a", [100, 110], [0, 10], duration_s=4)
    assert ramp.duration_s == 4
    assert ramp.means(np.array([0, 2, 6, 8]))[0] == pytest.approx([1, 3.5, 4])


def test_a_repeated_time_is_a_jump(tmp_path):
    jump = from_rows(tmp_path, "power_w", [0, 5, 5, 10], [1, 1, 9, 9])
    assert jump.means(np.array([0, 4, 6, 10]))[1] == pytest.approx([1, 5, 9])


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("interpolation", ["linear", "hold"])
def test_means_agree_with_a_fine_sum(tmp_path, seed, interpolation):
    random = np.random.default_rng(seed)
    time_s, values = np.cumsum(random.uniform(0.1, 3, 12)), random.normal(0, 50, 12)
    built = from_rows(tmp_path, "current_a", time_s, values, repeat=3, interpolation=interpolation)
    edges_s = np.sort(random.uniform(0, built.duration_s, 15))
    fine_s = edges_s[:-1, None] + np.diff(edges_s)[:, None] * (np.arange(20_000) + 0.5) / 20_000
    fine_s = time_s[0] + fine_s % np.ptp(time_s)
    held = values[np.searchsorted(time_s, fine_s) - 1]
    expected = np.interp(fine_s, time_s, values) if interpolation == "linear" else held
    assert built.means(edges_s)[0] == pytest.approx(expected.mean(axis=1), abs=0.03)


def test_energy_does_not_depend_on_the_period():
    cycle = load(cycle="nedc", vehicle={"efficiency": 0.9, "regeneration": 0.6})
    whole = cycle.means(np.array([0, 1180]))[1][0]
    for count in (7, 1180, 118_000):
        assert cycle.means(np.linspace(0, 1180, count + 1))[1].mean() == pytest.approx(whole, rel=1e-11)


def test_cruising_power_has_its_closed_form():
    cruise = load(steps=[{"duration_s": 60, "speed_kmh": 108}])
    assert cruise.braking
    assert cruise.means(np.array([0, 60]))[1] == pytest.approx([30 * (ROLLING_N + DRAG * 900)])


def test_a_step_in_speed_costs_the_kinetic_energy():
    steps = [{"duration_s": 1, "speed_kmh": 0}, {"duration_s": 99, "speed_kmh": 72}]
    launch = load(steps=steps, vehicle={"rolling_coefficient": 0, "drag_coefficient": 0})
    assert 100 * launch.means(np.array([0, 100]))[1] == pytest.approx([EFFECTIVE_MASS_KG * 20**2 / 2])


@pytest.mark.parametrize("seed", range(5))
def test_the_vehicle_agrees_with_its_equation_sampled_finely(tmp_path, seed):
    # Gentle slowing from high speed makes the wheel power change sign between two rows.
    time_s = np.arange(10) * 150.0
    speed_kmh = np.random.default_rng(seed).uniform(0, 160, 10)
    vehicle = {"efficiency": 0.85, "regeneration": 0.5, "auxiliary_power_w": 300}
    built = from_rows(tmp_path, "speed_kmh", time_s, speed_kmh, vehicle=vehicle)
    fine_s = np.linspace(0, 1350, 135_001)
    v = np.interp(fine_s, time_s, speed_kmh / 3.6)
    middle = (v[1:] + v[:-1]) / 2
    wheel = middle * (EFFECTIVE_MASS_KG * np.diff(v) / 0.01 + ROLLING_N + DRAG * middle**2)
    expected = np.where(wheel > 0, wheel / 0.85, wheel * 0.85 * 0.5) + 300
    assert built.means(fine_s[::1000])[1] == pytest.approx(expected.reshape(-1, 1000).mean(axis=1), abs=0.01)


def test_nedc_has_its_length_and_distance():
    time_s, speed_kmh = nedc()
    assert (time_s[-1], speed_kmh.max()) == (1180, 120)
    assert np.trapezoid(speed_kmh, time_s) / 3600 == pytest.approx(11.013, abs=0.001)


def test_nedc_matches_the_published_trace(shared):
    published = np.loadtxt(shared / "cycles" / "nedc.csv", delimiter=",", skiprows=1)
    # That trace numbers its samples from the end of the first second.
    assert np.interp(published[:, 0] + 1, *nedc()) == pytest.approx(published[:, 1], abs=0.001)


def test_wltc_costs_what_rolling_and_drag_take(shared):
    wltc = load(shared, file="cycles/wltc_class3b.csv")
    v = np.loadtxt(shared / "cycles" / "wltc_class3b.csv", delimiter=",", skiprows=1)[:, 1] / 3.6
    expected_j = ROLLING_N * 23_266 + DRAG * np.sum(v**3)
    assert 1800 * wltc.means(np.array([0, 1800]))[1] == pytest.approx([expected_j], rel=1e-3)


def test_a_file_with_several_demands_says_which_is_used(tmp_path):
    text = "Date,Current (A),Power (kW)\n2024-02-29 23:59:30,2,1\n2024-03-01 00:00:30,2,1\n"
    by_current, by_power = from_text(tmp_path, text), from_text(tmp_path, text, use="power")
    assert by_current.duration_s == 60
    assert any("the load is current_a" in note for note in by_current.notes)
    assert np.ravel(by_current.means(np.array([0, 60]))) == pytest.approx([2, 0])
    assert np.ravel(by_power.means(np.array([0, 60]))) == pytest.approx([0, 1000])


def test_keys_override_the_reader(tmp_path):
    keys = {"columns": {"time": "a", "power": 2}, "units": {"time": "min", "power": "kW"}}
    built = from_text(tmp_path, "a;b\n0;1,5\n2;1,5\n", sign="charge-positive", **keys)
    assert built.duration_s == 120
    assert built.means(np.array([0, 1]))[1] == pytest.approx([-1500])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "exactly one of file, steps, cycle"),
        ({"cycle": "nedc", "file": "a.csv"}, "got file and cycle"),
        ({"steps": []}, "steps is empty"),
        ({"steps": [{"duration_s": 1}]}, r"steps\[0\]: give exactly one"),
        ({"steps": [{"duration_s": 1, "power_w": 1e308}], "scale": 1e9}, "overflow"),
        ({"cycle": "nedc", "sign": "charge-positive"}, "only to a load from a file"),
        ({"cycle": "nedc", "header_line": 0}, "only to a load from a file"),
        ({"cycle": "nedc", "interpolation": "hold"}, "cannot jump"),
        ({"cycle": "nedc", "vehicle": {"mass": 1}}, "did you mean 'mass_kg'"),
        ({"file": "absent.csv"}, "absent.csv: cannot be read"),
    ],
)
def test_bad_sections_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        load(**keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,speed\n0,0\n1,5\n", 'load.units.speed = "UNIT"'),
        ("time_s,frequency_hz\n0,50\n1,50\n", "no column of current, power or speed"),
        ("time_s,current_a\n0,5\n", "two different times"),
    ],
)
def test_bad_files_name_the_scenario_key(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        from_text(tmp_path, text)


def test_importing_does_not_load_pandas():
    code = "import sys, multipack.scenarios.loads, multipack.scenarios.commands.inspect; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "pandas" not in modules.stdout.split()
